//! From a buffer's last writer to the flusher, and back into the ring.
//!
//! A ledger puts completed writes in order, and holds buffers back for manual or serial flushing. Its mutex is taken
//! for each buffer, never for each claim. It is not held while the flusher runs.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use super::state::FLUSHING;
use super::{Builder, Core, Dispatch, Flush};
use crate::error::{Error, Result};
use crate::platform::{MutexGuard, wait};

pub struct Ledger {
    stages: Box<[Stage]>,
    /// The address that follows the freed cycles.
    pub written: u64,
    /// Cycles below this number may go to the flusher.
    released: u64,
    /// The next held cycle to send to the flusher. `is_sending` says whether a thread is sending one now.
    next_held: u64,
    is_sending: bool,
    reason_for_stop: Option<Error>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// Free, filling or with the flusher.
    Elsewhere,
    Held,
    /// Written, but not freed, since an earlier cycle is not written yet.
    Written {
        end: u64,
    },
}

impl Ledger {
    pub fn new(shape: &Builder) -> Self {
        Self {
            stages: vec![Stage::Elsewhere; shape.buffers].into(),
            written: shape.start_address,
            released: if shape.auto_flush { u64::MAX } else { 0 },
            next_held: 0,
            is_sending: false,
            reason_for_stop: None,
        }
    }
}

impl Core {
    /// Called once for each cycle, by its last writer.
    #[cold]
    pub(super) fn dispatch(self: &Arc<Self>, cycle: u64, is_awaited: bool) {
        if self.shape.auto_flush && self.shape.dispatch == Dispatch::Parallel {
            return self.send(cycle, is_awaited);
        }
        let mut ledger = self.ledger.lock();
        ledger.stages[self.index_of(cycle)] = Stage::Held;
        self.send_held(ledger, is_awaited.then_some(cycle));
    }

    /// Lets the cycles below `count` go to the flusher, now or as they become ready.
    pub(super) fn release(self: &Arc<Self>, count: u64) {
        if !self.shape.auto_flush {
            let mut ledger = self.ledger.lock();
            ledger.released = ledger.released.max(count);
            self.send_held(ledger, None);
        }
    }

    pub(super) fn complete(self: &Arc<Self>, cycle: u64, end: u64, outcome: Result<()>) {
        let index = self.index_of(cycle);
        self.slots[index].state.fetch_and(!FLUSHING, Relaxed);
        if let Err(error) = outcome {
            return self.stop(error);
        }
        let mut ledger = self.ledger.lock();
        ledger.stages[index] = Stage::Written { end };
        let mut freed = self.freed.load(Relaxed);
        while let Stage::Written { end } = ledger.stages[self.index_of(freed)] {
            ledger.stages[self.index_of(freed)] = Stage::Elsewhere;
            ledger.written = end;
            freed += 1;
        }
        self.freed.store(freed, Release);
        self.progress.notify_all();
        self.send_held(ledger, None);
    }

    pub(super) fn wait_until_freed(&self, count: u64) -> Result<()> {
        let mut ledger = self.ledger.lock();
        while self.freed.load(Relaxed) < count {
            ledger.reason_for_stop.clone().map_or(Ok(()), Err)?;
            ledger = wait(&self.progress, ledger);
        }
        Ok(())
    }

    pub(super) fn stop(&self, reason: Error) {
        self.ledger.lock().reason_for_stop.get_or_insert(reason);
        self.has_stopped.store(true, SeqCst);
        self.progress.notify_all();
    }

    #[inline]
    pub(super) fn check(&self) -> Result<()> {
        if self.has_stopped.load(SeqCst) { self.reason_for_stop() } else { Ok(()) }
    }

    #[cold]
    fn reason_for_stop(&self) -> Result<()> {
        self.ledger.lock().reason_for_stop.clone().map_or(Ok(()), Err)
    }

    /// Sends the held cycles that are due to the flusher. Only one thread sends at a time. Otherwise a flusher that
    /// completes at once would recurse without bound.
    fn send_held<'a>(self: &'a Arc<Self>, mut ledger: MutexGuard<'a, Ledger>, awaited: Option<u64>) {
        while !ledger.is_sending {
            let cycle = ledger.next_held;
            let is_due = self.shape.dispatch == Dispatch::Parallel || cycle == self.freed.load(Relaxed);
            if !is_due || cycle >= ledger.released || ledger.stages[self.index_of(cycle)] != Stage::Held {
                return;
            }
            ledger.stages[self.index_of(cycle)] = Stage::Elsewhere;
            (ledger.next_held, ledger.is_sending) = (cycle + 1, true);
            drop(ledger);
            self.send(cycle, awaited == Some(cycle));
            ledger = self.ledger.lock();
            ledger.is_sending = false;
        }
    }

    fn send(self: &Arc<Self>, cycle: u64, is_awaited: bool) {
        if self.check().is_ok() {
            self.slots[self.index_of(cycle)].state.fetch_or(FLUSHING, Relaxed);
            let (buffer, start) = self.look_at(cycle);
            let range = start..start + buffer.used;
            self.flusher.flush(Flush::new(Arc::clone(self), cycle, buffer.address, range, is_awaited));
        }
    }
}
