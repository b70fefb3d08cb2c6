//! Taking messages out of a channel for good: as copies, or as handles.
//!
//! All that can fail comes before the head moves, so a receive that fails leaves its message in the queue.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::time::Duration;

use bytekeel_shm::Moment;

use super::{Channel, wait};
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::pool::{Gauge, Mapped, MappedChannel, Pool};
use crate::protocol::age::Audience;
use crate::protocol::queue::{Front, Lack};
use crate::protocol::seats::{Return, Role, Seat};

/// The most messages that one move of the head takes.
const RUN_MESSAGES: usize = 256;
/// Each copy starts at a multiple of this, so that any typed array can be laid over it.
const ALIGNMENT: usize = 8;

/// When a receiver that finds nothing is finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// Once the channel has ended.
    WithChannel,
    /// Once the channel has ended, or once it has had senders and all of them are gone.
    WithSenders,
}

/// What came of a try to receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received<T> {
    /// What was asked for.
    Some(T),
    /// Nothing just now.
    Nothing,
    /// Nothing, and nothing is to come.
    Finished,
    /// The next message has this size, and does not fit. It is still queued.
    NeedsRoom(usize),
    /// Messages have expired. Call [`Channel::take_expired_count`] to get their number and go on receiving.
    Expired,
}

impl<T> Received<T> {
    /// Changes what was received, and nothing else.
    #[inline]
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Received<U> {
        match self {
            Self::Some(value) => Received::Some(change(value)),
            Self::Nothing => Received::Nothing,
            Self::Finished => Received::Finished,
            Self::NeedsRoom(size) => Received::NeedsRoom(size),
            Self::Expired => Received::Expired,
        }
    }
}

/// Room for copies of messages. They are laid end to end, each starting at a multiple of 8.
pub struct Inbox<'a> {
    /// For the payloads.
    pub bytes: &'a mut [u8],
    /// For their sizes. Its length is the most messages to take.
    pub sizes: &'a mut [u32],
    /// A larger message is left in the queue, even where it would fit.
    pub largest: usize,
}

/// How much of an inbox is used.
#[derive(Clone, Copy, Default)]
struct Filled {
    messages: usize,
    bytes: usize,
}

