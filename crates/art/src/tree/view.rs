//! The reads, which a tree and its snapshots have in common.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytekeel_io::Result;

use super::packs::Pin;
use super::patience::Patience;
use super::shards::{Lens, Snapshot};
use super::{Direction, KeyRange, Level, Listing, TreeEngine, Value};

/// Reads a tree: as it is now or, if this is a snapshot, as it was at one instant.
///
/// A key that is longer than [`crate::MAX_KEY_BYTES`] is never found, but may serve as a bound.
///
/// # Examples
/// ```
/// use bytekeel_art::{Tree, TreeOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
/// tree.put(b"a", b"old")?;
/// let before = tree.snapshot()?;
/// tree.delete(b"a")?;
/// assert_eq!([before.contains(b"a")?, tree.contains(b"a")?], [true, false]);
/// # Ok::<(), bytekeel_art::Error>(())
/// ```
pub struct View {
    pub(super) engine: Arc<TreeEngine>,
    frozen: Option<Arc<Frozen>>,
    pub(super) patience: Patience,
}

struct Frozen {
    snapshot: Snapshot,
    /// In a replica: the hold on the packs that the snapshot rests on.
    _pin: Option<Arc<Pin>>,
}

impl View {
    pub(super) fn of(engine: Arc<TreeEngine>) -> Self {
        Self { engine, frozen: None, patience: Patience::Waits }
    }

    /// The same view, but with [`Patience::Tries`].
    pub fn without_waiting(&self) -> Self {
        Self { engine: Arc::clone(&self.engine), frozen: self.frozen.clone(), patience: Patience::Tries }
    }

    /// What this view shows now, for as long as the result lives and the tree is open. It takes constant time. Until it
    /// is dropped, the disk space of what it shows is not given back.
    ///
    /// # Errors
    /// `Closed`; or, for a read-only opener that has to reload, `Outrun`, `Corrupt` or `Io`.
    pub fn snapshot(&self) -> Result<Self> {
        let engine = &self.engine;
        engine.check_open()?;
        let frozen = match &self.frozen {
            Some(frozen) => Arc::clone(frozen),
            None if engine.options.is_replica() => Arc::new(engine.follow(self.patience, |position| {
                Ok(Frozen { _pin: Some(position.base.pins.pin()?), snapshot: engine.shards.snapshot() })
            })?),
            None => Arc::new(Frozen { snapshot: engine.snapshot(self.patience)?, _pin: None }),
        };
        Ok(Self { frozen: Some(frozen), ..Self::of(Arc::clone(engine)) })
    }

    /// The number of keys. After many overwrites with nobody asking, this first reads the shards that they went to.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn key_count(&self) -> Result<u64> {
        self.read_steadily(|lens| lens.key_count())
    }

    /// A copy of the value.
    ///
    /// # Errors
    /// `Corrupt` where its block or value is damaged; `Outrun` for a reader that the writer keeps overtaking; `Closed`;
    /// `Io`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.get_with(key, |value| value.to_vec())
    }

    /// Whether the key exists. This does not read a large value.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn contains(&self, key: &[u8]) -> Result<bool> {
        self.get_with(key, |_| Ok(())).map(|found| found.is_some())
    }

    /// Lends the value to `visit`, which must not call the tree. If a writer deletes a file that it reads, a
    /// read-only opener may call `visit` again after it has failed.
    ///
    /// # Errors
    /// Those of `visit`, and of [`Self::get`].
    #[inline]
    pub fn get_with<T>(
        &self,
        key: &[u8],
        mut visit: impl FnMut(Value<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.read(|lens| lens.get(key, &mut visit))
    }

    /// Lends `visit` each key's index and value, in order and as of one instant, until it breaks. It must not call the
    /// tree. If a writer deletes a file that it reads, a replica starts again at the first key.
    ///
    /// # Errors
    /// Those of `visit`, and of [`Self::get`].
    pub fn get_many(
        &self,
        keys: &[&[u8]],
        mut visit: impl FnMut(usize, Option<Value<'_>>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        // A replica does not change during a read.
        if self.frozen.is_some() || self.engine.options.is_replica() {
            return self.read(|lens| lens.get_many(keys, &mut visit));
        }
        let snapshot = self.engine.check_open().and_then(|()| self.engine.snapshot(self.patience))?;
        self.engine.shards.at(&snapshot, self.patience).get_many(keys, visit)
    }

    /// Lends the entries of a range to `visit`, which must not call the tree. Shrinks `range` to the part not visited.
    ///
    /// During concurrent writes, keys still come in order and none comes twice. A key that exists throughout the scan
    /// is never missed.
    ///
    /// # Errors
    /// Those of `visit`, and of [`Self::get`].
    #[inline]
    pub fn scan(
        &self,
        range: &mut KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.read(|lens| lens.scan(range, direction, &mut visit))
    }

    /// Replaces the listing's items with those of one level. After an error, the listing may be incomplete.
    ///
    /// # Errors
    /// `TooLarge` past 256 MiB; and those of [`Self::get`].
    pub fn list(&self, level: Level<'_>, listing: &mut Listing) -> Result<()> {
        self.read_steadily(|lens| lens.list(level, listing))
    }

    /// The number of keys that start with the prefix.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn count(&self, prefix: &[u8]) -> Result<u64> {
        self.read_steadily(|lens| lens.summarize(KeyRange::under(prefix))).map(|summary| summary.keys as u64)
    }

    /// The size of the keys and values in a range.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn data_bytes(&self, range: &KeyRange) -> Result<u64> {
        self.read_steadily(|lens| lens.summarize(range.clone())).map(|summary| summary.data_bytes())
    }

    /// Finds the longest stored key that is a prefix of `key`. Returns that key's length, and its value.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn longest_prefix(&self, key: &[u8]) -> Result<Option<(usize, Vec<u8>)>> {
        self.read_steadily(|lens| lens.longest_prefix(key))
    }

    pub(super) fn as_snapshot(&self) -> Option<&Snapshot> {
        self.frozen.as_ref().map(|frozen| &frozen.snapshot)
    }

    #[inline]
    pub(super) fn read<T>(&self, mut read: impl FnMut(Lens<'_>) -> Result<T>) -> Result<T> {
        let Some(snapshot) = self.as_snapshot() else { return self.engine.read(self.patience, read) };
        self.engine.check_open().and_then(|()| read(self.engine.shards.at(snapshot, self.patience)))
    }

    fn read_steadily<T>(&self, read: impl FnMut(Lens<'_>) -> Result<T>) -> Result<T> {
        if self.frozen.is_some() { self.read(read) } else { self.engine.read_steadily(self.patience, read) }
    }
}
