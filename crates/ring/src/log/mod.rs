//! A durable append log: checksummed records in a ring, flushed to segment files and committed in groups.

mod backlog;
mod flusher;
mod frame;
mod meta;
mod options;
mod orders;
mod own;
mod patch;
mod reader;
mod reading;
mod records;
mod recovery;
mod ring_file;
mod scanner;
mod segments;
mod shared;
mod sides;
mod space;
#[allow(unsafe_code)]
mod staging;
mod survey;
mod trimming;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use bytekeel_io::{Access, Backend, Folder, folder_at};
use parking_lot::Mutex;

pub use self::backlog::{MAX_WAITING_BYTES, Queued};
use self::frame::Salt;
pub use self::frame::{MAX_RECORD_BYTES, record_span};
pub use self::meta::NAME as META_FILE_NAME;
use self::meta::{Mark, Meta};
pub use self::options::LogOptions;
use self::orders::Orders;
use self::own::OwnRing;
use self::reader::Reader;
pub use self::reading::{Batch, Entry};
pub use self::records::{Record, Records};
use self::segments::Segments;
use self::shared::SharedRing;
pub use self::shared::{HeldTurn, Member, News, Turn};
use self::writer::{Ring, Writer};
use crate::error::Result;
use crate::ring::BufferState;

/// An open log, which any number of threads may share. Dropping it closes it.
///
/// # Examples
/// ```
/// use bytekeel_ring::{Log, LogOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let log = Log::open(scratch.path(), &LogOptions::default())?;
/// log.put(b"one")?;
/// log.put(b"two")?;
/// log.flush()?;
///
/// let reader = Log::open_read_only(scratch.path())?; // in any process
/// let records = reader.records(0)?.map(|record| Ok(record?.data)).collect::<bytekeel_ring::Result<Vec<_>>>()?;
/// assert_eq!(records, [b"one", b"two"]);
/// # Ok::<(), bytekeel_ring::Error>(())
/// ```
pub struct Log {
    segments: Arc<Segments>,
    salt: Salt,
    extent: Extent,
    role: Role,
    /// False in the handle that maintenance uses, which must not close the log.
    is_owner: bool,
}

enum Role {
    Reading(Mutex<Reader>),
    Writing(Arc<Writer>),
}

/// What this opener has read of the mark. Both addresses only rise. A writer's ring knows better.
#[derive(Default)]
struct Extent {
    start: AtomicU64,
    durable: AtomicU64,
}

/// A log at one instant.
#[derive(Clone, Debug)]
pub struct LogStats {
    /// The backend that writes full buffers. A reader makes only blocking calls, and reports `Threads`.
    pub backend: Backend,
    /// Whether writes bypass the page cache.
    pub is_direct: bool,
    /// Bytes of an unfinished tail that opening dropped.
    pub discarded_bytes: u64,
    /// The ring's buffers; empty for a reader.
    pub buffers: Vec<BufferState>,
}

impl Log {
    /// Opens the log in this folder for writing. Creates the folder and the log if they are missing.
    ///
    /// # Errors
    /// `Storage`, with `Locked` where another process writes to it; `Foreign`, `Version` or `Corrupt` where its
    /// files cannot be used; `OutOfRange` for a bad option; `OutOfMemory`; or `Io`.
    pub fn open(path: &Path, options: &LogOptions) -> Result<Self> {
        Self::open_in(folder_at(path, false)?, options)
    }

    /// Opens the log for reading. This takes no lock and changes nothing, so it works beside a writer. A damaged log
    /// can be read up to the damage.
    ///
    /// # Errors
    /// `Storage`, with `NotFound`, `Foreign`, `Version`, `Corrupt` or `Io`.
    pub fn open_read_only(path: &Path) -> Result<Self> {
        Self::open_read_only_in(folder_at(path, true)?)
    }

    /// [`Log::open`], on any disk.
    ///
    /// # Errors
    /// Those of [`Self::open`].
    pub fn open_in(folder: Arc<dyn Folder>, options: &LogOptions) -> Result<Self> {
        if options.shared { folder.lock_shared() } else { folder.lock() }?;
        let segments = Arc::new(Segments::new(Arc::clone(&folder), options.shared));
        let orders = Arc::new(Orders::new(options.flush_interval.filter(|_| options.auto_flush)));
        let open = || -> Result<Box<dyn Ring>> {
            match options.shared {
                true => Ok(Box::new(SharedRing::join(&segments, &orders, *options)?)),
                false => Ok(Box::new(OwnRing::open(&segments, &orders, *options)?)),
            }
        };
        let ring = open().inspect_err(|_| folder.unlock())?;
        let (salt, writer) =
            (ring.salt(), Arc::new(Writer::new(ring, orders, Arc::clone(&segments), *options)));
        let handle = |is_owner| {
            let (segments, role) = (Arc::clone(&segments), Role::Writing(Arc::clone(&writer)));
            Self { segments, salt, extent: Extent::default(), role, is_owner }
        };
        let (log, maintained, committer) = (handle(true), handle(false), Arc::clone(&writer));
        writer.orders.chore.start(folder.path(), move || committer.serve())?;
        writer.maintenance.start_maintenance(folder.path(), move || maintained.maintain().is_ok())?;
        Ok(log)
    }

