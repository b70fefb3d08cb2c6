//! One range of keys, and its image: on disk, in memory, or both.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};
use parking_lot::{Mutex, RwLock};

use super::buffers::ShardBuffer;
use crate::radix::{Radix, Summary};
use crate::tree::KeyRange;
use crate::tree::catalog::{self, CatalogEntry};
use crate::tree::storage::{Parcel, Storage};

pub type Latch = RwLock<Shard>;
pub type Nodes = Radix<ShardBuffer>;

pub struct Shard {
    /// The shard's lower bound. It never changes: a split makes a new shard on the right, and a merge removes the
    /// right one.
    pub low: Box<[u8]>,
    /// The next shard's `low`, or `None` for the last shard.
    pub high: Option<Box<[u8]>>,
    pub is_merged_away: bool,
    /// The error that stopped a write partway through changing this shard.
    pub broken_by: Option<Error>,
    /// Whether the shard was used since the hand of the cache's clock last passed it.
    pub was_used: AtomicBool,
    /// The image, if it is in memory. Only `frozen` may share it.
    nodes: Option<Arc<Nodes>>,
    /// The parcel that holds the shard's current keys. `None` if they have changed since it was saved, or there are
    /// none.
    stored: Option<(Parcel, Summary)>,
    frozen: Option<Arc<Frozen>>,
}

/// An image as it was at a checkpoint's cut, kept until it is written. The checkpoint writes it, unless a write or an
/// eviction needs its memory sooner and does so first.
pub struct Frozen {
    parcel: Parcel,
    nodes: Mutex<Option<Arc<Nodes>>>,
}

/// A point among the keys.
#[derive(Clone, Copy)]
pub enum KeyPoint<'a> {
    At(&'a [u8]),
    /// Just below a key or, for `None`, above all keys.
    Before(Option<&'a [u8]>),
}

impl KeyPoint<'_> {
    /// Whether this point is at or above `low`.
    #[inline]
    pub fn is_from(self, low: &[u8]) -> bool {
        match self {
            Self::At(key) => low <= key,
            Self::Before(end) => end.is_none_or(|end| low < end),
        }
    }
}

impl Shard {
    pub fn new(CatalogEntry { low, parcel, summary }: CatalogEntry, high: Option<Box<[u8]>>) -> Self {
        let (is_merged_away, broken_by, was_used, nodes, frozen) = Default::default();
        let stored = parcel.map(|parcel| (parcel, summary));
        Self { low, high, is_merged_away, broken_by, was_used, nodes, stored, frozen }
    }

    /// Whether the point is in this shard. The point must not be below `low`, which is not checked.
    #[inline]
    pub fn holds(&self, point: KeyPoint<'_>) -> bool {
        !self.is_merged_away && self.high.as_deref().is_none_or(|high| !point.is_from(high))
    }

    pub fn lies_within(&self, range: &KeyRange) -> bool {
        let ends_within = |end: &[u8]| self.high.as_deref().is_some_and(|high| high <= end);
        range.start[..] <= self.low[..] && range.end.as_deref().is_none_or(ends_within)
    }

    /// Call before each use of the shard's keys. Marks the shard as used, and fails if it is broken.
    #[inline]
    pub fn enter(&self) -> Result<()> {
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
        self.broken_by.as_ref().map_or(Ok(()), |error| Err(error.clone()))
    }

    pub fn summary(&self) -> Summary {
        self.nodes().map(Radix::summary).or(self.stored.map(|(_, summary)| summary)).unwrap_or_default()
    }

    pub fn parcel(&self) -> Option<Parcel> {
        self.stored.map(|(parcel, _)| parcel)
    }

    #[inline]
    pub fn nodes(&self) -> Option<&Nodes> {
        self.nodes.as_deref()
    }

    #[inline]
    pub fn is_on_disk_only(&self) -> bool {
        self.nodes.is_none() && self.stored.is_some()
    }

