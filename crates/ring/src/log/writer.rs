//! The writing half of a log: staging records, and committing them in groups.
//!
//! Commits run one at a time. A padded one adds a commit frame after its records, waits for the writes, and syncs the
//! segments. A small one writes the overhang to a side instead, and syncs that. Either then publishes the mark, and
//! only then confirms. Any failure on the way stops the ring for good.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::Instant;

use bytekeel_io::{Access, CHECKSUM_BYTES, Chore, File, Queue, Turns, check_size};
use parking_lot::Mutex;

use super::backlog::{Backlog, Queued};
use super::flusher::{MAX_COMMIT_BYTES, SegmentFlusher};
use super::frame::{self, BLOCK, MAX_RECORD_BYTES};
use super::meta::{self, Mark, Meta};
use super::orders::{OnCommit, Orders};
use super::patch::Patch;
use super::segments::Segments;
use super::sides::MAX_OVERHANG_BYTES;
use super::space::Space;
use super::staging::{Exposure, Staging};
use super::{Extent, LogOptions, recovery, ring_file};
use crate::error::{Error, Result};
use crate::platform::Memory;
use crate::ring::{FlushRing, WhenFull};

/// A commit is padded as soon as that adds at most this share to the bytes since the boundary.
const PADDING_SHARE: u64 = 16;
/// Once the log is durable this far, it refuses records. The margin is far more than can be staged at one time.
const LAST_ADMISSION: u64 = meta::MAX_ADDRESS - (1 << 40);
const HAS_SEGMENT: i64 = i64::MIN / 2;

pub type CommitWatch = Box<dyn FnOnce() + Send>;

pub struct Writer {
    pub ring: FlushRing,
    pub queue: Arc<Queue>,
    pub orders: Arc<Orders>,
    pub extent: Arc<Extent>,
    pub options: LogOptions,
    pub discarded_bytes: u64,
    /// Held during each trim, and during the close.
    pub is_open: Mutex<bool>,
    /// The frame that retention by size last found at its limit.
    pub retained: Mutex<Range<u64>>,
    /// Notices a deleted folder, and trims by the options.
    pub patrol: Chore,
    segments: Arc<Segments>,
    boundary: AtomicU64,
    end_at_patrol: AtomicU64,
    /// What may still be staged before a buffer is full. It is `HAS_SEGMENT` once there is a segment to write one to.
    room_without_segment: AtomicI64,
    exposure: Exposure,
    meta_file: Arc<dyn File>,
    backlog: Backlog,
    pub space: Arc<Space>,
    turns: Turns,
    /// Held for the length of a commit.
    meta: Mutex<Meta>,
    watchers: Mutex<Vec<CommitWatch>>,
}

