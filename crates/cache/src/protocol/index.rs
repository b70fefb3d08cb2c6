//! The index: each key may lie in any slot of its two buckets, and stays in that slot for as long as it is present.
//! Where the layout has overflow, a key that finds both full takes any slot of their group.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use bytekeel_shm::{Atomic, Memory};
use siphasher::sip::SipHasher13;

use super::entry::Space;
use super::slot::{Slot, State};
use super::vacancies::Vacancy;
use super::{Host, Opener};
use crate::error::Result;

/// A key, with its hash.
#[derive(Clone, Copy)]
pub struct Sought<'a> {
    pub key: &'a [u8],
    pub space: Space,
    pub hash: u64,
    /// Unless this is 0, the key may be inserted only while this opener's load of that number has the right to.
    pub load: u64,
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
        Sought { key, space, hash, load: 0 }
    }

    #[inline]
    pub(super) fn group_of(&self, hash: u64) -> usize {
        (((hash >> 32) * self.layout.groups as u64) >> 32) as usize
    }

    #[inline]
    pub(super) fn buckets_of(&self, hash: u64) -> [usize; 2] {
        let (group, first) = (self.group_of(hash), hash as usize % H::BUCKETS);
        let second = first ^ (1 + (hash >> 6 & 63) as usize % (H::BUCKETS - 1));
        [first, second].map(|bucket| self.layout.index_at + (group * H::BUCKETS + bucket) * H::SLOTS * 8)
    }

    #[inline]
    pub(super) fn prefetch_buckets(&self, hash: u64) {
        self.buckets_of(hash).into_iter().for_each(|bucket| self.memory.prefetch_to_read(bucket));
    }

    /// The offsets of the slots of a key's two buckets.
    #[inline]
    pub(super) fn home_slots(&self, hash: u64) -> impl Iterator<Item = usize> + use<H> {
        let buckets = self.buckets_of(hash);
        // Buckets fill from their start, so taking turns finds a key soonest.
        (0..2 * H::SLOTS).map(move |index| buckets[index % 2] + index / 2 * 8)
    }

    /// Those of them that are live with this tag. It has no branch for each slot, since none could be predicted.
    #[inline(always)]
    pub(super) fn home_matches(&self, hash: u64, tag: u64) -> impl Iterator<Item = usize> + use<H> {
        let buckets = self.buckets_of(hash);
        let bits_in =
            |bucket| self.memory.test_words(bucket, H::SLOTS, |word| Slot(word).is(tag, State::Live));
        let mut bits = bits_in(buckets[0]) | bits_in(buckets[1]) << H::SLOTS;
        std::iter::from_fn(move || {
            let index = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
            bits &= bits - 1;
            Some(buckets[index / H::SLOTS] + index % H::SLOTS * 8)
        })
    }

    /// The offsets of all the slots where a key may lie. Some may come twice.
    #[inline]
    pub(super) fn slots_of(&self, hash: u64) -> impl Iterator<Item = usize> + use<H> {
        let overflow = if self.has_overflowed(hash) { usize::MAX } else { 0 };
        self.home_slots(hash).chain(self.slots_in(self.group_of(hash)).take(overflow))
    }

    #[inline]
    pub(super) fn has_overflowed(&self, hash: u64) -> bool {
        self.layout.has_overflow
            && self.word(self.layout.overflows_at(self.group_of(hash))).load(Acquire)
                & overflow_bit::<H>(hash)
                != 0
    }

    /// This comes before the key's slot is tentative, and is never undone. So whoever could see the slot looks for it.
    pub(super) fn note_overflow(&self, hash: u64) {
        self.word(self.layout.overflows_at(self.group_of(hash)))
            .modify(|bits| Some(bits | overflow_bit::<H>(hash)));
    }

    #[inline]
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
            matches!(rival, Ok(None)) && (sought.load == 0 || self.holds_load(sought).unwrap_or(false));
        let is_kept =
            self.word(vacancy.at).replace(tentative.0, if is_alone { live } else { Slot::EMPTY }.0).is_ok();
        Ok(rival.map(|_| is_alone && is_kept)?)
    }

    /// Makes the key's writers start over, if they are about to insert it.
    #[inline]
    pub(super) fn empty_tentative(&self, sought: &Sought<'_>) {
        // Pairs with the fence in `insert`: a loader sees that its right is gone, or this sees the loader's slot.
        H::Memory::fence(SeqCst);
        for (at, slot) in self.slots_of(sought.hash).map(|at| (at, self.slot_at(at))) {
            if slot.is(sought.tag(), State::Tentative) {
                let _ = self.word(at).replace(slot.0, Slot::EMPTY.0);
            }
        }
    }
}

#[inline]
fn overflow_bit<H: Host>(hash: u64) -> u64 {
    1 << (hash as usize % H::BUCKETS)
}