    pub fn is_dirty(&self) -> bool {
        self.stored.is_none() && self.summary().keys > 0
    }

    /// Whether a checkpoint still needs the very memory that a write would change.
    #[inline]
    pub fn is_shared(&self) -> bool {
        self.nodes.as_ref().is_some_and(|nodes| Arc::strong_count(nodes) > 1)
    }

    /// The image must be in memory, and not shared.
    #[inline]
    pub fn change(&mut self, storage: &Storage) -> &mut Nodes {
        self.outdate(storage);
        self.nodes.as_mut().and_then(Arc::get_mut).expect("an image that is ready for writing")
    }

    pub fn replace(&mut self, nodes: Nodes, storage: &Storage) {
        self.outdate(storage);
        self.nodes = Some(Arc::new(nodes));
    }

    /// Drops all its keys.
    pub fn clear(&mut self, storage: &Storage) {
        self.outdate(storage);
        (self.nodes, self.frozen) = (None, None);
    }

    pub fn load(&mut self, mut buffer: ShardBuffer, storage: &Storage) -> Result<()> {
        let Some((parcel, summary)) = self.stored else {
            self.replace(Radix::new(buffer), storage);
            return Ok(());
        };
        storage.read(parcel, &mut buffer[..parcel.len as usize])?;
        let nodes = Radix::adopt(buffer, parcel.len as usize);
        let nodes = nodes.filter(|nodes| nodes.summary() == summary && self.may_hold(nodes));
        self.nodes = Some(Arc::new(nodes.ok_or_else(|| storage.damage(parcel, "its nodes are malformed"))?));
        Ok(())
    }

    /// Frees the image's memory, after writing whatever the disk lacks. After a failure, the image is still in memory.
    pub fn unload(&mut self, storage: &Storage) -> Result<()> {
        self.thaw(storage)?;
        if let Some(nodes) = self.nodes().filter(|_| self.is_dirty()) {
            self.stored = Some((storage.write(nodes.bytes())?, nodes.summary()));
        }
        self.nodes = None;
        Ok(())
    }

    /// Names a parcel for the image as it is, without copying or writing it.
    pub fn freeze(&mut self, storage: &Storage) -> Option<Arc<Frozen>> {
        let nodes = self.nodes.clone().filter(|_| self.is_dirty())?;
        let parcel = storage.reserve(nodes.bytes().len());
        self.stored = Some((parcel, nodes.summary()));
        Some(Arc::clone(self.frozen.insert(Arc::new(Frozen { parcel, nodes: Some(nodes).into() }))))
    }

    /// Writes the frozen image for the checkpoint, unless it is already written.
    pub fn thaw(&mut self, storage: &Storage) -> Result<()> {
        self.frozen.as_ref().map_or(Ok(()), |frozen| frozen.write(storage))?;
        self.frozen = None;
        Ok(())
    }

    #[inline]
    fn outdate(&mut self, storage: &Storage) {
        if let Some((parcel, _)) = self.stored.take() {
            storage.discard(parcel);
        }
    }

    fn may_hold(&self, nodes: &Nodes) -> bool {
        let has_sound_links = || {
            let mut walk = nodes.walk_from(&[]);
            let mut links = std::iter::from_fn(|| Some(walk.next()?.1.link())).flatten();
            links.all(|link| catalog::is_value(Parcel::from_bytes(link)))
        };
        nodes.walk_back(Some(&self.low)).next().is_none()
            && self.high.as_deref().is_none_or(|high| nodes.walk_from(high).next().is_none())
            && (nodes.summary().links == 0 || has_sound_links())
    }
}

impl Frozen {
    pub fn write(&self, storage: &Storage) -> Result<()> {
        let mut nodes = self.nodes.lock();
        nodes.as_ref().map_or(Ok(()), |nodes| storage.fill(self.parcel, nodes.bytes()))?;
        *nodes = None;
        Ok(())
    }
}
