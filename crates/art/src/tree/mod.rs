//! The tree. It keeps ordered keys in shards. A write goes to the log and to its shard's journal, and checkpoints save
//! the journals as runs so that the log can be trimmed. A shard that is used often also has an image, a radix tree.

mod archive;
mod backup;
mod checkpoint;
mod dividing;
mod engine;
mod entries;
mod fields;
mod follower;
mod gaps;
mod joining;
mod journal;
mod layers;
mod legacy;
mod mending;
mod meter;
mod opening;
mod options;
mod packs;
mod patience;
mod range;
mod record;
mod remnants;
mod replay;
mod runs;
mod salvage;
mod shards;
mod sharing;
mod summary;
mod transaction;
mod turns;
mod value;
mod values;
mod view;
mod watch;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use bytekeel_io::{Backend, Error, Folder, OsFolder, Result, folder_at, open_locked};
use bytekeel_ring::Member;

use self::checkpoint::{Effort, Intent};
use self::engine::{TreeEngine, from_log};
pub use self::entries::Entries;
pub use self::options::TreeOptions;
pub use self::patience::Patience;
pub use self::range::{Direction, KeyRange};
pub use self::record::{Batch, MAX_VALUE_BYTES};
use self::record::{Change, Operation, changes_in, range_of, settle};
pub use self::salvage::{Loss, Lost};
use self::shards::Origin::Caller;
pub use self::shards::{Item, Level, Listing};
pub use self::transaction::Transaction;
pub use self::value::Value;
pub use self::view::View;
pub use self::watch::{Watch, Written};

/// An open tree, which any number of threads may share. Dropping it closes it. Its reads are those of [`View`].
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
pub struct Tree(View);

