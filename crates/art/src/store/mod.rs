//! The blob store: 512 KiB slots in one file, and a manifest that names them.

mod buffers;
mod commit;
mod manifest;
mod opening;
mod reading;
mod slots;
mod transfers;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock, mpsc};

use bytekeel_io::{Access, Backend, Chore, Error, File, Folder, Queue, Result, folder_at, open_locked};
use parking_lot::{Mutex, RwLock};

use self::buffers::BlobBuffers;
pub use self::buffers::BlobBytes;
use self::commit::Writing;
pub use self::commit::{Cut, MAX_WAITING_BYTES};
pub use self::manifest::NAME as MANIFEST_FILE_NAME;
use self::manifest::{Location, Manifest};
use self::slots::{SlotHold, Slots};
use self::transfers::{Read, Write};

/// The size of a slot: 512 KiB.
pub const MAX_BLOB_BYTES: usize = 512 << 10;
/// The most blobs in one store.
pub const MAX_BLOBS: usize = 1 << 24;
const MAX_WAITING_READS: usize = 1 << 20;

/// Names a blob. Any 16 bytes.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct BlobId(pub [u8; 16]);

/// How to open a store.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoreOptions {
    /// Takes no lock and changes nothing. Default false.
    pub read_only: bool,
    /// By default, io_uring where the system allows it. Naming a backend that the system refuses is an error.
    pub backend: Option<Backend>,
    /// Whether reads and writes bypass the page cache, where the file system allows it. Default true.
    pub direct: bool,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self { read_only: false, backend: None, direct: true }
    }
}

/// A store at one instant.
#[derive(Clone, Copy, Debug)]
pub struct StoreStats {
    /// Whether transfers bypass the page cache.
    pub is_direct: bool,
    /// The number of free slots below the last used one.
    pub free_slots: u64,
    /// The length of the data file, holes included.
    pub file_bytes: u64,
}

/// An open store, which any number of threads may share. Dropping it closes it.
///
/// # Examples
/// ```
/// use bytekeel_art::{BlobId, BlobStore, StoreOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let store = BlobStore::open(scratch.path(), StoreOptions::default())?;
/// store.write(BlobId([7; 16]), b"hello")?;
/// store.flush()?; // commits all writes and deletes at once
/// assert_eq!(store.read(BlobId([7; 16]))?.as_deref(), Some(&b"hello"[..]));
/// # Ok::<(), bytekeel_art::Error>(())
/// ```
pub struct BlobStore(Arc<BlobEngine>);

type Blobs = BTreeMap<BlobId, Arc<Blob>>;

struct BlobEngine {
    folder: Arc<dyn Folder>,
    data: Arc<dyn File>,
    options: StoreOptions,
    queue: Queue,
    buffers: BlobBuffers,
    view: RwLock<View>,
    writing: Option<Writing>,
    waiting_reads: AtomicUsize,
    stop: OnceLock<Error>,
    /// Whether this writer has unlocked the folder. After that, another writer may reuse its slots.
    has_let_go: AtomicBool,
    /// Notices a deleted folder.
    maintenance: Chore,
}

/// What reads see.
struct View {
    blobs: Blobs,
    /// The generation of the manifest that this view was read from.
    generation: u64,
}

/// One version of a blob. It never changes. In a writer, its slot is not reused while this value lives.
struct Blob {
    id: BlobId,
    location: Location,
    /// Its bytes, until they are written.
    staged: Mutex<Option<Arc<BlobBytes>>>,
    hold: Option<SlotHold>,
}

impl BlobStore {
    /// Creates the store and its folders where they are missing, unless read-only.
    ///
    /// # Errors
    /// `Locked` where another process writes to it; `NotFound` for a reader where there is none; `Foreign`,
    /// `Version` or `Corrupt` where its files cannot be used; `Io`.
    pub fn open(path: &Path, options: StoreOptions) -> Result<Self> {
        Self::open_in(folder_at(path, options.read_only)?, options)
    }

    /// Like [`BlobStore::open`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::open`].
    pub fn open_in(folder: Arc<dyn Folder>, options: StoreOptions) -> Result<Self> {
        open_locked(folder, options.read_only, |folder| BlobEngine::open(folder, options).map(Self))
    }

    /// The options that the store was opened with.
    pub fn options(&self) -> StoreOptions {
        self.0.options
    }

    /// The backend that carries out the non-blocking calls.
    pub fn backend(&self) -> Backend {
        self.0.queue.backend()
    }

    /// The number of blobs.
    pub fn len(&self) -> usize {
        self.0.view.read().blobs.len()
    }

    /// Whether the store has no blobs.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the blob exists. This does not read it.
    pub fn contains(&self, id: BlobId) -> bool {
        self.0.view.read().blobs.contains_key(&id)
    }

