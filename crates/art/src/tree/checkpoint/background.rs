//! Checkpoints in the background: when writers order one, and once a second if there is space to win back.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bytekeel_io::{Chore, Result};
use parking_lot::MutexGuard;

use super::victims::{Tolerance, victims_in};
use super::{Checkpoints, Effort};
use crate::tree::{Patience, TreeEngine};

const TICK: Duration = Duration::from_secs(1);
const MAINTENANCE_PERIOD: Duration = Duration::from_millis(500);
/// A checkpoint is worth its syncs once it would free this share of the tree.
const WASTE_SHARE: u64 = 8;

pub struct Background {
    is_wanted: AtomicBool,
    /// The end of the log when the last recount began.
    recounted_at: AtomicU64,
    chore: Chore,
    /// Deletes spent packs while the next checkpoint runs. Each takes the file system some milliseconds.
    sweeper: Chore,
}

impl Default for Background {
    fn default() -> Self {
        Self {
            is_wanted: AtomicBool::new(false),
            recounted_at: u64::MAX.into(),
            chore: Chore::heavy(),
            sweeper: Chore::default(),
        }
    }
}

impl Checkpoints {
    pub fn end_background(&self) {
        self.background.chore.end();
    }

    pub fn end_sweeper(&self) {
        self.background.sweeper.end();
    }

    #[inline]
    pub(super) fn order(&self) {
        let Background { is_wanted, chore, .. } = &self.background;
        if !is_wanted.load(Relaxed) && !is_wanted.swap(true, SeqCst) {
            chore.run_by(Instant::now());
        }
    }
}

impl TreeEngine {
    pub(in crate::tree) fn start_checkpoints(self: &Arc<Self>) -> Result<()> {
        let has_more =
            !victims_in(&self.checkpoints.take_turn().usage, &self.shards.packs, Tolerance::Usual).is_empty();
        self.checkpoints.has_more.fetch_or(has_more || self.is_disk_short(), Relaxed);
        let (engine, mut next_tick, mut last_end) = (Arc::clone(self), Instant::now() + TICK, self.log.end());
        let serve = move || engine.check().ok().map(|()| engine.serve(&mut next_tick, &mut last_end));
        self.checkpoints.background.chore.start(self.folder.path(), serve)?;
        let engine = Arc::clone(self);
        self.checkpoints.background.sweeper.start(self.folder.path(), move || {
            engine.shards.packs.delete_spent();
            None
        })?;
        // The log that was replayed at the opening may already be long enough for a checkpoint.
        self.checkpoints.order();
        Ok(())
    }

    /// Returns false unless the next checkpoint is in a hurry, and the disk is not.
    pub(super) fn leave_deleting_to_sweeper(&self) -> bool {
        let is_worthwhile = self.options.background_checkpoints
            && !self.options.shared
            && self.is_checkpoint_due(self.log.end())
            && self.shards.packs.reserve().free_bytes() > self.checkpoints.stored_bytes();
        is_worthwhile.then(|| self.checkpoints.background.sweeper.run_by(Instant::now())).is_some()
    }

    /// Lets go of what is held for the next writes. Call with the turn.
    pub(super) fn rest(&self) {
        self.shards.cache.note_journal_peak();
        self.fit_reserve();
    }

    /// Returns when to come again. A failure is not reported here. If it matters, it has stopped the tree, and the next write
    /// reports it.
    fn serve(&self, next_tick: &mut Instant, last_end: &mut u64) -> Instant {
        let checkpoints = &self.checkpoints;
        let check =
            || self.shards.packs.check_named(checkpoints.take_turn().usage.values().map(|it| &it.pack));
        // In a shared tree another process may have deleted them rightly, so only a commit checks that.
        if let Some(Err(error)) = (!self.options.shared).then(check) {
            self.stop_with(error);
        } else if checkpoints.background.is_wanted.swap(false, SeqCst) {
            let mut turn = checkpoints.take_turn();
            let is_due = || self.is_checkpoint_due(self.log.end());
            let _ = self.checkpoint_when(&mut turn, Effort::Prompt, is_due, || ());
            MutexGuard::unlock_fair(turn);
        } else if Instant::now() >= *next_tick {
            let is_idle = std::mem::replace(last_end, self.log.end()) == *last_end;
            is_idle.then(|| self.recount_while_idle(*last_end));
            let has_more = self.tick(is_idle);
            let may_go_on = has_more && self.log.end() == checkpoints.committed_address();
            *next_tick = Instant::now() + if may_go_on { Duration::ZERO } else { TICK };
        }
        (*next_tick).min(Instant::now() + MAINTENANCE_PERIOD)
    }

    fn is_disk_short(&self) -> bool {
        self.shards.packs.reserve().free_bytes() < self.shards.packs.least_bytes()
    }

    /// So the next question is answered at once, and garbage that the estimates have missed is found.
    fn recount_while_idle(&self, end: u64) {
        // A damaged shard is not tried again until something has been written.
        if self.checkpoints.background.recounted_at.swap(end, Relaxed) == end {
            return;
        }
        self.shards.counter.restart();
        for low in self.shards.inexact().iter().take_while(|_| self.log.end() == end && self.check().is_ok())
        {
            let _ = self.read(Patience::Waits, |lens| lens.recount(low));
        }
    }

    /// Returns whether compaction is left to do.
    fn tick(&self, is_idle: bool) -> bool {
        let (checkpoints, since_cut, packs) = (&self.checkpoints, &self.shards.since_cut, &self.shards.packs);
        let mut turn = checkpoints.take_turn();
        if self.check().is_err() {
            return false;
        }
        let is_worthwhile = || {
            let enough = (checkpoints.named_bytes.load(Relaxed) / WASTE_SHARE).max(packs.least_bytes() / 2);
            let log_bytes = self.unsaved_log_bytes();
            checkpoints.has_more.load(Relaxed)
                || since_cut.has_unfit_shard.load(Relaxed)
                || since_cut.shed_bytes.load(Relaxed) >= enough
                || (log_bytes > 0 && self.is_disk_short())
                || (is_idle && log_bytes >= enough.max(self.options.segment_bytes()))
        };
        if is_worthwhile() {
            let effort = if is_idle { Effort::Leisurely } else { Effort::Prompt };
            if self.checkpoint_when(&mut turn, effort, is_worthwhile, || ()).is_err() && self.options.shared {
                // It may have failed before it began, and must not be tried again without a pause.
                return false;
            }
        } else {
            packs.delete_spent();
            is_idle.then(|| self.rest());
        }
        MutexGuard::unlock_fair(turn);
        checkpoints.has_more.load(Relaxed)
    }
}
