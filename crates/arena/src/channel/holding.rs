//! Holding messages while they are handled, so that each is delivered again if its holder dies.

use std::sync::LazyLock;

use bytekeel_shm::{Memory, Moment};
use rustc_hash::FxHashMap;

use super::receiving::{Source, is_over};
use super::{Channel, Ending};
use crate::control::Purpose;
use crate::error::Result;
use crate::handle::Handle;
use crate::pool::{Gauge, Placed};
use crate::protocol::age::Audience;
use crate::protocol::request::{ReplyKind, Ticket};
use crate::protocol::seats::{Return, Role, Seat};

/// How long a message is held before it is worth moving. A busy consumer looks for such messages at this interval.
const LONG_HOLD_MS: u64 = 20;

/// A message that its receiver holds until it gives a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    /// Identifies the message to [`Channel::settle`].
    pub receipt: u16,
    /// 1 the first time, and one more each time since.
    pub attempt: u32,
    /// Whether its last holder died, or left without a verdict.
    pub was_orphaned: bool,
    /// Whether a caller waits for [`Channel::answer`]. If it is finished without one, it is answered with nothing.
    pub is_request: bool,
}

/// What becomes of a held message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is released.
    Finished,
    /// It is released, and counted as dead.
    Dead,
    /// It is delivered again.
    Failed,
    /// It is delivered again, and this attempt does not count.
    Untried,
}

/// The holders' seats of one open channel.
#[derive(Default)]
pub(super) struct Holdings {
    empty: Vec<Seat>,
    /// Each seat that holds a message, and when it took the message.
    holding: FxHashMap<Seat, u64>,
    last_moved_ms: u64,
}

impl Holdings {
    pub fn all_seats(&self) -> impl Iterator<Item = Seat> {
        self.empty.iter().chain(self.holding.keys()).copied()
    }
}

impl Channel {
    /// Ends the hold on a message. False where this channel holds none under that receipt.
    pub fn settle(&self, receipt: u16, verdict: Verdict) -> bool {
        let (seat, seats, mut holdings) = (Seat(receipt), self.queue().seats(), self.holdings.lock());
        if holdings.holding.remove(&seat).is_none() {
            return false;
        }
        let (handle, attempts) = seats.message(seat);
        let verdict = match verdict {
            Verdict::Finished if self.reply_bare(&handle, ReplyKind::Nothing).is_err() => Verdict::Failed,
            Verdict::Dead if self.reply_bare(&handle, ReplyKind::Dead).is_err() => Verdict::Untried,
            verdict => verdict,
        };
        match verdict {
            Verdict::Finished | Verdict::Dead => {
                // Clear the seat first. A death in between then only leaks bytes, which a scan frees. In the other
                // order, a freed message could be delivered.
                seats.clear(seat);
                holdings.empty.push(seat);
                self.release(&handle, self.pool().clock.lately());
                self.offer_budget();
            }
            Verdict::Failed | Verdict::Untried => {
                seats.set_attempts(seat, attempts.saturating_sub((verdict == Verdict::Untried).into()));
                seats.change_on_dead_calls(seat, |_| 0);
                seats.give_back(seat, Return::GivenBack);
                self.queue().receivers().ring_some(1, attempts.into());
            }
        }
        if verdict == Verdict::Dead {
            self.count(Gauge::Dead);
        }
        true
    }

    /// Sets the attempts that a held message has used. A consumer that is about to leave gives the running one back.
    pub fn set_attempts(&self, receipt: u16, attempts: u32) {
        let (seat, holdings) = (Seat(receipt), self.holdings.lock());
        if holdings.holding.contains_key(&seat) {
            self.queue().seats().set_attempts(seat, attempts);
        }
    }

    /// Notes that a held message is being handed to the program as dead. Returns how many holders in a row have done
    /// so, and then died or left without a verdict.
    pub fn begin_dead_letter(&self, receipt: u16) -> u32 {
        let (seat, holdings) = (Seat(receipt), self.holdings.lock());
        if !holdings.holding.contains_key(&seat) {
            return 0;
        }
        self.queue().seats().change_on_dead_calls(seat, |on_dead_calls| on_dead_calls + 1)
    }

    /// Frees the empty seats of a consumer that stops, and wakes receivers that may be waiting for its last verdict.
    pub fn stop_taking(&self) {
        self.holdings.lock().empty.drain(..).for_each(|seat| self.queue().seats().leave(seat));
        if is_over(self.pool(), &self.mapped, Ending::WithSenders) {
            self.queue().receivers().ring_all();
        }
    }

