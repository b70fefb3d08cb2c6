//! Reading a blob in place.
//!
//! Opening a view writes nothing to shared memory. If the view's own opener acknowledges the blob, that
//! acknowledgement becomes a hold in the blob's header. Closing the last view ends the hold.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::arena::Arena;
use crate::handle::Handle;
use crate::pool::Mapped;
use crate::protocol::chunk::{self, Fill};

/// A blob in place. Its bytes stay even if the blob expires or this opener acknowledges it. They do not stay if other
/// openers give all of its acknowledgements.
pub struct View {
    chunk: Arc<Mapped>,
    handle: Handle,
    arena: Arena,
}

impl View {
    pub(crate) fn new(arena: Arena, chunk: Arc<Mapped>, handle: Handle) -> Self {
        arena.views().open(handle);
        Self { chunk, handle, arena }
    }

    /// The payload's size in bytes.
    pub fn size(&self) -> usize {
        self.handle.size as usize
    }

    /// The payload, 8-byte aligned. The address stays readable for the life of the process.
    pub fn as_ptr(&self) -> NonNull<[u8]> {
        self.chunk.memory().lend(chunk::payload_at(self.handle.offset), self.handle.size as usize)
    }

    /// The payload.
    ///
    /// # Safety
    /// One of the blob's acknowledgements must be left to this opener, and must not race with the opening of
    /// this view. Otherwise the chunk may be reused, and the bytes change under the reference.
    #[cfg(feature = "testing")]
    pub unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: `self.chunk` keeps the bytes mapped, and by the caller's promise nobody writes them.
        unsafe { self.as_ptr().as_ref() }
    }
}

impl Drop for View {
    fn drop(&mut self) {
        if self.arena.views().close(&self.handle) {
            let pool = self.arena.pool();
            pool.announce(&self.chunk, self.chunk.let_go(&self.handle, pool.clock.now()));
        }
    }
}

/// The blobs that one opener has in view.
#[derive(Default)]
pub(crate) struct OpenViews {
    blobs: Mutex<FxHashMap<Handle, Viewed>>,
    /// The number of open views. While it is 0, an acknowledgement skips the lock.
    count: AtomicUsize,
}

#[derive(Default)]
struct Viewed {
    views: usize,
    is_held: bool,
}

impl OpenViews {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count.load(Relaxed) == 0
    }

    pub fn has(&self, handle: &Handle) -> bool {
        self.blobs.lock().contains_key(handle)
    }

    /// Runs an acknowledgement, telling it whether to take a hold.
    #[inline]
    pub fn holding(&self, handle: &Handle, acknowledge: impl FnOnce(bool) -> Option<Fill>) -> Option<Fill> {
        if self.is_empty() {
            return acknowledge(false);
        }
        match self.blobs.lock().get_mut(handle) {
            Some(viewed) => acknowledge(!viewed.is_held).inspect(|_| viewed.is_held = true),
            None => acknowledge(false),
        }
    }

    fn open(&self, handle: Handle) {
        self.blobs.lock().entry(handle).or_default().views += 1;
        self.count.fetch_add(1, Relaxed);
    }

    /// Closes one view. Returns true if the caller must now end the blob's hold.
    fn close(&self, handle: &Handle) -> bool {
        self.count.fetch_sub(1, Relaxed);
        let mut blobs = self.blobs.lock();
        let Some(viewed) = blobs.get_mut(handle) else { return false };
        viewed.views -= 1;
        viewed.views == 0 && blobs.remove(handle).is_some_and(|viewed| viewed.is_held)
    }
}