/// A tree at one instant.
#[derive(Clone, Copy, Debug)]
pub struct TreeStats {
    /// What writes the log.
    pub backend: Backend,
    /// Whether the log bypasses the page cache.
    pub is_direct: bool,
    /// The number of shards, in memory or on disk.
    pub shards: u64,
    /// The memory that images, indexes and journals take.
    pub cached_bytes: u64,
    /// The size of the log since the last checkpoint. Opening the tree would replay this much.
    pub log_bytes: u64,
    /// The size of the packs that the last checkpoint uses.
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
        let options = TreeOptions { shared: options.shared && !options.read_only, ..options };
        let open = |folder| TreeEngine::open(folder, options).map(View::of).map(Self);
        match options.shared {
            true => open(Arc::clone(&folder)).inspect_err(|_| folder.unlock()),
            false => open_locked(folder, options.read_only, open),
        }
    }

    /// Opens the intact parts of a tree, read-only, and lists what is lost. It reads all the runs and the log, but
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
        salvage::open(bytekeel_io::lenient(folder)).map(|(engine, losses)| (Self(View::of(engine)), losses))
    }

    /// Another handle of the tree, whose reads and writes have [`Patience::Tries`]. Dropping it does not close the tree.
    ///
    /// # Examples
    /// ```
    /// use bytekeel_art::{Error, Tree, TreeOptions};
    ///
    /// # let scratch = tempfile::tempdir().expect("a folder");
    /// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
    /// let refusal = tree.without_waiting().put(b"large", &[0; 1 << 20]);
    /// assert!(matches!(refusal, Err(Error::WouldWait)) && !tree.contains(b"large")?);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn without_waiting(&self) -> Self {
        Self(self.0.without_waiting())
    }

    /// The options that the tree was opened with.
    pub fn options(&self) -> TreeOptions {
        self.engine.options
    }

    /// Names this process among the writers of a shared tree, for a key that says who holds something.
    ///
    /// # Errors
    /// `Closed`; `OutOfRange` for a tree that is not shared.
    pub fn member(&self) -> Result<Member> {
        self.engine.log.member().map_err(from_log)
    }

    /// Whether that process still has the tree open.
    ///
    /// # Errors
    /// Those of [`Self::member`].
    pub fn is_alive(&self, member: Member) -> Result<bool> {
        self.engine.log.is_alive(member).map_err(from_log)
    }

    /// What writes the log.
    pub fn backend(&self) -> Backend {
        self.engine.log.stats().backend
    }

    /// Adds the key, or replaces its value. A key may have up to 65,535 bytes, and a value up to 64 MiB.
    ///
    /// # Errors
    /// `TooLarge`; `Corrupt` where the key's block is damaged; `Io` where the disk is full; `ReadOnly`; `Closed`;
    /// `Stopped` once a write or sync has failed; `Timeout` or `Reentered` beside a transaction or a stopped process.
    #[inline]
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let operation = Operation::Change(Change { key, value: Some(value) });
        self.engine.write_one(operation, self.patience, |shards, [key, value], log| {
            shards.put(key, value, (Caller, self.patience), log)
        })
    }

    /// Deletes the key. Returns false if there is no such key.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let operation = Operation::Change(Change { key, value: None });
        self.engine.write_one(operation, self.patience, |shards, [key, _], log| {
            shards.delete(key, self.patience, log)
        })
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
        self.engine.write(&batch.record, Intent::of(&changes), self.patience, |shards, log| {
            shards.change(&changes, &checks, (Caller, self.patience), log)
        })
    }

    /// Renames a key. Returns false if `from` is absent. Fails with [`crate::Error::Exists`] if `to` is present,
    /// unless `may_overwrite` is set.
    ///
    /// # Errors
    /// `Exists`, and those of [`Self::put`].
    pub fn rename(&self, from: &[u8], to: &[u8], may_overwrite: bool) -> Result<bool> {
        let operation = Operation::Rename { from, to };
        self.engine.write_one(operation, self.patience, |shards, [from, to], log| {
            shards.rename(from, to, may_overwrite, self.patience, log)
        })
    }

    /// Deletes all keys that start with the prefix. Returns their number.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn delete_prefix(&self, prefix: &[u8]) -> Result<u64> {
        self.engine.write_one(Operation::DeletePrefix(prefix), self.patience, |shards, [prefix, _], log| {
            shards.delete_range(&KeyRange::under(prefix), (Caller, self.patience), log)
        })
    }

    /// Deletes all keys in the range. Returns their number.
    ///
    /// # Errors
    /// Those of [`Self::put`].
    pub fn delete_range(&self, range: &KeyRange) -> Result<u64> {
        let range = range.shortened();
        if range.is_empty() {
            return self.engine.check_writable().and_then(|()| self.check()).map(|()| 0);
        }
        let operation =
            Operation::DeleteRange { start: &range.start, end: range.end.as_deref().unwrap_or_default() };
        self.engine.write_one(operation, self.patience, |shards, [start, end], log| {
            shards.delete_range(&range_of(start, end), (Caller, self.patience), log)
        })
    }

    /// Replaces the prefix `from` with `to` in all keys that have it. Returns their number. Fails with
    /// [`crate::Error::Exists`] if any key already starts with `to`.
    ///
    /// # Errors
    /// `Exists`, and those of [`Self::put`].
    pub fn rename_prefix(&self, from: &[u8], to: &[u8]) -> Result<u64> {
        let operation = Operation::RenamePrefix { from, to };
        self.engine.write_one(operation, self.patience, |shards, [from, to], log| {
            shards.rename_prefix(from, to, self.patience, log)
        })
    }

    /// Makes every write so far durable. Concurrent callers share one sync.
    ///
    /// # Errors
    /// `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn flush(&self) -> Result<()> {
        self.engine.log.flush().map_err(from_log)
    }

    /// Flushes on the log's own thread, and calls back there. The callback must not call the tree.
    pub fn flush_then(&self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        self.engine.log.flush_then(|outcome| callback(outcome.map_err(from_log)));
    }

    /// Saves the changed shards now, and trims the log. Other threads can write meanwhile.
    ///
    /// # Errors
    /// `Io` where the disk is full; `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn checkpoint(&self) -> Result<()> {
        self.engine.check_writable()?;
        self.engine.checkpoint(&mut self.engine.checkpoints.take_turn(), Effort::Prompt)
    }

    /// Like [`Self::checkpoint`], but runs `meanwhile` between the cut and the commit.
    ///
    /// # Errors
    /// Those of [`Self::checkpoint`].
    #[cfg(feature = "testing")]
    pub fn checkpoint_around(&self, meanwhile: impl FnOnce()) -> Result<()> {
        self.engine.checkpoint_when(
            &mut self.engine.checkpoints.take_turn(),
            Effort::Prompt,
            || true,
            meanwhile,
        )
    }

    /// Gives back the disk space of all that was deleted or replaced, and that no snapshot holds. Other threads can
    /// write meanwhile.
    ///
    /// # Errors
    /// Those of [`Self::checkpoint`].
    pub fn compact(&self) -> Result<()> {
        self.engine.compact()
    }

    /// Makes a durable copy of the tree, with all writes so far. The folder must be missing or empty. Other threads
    /// can write meanwhile.
    ///
    /// # Errors
    /// `Exists` where the folder holds files; `OutOfRange` where it lies within the tree's own; `Corrupt`; `Io`.
    pub fn backup(&self, path: &Path) -> Result<()> {
        self.engine.check()?;
        if self.engine.folder.identity().is_some_and(|own| OsFolder::lies_inside(path, own)) {
            return Err(Error::OutOfRange { what: "the backup's folder", range: "outside the tree's own" });
        }
        self.backup_in(folder_at(path, false)?)
    }

    /// Like [`Tree::backup`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::backup`].
    pub fn backup_in(&self, folder: Arc<dyn Folder>) -> Result<()> {
        self.back_up(&folder)
    }

    /// For a reader: catches up with all that the writer has confirmed.
    ///
    /// # Errors
    /// `Outrun`, `Corrupt`, `Closed` or `Io`.
    pub fn refresh(&self) -> Result<()> {
        self.engine.check_open()?;
        if self.engine.options.read_only { self.engine.catch_up() } else { Ok(()) }
    }

    /// Checks that the tree has neither failed nor been closed. The error says why it takes no more writes.
    ///
    /// # Errors
    /// `Stopped` or `Closed`.
    pub fn check(&self) -> Result<()> {
        self.engine.check()
    }

    /// The kind of I/O in use, and the tree's sizes in memory and on disk.
    pub fn stats(&self) -> TreeStats {
        let TreeEngine { log, shards, checkpoints, .. } = &*self.engine;
        TreeStats {
            backend: self.backend(),
            is_direct: log.stats().is_direct,
            shards: shards.counter.shards(),
            cached_bytes: shards.cache.used_bytes() as u64,
            log_bytes: self.engine.unsaved_log_bytes(),
            file_bytes: checkpoints.stored_bytes(),
        }
    }

    /// Makes everything durable, and unlocks the folder even if that fails. Closing twice is harmless.
    ///
    /// # Errors
    /// `Stopped` or `Io` where writes could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.engine.close()
    }
}

impl Deref for Tree {
    type Target = View;

    #[inline]
    fn deref(&self) -> &View {
        &self.0
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        if self.patience == Patience::Waits {
            let _ = self.close();
        }
    }
}
