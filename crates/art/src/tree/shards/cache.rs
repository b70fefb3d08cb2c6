//! The cache: tracks which images are in memory, and picks one to evict when there is no room for the next.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::Result;
use parking_lot::{ArcRwLockWriteGuard, Mutex, RawRwLock};

use super::buffers::ShardBuffers;
use super::shard::{Latch, Shard};
use crate::store::MAX_BLOB_BYTES;
use crate::tree::storage::Storage;

/// A merge needs both its images.
const LEAST_BUFFERS: usize = 2;

pub type Guard = ArcRwLockWriteGuard<RawRwLock, Shard>;

pub struct Cache {
    pub buffers: Arc<ShardBuffers>,
    /// The shards whose images are in memory. The clock's hand is at the front.
    clock: Mutex<VecDeque<Arc<Latch>>>,
    /// The number of changed images evicted since the last checkpoint's cut.
    evictions: AtomicUsize,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        let capacity = LEAST_BUFFERS.max((bytes / MAX_BLOB_BYTES as u64) as usize);
        Self { buffers: ShardBuffers::new(capacity), clock: Mutex::default(), evictions: 0.into() }
    }

    pub fn used_bytes(&self) -> u64 {
        (self.buffers.in_use() * MAX_BLOB_BYTES) as u64
    }

    #[inline]
    pub fn has_room(&self, buffers: usize) -> bool {
        self.buffers.in_use() + buffers <= self.buffers.capacity
    }

    #[inline]
    pub fn dirty_evictions(&self) -> usize {
        self.evictions.load(Relaxed)
    }

    pub fn restart_count(&self) {
        self.evictions.store(0, Relaxed);
    }

    pub fn load(&self, latch: &Arc<Latch>, shard: &mut Shard, storage: &Storage) -> Result<()> {
        shard.load(self.buffers.take()?, storage).map(|()| self.admit(latch))
    }

    pub fn admit(&self, latch: &Arc<Latch>) {
        self.clock.lock().push_back(Arc::clone(latch));
    }

    /// Takes a shard off the clock. Call it when the latch's holder frees the shard's image.
    pub fn forget(&self, latch: &Arc<Latch>) {
        self.clock.lock().retain(|other| !Arc::ptr_eq(other, latch));
    }

    pub fn clear(&self) {
        self.clock.lock().clear();
    }

    /// Evicts images until this many buffers are free. Returns false if all the remaining images are latched.
    pub fn make_room(&self, buffers: usize, storage: &Storage) -> Result<bool> {
        self.evict_among(buffers, storage, |_| true)
    }

    /// Makes room for one image. Reads must go on after the store has stopped taking writes, so this then evicts only
    /// images that need no write.
    pub fn make_room_to_read(&self, storage: &Storage) -> Result<()> {
        match self.make_room(1, storage) {
            Err(_) if storage.store.check().is_err() => {
                let needs_no_write = |shard: &Shard| !shard.is_dirty() && !shard.is_shared();
                self.evict_among(1, storage, needs_no_write).map(drop)
            }
            outcome => outcome.map(drop),
        }
    }

    pub fn unload(&self, shard: &mut Shard, storage: &Storage) -> Result<()> {
        self.evictions.fetch_add(shard.is_dirty().into(), Relaxed);
        shard.unload(storage)
    }

    fn evict_among(
        &self,
        buffers: usize,
        storage: &Storage,
        may_go: impl Fn(&Shard) -> bool,
    ) -> Result<bool> {
        while !self.has_room(buffers) {
            let Some(mut victim) = self.take_victim(&may_go) else { return Ok(false) };
            self.unload(&mut victim, storage).inspect_err(|_| self.admit(Guard::rwlock(&victim)))?;
        }
        Ok(true)
    }

    /// Picks a shard to evict. A shard that was used since the hand last passed it is spared for one more round.
    fn take_victim(&self, may_go: impl Fn(&Shard) -> bool) -> Option<Guard> {
        let mut clock = self.clock.lock();
        for _ in 0..2 * clock.len() {
            let latch = clock.pop_front()?;
            if let Some(mut shard) = latch.try_write_arc()
                && !std::mem::take(shard.was_used.get_mut())
                && may_go(&shard)
            {
                return Some(shard);
            }
            clock.push_back(latch);
        }
        None
    }
}
