//! The thread that makes checkpoints: when writers order one, and once a second if there is space to win back.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytekeel_io::{Error, Result};
use parking_lot::{Mutex, MutexGuard};

use super::victims::{Tolerance, victims_in};
use super::{Checkpoints, Effort};
use crate::tree::TreeEngine;

const TICK: Duration = Duration::from_secs(1);
/// A checkpoint is worth its syncs once it would free this share of the tree.
const WASTE_SHARE: u64 = 8;

#[derive(Default)]
pub struct Background {
    is_wanted: AtomicBool,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Checkpoints {
    /// The engine must have stopped.
    pub fn end_thread(&self) {
        let thread = self.background.thread.lock().take();
        if let Some(thread) = thread {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }

    #[inline]
    pub(super) fn order(&self) {
        let Background { is_wanted, thread } = &self.background;
        if !is_wanted.load(Relaxed) && !is_wanted.swap(true, SeqCst) {
            thread.lock().iter().for_each(|thread| thread.thread().unpark());
        }
    }
}

impl TreeEngine {
    pub(in crate::tree) fn start_checkpoints(self: &Arc<Self>) -> Result<()> {
        let has_more =
            !victims_in(&self.checkpoints.take_turn().usage, &self.shards.packs, Tolerance::Usual).is_empty();
        self.checkpoints.has_more.store(has_more || self.is_disk_short(), Relaxed);
        let engine = Arc::clone(self);
        let thread = thread::Builder::new().name("bytekeel-fold".into()).spawn(move || engine.serve());
        let thread = thread.map_err(|error| Error::io("start a thread for", self.folder.path(), error))?;
        *self.checkpoints.background.thread.lock() = Some(thread);
        // The log that was replayed at the opening may already be long enough for a checkpoint.
        self.checkpoints.order();
        Ok(())
    }

    /// Lets go of what is held for the next writes. Call with the turn.
    pub(super) fn rest(&self) {
        self.shards.cache.note_journal_peak();
        self.fit_reserve();
    }

    /// A failure is not reported here. If it matters, it has stopped the tree, and the next write reports it.
    fn serve(&self) {
        let checkpoints = &self.checkpoints;
        let (mut next_tick, mut last_end) = (Instant::now() + TICK, self.log.end());
        while self.check().is_ok() {
            if checkpoints.background.is_wanted.swap(false, SeqCst) {
                let mut turn = checkpoints.take_turn();
                if self.is_checkpoint_due(self.log.end()) {
                    let _ = self.checkpoint(&mut turn, Effort::Prompt, || ());
                }
                MutexGuard::unlock_fair(turn);
            } else if Instant::now() >= next_tick {
                let is_idle = std::mem::replace(&mut last_end, self.log.end()) == last_end;
                let has_more = self.tick(is_idle);
                let may_go_on = has_more && self.log.end() == checkpoints.committed_address();
                next_tick = Instant::now() + if may_go_on { Duration::ZERO } else { TICK };
            } else {
                thread::park_timeout(next_tick.saturating_duration_since(Instant::now()));
            }
        }
    }

    fn is_disk_short(&self) -> bool {
        self.shards.packs.reserve().free_bytes() < self.shards.packs.least_bytes()
    }

    /// Returns whether upkeep is left to do.
    fn tick(&self, is_idle: bool) -> bool {
        let (checkpoints, since_cut, packs) = (&self.checkpoints, &self.shards.since_cut, &self.shards.packs);
        let mut turn = checkpoints.take_turn();
        if self.check().is_err() {
            return false;
        }
        let enough = (checkpoints.named_bytes.load(Relaxed) / WASTE_SHARE).max(packs.least_bytes() / 2);
        let log_bytes = self.log.end().saturating_sub(checkpoints.committed_address());
        let is_worthwhile = checkpoints.has_more.load(Relaxed)
            || since_cut.has_unfit_shard.load(Relaxed)
            || since_cut.shed_bytes.load(Relaxed) >= enough
            || (log_bytes > 0 && self.is_disk_short())
            || (is_idle && log_bytes >= enough.max(self.options.log().segment_size));
        if is_worthwhile {
            let _ =
                self.checkpoint(&mut turn, if is_idle { Effort::Leisurely } else { Effort::Prompt }, || ());
        } else {
            packs.delete_spent();
            is_idle.then(|| self.rest());
        }
        MutexGuard::unlock_fair(turn);
        checkpoints.has_more.load(Relaxed)
    }
}
