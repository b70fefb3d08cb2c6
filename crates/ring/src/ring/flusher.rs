//! Where a ring's buffers go.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Core;
use crate::error::{Error, Result};

/// Writes a ring's buffers somewhere.
pub trait Flusher: Send + Sync + 'static {
    /// Takes a sealed buffer. The flusher may complete it now or later, on any thread. The caller is usually the
    /// buffer's last writer, so this should not block unless [`Flush::is_awaited`].
    fn flush(&self, flush: Flush);
}

/// A sealed buffer on its way out. The ring cannot reuse the buffer while this lives.
///
/// Dropping it without [`Flush::complete`] stops the ring with [`Error::Abandoned`].
pub struct Flush {
    core: Arc<Core>,
    cycle: u64,
    address: u64,
    /// Within the ring's memory.
    range: Range<usize>,
    is_awaited: bool,
    outcome: Result<()>,
}

impl Flush {
    pub(super) fn new(
        core: Arc<Core>,
        cycle: u64,
        address: u64,
        range: Range<usize>,
        is_awaited: bool,
    ) -> Self {
        Self { core, cycle, address, range, is_awaited, outcome: Err(Error::Abandoned) }
    }

    /// The address of the first byte.
    pub fn address(&self) -> u64 {
        self.address
    }

    /// The bytes to write: a whole number of blocks. Their memory is aligned to the block size, if that divides 4,096.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the buffer is sealed, its writers have left, and it is not reopened before `self` is gone.
        unsafe { self.core.memory.part(self.range.clone()) }
    }

    /// Whether the calling thread will wait for this write next. If so, the flusher may as well write on that thread.
    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// Puts the buffer back into the ring. A failure stops the ring instead.
    pub fn complete(mut self, outcome: bytekeel_io::Result<()>) {
        self.outcome = outcome.map_err(|error| error.into_stop().into());
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        let outcome = std::mem::replace(&mut self.outcome, Ok(()));
        self.core.complete(self.cycle, self.address + self.range.len() as u64, outcome);
    }
}

/// Keeps all that is flushed in memory, for tests and experiments. Clones share it.
#[derive(Clone, Default)]
pub struct MemoryFlusher(Arc<Mutex<Vec<Piece>>>);

type Piece = (u64, Box<[u8]>);

impl MemoryFlusher {
    /// The flushed buffers, joined in the order of their addresses.
    pub fn contents(&self) -> Vec<u8> {
        let mut pieces = self.0.lock();
        pieces.sort_by_key(|(address, _)| *address);
        pieces.iter().flat_map(|(_, bytes)| bytes).copied().collect()
    }
}

impl Flusher for MemoryFlusher {
    fn flush(&self, flush: Flush) {
        self.0.lock().push((flush.address(), flush.bytes().into()));
        flush.complete(Ok(()));
    }
}
