//! The primitives that the ring is built from. `tests/model.rs` compiles the same ring on loom's versions of them.

use std::ops::Range;
pub use std::sync::atomic::{AtomicBool, AtomicU64};
pub use std::thread::yield_now;

use bytekeel_io::AlignedBuffer;
pub use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::Result;

pub fn wait<'a, T>(condvar: &Condvar, mut guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
    condvar.wait(&mut guard);
    guard
}

/// Bytes whose parts are lent to many threads at once.
pub struct Memory {
    bytes: AlignedBuffer,
    keeper: Option<Box<dyn Keeper>>,
    /// The keeper hears of the claims from this offset on.
    watched_from: usize,
}

/// Keeps a ring's bytes where they outlive the process. Its memory is twice the ring's size.
pub trait Keeper: Send + Sync {
    /// Called before any byte of a buffer's new cycle is claimed. Returns the offset at which the buffer lies in that
    /// cycle: its usual one, or the same in the upper half.
    fn begin_cycle(&self, memory: &AlignedBuffer, index: usize, address: u64) -> usize;
    /// Called before a claim in the upper half is written to.
    fn begin_claim(&self, memory: &AlignedBuffer, range: Range<usize>);
    /// Called once such a claim is filled.
    fn end_claim(&self, range: Range<usize>, address: u64, bytes: &[u8]);
    /// Called while nobody writes, so that it can give memory back. No byte may change.
    fn rest(&self, memory: &AlignedBuffer);
}

impl Memory {
    pub fn new(len: usize) -> Result<Self> {
        Ok(Self { bytes: AlignedBuffer::new(len)?, keeper: None, watched_from: usize::MAX })
    }

    pub fn kept_by(self, keeper: Box<dyn Keeper>) -> Self {
        Self { watched_from: self.bytes.len() / 2, bytes: self.bytes, keeper: Some(keeper) }
    }

    /// Returns the buffer's offset, unless that is the usual one.
    pub fn begin_cycle(&self, index: usize, address: u64) -> Option<usize> {
        self.keeper.as_ref().map(|keeper| keeper.begin_cycle(&self.bytes, index, address))
    }

    pub fn rest(&self) {
        self.keeper.iter().for_each(|keeper| keeper.rest(&self.bytes));
    }

    #[inline]
    pub fn begin_claim(&self, range: Range<usize>) {
        if let Some(keeper) = self.watcher_of(&range) {
            keeper.begin_claim(&self.bytes, range);
        }
    }

    /// # Safety
    /// As for `part`.
    #[inline]
    pub unsafe fn end_claim(&self, range: Range<usize>, address: u64) {
        if let Some(keeper) = self.watcher_of(&range) {
            // SAFETY: the caller's promise.
            keeper.end_claim(range.clone(), address, unsafe { self.part(range) });
        }
    }

    #[inline]
    fn watcher_of(&self, range: &Range<usize>) -> Option<&dyn Keeper> {
        if range.start >= self.watched_from && !range.is_empty() { self.keeper.as_deref() } else { None }
    }

    /// # Safety
    /// Nobody may write to the range during the borrow.
    #[inline]
    pub unsafe fn part(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is checked, and the rest is the caller's promise.
        unsafe { std::slice::from_raw_parts(self.start_of(&range), range.len()) }
    }

    /// # Safety
    /// Nobody else may use the range during the borrow.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn part_mut(&self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: as in `part`.
        unsafe { std::slice::from_raw_parts_mut(self.start_of(&range), range.len()) }
    }

    #[inline]
    fn start_of(&self, range: &Range<usize>) -> *mut u8 {
        let whole = self.bytes.as_raw();
        assert!(range.start <= range.end && range.end <= whole.len());
        whole.as_ptr().cast::<u8>().wrapping_add(range.start)
    }
}
