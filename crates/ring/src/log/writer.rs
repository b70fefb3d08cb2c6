//! The writing half of a log: what comes before the ring, whether that is this process's own or a shared one.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use bytekeel_io::{CHECKSUM_BYTES, Chore, check_size, run_in_background};
use parking_lot::Mutex;

use super::backlog::{Backlog, Queued};
use super::frame::{HEADER_BYTES, MAX_RECORD_BYTES, Salt, record_span};
use super::meta::MAX_ADDRESS;
use super::orders::{OnCommit, Orders};
use super::segments::Segments;
use super::shared::SharedRing;
use super::{LogOptions, LogStats};
use crate::error::{Error, Result};
use crate::ring::WhenFull;

/// Once the log is durable this far, it refuses records. The margin is far more than can be staged at one time.
const LAST_ADMISSION: u64 = MAX_ADDRESS - (1 << 40);

pub type CommitWatch = Box<dyn FnOnce() + Send>;

/// Where records are staged, and how they get from there to the disk.
pub trait Ring: Send + Sync {
    /// Stages the records with no other among them, and fills in their addresses. `span` is the room that they take. If
    /// it is refused, nothing is staged.
    fn stage(&self, records: &[&[u8]], span: usize, when_full: WhenFull, addresses: &mut [u64])
    -> Result<()>;
    /// Makes all before `wanted` durable, unless another's commit does. With `must_pad`, it leaves no overhang.
    fn commit(&self, wanted: u64, must_pad: bool) -> Result<()>;
    /// Moves the log's start forward, durably.
    fn save_start(&self, start: u64) -> Result<()>;
    /// As `FlushRing::read_staged`.
    fn read_staged(&self, address: u64, target: &mut [u8]) -> Result<usize>;
    fn claim(&self, until: u64) -> Result<()>;
    fn claimed(&self) -> u64;
    /// Stops the log if a file that it writes has been deleted, and lets go of what an idle log does not need.
    fn maintain(&self) -> Result<()>;
    /// Commits and stops. No write of this process is in flight afterwards. Fails if its staged records may be lost.
    /// If the log ends at `spent`, and is padded there, the last process to close it removes all records.
    fn close(&self, spent: Option<u64>) -> Result<()>;
    fn check(&self) -> Result<()>;
    fn salt(&self) -> Salt;
    fn start(&self) -> u64;
    fn boundary(&self) -> u64;
    fn durable(&self) -> u64;
    fn end(&self) -> u64;
    fn stats(&self) -> LogStats;

    /// The end of this process's last record.
    fn own_end(&self) -> u64 {
        self.end()
    }

    /// Whether some staged bytes are neither durable nor in the ring's file.
    fn is_exposed(&self) -> bool {
        false
    }

    /// Learns of the segments that other processes have made and removed.
    fn refresh(&self) -> Result<()> {
        Ok(())
    }

    /// Says that a caller is about to wait for a commit.
    fn expect_commit(&self) {}

    /// Writes the full buffers to the segments, unless the ring does that by itself.
    fn write_out(&self) {}

    /// Blocks until another process may have made the log durable past this address.
    fn wait_past(&self, _durable: u64) {}

    fn as_shared(&self) -> Option<&SharedRing> {
        None
    }
}

pub struct Writer {
    pub ring: Box<dyn Ring>,
    pub orders: Arc<Orders>,
    pub options: LogOptions,
    /// Held during each trim, and during the close.
    pub is_open: Mutex<bool>,
    /// The frame that retention by size last found at its limit.
    pub retained: Mutex<Range<u64>>,
    /// Notices deleted files, and trims by the options.
    pub maintenance: Chore,
    segments: Arc<Segments>,
    backlog: Backlog,
    /// How far the next commit in the background must go, besides this process's own records.
    requested: AtomicU64,
    watchers: Mutex<Watchers>,
}

#[derive(Default)]
struct Watchers {
    waiting: Vec<CommitWatch>,
    /// Whether a thread is waiting for other processes' commits.
    has_thread: bool,
}

pub fn check_addresses_left(durable: u64) -> Result<()> {
    let range = "below 2^53, and they are used up; start a new log in another folder";
    crate::error::require(durable < LAST_ADMISSION, "its addresses", range)
}

impl Writer {
    pub fn new(
        ring: Box<dyn Ring>,
        orders: Arc<Orders>,
        segments: Arc<Segments>,
        options: LogOptions,
    ) -> Self {
        let (retained, maintenance, backlog, requested, watchers) = Default::default();
        Self {
            ring,
            orders,
            options,
            is_open: true.into(),
            retained,
            maintenance,
            segments,
            backlog,
            requested,
            watchers,
        }
    }

    #[inline]
    pub fn put(&self, records: &[&[u8]], addresses: &mut [u64]) -> Result<()> {
        let is_manual = !self.options.auto_flush && !self.options.shared;
        let span = span_of(records, if is_manual { self.options.ring_bytes() } else { usize::MAX })?;
        if !self.backlog.is_empty() {
            if is_manual {
                return self.ring.check().and(Err(Error::Exhausted));
            }
            self.drain_backlog()?;
        }
        let when_full = if is_manual { WhenFull::Refuse } else { WhenFull::Flush };
        self.stage(records, span, when_full, addresses).and_then(|()| self.secure())
    }