    /// [`Log::open_read_only`], on any disk.
    ///
    /// # Errors
    /// Those of [`Self::open_read_only`].
    pub fn open_read_only_in(folder: Arc<dyn Folder>) -> Result<Self> {
        let segments = Arc::new(Segments::new(folder, true));
        let reader = Reader::open(&segments)?;
        let Mark { salt, start, durable, .. } = reader.mark();
        let extent = Extent { start: start.into(), durable: durable.into() };
        Ok(Self { segments, salt, extent, role: Role::Reading(reader.into()), is_owner: true })
    }

    /// Stages a record and returns its address. From then on, the record outlives the process. If every buffer is busy,
    /// this waits for the disk. Without automatic flushing it fails with [`crate::Error::Exhausted`] instead, and only a
    /// flush keeps the record from a kill.
    ///
    /// # Errors
    /// `Exhausted`; or `Storage`, with `TooLarge`, `OutOfRange`, `ReadOnly`, `Closed`, or `Stopped` once a write or
    /// sync has failed. In a shared log, also `Timeout`.
    #[inline]
    pub fn put(&self, data: &[u8]) -> Result<u64> {
        let mut address = [0];
        self.writer()?.put(&[data], &mut address).map(|()| address[0])
    }

    /// Like [`Self::put`] for each, and no other writer's record comes between them. Together, with their frames, they
    /// may take as much as one record. Returns their addresses.
    ///
    /// # Errors
    /// Those of [`Self::put`]. If they are refused, none is staged.
    pub fn put_many(&self, records: &[&[u8]]) -> Result<Vec<u64>> {
        let (writer, mut addresses) = (self.writer()?, vec![0; records.len()]);
        if records.is_empty() { writer.ring.check() } else { writer.put(records, &mut addresses) }
            .map(|()| addresses)
    }

    /// Like [`Self::put`], but never waits for room in the ring.
    ///
    /// # Errors
    /// `Exhausted` where it would have to; and those of [`Self::put`].
    #[inline]
    pub fn try_put(&self, data: &[u8]) -> Result<u64> {
        self.writer()?.try_put(data)
    }

    /// Like [`Log::put`], but never waits. A record that finds no room is copied, and a later flush or put stages it.
    /// Until then, a kill may take it.
    ///
    /// # Errors
    /// `Backlogged` if more than 256 MiB would be waiting; or `Storage`, with `OutOfMemory` or as for [`Self::put`].
    #[inline]
    pub fn enqueue(&self, data: &[u8]) -> Result<Queued> {
        self.writer()?.enqueue(data)
    }

    /// Makes every record so far durable. Concurrent callers share one sync.
    ///
    /// # Errors
    /// `Storage`, where a write or sync fails or has failed, or the log is read-only or closed.
    pub fn flush(&self) -> Result<()> {
        self.writer()?.flush(false)
    }

    /// Like [`Log::flush`], but always pads the commit. An idle log then ends where [`Log::close_spent`] needs it to.
    ///
    /// # Errors
    /// Those of [`Self::flush`].
    pub fn flush_to_segments(&self) -> Result<()> {
        self.writer()?.flush(true)
    }

    /// Flushes on another thread, and calls back there. The callback must not trim, claim or close.
    pub fn flush_then(&self, callback: impl FnOnce(Result<()>) + Send + 'static) {
        match self.writer() {
            Ok(writer) => writer.flush_then(Box::new(callback)),
            Err(error) => callback(Err(error)),
        }
    }

    /// Calls back once, when the durable address may have passed `address`, or the log may have stopped.
    ///
    /// Only a writer can watch. A reader has to call [`Log::refresh`] at intervals, or when [`META_FILE_NAME`] changes.
    ///
    /// # Errors
    /// `Storage`, with `ReadOnly`.
    pub fn watch(&self, address: u64, callback: impl FnOnce() + Send + 'static) -> Result<()> {
        self.writer().map(|writer| writer.watch(address, Box::new(callback)))
    }

