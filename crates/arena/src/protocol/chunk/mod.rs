//! One chunk: claiming space in it, giving that back, rewinding and retiring it.
//!
//! Everything depends on the claim word, `generation << 32 | used`. Appending, rewinding and retiring are each one
//! compare-and-swap on it, so none can overlook another. A chunk is *drained* when the bytes released in this
//! generation equal the bytes used. Only a drained chunk is rewound; an expired one is retired.

mod blobs;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory, Moment};

use super::age::{Age, Audience};
use super::blob;
use super::{join, split};

const CLAIM: usize = 0;
const ENTRIES: usize = 8;
const ACKNOWLEDGED: usize = 12;
const LAST_ACKNOWLEDGED_WALL_MS: usize = 16;
const FIRST_WRITTEN_WALL_MS: usize = 24;
/// `generation << 32 | bytes`. The tag resets the count in the same step that rewinds the chunk.
const RELEASED: usize = 32;
const AGE: usize = 40;
const LAST_RELEASE_MS: usize = 48;
const MAGIC_AT: usize = 56;
const IDENTITY: usize = 60;
pub const HEADER_BYTES: usize = 64;

const MAGIC: u32 = u32::from_le_bytes(*b"BKC2");
/// In place of `used`: the chunk takes no more appends, ever.
const RETIRED: u32 = u32::MAX;

pub struct Chunk<M> {
    memory: M,
    id: u32,
    capacity: u32,
    key: u64,
}

/// Space that one writer owns until it publishes or abandons it.
#[derive(Debug)]
pub struct Claim {
    generation: u32,
    start: u32,
    size: u32,
    born: Moment,
}

/// When a claim on a drained chunk starts again from its first byte.
#[derive(Clone, Copy, PartialEq)]
pub enum Rewind {
    /// Rewind if the blob would end past this offset, or past the chunk's end. An undrained chunk is appended to.
    Past(u32),
    /// Always. An undrained chunk is left alone.
    OrRefuse,
}

/// What giving bytes back did to the chunk.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use = "a drained chunk must be announced"]
pub enum Fill {
    Drained,
    Occupied,
}

/// The chunk at one instant.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub generation: u32,
    pub used: u32,
    pub released: u32,
    pub entries: u32,
    pub acknowledged: u32,
}

impl Usage {
    pub fn is_drained(&self) -> bool {
        self.used == self.released
    }

    /// Whether a few unreleased bytes (a quarter at most) keep the rest of the chunk from being reused.
    pub fn is_sparse(&self) -> bool {
        self.used > self.released && self.used - self.released <= self.used / 4
    }

    /// The blobs not yet released. A death can leave either count wrong, so the result is clamped to what could fit.
    pub fn unacknowledged(&self) -> u32 {
        let most = self.used.saturating_sub(self.released) / blob::HEADER_BYTES;
        (self.entries.wrapping_sub(self.acknowledged) as i32).clamp(0, most as i32) as u32
    }
}

impl Claim {
    pub fn start(&self) -> u32 {
        self.start
    }

    pub fn end(&self) -> u32 {
        self.start + blob::span(self.size)
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    pub fn born_ms(&self) -> u64 {
        self.born.monotonic_ms
    }

    /// Gives its handle a tag in place of the time of creation.
    #[inline]
    pub fn tagged(self, tag: Option<u64>) -> Self {
        Self { born: Moment { wall_ms: tag.unwrap_or(self.born.wall_ms), ..self.born }, ..self }
    }

    /// Cuts room for a blob of this size from the start of a claim that was made for several.
    #[inline]
    pub fn split_off(&mut self, size: u32) -> Self {
        debug_assert!(blob::span(size) <= blob::span(self.size), "a run's blobs lie in its claim");
        let first = Self { size, ..*self };
        self.start += blob::span(size);
        self.size = self.size.saturating_sub(blob::span(size));
        first
    }

    /// Where the payload lies in the chunk's memory.
    pub fn payload_at(&self) -> usize {
        payload_at(self.start + blob::HEADER_BYTES)
    }
}

/// Whether an object that starts with these bytes is a chunk of some arena, formatted or not.
pub fn is_chunk(start: &[u8]) -> bool {
    start.get(MAGIC_AT..IDENTITY) == Some(&MAGIC.to_le_bytes()) || start.iter().all(|&byte| byte == 0)
}

pub fn payload_at(offset: u32) -> usize {
    HEADER_BYTES + offset as usize
}

impl<M: Memory> Chunk<M> {
    pub fn new(memory: M, id: u32, capacity: u32, key: u64) -> Self {
        Self { memory, id, capacity, key }
    }

