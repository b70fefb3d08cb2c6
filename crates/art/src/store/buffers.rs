//! Memory for blobs that are being read or written.
//!
//! Touching fresh pages takes longer than the device takes to fill them. So the aligned buffers are reused, and a
//! large blob is handed on in its buffer instead of being copied out.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Weak};

use bytekeel_io::{AlignedBuffer, BLOCK_BYTES, Result, try_copy};
use parking_lot::Mutex;

use super::MAX_BLOB_BYTES;

/// 32 MiB in all.
const MAX_IDLE_BUFFERS: usize = 64;
/// A smaller blob would waste more than half of its buffer.
const LEAST_BUFFERED_BYTES: usize = MAX_BLOB_BYTES / 2;

#[derive(Default)]
pub struct BlobBuffers(Arc<Mutex<Vec<AlignedBuffer>>>);

/// Room for one blob. On drop, the memory returns to its pool, if the pool still exists.
pub struct BlobBuffer {
    memory: Option<AlignedBuffer>,
    len: usize,
    pool: Weak<Mutex<Vec<AlignedBuffer>>>,
}

/// The bytes of one blob, owned.
pub struct BlobBytes(Holder);

enum Holder {
    Heap(Vec<u8>),
    BlobBuffer(BlobBuffer),
}

impl BlobBuffers {
    /// Takes a buffer without clearing it, so it may hold bytes of an earlier blob.
    pub fn take(&self, len: usize) -> Result<BlobBuffer> {
        let mut idle = self.0.lock();
        if idle.is_empty() && len < LEAST_BUFFERED_BYTES {
            // A huge page would take all its memory at once, however little of it is used.
            idle.push(AlignedBuffer::new(MAX_BLOB_BYTES)?);
        } else if idle.is_empty() {
            idle.extend(AlignedBuffer::batch(MAX_BLOB_BYTES)?);
        }
        Ok(BlobBuffer { memory: idle.pop(), len, pool: Arc::downgrade(&self.0) })
    }

    /// A buffer with a copy of the bytes, padded with zeros to a whole block.
    pub fn filled(&self, bytes: &[u8]) -> Result<BlobBuffer> {
        let mut buffer = self.take(bytes.len())?;
        let (data, padding) = buffer.blocks_mut().split_at_mut(bytes.len());
        data.copy_from_slice(bytes);
        padding.fill(0);
        Ok(buffer)
    }

    pub fn copy(&self, bytes: &[u8]) -> Result<BlobBytes> {
        let is_large = bytes.len() >= LEAST_BUFFERED_BYTES;
        Ok(BlobBytes(if is_large {
            Holder::BlobBuffer(self.filled(bytes)?)
        } else {
            Holder::Heap(try_copy(bytes)?)
        }))
    }
}

impl BlobBuffer {
    pub fn bytes(&self) -> &[u8] {
        &self.blocks()[..self.len]
    }

    pub fn blocks(&self) -> &[u8] {
        &self.memory.as_deref().unwrap_or_default()[..self.len.next_multiple_of(BLOCK_BYTES)]
    }

    pub fn blocks_mut(&mut self) -> &mut [u8] {
        &mut self.memory.as_deref_mut().unwrap_or_default()[..self.len.next_multiple_of(BLOCK_BYTES)]
    }

    pub fn into_bytes(self) -> BlobBytes {
        BlobBytes(if self.len >= LEAST_BUFFERED_BYTES {
            Holder::BlobBuffer(self)
        } else {
            Holder::Heap(self.bytes().into())
        })
    }
}

impl Drop for BlobBuffer {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.upgrade() {
            let mut idle = pool.lock();
            if idle.len() < MAX_IDLE_BUFFERS {
                idle.extend(self.memory.take());
            }
        }
    }
}

impl BlobBytes {
    pub(super) fn buffer(&self) -> Option<&BlobBuffer> {
        match &self.0 {
            Holder::BlobBuffer(buffer) => Some(buffer),
            Holder::Heap(_) => None,
        }
    }
}

impl Deref for BlobBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Holder::Heap(bytes) => bytes,
            Holder::BlobBuffer(buffer) => buffer.bytes(),
        }
    }
}

impl DerefMut for BlobBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Holder::Heap(bytes) => bytes,
            Holder::BlobBuffer(buffer) => {
                let len = buffer.len;
                &mut buffer.blocks_mut()[..len]
            }
        }
    }
}
