//! The calls that receive from a channel or a subscription. Each returns `DONE`, one of the statuses here, or the bell to wait for.

use bytekeel_arena::{Delivery, Inbox, Received, Sink, Verdict};
use napi_derive::napi;

use super::Scope;
use super::bells::DONE;
use super::channel::{ENDINGS, OpenChannel};
use crate::runtime::hot::{self, Call};
use crate::runtime::shared_words::{COUNT_WORD, LARGEST_WORD, SIZES_WORD, SharedWords};
use crate::runtime::{Id, Outcome};

/// Nothing is queued, and nothing is to come.
#[napi]
pub const ENDED: i32 = -1;

/// The next message does not fit. Its size is passed back.
#[napi]
pub const NEEDS_ROOM: i32 = -2;

/// Messages have expired, and `takeExpiredCount` has to be called; or for a subscription, `takeMissedCount`.
#[napi]
pub const EXPIRED: i32 = -3;

/// A flag of a take: it also ends once the senders have gone.
#[napi]
pub const WITH_SENDERS: u32 = 1;

/// A flag of a take: where nothing is queued, it waits briefly on this thread.
#[napi]
pub const LINGERING: u32 = 2;

/// A flag of a take: the message is held until it is settled.
#[napi]
pub const HOLDING: u32 = 4;

/// A flag of a take: it passes back a handle, and copies nothing.
#[napi]
pub const BY_HANDLE: u32 = 8;

/// The message is released.
#[napi]
pub const FINISHED: u32 = 0;

/// The message is released, and counted as dead.
#[napi]
pub const DEAD: u32 = 1;

/// The message is delivered again.
#[napi]
pub const FAILED: u32 = 2;

/// The message is delivered again, and this attempt does not count.
#[napi]
pub const UNTRIED: u32 = 3;

/// The arguments are the channel, the flags, and where the copies go.
#[inline]
pub fn take(scope: &mut Scope, call: &mut Call<4>) -> Outcome<Id> {
    scope.words.set_tick();
    let (words, flags, from) = (&mut *scope.words, call.number(1)? as u32, call.number(3)?);
    let Some(open) = scope.state.channels.get(&call.number(0)?) else {
        let Some(open) = scope.state.subscriptions.get_mut(&call.number(0)?) else { return Ok(ENDED.into()) };
        return open.take(call.target_from(2, from)?, flags & LINGERING != 0, words);
    };
    let mut sink = if flags & BY_HANDLE != 0 {
        Sink::Handle(None)
    } else {
        let (most, largest) = (words.get(COUNT_WORD), words.get(LARGEST_WORD));
        Sink::Copies(Inbox::new(call.target_from(2, from)?, words.sizes(most), largest))
    };
    let received = open.take(&mut sink, flags)?;
    match sink {
        Sink::Handle(Some(handle)) => words.set_first(&handle.to_words()),
        Sink::Copies(ref inbox) => {
            let (tag, (count, _)) = (inbox.last_tag(), sink.totals());
            words.set_first(&[tag]);
            words.set(COUNT_WORD, count);
        }
        _ => {}
    }
    Ok(open.report(received, flags, words))
}

#[inline]
pub fn settle(scope: &mut Scope, channel: Id, receipt: i64, verdict: i64) -> Outcome<Id> {
    let verdict = match verdict as u32 {
        FINISHED => Verdict::Finished,
        DEAD => Verdict::Dead,
        FAILED => Verdict::Failed,
        UNTRIED => Verdict::Untried,
        _ => return Err(hot::wrong()),
    };
    scope.words.set_tick();
    Ok(scope
        .state
        .channels
        .get(&channel)
        .is_some_and(|open| open.channel.settle(receipt as u16, verdict))
        .into())
}

impl OpenChannel {
    #[inline]
    pub(super) fn take(&self, sink: &mut Sink, flags: u32) -> Outcome<Received> {
        let (ending, mut may_linger) = (ENDINGS[(flags & WITH_SENDERS) as usize], flags & LINGERING != 0);
        loop {
            match self.channel.take(sink, flags & HOLDING != 0, ending) {
                Ok(Received::Nothing)
                    if std::mem::take(&mut may_linger) && self.channel.linger_for_message() => {}
                received => return received.map_err(|error| self.explain(error)),
            }
        }
    }

    /// Passes back what came of a take, and returns its status.
    #[inline]
    pub(super) fn report(&self, received: Received, flags: u32, words: &mut SharedWords) -> Id {
        let bells = if flags & HOLDING == 0 { &self.message_bells } else { &self.work_bells };
        match received {
            Received::Taken => DONE.into(),
            Received::Held(delivery) => {
                let Delivery { receipt, attempt, was_orphaned, is_request } = delivery;
                words.set_first(&[receipt.into(), attempt, was_orphaned.into(), is_request.into()]);
                DONE.into()
            }
            Received::Nothing => bells[(flags & WITH_SENDERS) as usize],
            Received::Finished => ENDED.into(),
            Received::Expired => EXPIRED.into(),
            Received::NeedsRoom(size) => {
                words.set(SIZES_WORD, size);
                NEEDS_ROOM.into()
            }
        }
    }
}
