//! The tree. It keeps ordered keys in shards of one blob each. Writes go to a write-ahead log, and checkpoints save
//! the changed shards so that the log can be trimmed.

mod backup;
mod catalog;
mod checkpoint;
mod engine;
mod entries;
mod follower;
mod opening;
mod options;
mod range;
mod record;
mod replay;
mod salvage;
mod scratch;
mod shards;
mod storage;
mod value;

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use bytekeel_io::{Backend, Folder, Result, folder_at, open_locked};

use self::engine::{TreeEngine, from_log};
pub use self::entries::Entries;
pub use self::options::TreeOptions;
pub use self::range::{Direction, KeyRange};
pub use self::record::{Batch, MAX_VALUE_BYTES};
use self::record::{Change, Operation, changes_in, check_key, settle};
pub use self::salvage::{Loss, Lost};
use self::shards::Step;
pub use self::shards::{Item, Level, Listing};
pub use self::value::Value;

/// An open tree, which any number of threads may share. Dropping it closes it.
///
/// Writes are visible at once, and are durable after a later flush. A crash keeps all writes up to some point, and
/// none after it.
///
/// # Examples
/// ```
/// use bytekeel_art::{Batch, Tree, TreeOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
/// let mut claim = Batch::default();
/// claim.check(b"locks/a", None)?;
/// claim.set(b"locks/a", Some(b"mine"))?;
/// assert_eq!([tree.apply(&claim)?, tree.apply(&claim)?], [true, false]);
/// assert_eq!(tree.count(b"locks/")?, 1);
/// # Ok::<(), bytekeel_art::Error>(())
/// ```
pub struct Tree(Arc<TreeEngine>);

/// A tree at one instant.
#[derive(Clone, Copy, Debug)]
pub struct TreeStats {
    /// What writes the log.
    pub backend: Backend,
    /// Whether transfers bypass the page cache.
    pub is_direct: bool,
    /// The number of shards, in memory or on disk. Each is saved as a blob.
    /// The blobs of large values are not counted.
    pub blobs: u64,
    /// The memory that shards take.
    pub cached_bytes: u64,
    /// The size of the log since the last checkpoint. Opening the tree would replay this much.
    pub log_bytes: u64,
    /// The length of the store's data file, holes included.
    pub file_bytes: u64,
}

impl Tree {
    /// Creates the tree and its folders where they are missing, unless read-only.
    ///
    /// # Errors
    /// `Locked` where another process writes to it; `NotFound` for a reader where there is none; `Foreign`,
    /// `Version` or `Corrupt` where its files cannot be used; `OutOfRange` for a bad option; `Io`.
    pub fn open(path: &Path, options: TreeOptions) -> Result<Self> {
        options.check()?;
        Self::open_in(folder_at(path, options.read_only)?, options)
    }

    /// Like [`Tree::open`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::open`].
    pub fn open_in(folder: Arc<dyn Folder>, options: TreeOptions) -> Result<Self> {
        options.check()?;
        open_locked(folder, options.read_only, |folder| TreeEngine::open(folder, options).map(Self))
    }

    /// Opens the intact parts of a tree, read-only, and lists what is lost. It reads all the nodes and the log, but
    /// does not check large values, so reading one may still fail. Returns [`crate::Error::Locked`] if a writer makes
    /// a checkpoint meanwhile.
    ///
    /// # Errors
    /// Those of [`Self::open`]; `Corrupt` only for a file that it cannot do without.
    pub fn open_damaged(path: &Path) -> Result<(Self, Vec<Loss>)> {
        Self::open_damaged_in(folder_at(path, true)?)
    }

    /// Like [`Tree::open_damaged`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::open_damaged`].
    pub fn open_damaged_in(folder: Arc<dyn Folder>) -> Result<(Self, Vec<Loss>)> {
        salvage::open(folder).map(|(engine, losses)| (Self(engine), losses))
    }

    /// The options that the tree was opened with.
    pub fn options(&self) -> TreeOptions {
        self.0.options
    }

