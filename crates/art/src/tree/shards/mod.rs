//! The keys, divided by range into shards of one image each, and the directory that finds a key's shard.
//!
//! The latching rules:
//!
//! 1. Nobody waits for a latch, or for the disk, while holding the directory or the cache's clock.
//! 2. A reader holds one latch at a time. A writer takes all that it needs first, in the order of their keys.
//! 3. Eviction only tries latches.
//! 4. A shard may be split or merged while its latch is awaited, so its range is checked once that is held.

mod buffers;
mod cache;
mod latched;
mod listing;
mod reading;
mod reshaping;
mod shard;
mod writing;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytekeel_io::{Error, Result};
use parking_lot::{RwLock, RwLockWriteGuard};

use self::cache::Cache;
pub use self::listing::{Item, Level, Listing};
pub use self::reading::Step;
pub use self::shard::Frozen;
use self::shard::{KeyPoint, Latch, Shard};
use super::TreeOptions;
use super::catalog::{self, CatalogEntry, Head};
use super::storage::Storage;

pub struct Shards {
    pub storage: Storage,
    pub cache: Cache,
    directory: RwLock<Vec<Listed>>,
    image_bytes: usize,
    keys: AtomicU64,
    /// Counts the writes that change several keys. Each write raises it while holding all its latches.
    compound_writes: AtomicU64,
    /// The size of the entries that prefix renames have moved since the last cut. It counts toward the next
    /// checkpoint, because such a rename is short in the log but long to replay.
    moved_bytes: AtomicU64,
    /// The error that left a write half applied. Once it is set, no other write and no checkpoint may run.
    pub broken_by: OnceLock<Error>,
}

/// A shard in the directory. `low` is a copy of its lower bound, so that a search needs no latch.
struct Listed {
    low: Box<[u8]>,
    latch: Arc<Latch>,
}

impl Shards {
    /// There are no shards until `reset` is called.
    pub fn new(storage: Storage, options: &TreeOptions) -> Self {
        let (cache, image_bytes) = (Cache::new(options.cache_bytes), options.blob_bytes);
        let (directory, keys, compound_writes, moved_bytes, broken_by) = Default::default();
        Self { storage, cache, directory, image_bytes, keys, compound_writes, moved_bytes, broken_by }
    }

    /// Replaces the shards with the checkpoint's, without reading their images. No other thread may be using them.
    pub fn reset(&self, head: Head) -> Result<()> {
        self.reset_to(head.entries(&self.storage)?, head.next_serial)
    }

    pub fn reset_to(&self, entries: Vec<CatalogEntry>, next_serial: u64) -> Result<()> {
        self.storage.rewind(next_serial)?;
        self.cache.clear();
        self.keys.store(entries.iter().map(|entry| u64::from(entry.summary.keys)).sum(), Relaxed);
        let mut highs: Vec<_> = entries.iter().skip(1).rev().map(|entry| entry.low.clone()).collect();
        let list = |entry| Listed::of(Shard::new(entry, highs.pop()));
        *self.directory.write() = entries.into_iter().map(list).collect();
        Ok(())
    }

    /// Reads the image that holds the key, and so checks it.
    pub fn check_image_of(&self, key: &[u8]) -> Result<()> {
        self.read(KeyPoint::At(key), |_| true, |_| Ok(()))
    }

    pub fn key_count(&self) -> u64 {
        self.keys.load(Relaxed)
    }

    pub fn blob_count(&self) -> u64 {
        self.directory.read().len() as u64
    }

    pub fn compound_writes(&self) -> u64 {
        self.compound_writes.load(Relaxed)
    }

    #[inline]
    pub fn moved_bytes(&self) -> u64 {
        self.moved_bytes.load(Relaxed)
    }

    /// Resets the counts of work that a replay would repeat.
    pub fn restart_counts(&self) {
        self.moved_bytes.store(0, Relaxed);
        self.cache.restart_count();
    }

    /// Makes a checkpoint's cut. No write may be running. Returns the catalog, and the images that it names which are
    /// not yet written.
    pub fn freeze(&self) -> (Vec<u8>, Vec<Arc<Frozen>>) {
        let latches: Vec<_> = self.directory.read().iter().map(|listed| Arc::clone(&listed.latch)).collect();
        let (mut entries, mut frozen) = (Vec::new(), Vec::new());
        for latch in latches {
            let mut shard = latch.read();
            if shard.is_dirty() {
                drop(shard);
                let mut exclusive = latch.write();
                frozen.extend(exclusive.freeze(&self.storage));
                shard = RwLockWriteGuard::downgrade(exclusive);
            }
            catalog::append_entry(&mut entries, &shard.low, shard.parcel(), shard.summary());
        }
        self.restart_counts();
        (entries, frozen)
    }

    /// Lends the point's shard to `visit`. First loads its image, if the shard has keys and `needs_image` returns true.
    #[inline]
    fn read<T>(
        &self,
        point: KeyPoint<'_>,
        needs_image: impl Fn(&Shard) -> bool,
        visit: impl FnOnce(&Shard) -> Result<T>,
    ) -> Result<T> {
        loop {
            let latch = self.latch_of(point);
            let mut shard = latch.read();
            if shard.is_on_disk_only() && shard.holds(point) && needs_image(&shard) {
                drop(shard);
                let mut exclusive = latch.write();
                if exclusive.is_on_disk_only() && exclusive.holds(point) {
                    self.cache.make_room_to_read(&self.storage)?;
                    self.cache.load(&latch, &mut exclusive, &self.storage)?;
                }
                shard = RwLockWriteGuard::downgrade(exclusive);
            }
            if shard.holds(point) {
                shard.enter()?;
                return visit(&shard);
            }
        }
    }

    #[inline]
    fn latch_of(&self, point: KeyPoint<'_>) -> Arc<Latch> {
        let directory = self.directory.read();
        Arc::clone(&directory[index_of(&directory, point)].latch)
    }
}

impl Listed {
    fn of(shard: Shard) -> Self {
        Self { low: shard.low.clone(), latch: Arc::new(Latch::new(shard)) }
    }
}

/// The first shard starts at the empty key, so it is not compared.
#[inline]
fn index_of(directory: &[Listed], point: KeyPoint<'_>) -> usize {
    directory[1..].partition_point(|listed| point.is_from(&listed.low))
}
