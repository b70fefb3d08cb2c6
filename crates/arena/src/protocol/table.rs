//! The table of an arena's chunks, one word a slot.
//!
//! The limit on live chunks is checked against a sum over this table. A counter would not do, because a death could
//! leave it too high for good. A slot holds all that is needed to finish making or removing its chunk, so anybody can
//! take over from a process that died or stopped halfway.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::blob;

/// How many slots have ever been used; scans stop there.
const EXTENT: usize = 0;
const SLOTS: usize = 8;

const PHASE_MASK: u64 = 0b11;
/// It means `may_use_headroom` while the chunk is forming, and `spare` afterwards.
const FLAG_BIT: u64 = 0b100;

/// Where a chunk is in its life.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// Its object exists, but may have no memory or header yet.
    Forming = 1,
    Live = 2,
    /// It was never live, and is to be unlinked.
    Failed = 3,
}

/// One used slot: `id << 32 | capacity | flag | phase`, with the capacity a multiple of 8.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChunkEntry {
    pub slot: u32,
    pub id: u32,
    pub capacity: u32,
    pub phase: Phase,
    /// A hint that the chunk is drained, which saves a search from touching every chunk.
    pub spare: bool,
    /// Whether whoever finishes this forming chunk must check it against the limit with the headroom.
    pub may_use_headroom: bool,
}

impl ChunkEntry {
    fn pack(&self) -> u64 {
        let flag = if self.phase == Phase::Forming { self.may_use_headroom } else { self.spare };
        super::join(self.id, self.capacity) | if flag { FLAG_BIT } else { 0 } | self.phase as u64
    }

    #[inline]
    fn unpack(slot: u32, word: u64) -> Option<Self> {
        let phase = match word & PHASE_MASK {
            1 => Phase::Forming,
            2 => Phase::Live,
            3 => Phase::Failed,
            _ => return None,
        };
        let (id, low) = super::split(word);
        let (flag, is_forming) = (word & FLAG_BIT != 0, phase == Phase::Forming);
        Some(Self {
            slot,
            id,
            capacity: low & !7,
            phase,
            spare: flag && !is_forming,
            may_use_headroom: flag && is_forming,
        })
    }
}

/// The bound on what the table admits.
#[derive(Clone, Copy)]
pub struct Limit {
    pub chunk_size: u32,
    pub bytes: u64,
    pub has_headroom: bool,
}

impl Limit {
    pub fn new(chunk_size: u32, max_chunks: u32) -> Self {
        Self { chunk_size, bytes: u64::from(chunk_size) * u64::from(max_chunks), has_headroom: false }
    }

    /// The bytes that a chunk counts as: its own, or those of the whole chunks that its one payload would fill.
    #[inline]
    pub fn weight(&self, capacity: u32) -> u64 {
        match capacity.saturating_sub(blob::HEADER_BYTES) {
            payload if payload <= self.chunk_size => capacity.min(self.chunk_size).into(),
            payload => u64::from(payload).next_multiple_of(self.chunk_size.into()),
        }
    }
}

pub struct Table<'a, M> {
    pub memory: &'a M,
    pub offset: usize,
    pub slots: u32,
}

pub const fn bytes_for(slots: u32) -> usize {
    SLOTS + 8 * slots as usize
}

impl<M: Memory> Table<'_, M> {
    pub fn entries(&self) -> impl Iterator<Item = ChunkEntry> {
        let extent = self.memory.u32_at(self.offset + EXTENT).load(Acquire).min(self.slots);
        (0..extent).filter_map(|slot| self.get(slot))
    }

    #[inline]
    pub fn get(&self, slot: u32) -> Option<ChunkEntry> {
        (slot < self.slots).then(|| ChunkEntry::unpack(slot, self.word(slot).load(Acquire)))?
    }

    pub fn has_room_for(&self, capacity: u32, limit: Limit) -> bool {
        limit.weight(capacity) <= self.room(limit)
    }

    /// The weight that one more chunk may have.
    pub fn room(&self, limit: Limit) -> u64 {
        let (count, weight) = self.total(limit);
        if count < self.slots { limit.bytes.saturating_sub(weight) } else { 0 }
    }

    /// Enters a forming chunk. Racing entrants may all be refused; the limit is never passed.
    pub fn admit(&self, id: u32, capacity: u32, limit: Limit) -> Option<ChunkEntry> {
        let entry = (0..self.slots).filter(|&slot| self.get(slot).is_none()).find_map(|slot| {
            let entry = ChunkEntry {
                slot,
                id,
                capacity,
                phase: Phase::Forming,
                spare: false,
                may_use_headroom: limit.has_headroom,
            };
            self.memory.u32_at(self.offset + EXTENT).raise_to(slot + 1);
            self.word(slot).replace(0, entry.pack()).is_ok().then_some(entry)
        })?;
        if self.is_within(limit) {
            return Some(entry);
        }
        // If somebody has made the chunk live meanwhile, they found it within the limit.
        if self.word(entry.slot).replace(entry.pack(), 0).is_ok() { None } else { Some(entry) }
    }

    /// Whoever makes a chunk live checks this first, since the entrant may have died before it could.
    pub fn is_within(&self, limit: Limit) -> bool {
        // Of two entrants that each enter and then sum, at least one sees the other.
        M::fence(SeqCst);
        self.total(limit).1 <= limit.bytes
    }

    /// Ends the forming phase. False where somebody else has ended it.
    pub fn settle(&self, entry: &ChunkEntry, phase: Phase) -> bool {
        self.change(entry, |now| {
            (now.phase == Phase::Forming).then(|| ChunkEntry { phase, spare: true, ..now }.pack())
        })
    }

    pub fn mark_spare(&self, entry: &ChunkEntry, spare: bool) {
        // A searcher unmarks and then looks at the chunk; a reader drains it and then marks. With a fence
        // on both sides, a drained chunk is either seen or left marked.
        M::fence(SeqCst);
        self.change(entry, |now| (now.spare != spare).then(|| ChunkEntry { spare, ..now }.pack()));
        M::fence(SeqCst);
    }

    /// Frees the slot. True for exactly one of those who try.
    pub fn vacate(&self, entry: &ChunkEntry) -> bool {
        self.change(entry, |_| Some(0))
    }

    fn change(&self, entry: &ChunkEntry, change: impl Fn(ChunkEntry) -> Option<u64>) -> bool {
        let current = |word| ChunkEntry::unpack(entry.slot, word).filter(|now| now.id == entry.id);
        self.word(entry.slot).modify(|word| current(word).and_then(&change)).is_some()
    }

    fn total(&self, limit: Limit) -> (u32, u64) {
        self.entries().fold((0, 0), |(count, sum), entry| (count + 1, sum + limit.weight(entry.capacity)))
    }

    #[inline]
    fn word(&self, slot: u32) -> &M::U64 {
        self.memory.u64_at(self.offset + SLOTS + 8 * slot as usize)
    }
}