    pub fn memory(&self) -> &M {
        &self.memory
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    /// Readies zeroed memory. Harmless when repeated, however late: no generation is 0.
    pub fn format(&self, generation: u32, now: Moment) {
        self.memory.u32_at(MAGIC_AT).store(MAGIC, Relaxed);
        self.memory.u32_at(IDENTITY).store(self.key as u32, Relaxed);
        self.memory.u64_at(LAST_RELEASE_MS).raise_to(now.monotonic_ms);
        self.age().begin(now.monotonic_ms);
        let _ = self.memory.u64_at(CLAIM).replace(0, join(generation, 0));
    }

    /// Whether it was formatted for this very arena, rather than another of the same name.
    pub fn is_ours(&self) -> bool {
        self.memory.u32_at(MAGIC_AT).load(Relaxed) == MAGIC
            && self.memory.u32_at(IDENTITY).load(Relaxed) == self.key as u32
    }

    /// Claims room for a blob. `None` where it does not fit, or the chunk is retired.
    #[inline]
    pub fn claim(
        &self,
        size: u32,
        now: Moment,
        rewind: Rewind,
        audience: Audience,
        new_generation: impl Fn() -> u32,
    ) -> Option<Claim> {
        let span = blob::span(size);
        let last_start = self.capacity.checked_sub(span)?;
        loop {
            let word = self.memory.u64_at(CLAIM).load(Acquire);
            let (generation, used) = split(word);
            // The chunk is retired, or the word is corrupt.
            if !used.is_multiple_of(8) {
                return None;
            }
            let (wants_rewind, may_append) = match rewind {
                Rewind::Past(limit) => (used > last_start || used + span > limit, used <= last_start),
                Rewind::OrRefuse => (true, used == 0),
            };
            let claim = if wants_rewind && used != 0 && self.released_in(generation) == used {
                let generation = std::iter::repeat_with(&new_generation).find(|&new| new != generation)?;
                Claim { generation, start: 0, size, born: now }
            } else if may_append {
                Claim { generation, start: used, size, born: now }
            } else {
                return None;
            };
            // Touch before claiming, so that a sweeper that finds the chunk old has missed no young blob.
            if !self.age().touch(now.monotonic_ms, audience) {
                return None;
            }
            if self.take(word, &claim) {
                return Some(claim);
            }
        }
    }

    #[inline]
    fn take(&self, word: u64, claim: &Claim) -> bool {
        debug_assert!(
            claim.start.is_multiple_of(8) && claim.end() <= self.capacity,
            "a claim lies in its chunk"
        );
        debug_assert!(
            claim.start == 0 || split(word) == (claim.generation, claim.start),
            "claims do not overlap"
        );
        let old_counts = (claim.start == 0).then(|| self.counts());
        if self.memory.u64_at(CLAIM).replace(word, join(claim.generation, claim.end())).is_err() {
            return false;
        }
        // Pairs with the fence in `read`: whoever sees a byte that we write sees this generation.
        M::fence(Release);
        if let Some((entries, acknowledged)) = old_counts {
            // Subtracted, not zeroed: others may be counting in the new generation already.
            self.memory.u32_at(ENTRIES).fetch_add(entries.wrapping_neg(), Relaxed);
            self.memory.u32_at(ACKNOWLEDGED).fetch_add(acknowledged.wrapping_neg(), Relaxed);
            self.memory.u64_at(FIRST_WRITTEN_WALL_MS).store(claim.born.wall_ms, Relaxed);
        }
        true
    }

    /// Gives back all but the first `size` bytes. If this is still the chunk's last claim, later appends reuse them.
    pub fn shrink(&self, claim: &mut Claim, size: u32) {
        assert!(size <= claim.size, "a claim cannot grow");
        let old_end = claim.end();
        claim.size = size;
        let (generation, end) = (claim.generation, claim.end());
        if end < old_end
            && self.memory.u64_at(CLAIM).replace(join(generation, old_end), join(generation, end)).is_err()
        {
            // The claim's header is not released yet, so this cannot drain the chunk.
            let _ = self.release(generation, old_end - end, claim.born);
        }
    }

    pub fn abandon(&self, claim: Claim, now: Moment) -> Fill {
        self.release(claim.generation, blob::span(claim.size), now)
    }

    /// Where the next claim would start.
    #[inline]
    pub fn used(&self) -> u32 {
        split(self.memory.u64_at(CLAIM).load(Relaxed)).1
    }

    pub fn is_drained(&self) -> bool {
        self.usage().is_some_and(|usage| usage.is_drained())
    }

    /// `None` once it is retired.
    pub fn usage(&self) -> Option<Usage> {
        let (generation, used) = split(self.memory.u64_at(CLAIM).load(Acquire));
        let released = self.released_in(generation);
        let (entries, acknowledged) = self.counts();
        (used != RETIRED).then_some(Usage { generation, used, released, entries, acknowledged })
    }

    #[inline]
    pub fn age(&self) -> Age<'_, M::U64> {
        Age(self.memory.u64_at(AGE))
    }

