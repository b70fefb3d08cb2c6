//! Checkpoints: an exact cut of the tree at one log address, committed while writes go on.
//!
//! Each write holds the gate open from before it is logged until it is applied. The cut closes the gate. So at the
//! cut, the shards hold exactly the records before the log's end. The cut itself copies no image and writes nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};

use bytekeel_io::{Error, Result};
use parking_lot::{Mutex, MutexGuard};

use super::catalog::Head;
use super::{TreeEngine, from_log};

/// Writers wait for a checkpoint once the log since the last one reaches this many times `checkpoint_bytes`.
pub const MAX_LAG: u64 = 4;
/// The fewest evictions of changed images that can start a checkpoint. They count because a replay would have to
/// repeat each of them.
const LEAST_EVICTIONS: usize = 1024;

pub struct Checkpoints {
    /// The head of the last checkpoint. Its lock is held throughout the next checkpoint.
    head: Mutex<Head>,
    cut_address: AtomicU64,
    committed_address: AtomicU64,
    is_wanted: AtomicBool,
    thread: Mutex<Option<JoinHandle<()>>>,
}

pub type Turn<'a> = MutexGuard<'a, Head>;

impl Checkpoints {
    pub fn new() -> Self {
        let (cut_address, committed_address, is_wanted, thread) = Default::default();
        Self { head: Head::FIRST.into(), cut_address, committed_address, is_wanted, thread }
    }

    pub fn start_at(&self, head: Head) {
        *self.head.lock() = head;
        self.cut_address.store(head.address, Relaxed);
        self.committed_address.store(head.address, Relaxed);
    }

    pub fn committed_address(&self) -> u64 {
        self.committed_address.load(Relaxed)
    }

    pub fn take_turn(&self) -> Turn<'_> {
        self.head.lock()
    }

    /// The engine must have stopped.
    pub fn end_thread(&self) {
        let thread = self.thread.lock().take();
        if let Some(thread) = thread {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }

    fn order(&self) {
        if !self.is_wanted.load(Relaxed) && !self.is_wanted.swap(true, SeqCst) {
            self.thread.lock().iter().for_each(|thread| thread.thread().unpark());
        }
    }
}

impl TreeEngine {
    pub(super) fn start_checkpoints(self: &Arc<Self>) -> Result<()> {
        let engine = Arc::clone(self);
        let serve = move || {
            while engine.check().is_ok() {
                if engine.checkpoints.is_wanted.swap(false, SeqCst) {
                    engine.checkpoint_if(|| engine.is_checkpoint_due(engine.log.end()));
                } else {
                    thread::park();
                }
            }
        };
        let thread = thread::Builder::new().name("bytekeel-fold".into()).spawn(serve);
        let thread = thread.map_err(|error| Error::io("start a thread for", self.folder.path(), error))?;
        *self.checkpoints.thread.lock() = Some(thread);
        // The log that was replayed at the opening may already be long enough for a checkpoint.
        self.checkpoints.order();
        Ok(())
    }

    /// Orders a checkpoint if one is due, and waits for one if the log is too far ahead. Call after each write, with
    /// no latch held. `address` is where the write's record ends.
    #[inline]
    pub(super) fn pace(&self, address: u64) {
        if self.is_checkpoint_due(address) {
            self.checkpoints.order();
        }
        let lag = || address.saturating_sub(self.checkpoints.committed_address());
        let is_far_behind = || lag() >= MAX_LAG * self.options.checkpoint_bytes;
        // In a simulation, this thread may itself be running the checkpoint, and must not wait for it.
        if is_far_behind() && (self.options.background_checkpoints || !self.checkpoints.head.is_locked()) {
            self.checkpoint_if(is_far_behind);
        }
    }

    /// A failure stops the tree, because the cut has already marked the shards as saved.
    pub(super) fn checkpoint(&self, turn: &mut Turn<'_>, meanwhile: impl FnOnce()) -> Result<()> {
        self.check()?;
        self.fold(turn, meanwhile).map_err(|error| self.stop_with(error))
    }

    /// `meanwhile` runs between the cut and the commit.
    pub(super) fn fold(&self, last: &mut Turn<'_>, meanwhile: impl FnOnce()) -> Result<()> {
        let storage = &self.shards.storage;
        // Flush first, so that an idle tree is cut at the very end of its log.
        self.log.flush().map_err(from_log)?;
        let gate = self.gate.write();
        self.shards.broken_by.get().cloned().map_or(Ok(()), Err)?;
        let address = self.log.end();
        // When a log fails, its end moves back, to before records that were already applied.
        self.log.check().map_err(from_log)?;
        if address == last.address {
            self.shards.restart_counts();
            drop(gate);
            meanwhile();
            return Ok(());
        }
        let (entries, frozen) = self.shards.freeze();
        storage.discard(last.catalog);
        let catalog = storage.reserve(entries.len());
        let (garbage, next_serial) = storage.cut();
        self.checkpoints.cut_address.store(address, Relaxed);
        drop(gate);

        meanwhile();
        frozen.into_iter().try_for_each(|image| image.write(storage))?;
        storage.fill(catalog, &entries)?;
        // The log must be durable up to `address`. If a crash lost records before it, new records would take their
        // addresses, and a replay would skip those.
        self.log.flush().map_err(from_log)?;
        let head = Head { address, next_serial, catalog };
        head.write(&storage.store)?;
        garbage.into_iter().try_for_each(|parcel| storage.delete(parcel))?;
        storage.store.flush()?;
        **last = head;
        self.checkpoints.committed_address.store(address, Relaxed);
        self.log.trim(address).map_err(from_log)
    }

    #[inline]
    fn is_checkpoint_due(&self, address: u64) -> bool {
        let cache = &self.shards.cache;
        let logged_bytes = address.saturating_sub(self.checkpoints.cut_address.load(Relaxed));
        logged_bytes + self.shards.moved_bytes() >= self.options.checkpoint_bytes
            || cache.dirty_evictions() >= LEAST_EVICTIONS.max(2 * cache.buffers.capacity)
    }

    /// A failure is not returned: it stops the tree, so the next write reports it.
    #[cold]
    fn checkpoint_if(&self, is_needed: impl FnOnce() -> bool) {
        let mut turn = self.checkpoints.take_turn();
        if is_needed() {
            let _ = self.checkpoint(&mut turn, || ());
        }
    }
}