impl Writer {
    /// The caller must hold the folder's lock. Options, memory and the queue come first, so that refusing one changes
    /// no file.
    pub fn open(segments: &Arc<Segments>, options: LogOptions) -> Result<Self> {
        let folder = &*segments.folder;
        let ring_bytes = options.check()?;
        let memory = Memory::new(if options.auto_flush { 2 * ring_bytes } else { ring_bytes })?;
        let queue = Arc::new(folder.queue(options.backend)?);
        let mut meta = match Meta::open(folder, Access::Write) {
            Err(bytekeel_io::Error::NotFound { .. }) => Meta::create(folder)?,
            outcome => outcome?,
        };
        // Before the opening number rises. Otherwise a reader could take this opening for one that has ended.
        meta.file().set_present(true);
        let recovered = recovery::recover(segments, &mut meta, options.skips_deleted)?;
        let (mark, meta_file, exposure) = (meta.mark(), meta.file(), Exposure::default());
        segments.close_files();
        let memory = match options.auto_flush {
            true => memory.kept_by(Box::new(Staging::new(&segments.folder, mark, &options, &exposure))),
            false => memory,
        };
        if options.direct {
            // This only finds out whether direct I/O is allowed, since there may be no segment to try it on yet.
            folder.open(meta::NAME, Access::Read)?.bypass_cache();
        }
        let space = Arc::new(Space::new(Arc::clone(segments), mark.boundary, &options)?);
        let orders = Arc::new(Orders::new(options.flush_interval.filter(|_| options.auto_flush)));
        let flusher = SegmentFlusher {
            space: Arc::clone(&space),
            queue: Arc::clone(&queue),
            orders: options.auto_flush.then(|| Arc::clone(&orders)),
        };
        let ring = options.ring().start_address(mark.boundary).build_on(memory, Box::new(flusher));
        if let Some(overhang) = recovered.overhang {
            let bytes = overhang.read()?;
            ring.stream_or(bytes.len(), WhenFull::Flush)?.write(&bytes, |_| ())?;
            segments.set_patches(vec![overhang]);
        }
        Ok(Self {
            ring,
            queue,
            orders,
            extent: Arc::new(Extent::new(mark)),
            options,
            discarded_bytes: recovered.discarded_bytes,
            is_open: Mutex::new(true),
            retained: Mutex::default(),
            patrol: Chore::default(),
            segments: Arc::clone(segments),
            boundary: mark.boundary.into(),
            end_at_patrol: AtomicU64::default(),
            room_without_segment: (options.buffer_bytes as i64
                - (mark.boundary % options.buffer_bytes as u64 + (mark.durable - mark.boundary)) as i64)
                .into(),
            exposure,
            meta_file,
            backlog: Backlog::default(),
            space,
            turns: Turns::default(),
            meta: Mutex::new(meta),
            watchers: Mutex::default(),
        })
    }

    #[inline]
    pub fn put(&self, data: &[u8]) -> Result<u64> {
        let when_full = self.ring.when_full();
        let most = match when_full {
            WhenFull::Flush => MAX_RECORD_BYTES,
            WhenFull::Refuse => self.largest_in_ring(),
        };
        self.admit(data, most)?;
        if !self.backlog.is_empty() {
            if when_full == WhenFull::Refuse {
                return self.ring.check().and(Err(Error::Exhausted));
            }
            self.drain_backlog()?;
        }
        self.stage(data, when_full).and_then(|address| self.secure(address))
    }

    #[inline]
    pub fn try_put(&self, data: &[u8]) -> Result<u64> {
        self.try_stage(data).and_then(|address| self.secure(address))
    }

    pub fn enqueue(&self, data: &[u8]) -> Result<Queued> {
        match self.try_stage(data) {
            Err(Error::Exhausted) => self.backlog.push(data).inspect(|_| self.orders.note_record()),
            outcome => outcome.map(Queued::Staged),
        }
    }

    /// Makes all records so far durable. If another thread's commit covers them meanwhile, this one is skipped.
    pub fn commit(&self) -> Result<()> {
        self.commit_up_to(&self.extent.durable, |meta| {
            if self.commit_small(meta)? { Ok(()) } else { self.commit_padded(meta) }
        })
    }

    /// Like `commit`, but leaves no overhang.
    pub fn commit_to_segments(&self) -> Result<()> {
        self.commit_up_to(&self.boundary, |meta| self.commit_padded(meta))
    }

    pub fn commit_for(&self, callbacks: Vec<OnCommit>) {
        let outcome = self.commit();
        callbacks.into_iter().for_each(|callback| callback(outcome.clone()));
    }

    pub fn boundary(&self) -> u64 {
        self.boundary.load(Acquire)
    }

    /// Stops the log if a file that it writes has been deleted.
    pub fn check_named(&self) -> Result<()> {
        let named = self
            .segments
            .folder
            .check_holds(meta::NAME, &*self.meta_file)
            .and_then(|()| self.space.check_named());
        self.or_stop(named).inspect_err(|_| self.call_watchers())
    }

    /// Lets go of the ring's pages if nothing has been staged since the last call.
    pub fn rest_if_idle(&self) {
        let end = self.ring.end();
        if self.end_at_patrol.swap(end, Relaxed) == end {
            self.ring.rest();
        }
    }

