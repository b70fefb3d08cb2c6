//! Finding room for a message in a full arena, so that every sender gets its turn.
//!
//! Small messages fit as soon as a little is freed, and so could keep a large one out for ever. A sender that has
//! been refused for a while therefore takes precedence: the others stop until it has sent, or the queue is empty.
//! Precedence lapses unless it is renewed, so a sender that dies or gives up holds nobody for long.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Atomic, Memory, Moment};

use super::Channel;
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::pool::{PRECEDENCE, Placed};

const PATIENCE_MS: u64 = 200;
/// A waiting sender tries several times within this.
const LAPSE_MS: u64 = 300;
const SEAT_BITS: u32 = 16;

/// When a sender's present series of refusals began, or 0; and when the last one came.
#[derive(Default)]
pub(super) struct Refusals {
    first_ms: AtomicU64,
    last_ms: AtomicU64,
}

impl Refusals {
    /// Notes a refusal, and returns how long the series has lasted.
    fn note(&self, now_ms: u64) -> u64 {
        if self.last_ms.swap(now_ms, Relaxed) + LAPSE_MS < now_ms || self.first_ms.load(Relaxed) == 0 {
            self.first_ms.store(now_ms, Relaxed);
        }
        now_ms.saturating_sub(self.first_ms.load(Relaxed))
    }
}

impl Channel {
    #[inline]
    pub(super) fn place_message(&self, size: usize, now: Moment) -> Result<Placed> {
        if self.is_uncontested() {
            match self.pool().place(size, Purpose::Message, now) {
                Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now),
                placed => placed,
            }
        } else {
            self.place_contested(size, now)
        }
    }

    /// Whether this sender had room last time, and no other has precedence.
    #[inline]
    pub(super) fn is_uncontested(&self) -> bool {
        self.precedence().load(Relaxed) | self.refusals.first_ms.load(Relaxed) == 0
    }

    #[cold]
    fn place_contested(&self, size: usize, now: Moment) -> Result<Placed> {
        let word = self.precedence().load(Relaxed);
        let is_rivals = self.is_rivals(word, now);
        let placed = if is_rivals && self.queue().len() > 0 {
            self.pool().check_size(size).and(Err(self.pool().full()))
        } else {
            self.pool().place(size, Purpose::Message, now)
        };
        let placed = match placed {
            Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now)?,
            placed => placed?,
        };
        self.refusals.first_ms.store(0, Relaxed);
        if word != 0 && !is_rivals && self.precedence().replace(word, 0).is_ok() {
            self.pool().room_listeners().ring_all();
        }
        Ok(placed)
    }

    #[cold]
    fn after_refusal(&self, size: usize, refusal: Error, now: Moment) -> Result<Placed> {
        let (pool, word) = (self.pool(), self.precedence().load(Relaxed));
        let may_overdraw = matches!(refusal, Error::Full { .. }) && pool.deserves_overdraft(&self.mapped);
        let placed = if may_overdraw { pool.place_overdrawing(size as u32, now) } else { Err(refusal) };
        // With no receiver, holding the others back would free nothing.
        if placed.is_err()
            && self.refusals.note(now.monotonic_ms) >= PATIENCE_MS
            && !self.is_rivals(word, now)
            && pool.has_receiver(&self.mapped)
        {
            let ours = (now.monotonic_ms + LAPSE_MS) << SEAT_BITS | u64::from(self.seat_number());
            let _ = self.precedence().replace(word, ours);
        }
        placed
    }

    /// Whether the word gives another sender precedence at this time.
    fn is_rivals(&self, word: u64, now: Moment) -> bool {
        let in_force = now.monotonic_ms..now.monotonic_ms + 2 * LAPSE_MS;
        word as u16 != self.seat_number() && in_force.contains(&(word >> SEAT_BITS))
    }

    fn seat_number(&self) -> u16 {
        self.sender_seat.get().map_or(0, |seat| seat.0)
    }

    #[inline]
    fn precedence(&self) -> &AtomicU64 {
        self.queue().memory().u64_at(PRECEDENCE)
    }
}