    /// Moves long-held messages out of chunks that only they keep from being reused. [`take`](Self::take) does so
    /// too. Call this at intervals while nothing is being taken.
    pub fn compact_held(&self) {
        self.move_long_held(&mut self.holdings.lock(), self.pool().clock.lately());
        self.forget_removed_callers();
    }

    #[inline]
    pub(super) fn keep(&self, holdings: &mut Holdings, delivery: Delivery, now: Moment) {
        let earlier = holdings.holding.insert(Seat(delivery.receipt), now.monotonic_ms);
        debug_assert!(earlier.is_none(), "a receipt stands for one message");
        self.note_holder(Seat(delivery.receipt), now.monotonic_ms);
    }

    #[inline]
    fn note_holder(&self, seat: Seat, since_ms: u64) {
        static PID: LazyLock<u32> = LazyLock::new(std::process::id);
        self.queue().seats().note_holder(seat, self.pool().backing.member(), *PID, since_ms);
    }

    /// The message that is held under this receipt.
    #[inline]
    pub(super) fn held(&self, receipt: u16) -> Option<Handle> {
        let holdings = self.holdings.lock();
        holdings.holding.contains_key(&Seat(receipt)).then(|| self.queue().seats().message(Seat(receipt)).0)
    }

    /// Wins a message into a seat, and counts its attempt. `None` if another receiver was quicker.
    #[inline]
    pub(super) fn hold(
        &self,
        source: Source,
        handle: &Handle,
        holdings: &mut Holdings,
    ) -> Result<Option<Delivery>> {
        let (seats, is_request) = (self.queue().seats(), Ticket::of(handle).is_some());
        match source {
            Source::Queued(front) => {
                let seat = holdings
                    .empty
                    .pop()
                    .map_or_else(|| self.pool().take_seat(&self.mapped, Role::Holder), Ok)?;
                let is_won = self.queue().hold(&front, handle, seat);
                holdings.empty.extend((!is_won).then_some(seat));
                Ok(is_won.then_some(Delivery {
                    receipt: seat.0,
                    attempt: 1,
                    was_orphaned: false,
                    is_request,
                }))
            }
            Source::Returned(seat, how) => {
                let attempt = seats.message(seat).1.saturating_add(1);
                seats.set_attempts(seat, attempt);
                self.count(Gauge::Redelivered);
                // Give up an empty seat for the adopted one. Otherwise a consumer would gain a seat with each adoption.
                holdings.empty.pop().into_iter().for_each(|spare| seats.leave(spare));
                Ok(Some(Delivery {
                    receipt: seat.0,
                    attempt,
                    was_orphaned: how == Return::Orphaned,
                    is_request,
                }))
            }
        }
    }

    #[inline]
    pub(super) fn move_long_held_if_due(&self, holdings: &mut Holdings, now: Moment) {
        if now.monotonic_ms >= holdings.last_moved_ms + LONG_HOLD_MS {
            self.move_long_held(holdings, now);
        }
    }

    #[cold]
    fn move_long_held(&self, holdings: &mut Holdings, now: Moment) {
        holdings.last_moved_ms = now.monotonic_ms;
        for (&seat, &since_ms) in
            holdings.holding.iter().filter(|(_, since_ms)| now.monotonic_ms >= **since_ms + LONG_HOLD_MS)
        {
            self.move_if_it_pins(seat, now).inspect(|()| self.note_holder(seat, since_ms));
        }
    }

    fn move_if_it_pins(&self, seat: Seat, now: Moment) -> Option<()> {
        let (pool, seats) = (self.pool(), self.queue().seats());
        // One that is lent would keep its old place too.
        let handle = Some(seats.message(seat).0).filter(|handle| !self.arena.views().has(handle))?;
        let is_active = [Purpose::Message, Purpose::Headroom]
            .map(|purpose| pool.control.active_id(purpose))
            .contains(&handle.page_id);
        let old = pool
            .find(handle.page_id)
            .ok()?
            .filter(|old| !is_active && old.usage().is_some_and(|seen| seen.is_sparse()))?;
        // Move only from a private chunk. A program that knows a handle, as after `try_send_handle`, expects its blob
        // to stay.
        let mut bytes = old.age().read().is_private().then(|| vec![0; handle.size as usize])?;
        old.read_message(&handle, &mut bytes).then_some(())?;
        let Placed { chunk, claim, .. } = pool.place_held(handle.size, now)?;
        chunk.memory().write(claim.payload_at(), &bytes);
        let copy = chunk.publish(claim.tagged(Ticket::of(&handle).map(Ticket::tag)), 1);
        let is_moved =
            seats.replace_message(seat, &copy, || chunk.age().touch(now.monotonic_ms, Audience::Channels));
        self.release(if is_moved { &handle } else { &copy }, now);
        Some(())
    }
}
