//! The primitives that the ring is built from. `tests/model.rs` compiles the same ring on loom's versions of them.

use std::ops::Range;
use std::sync::Arc;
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
pub struct Memory(pub Arc<AlignedBuffer>);

impl Memory {
    pub fn new(len: usize) -> Result<Self> {
        Ok(Self(Arc::new(AlignedBuffer::new(len)?)))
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
        let whole = self.0.as_raw();
        assert!(range.start <= range.end && range.end <= whole.len());
        whole.as_ptr().cast::<u8>().wrapping_add(range.start)
    }
}
