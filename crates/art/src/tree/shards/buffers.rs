//! The cache's memory: buffers of one image each. They are counted, and reused because fresh pages are slow to touch.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{AlignedBuffer, Result};
use parking_lot::Mutex;

use crate::store::MAX_BLOB_BYTES;

/// Buffers kept beyond the capacity. A split briefly holds the old image and the new ones together, and buffers are
/// allocated four at a time.
const SPARE_BUFFERS: usize = 4;

pub struct ShardBuffers {
    pub capacity: usize,
    in_use: AtomicUsize,
    idle: Mutex<Vec<AlignedBuffer>>,
}

pub struct ShardBuffer {
    memory: Option<AlignedBuffer>,
    buffers: Arc<ShardBuffers>,
}

impl ShardBuffers {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, in_use: 0.into(), idle: Mutex::default() })
    }

    pub fn in_use(&self) -> usize {
        self.in_use.load(Relaxed)
    }

    /// Takes a buffer, even past the capacity. Staying within the capacity is the cache's job.
    pub fn take(self: &Arc<Self>) -> Result<ShardBuffer> {
        let mut idle = self.idle.lock();
        if idle.is_empty() {
            idle.extend(AlignedBuffer::batch(MAX_BLOB_BYTES)?);
        }
        self.in_use.fetch_add(1, Relaxed);
        Ok(ShardBuffer { memory: idle.pop(), buffers: Arc::clone(self) })
    }
}

impl Drop for ShardBuffer {
    fn drop(&mut self) {
        let mut idle = self.buffers.idle.lock();
        if self.buffers.in_use.fetch_sub(1, Relaxed) + idle.len() <= self.buffers.capacity + SPARE_BUFFERS {
            idle.extend(self.memory.take());
        }
    }
}

impl Deref for ShardBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.memory.as_deref().unwrap_or_default()
    }
}

impl DerefMut for ShardBuffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.memory.as_deref_mut().unwrap_or_default()
    }
}
