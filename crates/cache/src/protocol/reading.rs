//! Finding and reading entries, with no pin and no write. What is read counts only if its segment is then unchanged.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use bytekeel_shm::{Atomic, Memory};

use super::entry::{HEADER_BYTES, Header};
use super::index::Sought;
use super::slot::{MAX_USES, Slot, State};
use super::{Host, Opener};
use crate::error::Error;

/// The one way in which a lookup fails. It is far smaller than an `Error`, so a result stays in registers.
#[derive(Debug)]
pub struct Damage(&'static str);

type Result<T> = std::result::Result<T, Damage>;

impl From<Damage> for Error {
    #[cold]
    fn from(Damage(fault): Damage) -> Self {
        Self::Corrupt(fault)
    }
}

/// The cache lines that a read expects an entry to cover.
pub const USUAL_LINES: usize = 6;

/// An entry that was in its slot at some moment of this call.
#[derive(Clone, Copy)]
pub struct Found {
    /// The offset of the slot.
    pub at: usize,
    pub slot: Slot,
    pub segment: usize,
    pub header: Header,
    pub expiry: u64,
    generation: u32,
}

impl<H: Host> Opener<H> {
    /// The entry may have expired. The steps of a lookup are always inlined: to pass a `Found` through memory stalls it.
    #[inline(always)]
    pub(super) fn find(&self, sought: &Sought<'_>) -> Result<Option<Found>> {
        self.find_to_read(sought, 1)
    }

    /// Fetches this many cache lines of the entry side by side, since its length is not known before the first has come.
    #[inline(always)]
    pub(super) fn find_to_read(&self, sought: &Sought<'_>, lines: usize) -> Result<Option<Found>> {
        self.find_by((sought.hash, sought.tag()), lines, |found| {
            (found.header.key_len(), found.header.space()) == (sought.key.len(), sought.space)
                && self.has_key(found.slot.offset(), sought.key)
        })
    }

    #[inline(always)]
    pub(super) fn find_by(
        &self,
        (hash, tag): (u64, u64),
        lines: usize,
        is_it: impl Fn(&Found) -> bool,
    ) -> Result<Option<Found>> {
        let found = match lines {
            1 => self.find_among(self.home_matches(hash, tag), tag, lines, &is_it),
            // Slot by slot, so that a value is fetched as soon as its bucket has come, without waiting for the other.
            _ => {
                self.prefetch_buckets(hash);
                self.find_among(self.home_slots(hash), tag, lines, &is_it)
            }
        };
        match found? {
            None if self.has_overflowed(hash) => self.find_in_group(hash, tag, &is_it),
            found => Ok(found),
        }
    }

    #[cold]
    fn find_in_group(&self, hash: u64, tag: u64, is_it: &dyn Fn(&Found) -> bool) -> Result<Option<Found>> {
        self.find_among(self.slots_in(self.group_of(hash)), tag, 1, is_it)
    }

    #[inline(always)]
    fn find_among(
        &self,
        slots: impl Iterator<Item = usize>,
        tag: u64,
        lines: usize,
        is_it: impl Fn(&Found) -> bool,
    ) -> Result<Option<Found>> {
        for at in slots {
            let slot = self.slot_at(at);
            if slot.is(tag, State::Live) {
                (0..lines).for_each(|line| self.memory.prefetch_to_read(slot.offset() + 64 * line));
                if let Some((found, true)) =
                    self.examine(at, |found| found.slot.tag() == tag && is_it(found))?
                {
                    return Ok(Some(found));
                }
            }
        }
        Ok(None)
    }

    /// Lets `read` look at the slot's entry, again if need be, until it has seen it whole. `None` if the slot is not live.
    #[inline(always)]
    pub(super) fn examine<T>(
        &self,
        at: usize,
        mut read: impl FnMut(&Found) -> T,
    ) -> Result<Option<(Found, T)>> {
        loop {
            let slot = self.slot_at(at);
            if slot.state() != State::Live {
                return Ok(None);
            }
            let (offset, segment) = (slot.offset(), self.layout.segment_of(slot.offset()));
            if segment >= self.claimed() || offset + HEADER_BYTES > self.layout.start_of(segment + 1) {
                return Err(Damage("its index points outside its memory"));
            }
            // No slot points into a free segment. So if the slot is the same after this load, the entry belongs to
            // this generation.
            let generation = self.memory.u32_at(self.layout.generation_at(segment)).load(Acquire);
            if !self.slot_at(at).is_same_entry(slot) {
                continue;
            }
            let (header, expiry) =
                (Header(self.word(offset).load(Relaxed)), self.word(offset + 8).load(Relaxed));
            let found = Found { at, slot, segment, header, expiry, generation };
            let seen = (offset + header.span() <= self.layout.start_of(segment + 1)).then(|| read(&found));
            if self.is_unchanged(&found) {
                return seen.map(|seen| Some((found, seen))).ok_or(Damage("an entry overruns its segment"));
            }
        }
    }

    /// Whether all that has been read of the entry so far is sound.
    #[inline]
    pub(super) fn is_unchanged(&self, found: &Found) -> bool {
        // Pairs with the fence in `pin`, which each writer passes between learning of a segment and writing to it.
        H::Memory::fence(Acquire);
        self.memory.u32_at(self.layout.generation_at(found.segment)).load(Relaxed) == found.generation
    }

    #[inline]
    pub(super) fn is_still_there(&self, found: &Found) -> bool {
        self.slot_at(found.at).is_same_entry(found.slot) && self.is_unchanged(found)
    }

    /// Fills the target from the start of the value, which must be as long. Returns whether the copy is sound.
    #[inline]
    pub(super) fn copy_value(&self, found: &Found, target: &mut [u8]) -> bool {
        self.memory.peek(found.slot.offset() + found.header.value_offset(), target);
        self.is_unchanged(found)
    }

    /// The value's first words, or zeros if it is shorter. The caller must check that they are sound.
    pub(super) fn value_words<const N: usize>(&self, offset: usize, header: Header) -> [u64; N] {
        let word = |index: usize| self.word(offset + header.value_offset() + 8 * index).load(Relaxed);
        if header.value_len() < 8 * N { [0; N] } else { std::array::from_fn(word) }
    }

    /// A hot entry's count is at its limit, so its readers write nothing. A lost race costs only this hint.
    #[inline]
    pub(super) fn note_use(&self, found: &Found) {
        if found.slot.uses() < MAX_USES {
            let _ = self.word(found.at).replace(found.slot.0, found.slot.with_uses(found.slot.uses() + 1).0);
        }
    }
}
