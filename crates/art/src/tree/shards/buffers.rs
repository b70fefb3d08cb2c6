//! The memory of images. A few buffers are kept for reuse, because fresh pages are slow to touch.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{AlignedBuffer, Result};
use parking_lot::Mutex;

use crate::store::MAX_BLOB_BYTES;

pub const IMAGE_BYTES: usize = MAX_BLOB_BYTES;
/// A small tree has buffers in small pages, of which it touches few. From so many on, they come four to a huge page.
const MAX_SINGLE_BUFFERS: usize = 4;
const MAX_IDLE_BUFFERS: usize = 6;

#[derive(Default)]
pub struct ImageBuffers {
    in_use: AtomicUsize,
    idle: Mutex<Vec<AlignedBuffer>>,
}

pub struct ImageBuffer {
    memory: Option<AlignedBuffer>,
    buffers: Arc<ImageBuffers>,
}

impl ImageBuffers {
    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.in_use.load(Relaxed) * IMAGE_BYTES
    }

    /// Staying within `cache_bytes` is the cache's job.
    pub fn take(self: &Arc<Self>) -> Result<ImageBuffer> {
        let mut idle = self.idle.lock();
        if idle.is_empty() && self.in_use.load(Relaxed) < MAX_SINGLE_BUFFERS {
            idle.push(AlignedBuffer::new(IMAGE_BYTES)?);
        } else if idle.is_empty() {
            idle.extend(AlignedBuffer::batch(IMAGE_BYTES)?);
        }
        self.in_use.fetch_add(1, Relaxed);
        Ok(ImageBuffer { memory: idle.pop(), buffers: Arc::clone(self) })
    }
}

impl Drop for ImageBuffer {
    fn drop(&mut self) {
        self.buffers.in_use.fetch_sub(1, Relaxed);
        let mut idle = self.buffers.idle.lock();
        if idle.len() < MAX_IDLE_BUFFERS {
            idle.extend(self.memory.take());
        }
    }
}

impl Deref for ImageBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.memory.as_deref().unwrap_or_default()
    }
}

impl DerefMut for ImageBuffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.memory.as_deref_mut().unwrap_or_default()
    }
}
