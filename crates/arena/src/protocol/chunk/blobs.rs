//! The blobs of a chunk: publishing, reading and acknowledging them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory, Moment};

use super::{
    ACKNOWLEDGED, CLAIM, Chunk, Claim, ENTRIES, Fill, LAST_ACKNOWLEDGED_WALL_MS, RETIRED, payload_at,
};
use crate::handle::Handle;
use crate::protocol::blob::{self, State};
use crate::protocol::join;

fn header_at(handle: &Handle) -> usize {
    payload_at(handle.offset) - blob::HEADER_BYTES as usize
}

impl<M: Memory> Chunk<M> {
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

    /// Like `write_header`, for a topic's message. Its header has its size in place of its birth, so that `find_sized`
    /// needs only its place.
    #[inline]
    pub fn write_sized_header(&self, claim: Claim, tag: u64) -> Handle {
        self.write_header(
            Claim { born: Moment { monotonic_ms: claim.size.into(), wall_ms: tag }, ..claim },
            1,
        )
    }

    /// The message with this tag whose header starts there. It may be a later one than the caller has in mind.
    #[inline]
    pub fn find_sized(&self, start: u32, tag: u64) -> Option<Handle> {
        let offset = start.checked_add(blob::HEADER_BYTES).filter(|&offset| offset <= self.capacity)?;
        let size = self.memory.u64_at(payload_at(start) + blob::BORN_MS).load(Relaxed) as u32;
        let handle = Handle { page_id: self.id, offset, size, generation: self.generation(), timestamp: tag };
        self.holds_message(&handle).then_some(handle)
    }

    /// Gives a message that is the caller's alone an ordinary handle, in place of one with a tag.
    pub fn untag(&self, handle: &Handle, now: Moment) -> Handle {
        let Handle { generation, offset, size, .. } = *handle;
        self.write_header(Claim { generation, start: offset - blob::HEADER_BYTES, size, born: now }, 1)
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
}