    /// Calls the watcher after the next commit. Calls it at once if the log is durable past `address`, or has stopped.
    pub fn watch(&self, address: u64, watcher: CommitWatch) {
        let mut watchers = self.watchers.lock();
        if self.extent.durable.load(Acquire) <= address && self.ring.check().is_ok() {
            return watchers.push(watcher);
        }
        drop(watchers);
        watcher();
    }

    /// Moves the log's start forward, durably.
    pub fn save_start(&self, start: u64) -> Result<()> {
        let mut meta = self.meta.lock();
        self.ring.check()?;
        let mark = Mark { start: start.max(meta.mark().start), ..meta.mark() };
        self.or_stop(meta.save(mark))?;
        self.extent.start.store(mark.start, Release);
        Ok(())
    }

    /// Commits and stops. No write is in flight afterwards, so the folder can be unlocked. Fails if staged records are
    /// lost.
    pub fn close(&self) -> Result<()> {
        // On a full disk the overhang stays on its side, where it is just as durable.
        let committed = self
            .commit()
            .and_then(|()| if self.lacks_room_to_pad() { Ok(()) } else { self.commit_to_segments() });
        let (named, mut meta) = (self.check_named(), self.meta.lock());
        let (mark, was_running) = (meta.mark(), self.ring.check().is_ok());
        self.ring.stop(bytekeel_io::Error::Closed.into());
        self.queue.shut_down();
        self.space.close(was_running.then_some(mark.boundary));
        let is_whole = self.ring.end() <= mark.durable;
        if is_whole && self.options.auto_flush {
            // A failure is harmless: the file has nothing past the mark.
            let _ = self.segments.folder.remove(ring_file::NAME);
        }
        let saved = if was_running { meta.save(mark) } else { Ok(()) };
        self.meta_file.set_present(false);
        named.and(saved.map_err(Error::from)).and(if is_whole {
            Ok(())
        } else {
            committed.and(self.ring.check())
        })
    }

    fn lacks_room_to_pad(&self) -> bool {
        let end = self.ring.end();
        self.boundary() < end
            && self.space.claim(end + frame::HEADER_BYTES as u64).is_err_and(|error| error.is_lack_of_space())
    }

    #[inline]
    fn admit(&self, data: &[u8], most_bytes: usize) -> bytekeel_io::Result<()> {
        if self.extent.durable.load(Acquire) >= LAST_ADMISSION {
            let range = "below 2^53, and they are used up; go on in a new folder";
            return Err(bytekeel_io::Error::OutOfRange { what: "its addresses", range });
        }
        check_size(data.len(), most_bytes)
    }

    #[inline]
    fn try_stage(&self, data: &[u8]) -> Result<u64> {
        self.admit(data, MAX_RECORD_BYTES)?;
        if self.backlog.is_empty() && data.len() <= self.largest_in_ring() {
            return self.stage(data, WhenFull::Refuse);
        }
        self.ring.check().and(Err(Error::Exhausted))
    }

    /// Makes sure that a kill cannot take a staged record. That needs a commit only if the ring file lacks some bytes.
    #[inline]
    fn secure(&self, address: u64) -> Result<u64> {
        if self.exposure.load(Acquire) > self.extent.durable.load(Acquire) {
            self.commit()?;
        }
        Ok(address)
    }

    #[inline]
    fn stage(&self, data: &[u8], when_full: WhenFull) -> Result<u64> {
        let (span, room) = (frame::record_span(data.len()), &self.room_without_segment);
        if room.load(Acquire) > HAS_SEGMENT && room.fetch_sub(span as i64, Acquire) <= span as i64 {
            self.begin_segments()?;
        }
        let mut stream = self.ring.stream_or(span, when_full)?;
        self.extent.salt.write_record(&mut stream, data)?;
        let address = stream.address();
        stream.finish_in_order()?;
        self.orders.note_record();
        Ok(address)
    }

