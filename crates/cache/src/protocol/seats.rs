//! Seats: each opener's own words. They hold its pins, and its share of the statistics.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::{Host, Opener};
use crate::error::{Error, Result};
use crate::layout::{DOUBTS_AT, SEATS_USED_AT};

/// The member that has the seat, or 0.
const MEMBER: usize = 0;
/// The id of the value whose fragments are being written or removed, or 0.
const SPLITTING: usize = 32;
/// How far a cleaner has got with a move to a free segment, or 0.
pub const MOVING: usize = 96;
const PROBES: usize = 4;

/// A pin keeps a segment from being reused. Its word is the segment's number plus 1, or 0.
#[derive(Clone, Copy, PartialEq)]
pub enum Pin {
    /// The opener may have claimed room there. This also keeps the segment from being cleaned.
    Writing = 8,
    /// It is about to swap a slot that points there.
    Expecting = 16,
    Cleaning = 24,
}

pub const PINS: [Pin; 3] = [Pin::Writing, Pin::Expecting, Pin::Cleaning];

/// These only rise, and pass from each of the seat's owners to the next.
#[derive(Clone, Copy)]
pub enum Tally {
    Added = 40,
    Removed = 48,
    Splits = 56,
    Hits = 64,
    Misses = 72,
    Evictions = 80,
    Expirations = 88,
}

impl<H: Host> Opener<H> {
    pub fn take_seat(&mut self) -> Result<()> {
        // To ask whether an owner is alive takes a system call. Each new member asks that of a few other seats, which
        // is enough to reuse those of the dead. It asks it of all only if no seat is free.
        let (all, used) = (0..self.layout.seats, self.seats().count());
        let few = (0..PROBES.min(used)).map(|probe| (self.member as usize % used * PROBES + probe) % used);
        let (layout, memory) = (&self.layout, &self.memory);
        let free =
            all.clone().filter(|&seat| memory.u64_at(layout.seat_at(seat) + MEMBER).load(Relaxed) == 0);
        for seat in few.chain(free).chain(all) {
            let at = self.layout.seat_at(seat);
            self.word(SEATS_USED_AT).raise_to(seat as u64 + 1);
            if self.seize(at) {
                self.seat_at = at;
                return Ok(());
            }
        }
        Err(Error::TooManyOpeners { most: self.layout.seats })
    }

    pub fn leave_seat(&mut self) {
        if self.seat_at != 0 {
            self.tidy(self.seat_at);
            self.word(self.seat_at + MEMBER).store(0, Release);
            self.seat_at = 0;
        }
    }

    /// Frees the seats of openers that died in the middle of a write.
    pub(super) fn reap(&self) {
        for at in self.seats().filter(|&at| at != self.seat_at && self.is_busy(at)) {
            if self.seize(at) {
                self.word(at + MEMBER).store(0, Release);
            }
        }
    }

    /// The caller must then check that the segment is still the one that it means.
    #[inline]
    pub(super) fn pin(&self, pin: Pin, segment: usize) {
        self.word(self.seat_at + pin as usize).store(segment as u64 + 1, Release);
        // Pairs with the fence in `pinned`: a cleaner sees the pin, or this opener sees what the cleaner has changed.
        H::Memory::fence(SeqCst);
    }

    #[inline]
    pub(super) fn unpin(&self, pin: Pin) {
        self.word(self.seat_at + pin as usize).store(0, Release);
    }

    /// The segments that any opener has pinned in these ways.
    pub(super) fn pinned(&self, pins: &[Pin]) -> Vec<usize> {
        H::Memory::fence(SeqCst);
        self.seats().flat_map(|at| self.pins_of(at, pins)).collect()
    }

    pub(super) fn splitting(&self) -> u64 {
        self.word(self.seat_at + SPLITTING).load(Relaxed)
    }

    pub(super) fn set_splitting(&self, id: u64) {
        self.word(self.seat_at + SPLITTING).store(id, Release);
    }

    pub(super) fn is_splitting(&self, id: u64) -> bool {
        self.seats().any(|at| self.word(at + SPLITTING).load(Acquire) == id)
    }

    /// Returns the new count.
    #[inline]
    pub(super) fn count(&self, tally: Tally) -> u64 {
        let word = self.word(self.seat_at + tally as usize);
        let count = word.load(Relaxed).wrapping_add(1);
        word.store(count, Release);
        count
    }

    pub(super) fn set_tally(&self, tally: Tally, count: u64) {
        self.word(self.seat_at + tally as usize).store(count, Release);
    }

    pub(super) fn total(&self, tally: Tally) -> u64 {
        self.seats().fold(0, |sum: u64, at| sum.wrapping_add(self.word(at + tally as usize).load(Acquire)))
    }

    pub(super) fn is_anybody_busy(&self) -> bool {
        H::Memory::fence(SeqCst);
        self.seats().any(|at| self.is_busy(at))
    }

    fn seats(&self) -> impl Iterator<Item = usize> + use<H> {
        let (layout, used) = (self.layout, self.word(SEATS_USED_AT).load(Acquire) as usize);
        (0..used.min(layout.seats)).map(move |seat| layout.seat_at(seat))
    }

    pub(super) fn pins_of(&self, at: usize, pins: &[Pin]) -> impl Iterator<Item = usize> {
        pins.iter()
            .filter_map(move |&pin| (self.word(at + pin as usize).load(Acquire) as usize).checked_sub(1))
    }

    fn is_busy(&self, at: usize) -> bool {
        self.pins_of(at, &PINS).next().is_some() || self.word(at + SPLITTING).load(Acquire) != 0
    }

    /// Takes a seat that is free or whose owner is dead, and tidies it. If this opener dies too, another starts over.
    fn seize(&self, at: usize) -> bool {
        let owner = self.word(at + MEMBER).load(Acquire);
        let is_taken = (owner == 0 || !self.host.is_alive(owner))
            && self.word(at + MEMBER).replace(owner, self.member).is_ok();
        is_taken.then(|| self.tidy(at)).is_some()
    }

    /// A write that was cut short may have left garbage that no segment counts, and an entry that no seat counts.
    fn tidy(&self, at: usize) {
        if !self.is_busy(at) {
            return;
        }
        self.word(DOUBTS_AT).fetch_add(1, Release);
        self.finish_move(at);
        let segments: Vec<usize> =
            self.pins_of(at, &PINS).filter(|&segment| segment < self.claimed()).collect();
        let may_have_fragments = self.word(at + SPLITTING).load(Acquire) != 0;
        let mark = || match may_have_fragments {
            true => (0..self.claimed()).for_each(|segment| self.order_sweep(segment)),
            false => segments.iter().for_each(|&segment| self.order_sweep(segment)),
        };
        // Once in case this opener dies, and again in case a sweep came while the pins still stood.
        mark();
        for word in PINS.map(|pin| pin as usize).into_iter().chain([SPLITTING]) {
            self.word(at + word).store(0, Release);
        }
        mark();
    }
}
