//! Claiming, sealing and rotating: the steps that take no lock.
//!
//! A claim is a compare-and-swap, so a failed one leaves nothing to undo.
//!
//! A writer may stall before its swap while the ring goes round many times. That is safe: only the current buffer is
//! ever unsealed, and a writer reads the cycle and the address only after it is counted in. So the late swap either
//! fails, or makes a valid claim in the buffer's present cycle.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::guards::Sealed;
use super::state::{MAX_WRITERS, ONE_WRITER, State};
use super::{Builder, Core};
use crate::error::{Error, Result};
use crate::platform::{AtomicU64, yield_now};

pub const ROTATING: u64 = 1;

/// The atomic words of one buffer. `state` stays sealed from the end of one cycle until the next cycle has its address.
#[repr(align(128))]
pub struct Slot {
    pub state: AtomicU64,
    /// The address of offset 0.
    pub address: AtomicU64,
    /// The offset of the cycle's first byte.
    pub lead: AtomicU64,
    /// Where the buffer lies in the ring's memory.
    pub base: AtomicU64,
    cycle: AtomicU64,
}

#[derive(Clone, Copy)]
pub enum Want {
    /// This many bytes in one buffer.
    Whole(usize),
    /// This many bytes, running on into the next buffers.
    Spanning(usize),
    /// The rest of a block, of at least `least` bytes. This seals the buffer, unless both `least` and the offset are 0.
    Padding { least: usize },
}

#[derive(Clone, Copy, PartialEq)]
pub enum WhenFull {
    /// Wait for room. Flush to make room, even if flushing is manual.
    Flush,
    Refuse,
}

/// A range of one buffer. Its owner counts as one of the buffer's writers until the claim is dropped.
pub struct Claim<'a> {
    pub(super) core: &'a Arc<Core>,
    slot: &'a Slot,
    pub cycle: u64,
    pub address: u64,
    /// Within the ring's memory.
    range: Range<usize>,
    pub seals: bool,
    /// Whether the owner goes on to wait for the buffer's write.
    pub is_awaited: bool,
}

impl Slot {
    pub fn new(shape: &Builder, is_open: bool, base: usize) -> Self {
        let lead = shape.lead_for(shape.start_address);
        let words =
            [State::new(lead as usize, 0, !is_open).0, shape.start_address - lead, lead, base as u64, 0];
        let [state, address, lead, base, cycle] = words.map(AtomicU64::new);
        Self { state, address, lead, base, cycle }
    }
}