    /// A lack of descriptors only refuses the call, where a failed write would stop the log.
    #[cold]
    fn begin_segments(&self) -> Result<()> {
        self.ring.check()?;
        match self.space.begin() {
            Err(error) if error.is_lack_of_descriptors() => Err(error.into()),
            outcome => self.or_stop(outcome).map(|()| self.room_without_segment.store(HAS_SEGMENT, Release)),
        }
    }

    fn drain_backlog(&self) -> Result<()> {
        self.backlog.drain(|data| self.stage(data, WhenFull::Flush))
    }

    fn commit_up_to(&self, reached: &AtomicU64, commit: impl FnOnce(&mut Meta) -> Result<()>) -> Result<()> {
        let outcome = self.drain_backlog().and_then(|()| {
            let wanted = self.ring.end();
            self.ring.check()?;
            let turn = self.turns.take_unless(|| reached.load(Acquire) >= wanted);
            turn.map_or(Ok(()), |_turn| commit(&mut self.meta.lock()))
        });
        self.call_watchers();
        outcome
    }

    fn call_watchers(&self) {
        std::mem::take(&mut *self.watchers.lock()).into_iter().for_each(|watcher| watcher());
    }

    /// Returns false, having done nothing, if a padded commit suits better. Without automatic flushing it always does,
    /// since a flush must then leave the whole ring free.
    fn commit_small(&self, meta: &mut Meta) -> Result<bool> {
        let (boundary, end) = (meta.mark().boundary, self.ring.end());
        let (len, padding, buffer_bytes) =
            (end - boundary, BLOCK - end % BLOCK, self.options.buffer_bytes as u64);
        let is_small = len <= MAX_OVERHANG_BYTES && padding > len / PADDING_SHARE;
        // A full buffer is on its way to a segment, and may be reused before it is copied.
        let is_in_one_buffer = boundary / buffer_bytes == end / buffer_bytes;
        if !(is_small && is_in_one_buffer && self.options.auto_flush && meta.has_sides()) {
            return Ok(false);
        }
        self.ring.check()?;
        let mut overhang = vec![0; len as usize];
        if self.ring.read_staged(boundary, &mut overhang)? > 0 {
            return Ok(false);
        }
        self.or_stop(meta.commit_overhang(&overhang))?;
        self.segments.set_patches(vec![Patch::of_bytes(boundary, overhang.into())]);
        self.extent.durable.store(end, Release);
        Ok(true)
    }

    fn commit_padded(&self, meta: &mut Meta) -> Result<()> {
        self.begin_segments()?;
        let mut sealed = self.ring.seal_for_trailer()?;
        let padding = sealed.padding();
        self.extent.salt.write_commit(padding.address(), meta.mark().boundary, false, padding);
        let end = sealed.flush()?;
        let stride = self.options.segment_size.min(MAX_COMMIT_BYTES);
        self.or_stop(self.space.sync(end).and_then(|()| meta.publish(end, stride)))?;
        self.segments.set_patches(Vec::new());
        self.extent.durable.store(end, Release);
        self.boundary.store(end, Release);
        let second_segment = self.segments.start_after(self.extent.start.load(Acquire));
        if self.options.retain_bytes.is_some_and(|bytes| end.saturating_sub(bytes) >= second_segment) {
            self.patrol.run_by(Instant::now());
        }
        Ok(())
    }

    fn or_stop(&self, outcome: bytekeel_io::Result<()>) -> Result<()> {
        outcome
            .map_err(|error| Error::from(error.into_stop()))
            .inspect_err(|error| self.ring.stop(error.clone()))
    }

    #[inline]
    fn largest_in_ring(&self) -> usize {
        let ring_bytes = self.options.buffers * self.options.buffer_bytes;
        MAX_RECORD_BYTES.min(ring_bytes - frame::HEADER_BYTES - CHECKSUM_BYTES)
    }
}
