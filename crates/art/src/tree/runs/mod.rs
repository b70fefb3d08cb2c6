//! A run: entries of one shard, in key order, that lie in a pack and never change. A read of one key costs the run's
//! filter and, if that passes, one block.

mod block;
mod cursor;
mod encoder;
mod index;
mod indexes;
mod writer;

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytekeel_io::{Error, Result};
use parking_lot::RwLock;

pub use self::cursor::{Remnant, RunCursor};
use self::index::Index;
pub use self::index::KeyHash;
pub use self::indexes::Indexes;
pub use self::writer::RunWriter;
use super::fields::Salt;
use super::meter::Charge;
use super::packs::Pack;
use super::patience::Patience;
use super::summary::ENTRY_BYTES;
use crate::radix::Payload;

/// A shard is full at this many times its size in raw bytes, however much its keys share.
pub const MAX_SHARING: usize = 4;
pub const SIEVED_RUNS: usize = u8::BITS as usize;
/// A read of an index also fetches the others within the same piece of this size.
const INDEX_PIECE_BYTES: u64 = 32 << 10;
/// A thread keeps a buffer of up to this size for its next block.
const MAX_KEPT_BLOCK_BYTES: usize = 64 << 10;

pub struct Run {
    pub serial: u64,
    pub sizes: Sizes,
    /// Set once the run is written.
    place: OnceLock<Place>,
    loaded: RwLock<Option<Arc<Loaded>>>,
    was_used: AtomicBool,
    /// Set if the run cannot be merged, because it or a run beside it is damaged.
    pub is_stuck: AtomicBool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sizes {
    pub blocks: u32,
    pub index: u32,
    /// As in a summary, but tombstones count too.
    pub raw: u64,
    pub weight: u64,
}

pub struct Place {
    pub pack: Arc<Pack>,
    pub blocks_at: u64,
    pub index_at: u64,
}

struct Loaded {
    index: Index,
    _charge: Charge,
}

thread_local! {
    static BLOCK: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// An entry's *weight*: its share of a full shard, which is about what it takes in an image. `shared` is how much of
/// its key the entry before has too.
#[inline]
pub fn weight_of(key_len: usize, shared: usize, payload_len: usize) -> usize {
    let raw = ENTRY_BYTES + key_len + payload_len;
    (raw - shared).max(raw / MAX_SHARING)
}

impl Run {
    pub fn at(serial: u64, sizes: Sizes, place: Place) -> Arc<Self> {
        let run = Self::unplaced(serial, sizes);
        let _ = run.place.set(place);
        run
    }

    fn unplaced(serial: u64, sizes: Sizes) -> Arc<Self> {
        let (place, loaded, was_used, is_stuck) = Default::default();
        Arc::new(Self { serial, sizes, place, loaded, was_used, is_stuck })
    }

    #[inline]
    pub fn place(&self) -> &Place {
        self.place.get().expect("a run that is written")
    }

    pub fn stored_bytes(&self) -> u64 {
        u64::from(self.sizes.blocks) + u64::from(self.sizes.index)
    }

    /// A bit for each of these runs that may hold the key, as far as the filters in memory can tell.
    ///
    /// Each step of asking a filter misses the processor's cache. So every run takes one step before any takes the next,
    /// and their misses overlap.
    #[inline]
    pub fn sieve(runs: &[Arc<Self>], hash: KeyHash) -> u8 {
        debug_assert!(runs.len() <= SIEVED_RUNS);
        runs.iter().for_each(|run| run.note_use());
        let mut guards: [_; SIEVED_RUNS] = Default::default();
        guards.iter_mut().zip(runs).for_each(|(guard, run)| *guard = Some(run.loaded.read()));
        let passes =
            |loaded: &Option<Arc<Loaded>>| loaded.as_ref().is_none_or(|loaded| loaded.index.may_hold(hash));
        let passed =
            guards.iter().flatten().rev().fold(0, |bits, loaded| bits << 1 | u8::from(passes(loaded)));
        if passed & 1 == 1 {
            guards[0].iter().flat_map(|loaded| loaded.as_ref()).for_each(|oldest| oldest.index.warm_up());
        }
        passed
    }

    /// Whether the filter lets the key pass.
    #[inline]
    pub fn may_hold(self: &Arc<Self>, hash: KeyHash, indexes: &Indexes, patience: Patience) -> Result<bool> {
        self.note_use();
        let known = self.loaded.read().as_ref().map(|loaded| loaded.index.may_hold(hash));
        known.map_or_else(|| self.read_index(indexes, patience).map(|loaded| loaded.index.may_hold(hash)), Ok)
    }

    /// Reads the key's block, unless the filter rules the key out. If the run has the key, lends `visit` its payload, which is `None` for a tombstone.
    #[inline]
    pub fn find<T>(
        self: &Arc<Self>,
        (key, hash): (&[u8], KeyHash),
        indexes: &Indexes,
        patience: Patience,
        visit: impl FnOnce(Option<Payload<'_>>) -> Result<T>,
    ) -> Result<Option<T>> {
        let loaded = self.load(indexes, patience)?;
        if !loaded.index.may_hold(hash) {
            return Ok(None);
        }
        let block = loaded.index.block_of(key);
        let bytes = loaded.index.bytes_of(block..block + 1);
        let mut buffer = BLOCK.try_with(Cell::take).unwrap_or_default();
        let outcome = self.read_blocks(bytes.clone(), &mut buffer, patience).and_then(|()| {
            let entries = self.check_block(bytes.start, &buffer[..bytes.len()])?;
            block::find(entries, key).map_err(|_| self.malformed(bytes.start))?.map(visit).transpose()
        });
        if buffer.capacity() <= MAX_KEPT_BLOCK_BYTES {
            let _ = BLOCK.try_with(|kept| kept.set(buffer));
        }
        outcome
    }

    /// Drops the index from memory. Returns false if it is in use just now.
    pub fn try_unload(&self) -> bool {
        self.loaded.try_write().map(|mut loaded| *loaded = None).is_some()
    }

    #[cold]
    pub fn malformed(&self, offset: usize) -> Error {
        self.place().pack.damage(self.place().blocks_at + offset as u64, "a block of keys is malformed")
    }

    fn is_loaded(&self) -> bool {
        self.loaded.try_read().is_none_or(|loaded| loaded.is_some())
    }

    #[inline]
    fn note_use(&self) {
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
    }

    #[inline]
    fn load(self: &Arc<Self>, indexes: &Indexes, patience: Patience) -> Result<Arc<Loaded>> {
        self.note_use();
        let loaded = self.loaded.read().clone();
        loaded.map_or_else(|| self.read_index(indexes, patience), Ok)
    }

    #[cold]
    fn read_index(self: &Arc<Self>, indexes: &Indexes, patience: Patience) -> Result<Arc<Loaded>> {
        let (Place { pack, index_at, .. }, len) = (self.place(), self.sizes.index as usize);
        if let Some(file) = pack.file() {
            let start = index_at - index_at % INDEX_PIECE_BYTES;
            file.read_ahead(start, (index_at + len as u64).next_multiple_of(INDEX_PIECE_BYTES) - start);
        }
        let index = Salt::of(self.serial, self.sizes.blocks.into())
            .strip_checksum(pack.read_into(*index_at, len, &mut Vec::new(), patience)?)
            .and_then(|bytes| Index::decode(bytes, self.sizes.blocks))
            .ok_or_else(|| pack.damage(*index_at, "an index of keys fails its checksum, or is malformed"))?;
        Ok(indexes.admit(self, index))
    }

    /// Reads a part of the run into the start of the buffer.
    #[inline]
    fn read_blocks(&self, bytes: Range<usize>, buffer: &mut Vec<u8>, patience: Patience) -> Result<()> {
        let Place { pack, blocks_at, .. } = self.place();
        pack.read_into(blocks_at + bytes.start as u64, bytes.len(), buffer, patience).map(drop)
    }

    /// Returns the block's entries. `offset` is where it starts in the run.
    #[inline]
    fn check_block<'a>(&self, offset: usize, block: &'a [u8]) -> Result<&'a [u8]> {
        Salt::of(self.serial, offset as u64).strip_checksum(block).ok_or_else(|| {
            self.place()
                .pack
                .damage(self.place().blocks_at + offset as u64, "a block of keys fails its checksum")
        })
    }
}
