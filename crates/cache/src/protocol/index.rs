//! The index: each key may lie in any slot of its two buckets, and stays in that slot for as long as it is present.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use bytekeel_shm::{Atomic, Memory};
use siphasher::sip::SipHasher13;

use super::entry::Space;
use super::slot::{Slot, State};
use super::{Host, Opener};
use crate::error::Result;
use crate::layout::OPENINGS_AT;

/// A key, with its hash.
#[derive(Clone, Copy)]
pub struct Sought<'a> {
    pub key: &'a [u8],
    pub space: Space,
    pub hash: u64,
    /// Whether the key may be inserted only while this opener has the right to load it.
    pub is_loaded: bool,
}

/// A slot that a new key could take.
#[derive(Clone, Copy)]
pub struct Vacancy {
    at: usize,
    slot: Slot,
    /// Whether this key was evicted unread a short while ago.
    pub is_recalled: bool,
}

impl Sought<'_> {
    #[inline]
    pub fn tag(&self) -> u64 {
        tag_of(self.hash, self.space)
    }
}

#[inline]
pub fn tag_of(hash: u64, space: Space) -> u64 {
    (hash >> 12 & 0xFF_FFFE) | u64::from(space == Space::User)
}

impl<H: Host> Opener<H> {
    #[inline]
    pub(super) fn sought<'a>(&self, space: Space, key: &'a [u8]) -> Sought<'a> {
        // The right to load a key lies in that key's buckets, where a write can look for it at little cost.
        let salt = if space == Space::Loads { Space::User } else { space } as u64;
        let hash = SipHasher13::new_with_keys(self.secret[0], self.secret[1] ^ salt).hash(key);
        Sought { key, space, hash, is_loaded: false }
    }

    #[inline]
    pub(super) fn buckets_of(&self, hash: u64) -> [usize; 2] {
        let group = (((hash >> 32) * self.layout.groups as u64) >> 32) as usize;
        let first = hash as usize % H::BUCKETS;
        let second = first ^ (1 + (hash >> 6 & 63) as usize % (H::BUCKETS - 1));
        [first, second].map(|bucket| self.layout.index_at + (group * H::BUCKETS + bucket) * H::SLOTS * 8)
    }

    /// The offsets of a key's slots.
    #[inline]
    pub(super) fn slots_of(&self, hash: u64) -> impl Iterator<Item = usize> + use<H> {
        let buckets = self.buckets_of(hash);
        // Buckets fill from their start, so taking turns finds a key soonest.
        (0..2 * H::SLOTS).map(move |index| buckets[index % 2] + index / 2 * 8)
    }

    pub(super) fn slots_in(&self, group: usize) -> impl Iterator<Item = usize> + use<H> {
        let bytes = H::BUCKETS * H::SLOTS * 8;
        let start = self.layout.index_at + group * bytes;
        (start..start + bytes).step_by(8)
    }

    #[inline]
    pub(super) fn slot_at(&self, at: usize) -> Slot {
        // Pairs with the swap that published the entry.
        Slot(self.word(at).load(Acquire))
    }

    /// Swaps the slot, if it still has the expected entry. That entry's segment must be pinned, or else the same word
    /// could by now mean another entry.
    #[inline]
    pub(super) fn swap(&self, at: usize, expected: Slot, new: impl Fn(Slot) -> Slot) -> bool {
        self.word(at).modify(|word| Slot(word).is_same_entry(expected).then(|| new(Slot(word)).0)).is_some()
    }

    /// Prefers the key's own ghost, and then the emptier bucket.
    #[inline]
    pub(super) fn vacancy_for(&self, sought: &Sought<'_>) -> Option<Vacancy> {
        let openings = self.word(OPENINGS_AT).load(Relaxed);
        let mut best = [(0, 0, None); 2];
        for (bucket, (count, oldest, vacancy)) in self.buckets_of(sought.hash).into_iter().zip(&mut best) {
            for at in (bucket..bucket + H::SLOTS * 8).step_by(8) {
                let slot = self.slot_at(at);
                let age = match slot.state() {
                    State::Empty => u64::MAX,
                    State::Ghost => slot.age(openings) + 1,
                    State::Tentative | State::Live => continue,
                };
                if slot.is(sought.tag(), State::Ghost) {
                    return Some(Vacancy { at, slot, is_recalled: age <= self.ghost_lifetime() });
                }
                *count += 1;
                if age > *oldest {
                    (*oldest, *vacancy) = (age, Some(Vacancy { at, slot, is_recalled: false }));
                }
            }
        }
        best[usize::from(best[1].0 > best[0].0)].2
    }

    /// Publishes a key that was absent. Returns false if a rival got in its way.
    ///
    /// Two writers of one new key may pick different slots. Each first makes its slot tentative, and then looks at the
    /// others. So at least one sees its rival, and either empties that slot or finds the key live.
    #[inline]
    pub(super) fn insert(&self, sought: &Sought<'_>, vacancy: Vacancy, offset: usize) -> Result<bool> {
        let [tentative, live] =
            [State::Tentative, State::Live].map(|state| Slot::new(sought.tag(), state, 0, offset));
        if self.word(vacancy.at).replace(vacancy.slot.0, tentative.0).is_err() {
            return Ok(false);
        }
        H::Memory::fence(SeqCst);
        let mut may_be_live = false;
        for at in self.slots_of(sought.hash).filter(|&at| at != vacancy.at) {
            let slot = self.slot_at(at);
            may_be_live |= slot.is(sought.tag(), State::Live)
                || (slot.is(sought.tag(), State::Tentative)
                    && self.word(at).replace(slot.0, Slot::EMPTY.0).is_err());
        }
        let rival = if may_be_live { self.find(sought) } else { Ok(None) };
        let is_alone =
            matches!(rival, Ok(None)) && (!sought.is_loaded || self.holds_load(sought).unwrap_or(false));
        let is_kept =
            self.word(vacancy.at).replace(tentative.0, if is_alone { live } else { Slot::EMPTY }.0).is_ok();
        rival.map(|_| is_alone && is_kept)
    }

    /// Makes the writers of these slots start over, if they are about to insert a key.
    #[inline]
    pub(super) fn empty_tentative(
        &self,
        slots: impl Iterator<Item = usize>,
        is_meant: impl Fn(Slot) -> bool,
    ) {
        // Pairs with the fence in `insert`: a loader sees that its right is gone, or this sees the loader's slot.
        H::Memory::fence(SeqCst);
        for (at, slot) in slots.map(|at| (at, self.slot_at(at))) {
            if slot.state() == State::Tentative && is_meant(slot) {
                let _ = self.word(at).replace(slot.0, Slot::EMPTY.0);
            }
        }
    }

    fn ghost_lifetime(&self) -> u64 {
        self.layout.segments as u64
    }
}
