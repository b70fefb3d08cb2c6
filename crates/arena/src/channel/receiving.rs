//! Taking messages out of a channel: one path, whether they are copied, lent or named by handles, and held or not.
//!
//! All that can fail comes before a message is won, so a take that fails leaves its message where it was.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use bytekeel_shm::Moment;

use super::holding::Holdings;
use super::{Channel, Delivery, Inbox, Sink};
use crate::error::Result;
use crate::handle::Handle;
use crate::pool::{Gauge, Mapped, MappedChannel, Pool};
use crate::protocol::age::Audience;
use crate::protocol::queue::{Front, Lack};
use crate::protocol::request::{ReplyKind, Ticket, is_bare};
use crate::protocol::seats::{Return, Role, Seat};
use crate::view::View;

/// The most messages that one move of the head takes.
const RUN_MESSAGES: usize = 256;

/// When a receiver that finds nothing is finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Once the channel has ended.
    WithChannel,
    /// Once the channel has ended, or once it has had senders and all of them are gone.
    WithSenders,
}

/// What came of a take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// The sink has one message or more, which have left the channel for good.
    Taken,
    /// The sink has one message, which is held until it is settled.
    Held(Delivery),
    /// Nothing just now.
    Nothing,
    /// Nothing, and nothing is to come.
    Finished,
    /// The next message has this size, and does not fit. It is still queued.
    NeedsRoom(usize),
    /// Messages have expired. Call [`Channel::take_expired_count`] to get their number and go on receiving.
    Expired,
}

/// Where the next message is.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Queued(Front),
    /// The seat is ours until we give it back.
    Returned(Seat, Return),
}

/// Whether no message is queued or will be. Seats may still hold some.
pub(crate) fn is_over(pool: &Pool, channel: &MappedChannel, ending: Ending) -> bool {
    let is_closed =
        channel.queue.has_ended() || ending == Ending::WithSenders && channel.has_lost_its_senders();
    is_closed && channel.queue.len() == 0 || pool.is_removed(channel)
}

/// Whether `is_over` is true, and no seat holds a message that may yet come back.
pub(crate) fn is_settled(pool: &Pool, channel: &MappedChannel, ending: Ending) -> bool {
    is_over(pool, channel, ending) && {
        channel.queue.confirm_last_take();
        channel.seated_messages() == (0, 0) || pool.is_removed(channel)
    }
}

impl Channel {
    /// Takes as many messages as are there and fit the sink.
    ///
    /// With `hold`, it takes one, counts its attempt, and holds it. It then says `Finished` only once no consumer, in any
    /// process, holds a message that may yet come back.
    ///
    /// # Errors
    /// `Io` or `NoMapping` where a chunk cannot be mapped; `TooManySeats`; `Corrupt`. The message stays queued.
    #[inline]
    pub fn take(&self, sink: &mut Sink, hold: bool, ending: Ending) -> Result<Received> {
        self.join_as(Role::Receiver)?;
        let (now, mut holdings) = (self.pool().clock.lately(), hold.then(|| self.holdings.lock()));
        self.pool().maintain_if_due(&self.mapped, now);
        holdings.iter_mut().for_each(|holdings| self.move_long_held_if_due(holdings, now));
        let stop = loop {
            match self.take_next(sink, holdings.as_deref_mut(), now) {
                Ok(None) => {}
                Ok(Some(Received::Taken)) if sink.wants_more() => {}
                stop => break stop,
            }
        };
        if let (count @ 1.., bytes) = sink.totals() {
            self.receiver_credit.earn(count, bytes);
            self.offer_budget();
            (count > 1).then(|| self.has_had_several.store(true, Relaxed));
            (!matches!(sink, Sink::Handle(_))).then(|| self.pool().counters.count_reads(count, bytes));
            // Any error or status that ended the loop will come again on the next call.
            return Ok(if let Ok(Some(held @ Received::Held(_))) = stop { held } else { Received::Taken });
        }
        let is_finished = || match hold {
            true => is_settled(self.pool(), &self.mapped, ending),
            false => is_over(self.pool(), &self.mapped, ending) && !self.may_have_returns(),
        };
        Ok(match stop?.unwrap_or(Received::Nothing) {
            Received::Nothing if is_finished() => Received::Finished,
            status => status,
        })
    }