    #[inline]
    pub fn try_put(&self, data: &[u8]) -> Result<u64> {
        self.try_stage(data).and_then(|address| self.secure().map(|()| address))
    }

    #[inline]
    fn try_stage(&self, data: &[u8]) -> Result<u64> {
        let (span, mut address) = (span_of(&[data], usize::MAX)?, [0]);
        if !self.backlog.is_empty() || span > self.options.ring_bytes() {
            return self.ring.check().and(Err(Error::Exhausted));
        }
        self.stage(&[data], span, WhenFull::Refuse, &mut address).map(|()| address[0])
    }

    pub fn enqueue(&self, data: &[u8]) -> Result<Queued> {
        match self.try_stage(data) {
            Err(Error::Exhausted) => self.backlog.push(data).inspect(|_| self.orders.note_record()),
            outcome => outcome.map(Queued::Staged),
        }
    }

    /// Makes all records so far durable, other processes' too.
    pub fn flush(&self, must_pad: bool) -> Result<()> {
        self.ring.expect_commit();
        self.commit_up_to(self.ring.end(), must_pad)
    }

    pub fn flush_then(&self, callback: OnCommit) {
        self.requested.fetch_max(self.ring.end(), SeqCst);
        self.ring.expect_commit();
        if let Some(late) = self.orders.commit_then(callback) {
            late(self.flush(false));
        }
    }

    /// The work in the background. Returns when it should run next.
    pub fn serve(&self) -> Option<Instant> {
        match self.orders.take() {
            Some(callbacks) => self.commit_for(callbacks),
            None => self.ring.write_out(),
        }
        self.orders.due()
    }

    pub fn commit_for(&self, callbacks: Vec<OnCommit>) {
        let outcome = self.commit_up_to(self.requested.load(SeqCst), false);
        callbacks.into_iter().for_each(|callback| callback(outcome.clone()));
    }

    /// The part of maintenance that needs no reads.
    pub fn look_around(&self) -> Result<()> {
        self.ring.maintain().inspect_err(|_| self.call_watchers())?;
        // Their writer may have died, or its commit may have been refused.
        let end = self.ring.end();
        if end > self.ring.durable() {
            self.requested.fetch_max(end, Relaxed);
            self.orders.note_record();
        }
        Ok(())
    }

    /// Calls the watcher after the next commit. Calls it at once if the log is durable past `address`, or has stopped.
    pub fn watch(self: &Arc<Self>, address: u64, watcher: CommitWatch) {
        let mut watchers = self.watchers.lock();
        let durable = self.ring.durable();
        if durable > address || self.ring.check().is_err() {
            drop(watchers);
            return watcher();
        }
        watchers.waiting.push(watcher);
        if self.options.shared && !std::mem::replace(&mut watchers.has_thread, true) {
            drop(watchers);
            let writer = Arc::clone(self);
            run_in_background(Box::new(move || {
                writer.ring.wait_past(durable);
                let watchers = std::mem::take(&mut *writer.watchers.lock());
                watchers.waiting.into_iter().for_each(|watcher| watcher());
            }));
        }
    }

    pub fn close(&self, spent: Option<u64>) -> Result<()> {
        let (drained, closed) = (self.drain_backlog(), self.ring.close(spent));
        self.call_watchers();
        closed.and(drained)
    }

    #[inline]
    fn stage(
        &self,
        records: &[&[u8]],
        span: usize,
        when_full: WhenFull,
        addresses: &mut [u64],
    ) -> Result<()> {
        self.ring.stage(records, span, when_full, addresses).map(|()| self.orders.note_record())
    }

    /// Makes sure that a kill cannot take what is staged.
    #[inline]
    fn secure(&self) -> Result<()> {
        if self.ring.is_exposed() { self.flush(false) } else { Ok(()) }
    }

    pub fn drain_backlog(&self) -> Result<()> {
        self.backlog.drain(|data| {
            let mut address = [0];
            self.stage(&[data], record_span(data.len()), WhenFull::Flush, &mut address).map(|()| address[0])
        })
    }

    fn commit_up_to(&self, wanted: u64, must_pad: bool) -> Result<()> {
        let outcome =
            self.drain_backlog().and_then(|()| self.ring.commit(wanted.max(self.ring.own_end()), must_pad));
        self.call_watchers();
        let oldest_kept = self.options.retain_bytes.map(|bytes| self.ring.boundary().saturating_sub(bytes));
        if oldest_kept.is_some_and(|oldest| oldest >= self.segments.start_after(self.ring.start())) {
            self.maintenance.run_by(Instant::now());
        }
        outcome
    }

    fn call_watchers(&self) {
        let waiting = std::mem::take(&mut self.watchers.lock().waiting);
        waiting.into_iter().for_each(|watcher| watcher());
    }
}

/// The room that the records take. Together they are bounded as one record is, and by `most`.
#[inline]
fn span_of(records: &[&[u8]], most: usize) -> Result<usize> {
    let span: usize = records.iter().map(|data| record_span(data.len())).sum();
    match records {
        [data] => check_size(data.len(), MAX_RECORD_BYTES.min(most - HEADER_BYTES - CHECKSUM_BYTES))?,
        _ => check_size(span, MAX_RECORD_BYTES.min(most))?,
    }
    Ok(span)
}