    /// The ids of all blobs, in rising order.
    pub fn ids(&self) -> Vec<BlobId> {
        self.0.view.read().blobs.keys().copied().collect()
    }

    /// Writes a blob. Reads see it at once, and it is durable after the next flush. A failed write stops the store.
    ///
    /// # Errors
    /// `TooLarge` past 512 KiB; `OutOfRange` past the most blobs; `ReadOnly`; `Closed`; `Stopped` once a write or
    /// sync has failed.
    pub fn write(&self, id: BlobId, data: &[u8]) -> Result<()> {
        let (blob, (sender, outcome)) = (self.0.stage(id, data, true)?, mpsc::sync_channel(1));
        let on_end = move |ended| drop(sender.send(ended));
        bytekeel_io::perform(Write::new(&self.0, blob, on_end));
        outcome.recv().unwrap_or(Err(Error::Closed))
    }

    /// Like [`Self::write`], without blocking. If this returns `Ok`, `on_end` is called on the queue's thread.
    ///
    /// # Errors
    /// `Busy` while 256 MiB wait for the disk; and those of [`Self::write`].
    pub fn write_then(
        &self,
        id: BlobId,
        data: &[u8],
        on_end: impl FnOnce(Result<()>) + Send + 'static,
    ) -> Result<()> {
        let blob = self.0.stage(id, data, false)?;
        self.0.queue.submit(Write::new(&self.0, blob, on_end));
        Ok(())
    }

    /// Deletes a blob. Returns false if there is no such blob.
    ///
    /// # Errors
    /// `ReadOnly`, `Closed` or `Stopped`.
    pub fn delete(&self, id: BlobId) -> Result<bool> {
        self.0.delete(id)
    }

    /// Returns exactly the bytes that were written, or `None` if there is no such blob.
    ///
    /// # Errors
    /// `Corrupt` where the blob fails its checksum; `Io`.
    pub fn read(&self, id: BlobId) -> Result<Option<Vec<u8>>> {
        self.0.read(id, <[u8]>::to_vec)
    }

    /// Lends the checked bytes to `visit`.
    ///
    /// # Errors
    /// `Corrupt` where the blob fails its checksum; `Io`.
    pub fn read_with<T>(&self, id: BlobId, visit: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        self.0.read(id, visit)
    }

    /// Reads the blob as it is now, without blocking. `on_end` is called on this thread or on the queue's.
    pub fn read_then(&self, id: BlobId, on_end: impl FnOnce(Result<Option<BlobBytes>>) + Send + 'static) {
        let Some(blob) = self.0.find(id) else { return on_end(Ok(None)) };
        if let Some(staged) = blob.staged() {
            return on_end(self.0.buffers.copy(&staged).map(Some));
        }
        let admit = |count| (count < MAX_WAITING_READS).then_some(count + 1);
        if self.0.waiting_reads.fetch_update(Relaxed, Relaxed, admit).is_err() {
            return on_end(Err(Error::Busy { what: "1,048,576 reads" }));
        }
        let (engine, version) = (Arc::clone(&self.0), Arc::clone(&blob));
        let on_end = move |outcome: Result<BlobBytes>| {
            engine.waiting_reads.fetch_sub(1, Relaxed);
            on_end(outcome.map(Some).or_else(|error| {
                if engine.is_outdated(&version, &error)? {
                    engine.read(id, |bytes| engine.buffers.copy(bytes))?.transpose()
                } else if matches!(error, Error::Closed) {
                    // A store that has failed is closed by the next opening, and its openers want to know why.
                    engine.check().and(Err(error))
                } else {
                    Err(error)
                }
            }));
        };
        self.0.queue.submit(Read::new(&self.0, blob, on_end));
    }