    /// Counts this opener as a receiver from now on, as its first take would.
    ///
    /// # Errors
    /// `TooManySeats`, or `NoSpace` for a further seat.
    pub fn become_receiver(&self) -> Result<()> {
        self.join_as(Role::Receiver)
    }

    /// How many messages have expired since a receiver last asked. Each is reported to one receiver only.
    pub fn take_expired_count(&self) -> u64 {
        self.mapped.gauge(Gauge::Unreported).swap(0, AcqRel)
    }

    /// Releases the messages that are returned, or queued before a position. Returns how many.
    pub(crate) fn discard(&self, end: u64, fate: ReplyKind) -> usize {
        let (queue, now, mut count) = (self.queue(), self.pool().clock.now(), 0);
        let returned = queue.seats().returned().count();
        while count < returned
            && let Some((seat, _)) = queue.seats().adopt(self.pool().backing.member())
        {
            let (handle, _) = queue.seats().message(seat);
            self.pool().refuse(&self.mapped, &handle, fate);
            self.vacate(seat);
            self.release(&handle, now);
            count += 1;
        }
        while let Ok((front, handle)) = queue.front()
            && front.position < end
        {
            if queue.advance(&front, 1) {
                self.pool().refuse(&self.mapped, &handle, fate);
                self.release(&handle, now);
                count += 1;
            }
        }
        count
    }

    /// Releases a message that is ours. If its chunk cannot be opened, a scan frees it.
    #[inline]
    pub(super) fn release(&self, handle: &Handle, now: Moment) {
        let _ = self.pool().with_chunk(handle.page_id, |chunk| self.release_in(chunk, handle, now));
    }

    pub(super) fn vacate(&self, seat: Seat) {
        self.queue().seats().clear(seat);
        self.queue().seats().leave(seat);
    }

    /// `None` if nothing was taken, and another try is worthwhile.
    #[inline]
    fn take_next(
        &self,
        sink: &mut Sink,
        holdings: Option<&mut Holdings>,
        now: Moment,
    ) -> Result<Option<Received>> {
        if self.mapped.has_unreported() {
            return Ok(Some(Received::Expired));
        }
        let Some((source, handle)) = self.find_next(sink.has_copies())? else {
            return Ok(Some(Received::Nothing));
        };
        let leave = || match source {
            Source::Queued(front) => self.queue().is_current(&front),
            Source::Returned(seat, how) => {
                self.queue().seats().give_back(seat, how);
                true
            }
        };
        if !sink.fits(&handle) {
            // A handle that was read while the head moved may be torn.
            return Ok(leave().then_some(Received::NeedsRoom(handle.size as usize)));
        }
        if let (true, Sink::Copies(inbox), Source::Queued(front)) = (is_bare(&handle), &mut *sink, source) {
            return Ok(
                (self.queue().advance(&front, 1) && inbox.push(&handle, |_| true)).then_some(Received::Taken)
            );
        }
        let (chunk, ticket) =
            (self.pool().borrow(handle.page_id).inspect_err(|_| _ = leave())?, Ticket::of(&handle));
        match (&mut *sink, source, &*chunk) {
            (Sink::Copies(inbox), Source::Queued(front), Some(chunk))
                if holdings.is_none()
                    && ticket.is_none()
                    && inbox.room() > 1
                    && self.queue().behind(&front, 1).is_some() =>
            {
                return Ok(self.copy_run(chunk, (front, handle), inbox, now).then_some(Received::Taken));
            }
            (Sink::Handle(_), _, Some(chunk)) => {
                // The blob and its chunk get a whole TTL, while the channel still protects them.
                let now = self.pool().clock.now();
                chunk.age().touch(now.monotonic_ms, Audience::Programs).then(|| chunk.renew(&handle, now));
            }
            _ => {}
        }
        if let Some(ticket) = ticket {
            let caller = self.caller(ticket).inspect_err(|_| _ = leave())?;
            return self.take_request((source, handle, ticket), caller, chunk.as_ref(), sink, holdings, now);
        }
        let Some(holdings) = holdings else {
            let is_won = match source {
                Source::Queued(front) => self.queue().advance(&front, 1),
                Source::Returned(seat, _) => {
                    self.vacate(seat);
                    self.count(Gauge::Redelivered);
                    true
                }
            };
            let is_delivered = is_won && self.deliver(chunk.as_ref(), &handle, sink);
            if is_delivered && let Some(chunk) = chunk.as_ref().filter(|_| !matches!(sink, Sink::Handle(_))) {
                self.release_in(chunk, &handle, now);
            }
            return Ok(is_delivered.then_some(Received::Taken));
        };
        let Some(delivery) = self.hold(source, &handle, holdings)? else { return Ok(None) };
        if !self.deliver(chunk.as_ref(), &handle, sink) {
            self.vacate(Seat(delivery.receipt));
            return Ok(None);
        }
        self.keep(holdings, delivery, now);
        Ok(Some(Received::Held(delivery)))
    }