impl Core {
    #[inline]
    pub(super) fn claim(self: &Arc<Self>, want: Want, when_full: WhenFull) -> Result<Claim<'_>> {
        let capacity = self.shape.buffer_bytes;
        loop {
            self.check()?;
            let cycle = self.cursor.load(Acquire) >> 1;
            let index = self.index_of(cycle);
            let state = State(self.slots[index].state.load(Acquire));
            if state.is_sealed() {
                self.rotate_past(cycle, when_full)?;
                continue;
            }
            let start = state.offset();
            let is_misfit = matches!(want, Want::Whole(len) if start + len > capacity);
            let (end, seals) = match if is_misfit { Want::Padding { least: 0 } } else { want } {
                Want::Whole(len) | Want::Spanning(len) => (start + len, start + len >= capacity),
                Want::Padding { least } => {
                    ((start + least).next_multiple_of(self.shape.block_bytes), start + least > 0)
                }
            };
            let lacks_room = || !self.is_free(cycle + ((end - 1) / capacity) as u64);
            if (end > capacity && when_full == WhenFull::Refuse && lacks_room())
                || state.writers() == MAX_WRITERS
            {
                return Err(Error::Exhausted);
            }
            let claimed = State::new(end, state.writers() + 1, seals);
            // Acquires what `rotate_past` released. It is SeqCst, like the loads in `end`, so that a commit cannot miss
            // a claim: see the log's `Orders::note_record`.
            if self.slots[index].state.compare_exchange(state.0, claimed.0, SeqCst, Relaxed).is_ok() {
                let claim = self.claim_of(index, start..end.min(capacity), seals);
                if !is_misfit {
                    return Ok(claim);
                }
                drop(Sealed::new(claim));
            }
        }
    }

    /// Gives the next part of a spanning claim. The thread that opens that cycle counts this writer in, so no swap is
    /// needed.
    pub(super) fn follow(self: &Arc<Self>, cycle: u64, remaining: usize) -> Result<Claim<'_>> {
        while self.cursor.load(Acquire) >> 1 < cycle {
            self.rotate_past(cycle - 1, WhenFull::Flush)?;
        }
        let capacity = self.shape.buffer_bytes;
        Ok(self.claim_of(self.index_of(cycle), 0..remaining.min(capacity), remaining >= capacity))
    }

    /// Tries to open the cycle after a sealed one. A rival may be opening it instead, so the caller has to look again.
    #[cold]
    fn rotate_past(self: &Arc<Self>, cycle: u64, when_full: WhenFull) -> Result<()> {
        if !self.is_free(cycle + 1) {
            if when_full == WhenFull::Refuse {
                return Err(Error::Exhausted);
            }
            self.release(cycle + 1);
            self.wait_until_freed(cycle + 2 - self.slots.len() as u64)?;
        }
        if self.cursor.compare_exchange(cycle << 1, cycle << 1 | ROTATING, Acquire, Relaxed).is_err() {
            yield_now();
            return Ok(());
        }
        let (old, new) = (&self.slots[self.index_of(cycle)], &self.slots[self.index_of(cycle + 1)]);
        let (offset, capacity) = (State(old.state.load(Acquire)).offset(), self.shape.buffer_bytes);
        let carried = offset.saturating_sub(capacity);
        let address = old.address.load(Relaxed) + (offset - carried) as u64;
        let lead = self.shape.lead_for(address);
        let index = self.index_of(cycle + 1);
        new.base.store(self.memory.begin_cycle(index, address).unwrap_or(index * capacity) as u64, Relaxed);
        // The Release stores of the address and the state make the rotating bit visible to `end`. That of the state
        // also makes the address, lead, base and cycle visible to `claim`.
        new.address.store(address - lead, Release);
        new.lead.store(lead, Relaxed);
        new.cycle.store(cycle + 1, Relaxed);
        // At most one of `lead` and `carried` is not zero: only a full buffer carries over, and no lead follows one.
        new.state
            .store(State::new(lead as usize + carried, (carried > 0).into(), carried >= capacity).0, Release);
        self.cursor.store((cycle + 1) << 1, SeqCst);
        Ok(())
    }

    /// Waits until each claim that was made so far, in this cycle or an earlier one, is filled. The caller must hold no
    /// claim. Writers that all wait like this cannot keep each other out, since none claims again while it waits.
    #[inline]
    pub(super) fn wait_for_writers(&self, cycle: u64) -> Result<()> {
        if self.quiet.load(Acquire) < cycle || self.has_writers(cycle) {
            self.wait_for_each_cycle(cycle)?;
        }
        self.check()
    }

    #[cold]
    fn wait_for_each_cycle(&self, last: u64) -> Result<()> {
        for cycle in self.quiet.load(Acquire).max(self.freed.load(Acquire))..=last {
            while self.has_writers(cycle) {
                // A stream that has given up stays counted in its next buffer.
                self.check()?;
                yield_now();
            }
        }
        // The cycles before the last are sealed, so they get no new writers.
        self.quiet.fetch_max(last, Release);
        Ok(())
    }

    #[inline]
    fn has_writers(&self, cycle: u64) -> bool {
        // Once the cycle is freed, the writers in its buffer are those of a later cycle.
        State(self.slots[self.index_of(cycle)].state.load(Acquire)).writers() > 0
            && self.freed.load(Acquire) <= cycle
    }

    /// Whether this cycle can open: the write of its buffer's previous cycle, and all earlier writes, are complete.
    fn is_free(&self, cycle: u64) -> bool {
        // Pairs with the store in `complete`, which releases the flusher's reads of the buffer.
        cycle < self.freed.load(Acquire) + self.slots.len() as u64
    }

    #[inline]
    fn claim_of(self: &Arc<Self>, index: usize, range: Range<usize>, seals: bool) -> Claim<'_> {
        let slot = &self.slots[index];
        let base = slot.base.load(Relaxed) as usize;
        let claimed = base + range.start..base + range.end;
        self.memory.begin_claim(claimed.clone());
        Claim {
            core: self,
            slot,
            cycle: slot.cycle.load(Relaxed),
            address: slot.address.load(Relaxed) + range.start as u64,
            range: claimed,
            seals,
            is_awaited: false,
        }
    }

    #[inline]
    pub(super) fn index_of(&self, cycle: u64) -> usize {
        // A division would be a good part of a small claim's time.
        let count = self.slots.len() as u64;
        (if count.is_power_of_two() { cycle & (count - 1) } else { cycle % count }) as usize
    }
}

impl Claim<'_> {
    #[inline]
    pub fn len(&self) -> usize {
        self.range.len()
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: as in `bytes_mut`.
        unsafe { self.core.memory.part(self.range.clone()) }
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the range was given to this claim alone, and nobody reads a buffer that has writers.
        unsafe { self.core.memory.part_mut(self.range.clone()) }
    }
}

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the range is still this claim's alone.
        unsafe { self.core.memory.end_claim(self.range.clone(), self.address) };
        // Releases our bytes to the last writer out. Also acquires the other writers' bytes, in case we are the last.
        let before = State(self.slot.state.fetch_sub(ONE_WRITER, AcqRel));
        // The swap that seals a buffer also counts its owner in, so each cycle has exactly one last writer.
        if before.is_sealed() && before.writers() == 1 {
            self.core.dispatch(self.cycle, self.is_awaited);
        }
    }
}
