//! Looking into a ring while it is being filled.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};

use super::claim::ROTATING;
use super::state::State;
use super::{Core, FlushRing};
use crate::error::Result;
use crate::platform::yield_now;

/// One buffer at one instant. For a free buffer, every field is zero or false.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BufferState {
    /// The address of its first byte.
    pub address: u64,
    /// Bytes claimed, padding included.
    pub used: usize,
    /// Claims that are still being filled.
    pub writers: u32,
    /// Whether it has stopped taking claims.
    pub is_sealed: bool,
    /// Whether the flusher has it.
    pub is_flushing: bool,
}

impl FlushRing {
    /// The address that follows all claims so far.
    pub fn end(&self) -> u64 {
        loop {
            let cursor = self.0.cursor.load(SeqCst);
            let slot = &self.0.slots[self.0.index_of(cursor >> 1)];
            let end = State(slot.state.load(SeqCst)).offset() as u64 + slot.address.load(Acquire);
            if cursor & ROTATING == 0 && self.0.cursor.load(Acquire) == cursor {
                return end;
            }
            yield_now();
        }
    }

    /// Every buffer, in its fixed place in the ring.
    pub fn buffers(&self) -> Vec<BufferState> {
        let mut buffers = vec![BufferState::default(); self.0.slots.len()];
        let _ledger = self.0.ledger.lock();
        self.0.busy_cycles().for_each(|cycle| buffers[self.0.index_of(cycle)] = self.0.look_at(cycle).0);
        buffers
    }

    /// Fills `target` with the ring's bytes from `address` on, waiting for their writers to finish. The range must not
    /// pass `end`. Bytes at its start that the flusher has already written are not copied. Returns how many those are.
    pub(crate) fn read_staged(&self, address: u64, target: &mut [u8]) -> Result<usize> {
        let (core, end) = (&self.0, address + target.len() as u64);
        let (mut next, mut left_out) = (address, 0);
        loop {
            // No buffer is freed, and so none reused, while the ledger is locked.
            let ledger = core.ledger.lock();
            if next < ledger.written {
                next = ledger.written.min(end);
                left_out = (next - address) as usize;
            }
            for (buffer, start) in core.busy_cycles().map(|cycle| core.look_at(cycle)) {
                let until = end.min(buffer.address + buffer.used as u64);
                if buffer.writers == 0 && (buffer.address..until).contains(&next) {
                    let start = start + (next - buffer.address) as usize;
                    // SAFETY: the writers of this range have left, and later claims lie beyond it.
                    let part = unsafe { core.memory.part(start..start + (until - next) as usize) };
                    target[(next - address) as usize..][..part.len()].copy_from_slice(part);
                    next = until;
                }
            }
            drop(ledger);
            if next == end {
                return Ok(left_out);
            }
            core.check()?;
            yield_now();
        }
    }
}

impl Core {
    /// The cycles that are open and not freed, oldest first. The ledger must be locked.
    fn busy_cycles(&self) -> RangeInclusive<u64> {
        self.freed.load(Relaxed)..=self.cursor.load(Acquire) >> 1
    }

    /// A cycle's state, and the offset of its first byte in the ring's memory. The cycle must not be freed meanwhile.
    pub(super) fn look_at(&self, cycle: u64) -> (BufferState, usize) {
        let (index, capacity) = (self.index_of(cycle), self.shape.buffer_bytes);
        let slot = &self.slots[index];
        // Acquires the bytes of the writers that have left.
        let (state, lead) = (State(slot.state.load(Acquire)), slot.lead.load(Relaxed));
        let buffer = BufferState {
            address: slot.address.load(Relaxed) + lead,
            used: state.offset().min(capacity) - lead as usize,
            writers: state.writers(),
            is_sealed: state.is_sealed(),
            is_flushing: state.is_flushing(),
        };
        (buffer, slot.base.load(Relaxed) as usize + lead as usize)
    }
}
