//! The cache's memory: frames of one blob each, counted, and reused since fresh pages are dear.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{AlignedBuffer, Result};
use parking_lot::Mutex;

use crate::store::MAX_BLOB_BYTES;

/// A split holds the old blob beside the new ones for a moment, and frames come four at a time.
const SPARE_FRAMES: usize = 4;

pub struct Frames {
    pub capacity: usize,
    in_use: AtomicUsize,
    idle: Mutex<Vec<AlignedBuffer>>,
}

pub struct Frame {
    buffer: Option<AlignedBuffer>,
    frames: Arc<Frames>,
}

impl Frames {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, in_use: 0.into(), idle: Mutex::default() })
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// Past the capacity too: keeping to that is the cache's job.
    pub fn take(self: &Arc<Self>) -> Result<Frame> {
        let mut idle = self.idle.lock();
        if idle.is_empty() {
            idle.extend(AlignedBuffer::batch(MAX_BLOB_BYTES)?);
        }
        self.in_use.fetch_add(1, Relaxed);
        Ok(Frame { buffer: idle.pop(), frames: Arc::clone(self) })
    }
}

impl Drop for Frame {
    fn drop(&mut self) {
        let mut idle = self.frames.idle.lock();
        if self.frames.in_use.fetch_sub(1, Relaxed) + idle.len() <= self.frames.capacity + SPARE_FRAMES {
            idle.extend(self.buffer.take());
        }
    }
}

impl Deref for Frame {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.buffer.as_deref().unwrap_or_default()
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.buffer.as_deref_mut().unwrap_or_default()
    }
}