    /// What writes the log.
    pub fn backend(&self) -> Backend {
        self.0.log.stats().backend
    }

    /// Whether the key exists. This does not read a large value.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn contains(&self, key: &[u8]) -> Result<bool> {
        self.get_with(key, |_| Ok(())).map(|found| found.is_some())
    }

    /// The number of keys.
    ///
    /// # Errors
    /// `Closed`; or, for a read-only opener that has to reload, `Outrun`, `Corrupt` or `Io`.
    pub fn key_count(&self) -> Result<u64> {
        self.0.read(|shards| Ok(shards.key_count()))
    }

    /// A copy of the value.
    ///
    /// # Errors
    /// `TooLarge` for the key; `Corrupt` where its shard or value is damaged; `Outrun` for a reader that the
    /// writer keeps overtaking; `Closed`; `Io`.
    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.get_with(key, |value| value.to_vec())
    }

    /// Lends the value to `visit`, which must not call the tree. A read-only opener that is overtaken may call
    /// `visit` again after it has failed.
    ///
    /// # Errors
    /// Those of `visit`, and of [`Self::get`].
    #[inline]
    pub fn get_with<T>(
        &self,
        key: &[u8],
        mut visit: impl FnMut(Value<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        check_key(key)?;
        self.0.read(|shards| shards.get(key, &mut visit))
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
        let step_of = |flow: ControlFlow<()>| if flow.is_break() { Step::Stop } else { Step::Next };
        self.0.read(|shards| shards.scan(range, direction, |key, value| visit(key, value).map(step_of)))
    }

    /// Replaces the listing's items with those of one level. After an error, the listing may be incomplete.
    ///
    /// # Errors
    /// `TooLarge` past 256 MiB; and those of [`Self::get`].
    pub fn list(&self, level: Level<'_>, listing: &mut Listing) -> Result<()> {
        [level.prefix, level.delimiter].into_iter().chain(level.after).try_for_each(check_key)?;
        self.0.read_steadily(|shards| shards.list(level, listing))
    }

    /// The number of keys that start with the prefix.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn count(&self, prefix: &[u8]) -> Result<u64> {
        check_key(prefix)?;
        self.0.read_steadily(|shards| shards.count(KeyRange::under(prefix)))
    }

    /// Finds the longest stored key that is a prefix of `key`. Returns that key's length, and its value.
    ///
    /// # Errors
    /// Those of [`Self::get`].
    pub fn longest_prefix(&self, key: &[u8]) -> Result<Option<(usize, Vec<u8>)>> {
        check_key(key)?;
        self.0.read_steadily(|shards| shards.longest_prefix(key))
    }

    /// Adds the key, or replaces its value. A key may have up to 8,192 bytes, and a value up to 64 MiB.
    ///
    /// # Errors
    /// `TooLarge`; `Corrupt` where the key's shard is damaged; `ReadOnly`; `Closed`; `Stopped` once a write or
    /// sync has failed.
    #[inline]
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let operation = Operation::Change(Change { key, value: Some(value) });
        self.0.write_one(operation, |shards, [key, value], log| shards.put(key, value, log))
    }

    /// Deletes the key. Returns false if there is no such key.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let operation = Operation::Change(Change { key, value: None });
        self.0.write_one(operation, |shards, [key, _], log| shards.delete(key, log))
    }

    /// Applies the batch. If one of its checks fails, changes nothing and returns false.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn apply(&self, batch: &Batch) -> Result<bool> {
        let [mut changes, mut checks] =
            [&batch.record, &batch.checks].map(|list| changes_in(list).collect::<Vec<_>>());
        settle(&mut changes);
        checks.sort_by_key(|check| check.key);
        self.0.write(&batch.record, |shards, log| shards.change(&changes, &checks, log))
    }

    /// Renames a key. Returns false if `from` is absent. Fails with [`crate::Error::Exists`] if `to` is present,
    /// unless `may_overwrite` is set.
    ///
    /// # Errors
    /// `Exists`, and those of [`Self::put`].
    pub fn rename(&self, from: &[u8], to: &[u8], may_overwrite: bool) -> Result<bool> {
        let operation = Operation::Rename { from, to };
        self.0.write_one(operation, |shards, [from, to], log| shards.rename(from, to, may_overwrite, log))
    }

    /// Deletes all keys that start with the prefix. Returns their number.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn delete_prefix(&self, prefix: &[u8]) -> Result<u64> {
        self.0.write_one(Operation::DeletePrefix(prefix), |shards, [prefix, _], log| {
            shards.delete_prefix(prefix, log)
        })
    }

    /// Replaces the prefix `from` with `to` in all keys that have it. Returns their number. Fails with
    /// [`crate::Error::Exists`] if any key already starts with `to`.
    ///
    /// # Errors
    /// `Exists`, and those of [`Self::put`].
    pub fn rename_prefix(&self, from: &[u8], to: &[u8]) -> Result<u64> {
        let operation = Operation::RenamePrefix { from, to };
        self.0.write_one(operation, |shards, [from, to], log| shards.rename_prefix(from, to, log))
    }

    /// Makes every write so far durable. Concurrent callers share one sync.
    ///
    /// # Errors
    /// `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn flush(&self) -> Result<()> {
        self.0.log.flush().map_err(from_log)
    }

    /// Flushes on the log's own thread, and calls back there. The callback must not call the tree.
    pub fn flush_then(&self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        self.0.log.flush_then(|outcome| callback(outcome.map_err(from_log)));
    }

    /// Saves the changed shards now, and trims the log. Other threads can write meanwhile.
    ///
    /// # Errors
    /// `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_around(|| ())
    }

    /// Like [`Self::checkpoint`], but runs `meanwhile` between the cut and the commit. A simulation writes there.
    #[doc(hidden)]
    pub fn checkpoint_around(&self, meanwhile: impl FnOnce()) -> Result<()> {
        self.0.check_writable()?;
        self.0.checkpoint(&mut self.0.checkpoints.take_turn(), meanwhile)
    }

    /// Makes a durable copy of the tree, with all writes so far. The folder must be missing or empty. Other threads
    /// can write meanwhile.
    ///
    /// # Errors
    /// `Exists` where the folder holds files; `Corrupt`; `Io`.
    pub fn backup(&self, path: &Path) -> Result<()> {
        self.0.check()?;
        self.backup_in(&*folder_at(path, false)?)
    }

    /// Like [`Tree::backup`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::backup`].
    pub fn backup_in(&self, folder: &dyn Folder) -> Result<()> {
        self.0.backup(folder)
    }

    /// For a reader: catches up with all that the writer has confirmed.
    ///
    /// # Errors
    /// `Outrun`, `Corrupt`, `Closed` or `Io`.
    pub fn refresh(&self) -> Result<()> {
        self.0.check_open()?;
        if self.0.options.read_only { self.0.catch_up() } else { Ok(()) }
    }

    /// Checks that the tree has neither failed nor been closed. The error says why it takes no more writes.
    ///
    /// # Errors
    /// `Stopped` or `Closed`.
    pub fn check(&self) -> Result<()> {
        self.0.check()
    }

    /// The kind of I/O in use, and the tree's sizes in memory and on disk.
    ///
    /// # Errors
    /// `Io`.
    pub fn stats(&self) -> Result<TreeStats> {
        let TreeEngine { log, shards, checkpoints, .. } = &*self.0;
        let store = shards.storage.store.stats()?;
        Ok(TreeStats {
            backend: self.backend(),
            is_direct: store.is_direct,
            blobs: shards.blob_count(),
            cached_bytes: shards.cache.used_bytes(),
            log_bytes: log.end().saturating_sub(checkpoints.committed_address()),
            file_bytes: store.file_bytes,
        })
    }

    /// Makes everything durable, and unlocks the folder even if that fails. Closing twice is harmless.
    ///
    /// # Errors
    /// `Stopped` or `Io` where writes could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
