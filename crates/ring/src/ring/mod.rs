//! The flush ring, after the LLAMA paper (Levandoski, Lomet and Sengupta, 2013).
//!
//! A writer claims a range and counts itself in with one compare-and-swap. The claim that reaches the buffer's end
//! seals it. The next writer to find it sealed rotates the ring to the next buffer. The last writer out dispatches the
//! sealed buffer to the flusher.
//!
//! Each use of a buffer is a *cycle*, counted from 0. A cycle is *freed* once its write, and all earlier ones, are
//! complete. Only then is its buffer free again.

mod builder;
#[allow(unsafe_code)]
mod claim;
mod dispatch;
#[allow(unsafe_code)]
mod flusher;
mod guards;
#[allow(unsafe_code)]
mod inspect;
mod state;

use std::sync::Arc;

use bytekeel_io::check_size;

pub use self::builder::{Builder, Dispatch};
pub(crate) use self::claim::WhenFull;
use self::claim::{Slot, Want};
use self::dispatch::Ledger;
pub use self::flusher::{Flush, Flusher, MemoryFlusher};
pub use self::guards::{Reservation, Sealed, Stream};
pub use self::inspect::BufferState;
use crate::error::{Error, Result};
use crate::platform::{AtomicBool, AtomicU64, Condvar, Memory, Mutex};

/// The longest stream. This plus a buffer's length has to fit the offset field of the state word.
const MAX_STREAM_BYTES: usize = 1 << 30;

/// A fixed ring of aligned buffers that any number of threads fill, and a [`Flusher`] empties.
///
/// Every byte has an address, and each buffer covers the range that follows its predecessor's.
///
/// A buffer is not flushed while a guard into it lives. So a thread should drop its guard before it takes another, or
/// flushes. Otherwise it could wait for itself, as with a mutex.
///
/// # Examples
/// ```
/// use bytekeel_ring::{FlushRing, MemoryFlusher};
///
/// let flusher = MemoryFlusher::default();
/// let ring = FlushRing::builder().auto_flush(false).build(flusher.clone())?;
/// ring.reserve(5)?.copy_from_slice(b"hello");
/// assert_eq!(ring.buffers()[0].used, 5);
/// ring.flush()?;
/// assert!(flusher.contents().starts_with(b"hello\0"));
/// # Ok::<(), bytekeel_ring::Error>(())
/// ```
pub struct FlushRing(Arc<Core>);

struct Core {
    /// `cycle << 1 | rotating`: the cycle that takes claims, and whether a thread is opening the next.
    cursor: AtomicU64,
    /// The number of freed cycles. Every cycle below this is written.
    freed: AtomicU64,
    /// No cycle below this has a writer. It lags, and only saves looking at those cycles.
    quiet: AtomicU64,
    has_stopped: AtomicBool,
    slots: Box<[Slot]>,
    memory: Memory,
    shape: Builder,
    ledger: Mutex<Ledger>,
    progress: Condvar,
    flusher: Box<dyn Flusher>,
}

impl FlushRing {
    /// Four buffers of 1 MiB, flushed automatically and side by side, unless the builder is told otherwise.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Claims room in one buffer, to fill in place. If the current buffer has too little, it is sealed and the next is
    /// used.
    ///
    /// If every buffer is busy, this waits. Without automatic flushing it fails with [`Error::Exhausted`] instead.
    ///
    /// # Errors
    /// `Exhausted`; `Storage` with `TooLarge`; or the error that has stopped the ring.
    #[inline]
    pub fn reserve(&self, len: usize) -> Result<Reservation<'_>> {
        check_size(len, self.0.shape.buffer_bytes)?;
        self.0.claim(Want::Whole(len), self.when_full()).map(Reservation::new)
    }

    /// Claims up to 1 GiB of consecutive addresses, which may run through many buffers.
    ///
    /// Without automatic flushing, all of it has to fit the buffers that are free.
    ///
    /// # Errors
    /// `Exhausted`; `Storage` with `TooLarge`; or the error that has stopped the ring.
    pub fn stream(&self, len: usize) -> Result<Stream<'_>> {
        self.stream_or(len, self.when_full())
    }

    /// Pads the current buffer to a whole block, and closes it to further claims. An empty buffer stays open.
    ///
    /// # Errors
    /// `Exhausted`, or the error that has stopped the ring.
    pub fn seal(&self) -> Result<Sealed<'_>> {
        self.0.claim(Want::Padding { least: 0 }, self.when_full()).map(Sealed::new)
    }

    /// Seals with at least one byte of padding, for a protocol that keeps a trailer there. If the ring is full, this
    /// flushes it to make room.
    ///
    /// # Errors
    /// The error that has stopped the ring.
    pub fn seal_for_trailer(&self) -> Result<Sealed<'_>> {
        self.0.claim(Want::Padding { least: 1 }, WhenFull::Flush).map(Sealed::new)
    }

    /// Waits until all that was claimed so far is written. Returns the address that follows it.
    ///
    /// # Errors
    /// The error that has stopped the ring.
    pub fn flush(&self) -> Result<u64> {
        Sealed::new(self.0.claim(Want::Padding { least: 0 }, WhenFull::Flush)?).flush()
    }

    /// Ends all writing, as a failed flush does. Every wait and every later claim gets the first reason that was given.
    pub fn stop(&self, reason: Error) {
        self.0.stop(reason);
    }

    /// Why the ring has stopped, if it has.
    ///
    /// # Errors
    /// The error that has stopped the ring.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.0.check()
    }

    #[inline]
    pub(crate) fn stream_or(&self, len: usize, when_full: WhenFull) -> Result<Stream<'_>> {
        check_size(
            len,
            if when_full == WhenFull::Flush { MAX_STREAM_BYTES } else { self.0.shape.ring_bytes() },
        )?;
        self.0.claim(Want::Spanning(len), when_full).map(|claim| Stream::new(claim, len))
    }

    pub(crate) fn rest(&self) {
        self.0.memory.rest();
    }

    #[inline]
    pub(crate) fn when_full(&self) -> WhenFull {
        if self.0.shape.auto_flush { WhenFull::Flush } else { WhenFull::Refuse }
    }
}

/// Hands all that is left to the flusher, without waiting for it.
impl Drop for FlushRing {
    fn drop(&mut self) {
        self.0.release(u64::MAX);
        // A refusal means that the current buffer is sealed already.
        drop(self.0.claim(Want::Padding { least: 0 }, WhenFull::Refuse).map(Sealed::new));
    }
}
