//! The keys, divided by range into shards, and the directory that finds a key's shard.
//!
//! The latching rules:
//!
//! 1. Nobody waits for a latch, or for the disk, while holding the directory, the table of values or a clock.
//! 2. A reader holds one latch at a time. A writer takes all that it needs first, in the order of their keys.
//! 3. Eviction, joining and overlapped lookups only try latches, so they may take them in any order.
//! 4. A shard may be replaced while its latch is awaited, so that is checked once the latch is held.

mod buffers;
mod cache;
mod carrying;
mod carving;
mod counting;
mod directory;
mod latched;
mod lens;
mod listing;
mod loading;
mod lookups;
mod reading;
mod replacing;
mod reshaping;
mod shard;
mod snapshot;
mod writing;

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytekeel_io::Error;
use parking_lot::RwLock;

use self::cache::Cache;
use self::counting::Counter;
use self::directory::Directory;
pub use self::latched::Origin;
pub use self::lens::Lens;
pub use self::listing::{Item, Level, Listing};
pub use self::shard::{Latch, entries_of};
use self::snapshot::Epochs;
pub use self::snapshot::Snapshot;
use super::TreeOptions;
use super::packs::Packs;
use super::patience::Patience;
use super::values::ValueTable;

pub struct Shards {
    pub packs: Packs,
    pub cache: Cache,
    pub shard_bytes: usize,
    directory: RwLock<Directory>,
    values: RwLock<ValueTable>,
    epochs: Epochs,
    pub counter: Counter,
    /// Counts the writes that change several keys. Each write raises it while holding all its latches.
    compound_writes: AtomicU64,
    pub since_cut: SinceCut,
    /// Set if a write was left half applied, which only a panic can do. No other write or checkpoint may then run.
    pub broken_by: OnceLock<Error>,
}

/// What has happened since the last checkpoint's cut that the length of the log does not show.
#[derive(Default)]
pub struct SinceCut {
    /// The size of the entries that renames have moved, and that a replay would have to move again.
    pub moved_bytes: AtomicU64,
    /// The size of what was deleted or replaced.
    pub shed_bytes: AtomicU64,
    /// Nothing has been shed, as of the cut, from the packs with this number or a higher one.
    pub shed_before: AtomicU64,
    /// Whether a shard that is in demand was found too large for an image.
    pub has_unfit_shard: AtomicBool,
}

/// A point among the keys.
#[derive(Clone, Copy)]
enum KeyPoint<'a> {
    At(&'a [u8]),
    /// Just below a key that is not empty or, for `None`, above all keys.
    Before(Option<&'a [u8]>),
}

impl Shards {
    /// There are no shards until `reset` is called.
    pub fn new(packs: Packs, options: &TreeOptions) -> Self {
        let (cache, shard_bytes) = (Cache::new(options), options.shard_bytes);
        let (directory, values, epochs, counter, compound_writes, since_cut, broken_by) = Default::default();
        Self {
            packs,
            cache,
            shard_bytes,
            directory,
            values,
            epochs,
            counter,
            compound_writes,
            since_cut,
            broken_by,
        }
    }

    /// Shows the keys as they are at each read.
    #[inline]
    pub fn now(&self, patience: Patience) -> Lens<'_> {
        Lens { shards: self, snapshot: None, patience }
    }

    pub fn compound_writes(&self) -> u64 {
        self.compound_writes.load(Relaxed)
    }
}

impl SinceCut {
    pub fn restart(&self, next_serial: u64) {
        self.moved_bytes.store(0, Relaxed);
        if self.shed_bytes.swap(0, Relaxed) > 0 {
            self.shed_before.store(next_serial, Relaxed);
        }
        self.has_unfit_shard.store(false, Relaxed);
    }
}
