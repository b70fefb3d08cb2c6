//! One chunk: claiming space in it, publishing, reading and releasing blobs, rewinding and retiring it.
//!
//! Everything depends on the claim word, `generation << 32 | used`. Appending, rewinding and retiring are each one
//! compare-and-swap on it, so none can overlook another. A chunk is *drained* when the bytes released in this
//! generation equal the bytes used. Only a drained chunk is rewound; an expired one is retired.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory, Moment};

use super::age::{Age, Audience};
use super::blob::{self, State};
use super::{join, split};
use crate::handle::Handle;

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

fn header_at(handle: &Handle) -> usize {
    payload_at(handle.offset) - blob::HEADER_BYTES as usize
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
            // Vouch before claiming, so that a sweeper that finds the chunk old has missed no young blob.
            if !self.age().vouch(now.monotonic_ms, audience) {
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

    /// Turns the claim into a blob. Its payload must already be written.
    #[inline]
    pub fn publish(&self, claim: Claim, readers: u16) -> Handle {
        self.count_entries(1);
        self.write_header(claim, readers)
    }

    #[inline]
    pub fn count_entries(&self, count: u32) {
        self.memory.u32_at(ENTRIES).fetch_add(count, Relaxed);
    }

    /// Like `publish`, for a writer that has counted a whole run of entries.
    #[inline]
    pub fn write_header(&self, claim: Claim, readers: u16) -> Handle {
        let (handle, state) = self.seal(&claim, readers);
        self.memory.u64_at(header_at(&handle) + blob::BORN_MS).store(claim.born.monotonic_ms, Relaxed);
        // Pairs with the Acquire in `holds_blob`.
        self.memory.u64_at(header_at(&handle) + blob::STATE).store(state.pack(), Release);
        handle
    }

    /// The bytes that `write_header` would write. The caller must copy them in before anybody gets the handle.
    #[inline]
    pub fn compose_header(&self, claim: Claim, readers: u16) -> (Handle, [u8; blob::HEADER_BYTES as usize]) {
        let ((handle, state), mut header) = (self.seal(&claim, readers), [0; blob::HEADER_BYTES as usize]);
        header[blob::STATE..][..8].copy_from_slice(&state.pack().to_ne_bytes());
        header[blob::BORN_MS..][..8].copy_from_slice(&claim.born.monotonic_ms.to_ne_bytes());
        (handle, header)
    }

    #[inline]
    fn seal(&self, claim: &Claim, readers: u16) -> (Handle, State) {
        let handle = Handle {
            page_id: self.id,
            offset: claim.start + blob::HEADER_BYTES,
            size: claim.size,
            generation: claim.generation,
            timestamp: claim.born.wall_ms,
        };
        (handle, State { seal: blob::seal(self.key, &handle), holds: 0, readers })
    }

    /// Whether the handle names an unreleased blob here, whose time of birth `is_alive` accepts.
    #[inline]
    pub fn holds_blob(&self, handle: &Handle, is_alive: impl FnOnce(u64) -> bool) -> bool {
        self.state_if_sealed(handle).is_some_and(|state| state.readers > 0)
            && is_alive(self.memory.u64_at(header_at(handle) + blob::BORN_MS).load(Relaxed))
            && self.generation() == handle.generation
    }

    /// Whether the handle could have been issued here: it is sealed into a header, or of a past generation.
    pub fn may_have_issued(&self, handle: &Handle) -> bool {
        self.covers(handle)
            && (self.generation() != handle.generation || self.state_if_sealed(handle).is_some())
    }

    /// Copies a blob that `holds_blob` has accepted. Returns false if the chunk was reused meanwhile.
    #[inline]
    pub fn read(&self, handle: &Handle, target: &mut [u8]) -> bool {
        self.memory.read(payload_at(handle.offset), target);
        // Pairs with the fence in `take`.
        M::fence(Acquire);
        self.generation() == handle.generation
    }

    /// False for a message that was released while it was queued.
    #[inline]
    pub fn holds_message(&self, handle: &Handle) -> bool {
        self.state_if_sealed(handle).is_some_and(|state| state.readers > 0)
    }

    /// Copies a message that the caller has taken from a channel. False where it was released while it was queued.
    ///
    /// A caller that stalls may find the chunk retired. That leaves the bytes as they were.
    #[inline]
    pub fn read_message(&self, handle: &Handle, target: &mut [u8]) -> bool {
        if !self.holds_message(handle) {
            return false;
        }
        self.read(handle, target)
            || self.memory.u64_at(CLAIM).load(Relaxed) == join(handle.generation.wrapping_add(1), RETIRED)
    }

    /// Like `read_message`, from a private chunk. Nobody but the caller can release the message.
    #[inline]
    pub fn read_private(&self, handle: &Handle, target: &mut [u8]) -> bool {
        self.covers(handle) && {
            self.memory.read(payload_at(handle.offset), target);
            true
        }
    }

    /// Releases messages whose handles no program has seen. Their headers are left alone: nobody will look.
    #[inline]
    pub fn release_private(&self, run: &[Handle], now: Moment) -> Fill {
        let Some(first) = run.first().filter(|first| first.generation == self.generation()) else {
            return Fill::Occupied;
        };
        debug_assert!(run.iter().all(|it| it.generation == first.generation), "a run is of one generation");
        let spans = run.iter().filter(|handle| self.covers(handle)).map(|handle| blob::span(handle.size));
        self.memory.u32_at(ACKNOWLEDGED).fetch_add(run.len() as u32, Relaxed);
        self.memory.u64_at(LAST_ACKNOWLEDGED_WALL_MS).store(now.wall_ms, Relaxed);
        self.release(first.generation, spans.fold(0, u32::wrapping_add), now)
    }

    /// `None` where the handle names no unreleased blob here.
    #[inline]
    pub fn born_ms(&self, handle: &Handle) -> Option<u64> {
        let mut found = None;
        let note = |born_ms| found.replace(born_ms).is_none();
        self.holds_blob(handle, note).then_some(found?)
    }

    /// Starts the blob's lifetime again.
    #[inline]
    pub fn renew(&self, handle: &Handle, now: Moment) {
        if let Some(born_ms) = self.born_ms(handle).filter(|&born_ms| born_ms < now.monotonic_ms) {
            // Compare-and-swap, because others may release the blob meanwhile, and a later payload may then cover
            // this word.
            let _ = self.memory.u64_at(header_at(handle) + blob::BORN_MS).replace(born_ms, now.monotonic_ms);
        }
    }

    /// Counts one reader as done. With `hold`, the bytes stay until `let_go`. Returns `None` if there is no such
    /// blob.
    #[inline]
    pub fn acknowledge(
        &self,
        handle: &Handle,
        is_alive: impl FnOnce(u64) -> bool,
        hold: bool,
        now: Moment,
    ) -> Option<Fill> {
        if !self.holds_blob(handle, is_alive) {
            return None;
        }
        let state = self.change_state(handle, |state| {
            let holds = state.holds.checked_add(hold.into())?;
            Some(State { readers: state.readers.checked_sub(1)?, holds, ..state })
        })?;
        if state.readers == 0 {
            self.memory.u32_at(ACKNOWLEDGED).fetch_add(1, Relaxed);
            self.memory.u64_at(LAST_ACKNOWLEDGED_WALL_MS).store(now.wall_ms, Relaxed);
        }
        Some(self.release_if_spent(handle, state, now))
    }

    /// Ends a hold that `acknowledge` took.
    pub fn let_go(&self, handle: &Handle, now: Moment) -> Fill {
        self.change_state(handle, |state| Some(State { holds: state.holds.checked_sub(1)?, ..state }))
            .map_or(Fill::Occupied, |state| self.release_if_spent(handle, state, now))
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

    #[inline]
    fn covers(&self, handle: &Handle) -> bool {
        handle.offset >= blob::HEADER_BYTES
            && handle.offset.is_multiple_of(8)
            && u64::from(handle.offset) + u64::from(handle.size) <= u64::from(self.capacity)
    }

    #[inline]
    fn state_if_sealed(&self, handle: &Handle) -> Option<State> {
        if !self.covers(handle) {
            return None;
        }
        let state = State::unpack(self.memory.u64_at(header_at(handle) + blob::STATE).load(Acquire));
        (state.seal == blob::seal(self.key, handle)).then_some(state)
    }

    /// The seal is part of the swapped word, so a caller that stalled cannot touch a later blob.
    #[inline]
    fn change_state(&self, handle: &Handle, change: impl Fn(State) -> Option<State>) -> Option<State> {
        let seal = blob::seal(self.key, handle);
        let next = |word| Some(State::unpack(word)).filter(|state| state.seal == seal).and_then(&change);
        next(self.memory.u64_at(header_at(handle) + blob::STATE).modify(|word| next(word).map(State::pack))?)
    }

    #[inline]
    fn release_if_spent(&self, handle: &Handle, state: State, now: Moment) -> Fill {
        if state.is_spent() {
            self.release(handle.generation, blob::span(handle.size), now)
        } else {
            Fill::Occupied
        }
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
