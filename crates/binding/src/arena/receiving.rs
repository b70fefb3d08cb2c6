//! The calls that receive from a channel. Each returns `DONE`, one of the statuses here, or the bell to wait for.

use bytekeel_arena::{Channel, Ending, Inbox, Received, Result, Verdict};
use napi_derive::napi;

use super::Scope;
use super::bells::DONE;
use super::channel::{ENDINGS, OpenChannel};
use crate::runtime::shared_words::{COUNT_WORD, LARGEST_WORD, SIZES_WORD, SharedWords};
use crate::runtime::{Id, Outcome, hot};

/// Nothing is queued, and nothing is to come.
#[napi]
pub const ENDED: i32 = -1;

/// The next message does not fit. Its size is passed back.
#[napi]
pub const NEEDS_ROOM: i32 = -2;

/// Messages have expired, and `takeExpiredCount` has to be called.
#[napi]
pub const EXPIRED: i32 = -3;

/// A bit of a receive's manner: it also ends once the senders have gone.
#[napi]
pub const WITH_SENDERS: u32 = 1;

/// A bit of a receive's manner: where nothing is queued, it waits briefly on this thread.
#[napi]
pub const LINGERING: u32 = 2;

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

#[inline]
pub fn receive_handle(scope: &mut Scope, channel: Id, manner: i64) -> Outcome<Id> {
    receive(scope, channel, manner, message_bells, |channel, ending, words| {
        Ok(channel.receive_handle(ending)?.map(|handle| words.set_first(&handle.to_words())))
    })
}

#[inline]
pub fn receive_into(scope: &mut Scope, channel: Id, manner: i64, target: &mut [u8]) -> Outcome<Id> {
    let (most, largest) = (scope.words.get(COUNT_WORD), scope.words.get(LARGEST_WORD));
    receive(scope, channel, manner, message_bells, |channel, ending, words| {
        let mut inbox = Inbox { bytes: target, sizes: words.sizes(most), largest };
        Ok(channel.receive_into(&mut inbox, ending)?.map(|count| words.set(COUNT_WORD, count)))
    })
}

#[inline]
pub fn take(scope: &mut Scope, channel: Id, manner: i64, target: &mut [u8]) -> Outcome<Id> {
    let room = target.len().min(scope.words.get(LARGEST_WORD));
    receive(scope, channel, manner, work_bells, |channel, ending, words| {
        Ok(channel.take(&mut target[..room], ending)?.map(|delivery| {
            words.set_first(&[delivery.receipt.into(), delivery.attempt, delivery.was_orphaned.into()]);
            words.set(SIZES_WORD, delivery.size);
        }))
    })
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

fn message_bells(open: &OpenChannel) -> [Id; 2] {
    open.message_bells
}

fn work_bells(open: &OpenChannel) -> [Id; 2] {
    open.work_bells
}

#[inline]
fn receive(
    scope: &mut Scope,
    channel: Id,
    manner: i64,
    bells: impl FnOnce(&OpenChannel) -> [Id; 2],
    mut attempt: impl FnMut(&Channel, Ending, &mut SharedWords) -> Result<Received<()>>,
) -> Outcome<Id> {
    scope.words.set_tick();
    let Some(open) = scope.state.channels.get(&channel) else { return Ok(ENDED.into()) };
    let (ending, mut may_linger) = ((manner as u32 & WITH_SENDERS) as usize, manner as u32 & LINGERING != 0);
    loop {
        let status = match attempt(&open.channel, ENDINGS[ending], scope.words) {
            Ok(Received::Some(())) => DONE,
            Ok(Received::Nothing) if std::mem::take(&mut may_linger) && open.channel.linger_for_message() => {
                continue;
            }
            Ok(Received::Nothing) => return Ok(bells(open)[ending]),
            Ok(Received::Finished) => ENDED,
            Ok(Received::Expired) => EXPIRED,
            Ok(Received::NeedsRoom(size)) => {
                scope.words.set(SIZES_WORD, size);
                NEEDS_ROOM
            }
            Err(error) => return Err(open.explain(error)),
        };
        return Ok(status.into());
    }
}