    pub fn last_release_ms(&self) -> u64 {
        self.memory.u64_at(LAST_RELEASE_MS).load(Relaxed)
    }

    /// Ends the chunk's life, unless anything was claimed since `seen` was read.
    pub fn retire(&self, seen: &Usage) -> bool {
        let retired = join(seen.generation.wrapping_add(1), RETIRED);
        self.memory.u64_at(CLAIM).replace(join(seen.generation, seen.used), retired).is_ok()
    }

    /// The chunk cannot be rewound before these bytes are counted, so `generation` is never stale here.
    #[inline]
    fn release(&self, generation: u32, bytes: u32, now: Moment) -> Fill {
        self.memory.u64_at(LAST_RELEASE_MS).raise_to(now.monotonic_ms);
        let with_ours = |word| join(generation, count_in(generation, word).wrapping_add(bytes));
        // Releases our reads of the payload to the Acquire in `released_in`, and so to the next writer.
        let released = self.memory.u64_at(RELEASED).modify(|word| Some(with_ours(word))).map(with_ours);
        if released == Some(self.memory.u64_at(CLAIM).load(Acquire)) { Fill::Drained } else { Fill::Occupied }
    }

    #[inline]
    fn released_in(&self, generation: u32) -> u32 {
        count_in(generation, self.memory.u64_at(RELEASED).load(Acquire))
    }

    #[inline]
    fn generation(&self) -> u32 {
        split(self.memory.u64_at(CLAIM).load(Relaxed)).0
    }

    /// Entries appended and acknowledged. They are statistics: no decision rests on them.
    fn counts(&self) -> (u32, u32) {
        (self.memory.u32_at(ENTRIES).load(Relaxed), self.memory.u32_at(ACKNOWLEDGED).load(Relaxed))
    }
}

#[inline]
fn count_in(generation: u32, released_word: u64) -> u32 {
    let (tag, bytes) = split(released_word);
    if tag == generation { bytes } else { 0 }
}
