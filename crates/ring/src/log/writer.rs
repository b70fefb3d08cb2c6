//! The writing half of a log: staging records, and committing them in groups.
//!
//! Commits run one at a time. Each adds a commit frame after its records, waits for the writes, syncs, and publishes
//! the mark. Only then does it confirm. Any failure on the way stops the ring for good.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};

use bytekeel_io::{Access, CHECKSUM_BYTES, Queue, QueueOptions, Region, Turns, check_size};
use parking_lot::Mutex;

use super::backlog::{Backlog, Queued};
use super::flusher::{MAX_COMMIT_BYTES, SegmentFlusher};
use super::frame::{self, MAX_RECORD_BYTES};
use super::meta::{self, Meta};
use super::orders::Orders;
use super::segments::Segments;
use super::space::Space;
use super::{Extent, LogOptions, recovery};
use crate::error::{Error, Result};
use crate::ring::{FlushRing, WhenFull};

/// Once the log is durable this far, it refuses records. The margin is far more than can be staged at one time.
const LAST_ADMISSION: u64 = meta::MAX_ADDRESS - (1 << 40);

pub type CommitWatch = Box<dyn FnOnce() + Send>;

pub struct Writer {
    pub ring: FlushRing,
    pub queue: Arc<Queue>,
    pub orders: Arc<Orders>,
    pub extent: Arc<Extent>,
    pub options: LogOptions,
    pub discarded_bytes: u64,
    backlog: Backlog,
    space: Arc<Space>,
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
        let (segment_bytes, memory) = (options.segment_bytes()?, options.ring().allocate()?);
        let queue_options = QueueOptions { backend: options.backend, buffer: Some(Region::of(&memory.0)) };
        let queue = Arc::new(folder.queue(queue_options)?);
        let mut meta = match Meta::open(folder, Access::Write) {
            Err(bytekeel_io::Error::NotFound { .. }) => Meta::create(folder)?,
            outcome => outcome?,
        };
        let tail = recovery::recover(segments, &mut meta)?;
        if options.direct {
            // This only finds out whether direct I/O is allowed, since there may be no segment to try it on yet.
            folder.open(meta::NAME, Access::Read)?.bypass_cache();
        }
        let space = Arc::new(Space::new(Arc::clone(segments), tail.end, segment_bytes, options.direct)?);
        let orders = Arc::new(Orders::new(options.flush_interval.filter(|_| options.auto_flush)));
        let flusher = SegmentFlusher {
            space: Arc::clone(&space),
            queue: Arc::clone(&queue),
            orders: options.auto_flush.then(|| Arc::clone(&orders)),
        };
        Ok(Self {
            ring: options.ring().start_address(tail.end).build_on(memory, Box::new(flusher)),
            queue,
            orders,
            extent: Arc::new(Extent::new(meta.mark())),
            options,
            discarded_bytes: tail.discarded_bytes,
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
        self.stage(data, when_full)
    }

    #[inline]
    pub fn try_put(&self, data: &[u8]) -> Result<u64> {
        self.admit(data, MAX_RECORD_BYTES)?;
        if self.backlog.is_empty() && data.len() <= self.largest_in_ring() {
            return self.stage(data, WhenFull::Refuse);
        }
        self.ring.check().and(Err(Error::Exhausted))
    }

    pub fn enqueue(&self, data: &[u8]) -> Result<Queued> {
        match self.try_put(data) {
            Err(Error::Exhausted) => self.backlog.push(data).inspect(|_| self.orders.note_record()),
            outcome => outcome.map(Queued::Staged),
        }
    }

    /// Makes all records so far durable. If another thread's commit covers them meanwhile, this one is skipped.
    pub fn commit(&self) -> Result<()> {
        let outcome = self.drain_backlog().and_then(|()| {
            let wanted = self.ring.end();
            self.ring.check()?;
            let turn = self.turns.take_unless(|| self.extent.durable.load(Acquire) >= wanted);
            turn.map_or(Ok(()), |_turn| self.commit_all(&mut self.meta.lock()))
        });
        std::mem::take(&mut *self.watchers.lock()).into_iter().for_each(|watcher| watcher());
        outcome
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
        let durable = meta.mark().durable;
        self.or_stop(meta.save(start, durable))?;
        self.extent.start.store(start, Release);
        Ok(())
    }

    /// Commits and stops. No write is in flight afterwards, so the folder can be unlocked. Fails if staged records are
    /// lost.
    pub fn close(&self) -> Result<()> {
        let committed = self.commit();
        let mut meta = self.meta.lock();
        let (mark, was_running) = (meta.mark(), self.ring.check().is_ok());
        self.ring.stop(bytekeel_io::Error::Closed.into());
        self.queue.shut_down();
        self.space.close(was_running.then_some(mark.durable));
        if was_running {
            meta.save(mark.start, mark.durable)?;
        }
        if self.ring.end() > self.extent.durable.load(Acquire) { committed } else { Ok(()) }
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
    fn stage(&self, data: &[u8], when_full: WhenFull) -> Result<u64> {
        let mut stream = self.ring.stream_or(frame::record_span(data.len()), when_full)?;
        self.extent.salt.write_record(&mut stream, data)?;
        let address = stream.address();
        drop(stream);
        self.orders.note_record();
        Ok(address)
    }

    fn drain_backlog(&self) -> Result<()> {
        self.backlog.drain(|data| self.stage(data, WhenFull::Flush))
    }

    fn commit_all(&self, meta: &mut Meta) -> Result<()> {
        let mut sealed = self.ring.seal_for_trailer()?;
        let padding = sealed.padding();
        self.extent.salt.write_commit(padding.address(), meta.mark().durable, padding);
        let end = sealed.flush()?;
        let stride = self.options.segment_size.min(MAX_COMMIT_BYTES);
        self.or_stop(self.space.sync(end).and_then(|()| meta.publish(end, stride)))?;
        self.extent.durable.store(end, Release);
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