    /// Commits all writes and deletes so far, at once.
    ///
    /// # Errors
    /// `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn flush(&self) -> Result<()> {
        self.commit(self.cut()?)
    }

    /// The first half of a flush: fixes which changes the flush will commit. It does no I/O.
    ///
    /// # Errors
    /// `ReadOnly`, `Closed` or `Stopped`.
    pub fn cut(&self) -> Result<Cut> {
        self.0.cut()
    }

    /// The second half of a flush: makes the cut durable. Any thread may call it. It may commit later cuts too, but
    /// never a change made after the latest cut.
    ///
    /// # Errors
    /// `Stopped` where a write or sync fails, or has failed; `ReadOnly`; `Closed`.
    pub fn commit(&self, cut: Cut) -> Result<()> {
        self.0.commit(cut)
    }

    /// The id and length of each blob.
    pub(crate) fn lengths(&self) -> Vec<(BlobId, usize)> {
        self.0.view.read().blobs.iter().map(|(&id, blob)| (id, blob.location.len)).collect()
    }

    pub(crate) fn owns_file(name: &str) -> bool {
        [opening::DATA_NAME, manifest::NAME, manifest::UNFINISHED_NAME, manifest::RESERVE_NAME]
            .contains(&name)
    }

    /// For a reader: catches up with the writer's last flush.
    ///
    /// # Errors
    /// `Corrupt` for a damaged manifest; `Io`.
    pub fn refresh(&self) -> Result<()> {
        self.0.refresh(true)
    }

    /// Makes a `Corrupt` error that points at the blob's slot, for a fault that its checksum does not show.
    pub(crate) fn damage(&self, id: BlobId, fault: &'static str) -> Error {
        match self.0.find(id) {
            Some(blob) => self.0.data.damage(blob.location.slot * slots::SLOT_BYTES, fault),
            None => Error::Corrupt { path: self.0.folder.path().join(manifest::NAME), offset: 0, fault },
        }
    }

    /// Checks that the store has neither failed nor been closed. The error says why it takes no more writes.
    ///
    /// # Errors
    /// `Stopped` or `Closed`.
    pub fn check(&self) -> Result<()> {
        self.0.check()
    }

    /// The kind of I/O in use, and the store's space on disk.
    ///
    /// # Errors
    /// `Io`.
    pub fn stats(&self) -> Result<StoreStats> {
        let file_bytes = self.0.data.size()?;
        let unnamed_slots = || (file_bytes / MAX_BLOB_BYTES as u64).saturating_sub(self.len() as u64);
        Ok(StoreStats {
            is_direct: self.0.options.direct && self.0.folder.allows_direct(),
            free_slots: self
                .0
                .writing
                .as_ref()
                .map_or_else(unnamed_slots, |writing| writing.slots.free_count()),
            file_bytes,
        })
    }

    /// Flushes, and unlocks the folder even if that fails. Closing twice is harmless.
    ///
    /// # Errors
    /// Those of the flush.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}

impl Drop for BlobStore {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

impl BlobEngine {
    fn open(folder: Arc<dyn Folder>, options: StoreOptions) -> Result<Arc<Self>> {
        let queue = folder.queue(options.backend)?;
        let (view, data, writing) = if options.read_only {
            let view = View::of(opening::read_manifest(&*folder)?, None);
            (view, opening::open_data(&*folder, Access::Read)?, None)
        } else {
            let (manifest, data) = opening::open_for_writing(&*folder)?;
            let slots = Slots::new(Arc::clone(&data))?;
            let view = View::of(manifest, Some(&slots));
            // Free the space that a crash left in use. A plain manifest has no checksum, so it is not trusted for this.
            if view.generation > 0 {
                slots.give_back();
                slots.restore_holes(view.blobs.values().filter_map(|blob| blob.hold.as_ref()));
            }
            manifest::keep_reserve(&*folder, view.blobs.len());
            let writing = Writing::new(slots, view.blobs.clone(), view.generation);
            (view, data, Some(writing))
        };
        if options.direct {
            data.bypass_cache();
        }
        let (buffers, waiting_reads, stop, has_let_go, maintenance) = Default::default();
        let engine = Arc::new(Self {
            folder,
            data,
            options,
            queue,
            buffers,
            view: view.into(),
            writing,
            waiting_reads,
            stop,
            has_let_go,
            maintenance,
        });
        if !options.read_only {
            let maintained = Arc::clone(&engine);
            engine
                .maintenance
                .start_maintenance(engine.folder.path(), move || maintained.check_named().is_ok())?;
        }
        Ok(engine)
    }

    /// Stops the store if its data file has been deleted.
    fn check_named(&self) -> Result<()> {
        self.folder
            .check_holds(opening::DATA_NAME, &*self.data)
            .map_err(|error| self.stop.get_or_init(|| error.into_stop()).clone())
    }

    fn writing(&self) -> Result<&Writing> {
        self.writing.as_ref().ok_or(Error::ReadOnly)
    }

    fn check(&self) -> Result<()> {
        self.stop.get().cloned().map_or(Ok(()), Err)
    }
}

impl View {
    fn of(manifest: Manifest, slots: Option<&Arc<Slots>>) -> Self {
        let adopt = |(id, location): (BlobId, Location)| {
            let hold = slots.map(|slots| slots.keep(location.slot, location.len));
            (id, Arc::new(Blob { id, location, staged: None.into(), hold }))
        };
        Self { blobs: manifest.entries.into_iter().map(adopt).collect(), generation: manifest.generation }
    }
}

impl Blob {
    fn staged(&self) -> Option<Arc<BlobBytes>> {
        self.staged.lock().clone()
    }
}