impl Inbox<'_> {
    /// What would be used with one more message, if it fits.
    #[inline]
    fn with_one_more(&self, filled: Filled, handle: &Handle) -> Option<Filled> {
        let end = filled.bytes + handle.size as usize;
        let fits = filled.messages < self.sizes.len()
            && handle.size as usize <= self.largest
            && end <= self.bytes.len();
        fits.then(|| Filled { messages: filled.messages + 1, bytes: end.next_multiple_of(ALIGNMENT) })
    }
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
    /// Copies as many messages as are queued and fit, acknowledges them, and returns how many.
    ///
    /// # Errors
    /// `Io` or `NoMapping` where a chunk cannot be mapped; `TooManySeats`; `Corrupt`. The message stays queued.
    #[inline]
    pub fn receive_into(&self, inbox: &mut Inbox, ending: Ending) -> Result<Received<usize>> {
        let (now, mut filled) = (self.begin_receiving()?, Filled::default());
        let stop = loop {
            if self.mapped.has_unreported() {
                break Ok(Received::Expired);
            }
            match self.copy_next(inbox, &mut filled, now) {
                Ok(Received::Some(())) if filled.messages < inbox.sizes.len() => {}
                stop => break stop,
            }
        };
        if filled.messages > 0 {
            self.count_received(&inbox.sizes[..filled.messages]);
            // Any error or status that ended the loop will come again on the next call.
            return Ok(Received::Some(filled.messages));
        }
        Ok(match stop? {
            Received::NeedsRoom(size) => Received::NeedsRoom(size),
            Received::Expired => Received::Expired,
            _ => self.lack(ending),
        })
    }

    /// Takes the next message's handle. The caller has a whole TTL to acknowledge it. Never returns `NeedsRoom`.
    ///
    /// # Errors
    /// Those of [`Self::receive_into`].
    #[inline]
    pub fn receive_handle(&self, ending: Ending) -> Result<Received<Handle>> {
        self.begin_receiving()?;
        if self.mapped.has_unreported() {
            return Ok(Received::Expired);
        }
        Ok(self.next_handle()?.map_or_else(|| self.lack(ending), Received::Some))
    }

    /// Counts this opener as a receiver from now on, as its first try to receive would.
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

    /// The next handle, if there is one. [`Error::Ended`] once the channel has ended and is empty.
    ///
    /// # Errors
    /// `Ended`, and those of [`Self::receive_into`].
    #[inline]
    pub fn try_receive(&self) -> Result<Option<Handle>> {
        self.begin_receiving()?;
        match self.next_handle()? {
            None if self.lack::<()>(Ending::WithChannel) == Received::Finished => Err(Error::Ended),
            handle => Ok(handle),
        }
    }

    /// Like [`try_receive`](Self::try_receive), after [`linger_for_message`](Self::linger_for_message) if need be.
    ///
    /// # Errors
    /// Those of [`Self::try_receive`].
    #[inline]
    pub fn receive_soon(&self) -> Result<Option<Handle>> {
        match self.try_receive() {
            Ok(None) if self.linger_for_message() => self.try_receive(),
            outcome => outcome,
        }
    }

    /// Like [`try_receive`](Self::try_receive), but waits up to `timeout`.
    ///
    /// # Errors
    /// Those of [`Self::try_receive`].
    pub fn receive(&self, timeout: Duration) -> Result<Option<Handle>> {
        if let Some(handle) = self.receive_soon()? {
            return Ok(Some(handle));
        }
        wait(timeout, || match self.try_receive() {
            Ok(None) => (Ok(None), Some(self.filled_bell())),
            outcome => (outcome, None),
        })
    }

    /// Releases all that is queued or returned, in a channel that has ended.
    pub(crate) fn discard_all(&self) {
        let (queue, now) = (self.queue(), self.pool().clock.now());
        while let Some((seat, _)) = queue.seats().adopt(self.pool().backing.member()) {
            let (handle, _) = queue.seats().message(seat);
            self.vacate(seat);
            self.release(&handle, now);
        }
        while let Ok((front, handle)) = queue.front() {
            if queue.advance(&front, 1) {
                self.release(&handle, now);
            }
        }
    }

    #[inline]
    pub(super) fn begin_receiving(&self) -> Result<Moment> {
        self.join_as(Role::Receiver)?;
        let now = self.pool().clock.lately();
        self.pool().patrol_if_due(&self.mapped, now);
        Ok(now)
    }

    /// `None` where the queue has no message.
    #[inline]
    pub(super) fn front(&self) -> Result<Option<(Front, Handle)>> {
        match self.queue().front() {
            Ok(found) => Ok(Some(found)),
            Err(Lack::Empty | Lack::Ended) => Ok(None),
            Err(Lack::Corrupt) => Err(self.corrupt()),
        }
    }

    /// Takes over a returned message, if there is one. It is ours until we give it back.
    #[inline]
    pub(super) fn adopt(&self) -> Option<(Seat, Return)> {
        let seats = self.queue().seats();
        if seats.may_have_returns() && !self.is_removed() {
            seats.adopt(self.pool().backing.member())
        } else {
            None
        }
    }

    /// Copies a message that is ours, whatever its age. False where it was released while it was queued.
    #[inline]
    pub(super) fn copy(chunk: &Mapped, handle: &Handle, target: &mut [u8]) -> bool {
        chunk.read_message(handle, &mut target[..handle.size as usize])
    }

    /// Releases a message that is ours. If its chunk cannot be opened, a census frees it.
    pub(super) fn release(&self, handle: &Handle, now: Moment) {
        let _ = self
            .pool()
            .with_chunk(handle.page_id, |chunk| self.arena.count_off(chunk, handle, |_| true, now));
    }

    pub(super) fn vacate(&self, seat: Seat) {
        self.queue().seats().clear(seat);
        self.queue().seats().leave(seat);
    }

    #[inline]
    pub(super) fn count_received(&self, sizes: &[u32]) {
        let bytes = sizes.iter().map(|&size| u64::from(size)).sum();
        self.pool().counters.count_reads(sizes.len(), bytes);
        self.receiver_credit.earn(sizes.len(), bytes);
        if sizes.len() > 1 {
            self.has_had_several.store(true, Relaxed);
        }
    }

    fn lack<T>(&self, ending: Ending) -> Received<T> {
        let is_finished = is_over(self.pool(), &self.mapped, ending)
            && (!self.queue().seats().may_have_returns() || self.is_removed());
        if is_finished { Received::Finished } else { Received::Nothing }
    }

    /// One step of `receive_into`. Returns `Some` if another step is worth trying.
    #[inline]
    fn copy_next(&self, inbox: &mut Inbox, filled: &mut Filled, now: Moment) -> Result<Received<()>> {
        if let Some((seat, how)) = self.adopt() {
            return self.copy_returned(seat, how, inbox, filled, now);
        }
        // Looking at the tail would only slow the sender down.
        if filled.messages > 0 && !self.queue().has_news() {
            return Ok(Received::Nothing);
        }
        let Some((front, first)) = self.front()? else { return Ok(Received::Nothing) };
        let Some(with_first) = inbox.with_one_more(*filled, &first) else {
            let is_whole = self.queue().is_current(&front);
            return Ok(if is_whole { Received::NeedsRoom(first.size as usize) } else { Received::Some(()) });
        };
        let is_mapped = self.pool().with_chunk(first.page_id, |chunk| {
            if inbox.sizes.len() > with_first.messages && self.queue().behind(&front, 1).is_some() {
                self.copy_run::<RUN_MESSAGES>(chunk, (front, first), inbox, filled, now);
            } else {
                self.copy_run::<1>(chunk, (front, first), inbox, filled, now);
            }
            Some(())
        })?;
        if is_mapped.is_none() && self.queue().advance(&front, 1) {
            self.mapped.count_expired(1);
        }
        Ok(Received::Some(()))
    }

    /// Takes up to `MOST` messages of one chunk from the front, unless another receiver is quicker. The caller has
    /// checked that the first message fits.
    #[inline(never)]
    fn copy_run<const MOST: usize>(
        &self,
        chunk: &Mapped,
        (front, first): (Front, Handle),
        inbox: &mut Inbox,
        filled: &mut Filled,
        now: Moment,
    ) {
        let (mut run, mut count, mut planned) = ([first; MOST], 0, *filled);
        let behind = (1..MOST).map_while(|index| self.queue().behind(&front, index));
        let is_akin =
            |handle: &Handle| (handle.page_id, handle.generation) == (first.page_id, first.generation);
        for handle in [first].into_iter().chain(behind.take_while(is_akin)) {
            let Some(more) = inbox.with_one_more(planned, &handle) else { break };
            (run[count], count, planned) = (handle, count + 1, more);
        }
        let is_private = chunk.age().read().is_private();
        if !self.queue().advance(&front, count) {
            return;
        }
        for handle in &run[..count] {
            let target = &mut inbox.bytes[filled.bytes..][..handle.size as usize];
            let is_read = if is_private {
                chunk.read_private(handle, target)
            } else {
                self.copy_and_release(chunk, handle, target, now)
            };
            self.note_copy(is_read, handle, inbox, filled);
        }
        if is_private {
            self.pool().announce(chunk, chunk.release_private(&run[..count], now));
        }
    }

    #[cold]
    fn copy_returned(
        &self,
        seat: Seat,
        how: Return,
        inbox: &mut Inbox,
        filled: &mut Filled,
        now: Moment,
    ) -> Result<Received<()>> {
        let seats = self.queue().seats();
        let (handle, _) = seats.message(seat);
        let chunk = self.pool().find(handle.page_id).inspect_err(|_| seats.give_back(seat, how))?;
        if inbox.with_one_more(*filled, &handle).is_none() {
            seats.give_back(seat, how);
            return Ok(Received::NeedsRoom(handle.size as usize));
        }
        self.vacate(seat);
        self.count(Gauge::Redelivered);
        let target = &mut inbox.bytes[filled.bytes..];
        let is_read = chunk.is_some_and(|chunk| self.copy_and_release(&chunk, &handle, target, now));
        self.note_copy(is_read, &handle, inbox, filled);
        Ok(Received::Some(()))
    }

    #[inline]
    fn copy_and_release(&self, chunk: &Mapped, handle: &Handle, target: &mut [u8], now: Moment) -> bool {
        Self::copy(chunk, handle, target) && {
            self.arena.count_off(chunk, handle, |_| true, now);
            true
        }
    }

    #[inline]
    fn note_copy(&self, is_read: bool, handle: &Handle, inbox: &mut Inbox, filled: &mut Filled) {
        if let Some(more) = inbox.with_one_more(*filled, handle).filter(|_| is_read) {
            inbox.sizes[filled.messages] = handle.size;
            *filled = more;
        } else {
            self.mapped.count_expired(1);
        }
    }

    #[inline]
    fn next_handle(&self) -> Result<Option<Handle>> {
        if let Some((seat, how)) = self.adopt() {
            let (handle, _) = self.queue().seats().message(seat);
            self.expose(&handle).inspect_err(|_| self.queue().seats().give_back(seat, how))?;
            self.vacate(seat);
            self.count(Gauge::Redelivered);
            return Ok(Some(handle));
        }
        while let Some((front, handle)) = self.front()? {
            self.expose(&handle)?;
            if self.queue().advance(&front, 1) {
                self.receiver_credit.earn(1, handle.size.into());
                return Ok(Some(handle));
            }
        }
        Ok(None)
    }

    /// Gives a blob and its chunk a whole TTL, while the channel still protects them.
    #[inline]
    fn expose(&self, handle: &Handle) -> Result<()> {
        let now = self.pool().clock.now();
        let renew = |chunk: &Mapped| {
            chunk.age().vouch(now.monotonic_ms, Audience::Programs).then(|| chunk.renew(handle, now))
        };
        self.pool().with_chunk(handle.page_id, renew).map(drop)
    }
}