    /// For a reader: catches up with the writer's commits and trims.
    ///
    /// # Errors
    /// `Storage`, with `Corrupt` or `Io`.
    pub fn refresh(&self) -> Result<()> {
        let start = match &self.role {
            Role::Reading(reader) => {
                let mark = reader.lock().refresh(&self.segments)?;
                self.extent.durable.fetch_max(mark.durable, Release);
                mark.start
            }
            // This writer has stopped, and a later writer may have trimmed the log since.
            Role::Writing(writer) if writer.ring.check().is_err() => {
                Meta::open(&*self.segments.folder, Access::Read)?.mark().start
            }
            Role::Writing(writer) => return writer.ring.refresh(),
        };
        if self.extent.start.fetch_max(start, Release) < start {
            self.segments.close_files();
        }
        Ok(())
    }

    /// Makes everything durable, and unlocks the folder even if that fails. Closing twice is harmless.
    ///
    /// # Errors
    /// `Storage`, where records could not be made durable.
    pub fn close(&self) -> Result<()> {
        self.end_writing(None)
    }

    /// Like [`Log::close`]. But if the log ends at `end` and is padded there, it also removes all records and
    /// segments.
    ///
    /// # Errors
    /// `Storage`, where records could not be made durable.
    pub fn close_spent(&self, end: u64) -> Result<()> {
        self.end_writing(Some(end))
    }

    fn end_writing(&self, spent: Option<u64>) -> Result<()> {
        let Role::Writing(writer) = &self.role else { return Ok(()) };
        writer.maintenance.end();
        let mut is_open = writer.is_open.lock();
        if !std::mem::take(&mut *is_open) {
            return Ok(());
        }
        let callbacks = writer.orders.end();
        let drained = writer.drain_backlog();
        // In a shared log, a second try could take a second timeout.
        if drained.is_err() {
            callbacks.into_iter().for_each(|callback| callback(drained.clone()));
        } else if !callbacks.is_empty() || writer.options.has_retention() {
            writer.commit_for(callbacks);
        }
        self.retain(writer);
        let outcome = writer.close(spent).and(drained);
        self.segments.close_files();
        self.segments.folder.unlock();
        outcome
    }

    fn maintain(&self) -> Result<()> {
        let writer = self.writer()?;
        writer.look_around()?;
        let _turn = writer.is_open.lock();
        // If it has stopped meanwhile, the next look around must still come, to let go of the log.
        if writer.ring.check().is_ok() {
            self.retain(writer);
        }
        Ok(())
    }

    /// Checks that the log has not failed or been closed. A reader always passes.
    ///
    /// # Errors
    /// `Storage`, with `Stopped` or `Closed`.
    pub fn check(&self) -> Result<()> {
        self.writer().map_or(Ok(()), |writer| writer.ring.check())
    }

    /// The log's first address. The records before it were trimmed.
    pub fn start(&self) -> u64 {
        self.extent.start.load(Acquire).max(self.writer().map_or(0, |writer| writer.ring.start()))
    }

    /// Every record before this address is durable, and none after it is confirmed.
    pub fn durable(&self) -> u64 {
        self.writer().map_or_else(|_| self.extent.durable.load(Acquire), |writer| writer.ring.durable())
    }

    /// All before this address has its room on the disk. Later bytes have yet to take theirs.
    pub fn claimed(&self) -> u64 {
        self.writer().map_or_else(|_| self.durable(), |writer| writer.ring.claimed())
    }

    /// Takes the disk space for all before this address, so that no other program can. It may take more. A failure
    /// stops nothing.
    ///
    /// # Errors
    /// `Storage`, with `Io` where the disk lacks the room; `ReadOnly`, `Closed` or `Stopped`.
    pub fn claim(&self, until: u64) -> Result<()> {
        let writer = self.writer()?;
        let _turn = writer.is_open.lock();
        writer.ring.check()?;
        writer.ring.claim(until)
    }

    /// The address that follows all records, staged ones too. Once the log has failed, only durable records count.
    pub fn end(&self) -> u64 {
        match self.writer() {
            Ok(writer) if writer.ring.check().is_ok() => writer.ring.end(),
            _ => self.durable(),
        }
    }

    /// The options that the log was opened with; `None` for a reader.
    pub fn options(&self) -> Option<&LogOptions> {
        self.writer().ok().map(|writer| &writer.options)
    }

    /// How the log writes, and the state of its ring.
    pub fn stats(&self) -> LogStats {
        let of_reader =
            LogStats { backend: Backend::Threads, is_direct: false, discarded_bytes: 0, buffers: Vec::new() };
        self.writer().map_or(of_reader, |writer| writer.ring.stats())
    }

    /// The segments are durable this far.
    fn boundary(&self) -> u64 {
        match &self.role {
            Role::Writing(writer) => writer.ring.boundary(),
            Role::Reading(reader) => reader.lock().mark().boundary,
        }
    }

    #[inline]
    fn writer(&self) -> Result<&Arc<Writer>> {
        match &self.role {
            Role::Writing(writer) => Ok(writer),
            Role::Reading(_) => Err(bytekeel_io::Error::ReadOnly.into()),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if self.is_owner {
            let _ = self.close();
        }
    }
}