    /// A returned message goes ahead of the queue.
    #[inline]
    fn find_next(&self, has_taken_some: bool) -> Result<Option<(Source, Handle)>> {
        let seats = self.queue().seats();
        if self.may_have_returns()
            && let Some((seat, how)) = seats.adopt(self.pool().backing.member())
        {
            return Ok(Some((Source::Returned(seat, how), seats.message(seat).0)));
        } else if has_taken_some && !self.queue().has_news() {
            // Looking at the tail would only slow the sender down.
            return Ok(None);
        }
        match self.queue().front() {
            Ok((front, handle)) => Ok(Some((Source::Queued(front), handle))),
            Err(Lack::Empty | Lack::Ended) => Ok(None),
            Err(Lack::Corrupt) => Err(self.corrupt()),
        }
    }

    #[inline]
    fn may_have_returns(&self) -> bool {
        self.queue().seats().may_have_returns() && !self.is_removed()
    }

    /// Gives the sink a message that is ours, whatever its age. One that was released while it was queued counts as expired.
    #[inline]
    pub(super) fn deliver(&self, chunk: Option<&Arc<Mapped>>, handle: &Handle, sink: &mut Sink) -> bool {
        let is_delivered = match (sink, chunk) {
            (Sink::Handle(slot), _) => slot.replace(*handle).is_none(),
            (Sink::Copies(inbox), Some(chunk)) => {
                inbox.push(handle, |target| chunk.read_message(handle, target))
            }
            (Sink::View(slot), Some(chunk)) if chunk.holds_message(handle) => {
                slot.replace(View::new(self.arena.clone(), Arc::clone(chunk), *handle)).is_none()
            }
            _ => false,
        };
        (!is_delivered).then(|| self.mapped.count_expired(1)).is_none()
    }

    #[inline]
    fn release_in(&self, chunk: &Mapped, handle: &Handle, now: Moment) -> Option<()> {
        if chunk.age().read().is_private() && self.arena.views().is_empty() {
            self.pool().announce(chunk, chunk.release_private(&[*handle], now));
            return Some(());
        }
        self.arena.count_off(chunk, handle, |_| true, now)
    }

    /// Takes the messages of one chunk from the front, by one move of the head, unless another receiver is quicker. The
    /// caller has checked that the first fits.
    #[inline(never)]
    fn copy_run(
        &self,
        chunk: &Mapped,
        (front, first): (Front, Handle),
        inbox: &mut Inbox,
        now: Moment,
    ) -> bool {
        let (mut run, is_private) = ([first; RUN_MESSAGES], chunk.age().read().is_private());
        let behind = (1..RUN_MESSAGES).map_while(|index| self.queue().behind(&front, index));
        let is_akin = |handle: &Handle| {
            (handle.page_id, handle.generation) == (first.page_id, first.generation)
                && Ticket::of(handle).is_none()
        };
        let fitting = inbox.fitting([first].into_iter().chain(behind.take_while(is_akin)));
        let count = run.iter_mut().zip(fitting).map(|(slot, handle)| *slot = handle).count();
        if !self.queue().advance(&front, count) {
            return false;
        }
        for handle in &run[..count] {
            let read = |target: &mut [u8]| match is_private {
                true => chunk.read_private(handle, target),
                false => {
                    chunk.read_message(handle, target).then(|| self.release_in(chunk, handle, now)).is_some()
                }
            };
            (!inbox.push(handle, read)).then(|| self.mapped.count_expired(1));
        }
        is_private.then(|| self.pool().announce(chunk, chunk.release_private(&run[..count], now)));
        true
    }
}
