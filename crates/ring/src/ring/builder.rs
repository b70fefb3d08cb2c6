//! The shape of a ring.

use std::sync::Arc;

use super::claim::Slot;
use super::dispatch::Ledger;
use super::{Core, FlushRing, Flusher};
use crate::error::{Result, require};
use crate::platform::{AtomicBool, AtomicU64, Condvar, Memory, Mutex};

const MAX_BUFFERS: usize = 1024;
const MAX_BUFFER_BYTES: usize = 1 << 20;

/// How sealed buffers go to the flusher.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dispatch {
    /// Side by side, as each is ready.
    Parallel,
    /// In order. A buffer goes only once the write of the one before is complete.
    Serial,
}

/// Describes a [`FlushRing`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Builder {
    pub(super) buffers: usize,
    pub(super) buffer_bytes: usize,
    pub(super) block_bytes: usize,
    pub(super) start_address: u64,
    pub(super) auto_flush: bool,
    pub(super) dispatch: Dispatch,
    keeps_alignment: bool,
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            buffers: 4,
            buffer_bytes: MAX_BUFFER_BYTES,
            block_bytes: bytekeel_io::BLOCK_BYTES,
            start_address: 0,
            auto_flush: true,
            dispatch: Dispatch::Parallel,
            keeps_alignment: false,
        }
    }
}

impl Builder {
    /// From 1 to 1,024. Default 4.
    pub fn buffers(self, buffers: usize) -> Self {
        Self { buffers, ..self }
    }

    /// A multiple of the block, up to the default of 1 MiB.
    pub fn buffer_bytes(self, buffer_bytes: usize) -> Self {
        Self { buffer_bytes, ..self }
    }

    /// A part-filled buffer is padded to a multiple of this. Default 4,096.
    pub fn block_bytes(self, block_bytes: usize) -> Self {
        Self { block_bytes, ..self }
    }

    /// The address of the first byte. Default 0.
    pub fn start_address(self, start_address: u64) -> Self {
        Self { start_address, ..self }
    }

    /// Default true. When false, sealed buffers wait for a flush.
    pub fn auto_flush(self, auto_flush: bool) -> Self {
        Self { auto_flush, ..self }
    }

    /// Default [`Dispatch::Parallel`].
    pub fn dispatch(self, dispatch: Dispatch) -> Self {
        Self { dispatch, ..self }
    }

    /// After a part-filled buffer, the next one starts at the offset where that one ended. Full buffers then cover
    /// aligned addresses, which devices write faster. This costs up to one buffer of the ring's room, and suits only
    /// streams.
    pub(crate) fn keep_alignment(self, keeps_alignment: bool) -> Self {
        Self { keeps_alignment, ..self }
    }

    /// Builds the ring. There is no default flusher, so that no ring discards its bytes by oversight.
    ///
    /// ```compile_fail,E0061
    /// let ring = bytekeel_ring::FlushRing::builder().build();
    /// ```
    ///
    /// # Errors
    /// `Storage`, with `OutOfRange` for a bad setting, or `OutOfMemory`.
    pub fn build(self, flusher: impl Flusher) -> Result<FlushRing> {
        Ok(self.build_on(Memory::new(self.checked_bytes()?)?, Box::new(flusher)))
    }

    /// The first half of `build`: checks the settings, and returns the ring's size.
    pub(crate) fn checked_bytes(&self) -> Result<usize> {
        require((1..=MAX_BUFFERS).contains(&self.buffers), "buffers", "from 1 to 1024")?;
        require(self.block_bytes > 0, "block_bytes", "at least 1")?;
        let is_sized = (1..=MAX_BUFFER_BYTES).contains(&self.buffer_bytes);
        let is_whole = self.buffer_bytes.is_multiple_of(self.block_bytes);
        require(is_sized && is_whole, "buffer_bytes", "a multiple of the block, up to 1 MiB")?;
        require(self.start_address < 1 << 63, "start_address", "below 2^63")?;
        Ok(self.ring_bytes())
    }

    pub(crate) fn build_on(self, memory: Memory, flusher: Box<dyn Flusher>) -> FlushRing {
        let first = memory.begin_cycle(0, self.start_address).unwrap_or(0);
        FlushRing(Arc::new(Core {
            cursor: AtomicU64::new(0),
            freed: AtomicU64::new(0),
            quiet: AtomicU64::new(0),
            has_stopped: AtomicBool::new(false),
            slots: (0..self.buffers).map(|index| Slot::new(&self, index == 0, first)).collect(),
            memory,
            shape: self,
            ledger: Mutex::new(Ledger::new(&self)),
            progress: Condvar::new(),
            flusher,
        }))
    }

    /// The lead of a cycle that starts at this address: the offset in the buffer at which its first byte goes.
    pub(super) fn lead_for(&self, address: u64) -> u64 {
        if self.keeps_alignment { address % self.buffer_bytes as u64 } else { 0 }
    }

    pub(super) fn ring_bytes(&self) -> usize {
        self.buffers * self.buffer_bytes
    }
}
