//! Finding room for a message, so that no channel keeps another from moving.
//!
//! A channel that holds less than its budget admits a message of any size. Past its budget it goes on filling, but
//! leaves room for the others. No step waits for another sender, so one that stops or dies holds nobody up.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory, Moment};

use super::Channel;
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::pool::{Placed, WAITERS_HINT};
use crate::protocol::blob;
use crate::protocol::queue::Occupancy;
use crate::protocol::seats::Seat;
use crate::protocol::table::Limit;

const MAX_BUDGET_BYTES: u64 = 1 << 20;

/// Counts a message against its channel's budget until it is queued.
pub(super) struct Placing<'a>(&'a Channel);

impl Drop for Placing<'_> {
    fn drop(&mut self) {
        self.0.queue().seats().set_placing(self.0.seat(), 0);
    }
}

impl Channel {
    /// Tells the channel's other senders that a message of this size waits for room in the arena, or with 0 that none
    /// does. They then leave room for it, so that small messages cannot keep a large one out.
    pub fn note_waiting(&self, size: u32) {
        let Some(&seat) = self.sender_seat.get() else { return };
        self.queue().seats().set_waiting(seat, size, self.queue().head());
        (size > 0).then(|| self.waiters_hint().fetch_add(1, Release));
    }

    /// A channel that has run dry has budget again, though no chunk may have been freed.
    #[inline]
    pub(super) fn offer_budget(&self) {
        if self.waiters_hint().load(Relaxed) != 0 && !self.queue().has_news() {
            self.pool().room_listeners().ring_all();
        }
    }

    #[inline]
    pub(super) fn place_message(&self, size: usize, now: Moment) -> Result<(Placed, Option<Placing<'_>>)> {
        match self.pool().place(size, Purpose::Message, self.backlog_limit(size), now) {
            Err(refusal) if refusal.is_lack_of_room() => self.place_in_headroom(size, now),
            placed => Ok((placed?, None)),
        }
    }

    /// What any message may use, whatever its channel holds.
    #[inline]
    pub(super) fn backlog_limit(&self, size: usize) -> Limit {
        let owed = if self.waiters_hint().load(Relaxed) == 0 { 0 } else { self.owed_to_waiters(size) };
        self.pool().leaving(self.pool().reachable_bytes() / 3 + owed)
    }

    #[cold]
    fn place_in_headroom(&self, size: usize, now: Moment) -> Result<(Placed, Option<Placing<'_>>)> {
        let pool = self.pool();
        pool.measure_shortfall();
        let (headroom, channels) =
            (pool.reachable_bytes() / 3, pool.control.directory().entries().count().max(1) as u64);
        let (budget, span) =
            ((headroom / 4 / channels).clamp(1, MAX_BUDGET_BYTES), u64::from(blob::span(size as u32)));
        let Occupancy { queued, unqueued } = self.queue().announce_and_measure(self.seat(), size as u32);
        let placing = Some(Placing(self)).filter(|_| queued.saturating_add(unqueued) < budget);
        let (purpose, limit) = if placing.is_some() {
            (Purpose::Headroom, pool.bound())
        } else if queued < budget {
            // Its messages are with consumers that may be slow or stopped, and another consumer may be idle.
            (Purpose::Headroom, pool.leaving((headroom / 2).max((channels - 1) * span)))
        } else if pool.reachable_bytes() < pool.bound().bytes && !pool.has_receiver(&self.mapped) {
            // Shared memory is short, and waiting would not help: the program may queue all before it receives any.
            let limit = pool.leaving(headroom.min((channels + 1) * span.max(budget)));
            (Purpose::Message, Limit { bytes: limit.bytes.min(pool.limit().bytes), ..limit })
        } else {
            (Purpose::Message, self.backlog_limit(size))
        };
        match pool.place(size, purpose, limit, now) {
            Err(Error::Full { .. }) if pool.reachable_bytes() < pool.bound().bytes => {
                Err(Error::NoSpace { wanted_bytes: size, total_bytes: pool.backing.total_bytes() })
            }
            placed => Ok((placed?, placing)),
        }
    }

    /// The room of each message that has been taken since a larger one began to wait is for that one. The room that was
    /// free before is not, since a handler may have to send before it takes another.
    #[cold]
    fn owed_to_waiters(&self, size: usize) -> u64 {
        let (hint, head) = (self.waiters_hint().load(Acquire), self.queue().head());
        let span = size as u64 + u64::from(blob::HEADER_BYTES);
        let waiters =
            self.queue().seats().wants_beside(Seat(0)).filter(|want| want.waiting > 0).collect::<Vec<_>>();
        if waiters.is_empty() {
            let _ = self.waiters_hint().replace(hint, 0);
        }
        let larger = waiters.iter().filter(|want| want.waiting > size as u64);
        // Its chunk may be a little larger than it is.
        larger
            .map(|want| {
                (want.waiting / 8 * 9).min(head.saturating_sub(want.waiting_since).saturating_mul(span))
            })
            .max()
            .unwrap_or(0)
    }

    pub(super) fn seat(&self) -> Seat {
        *self.sender_seat.get().expect("a sender takes its seat before it places a message")
    }

    #[inline]
    fn waiters_hint(&self) -> &AtomicU32 {
        self.queue().memory().u32_at(WAITERS_HINT)
    }
}
