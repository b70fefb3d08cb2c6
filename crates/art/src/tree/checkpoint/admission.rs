//! What a write must pass before it starts: checkpoints must be keeping up, and the disk must have room for it.
//!
//! A failed write to the log would stop the tree. So the log claims its room in steps, before records are let in.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytekeel_io::{BLOCK_BYTES, Result};
use bytekeel_ring::record_span;

use super::Effort;
use crate::radix::MAX_INLINE_BYTES;
use crate::tree::archive::Usage;
use crate::tree::patience::Patience;
use crate::tree::record::Change;
use crate::tree::shards::Shards;
use crate::tree::{TreeEngine, from_log};

/// Writers wait for a checkpoint once the log since the last one reaches this many times `checkpoint_bytes`.
pub const MAX_LAG: u64 = 4;
const REPLACED_SHARE: u64 = 48;
/// Even an empty tree keeps this much in reserve.
const LEAST_RESERVE_BYTES: u64 = 64 << 10;
/// A closed tree keeps this share of its size in reserve.
const CLOSED_RESERVE_SHARE: u64 = 16;
/// A commit may pad the log after any record.
const PADDING_BYTES: u64 = BLOCK_BYTES as u64;
/// A write that lacks room waits for at most this many checkpoints.
const MAX_CHECKPOINTS_FOR_ROOM: u32 = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Store,
    /// Only deletes, which may use the reserve.
    Delete,
}

impl Intent {
    pub fn of(changes: &[Change<'_>]) -> Self {
        if changes.iter().any(|change| change.value.is_some()) { Self::Store } else { Self::Delete }
    }
}

#[derive(Default)]
pub struct Admission {
    /// Running totals of the room of records: those that were let in, and those that are logged or given up.
    admitted_bytes: AtomicU64,
    finished_bytes: AtomicU64,
    /// The room that it takes to empty a pack.
    moving_bytes: AtomicU64,
}

/// Keeps a part of the log's claim for one record.
pub struct Admitted<'a>(&'a Admission, u64);

impl Drop for Admitted<'_> {
    #[inline]
    fn drop(&mut self) {
        let finished = self.0.finished_bytes.fetch_add(self.1, SeqCst) + self.1;
        debug_assert!(finished <= self.0.admitted_bytes.load(SeqCst));
    }
}

impl Admission {
    pub fn note_packs(&self, usage: &Usage) {
        let sizes = usage.values().map(|used| used.named_bytes);
        let (largest, total) = (sizes.clone().max().unwrap_or(0), sizes.sum::<u64>());
        // A pack that is far larger holds one value, and is never emptied in part.
        self.moving_bytes.store(largest.min(total / 8 + (2 << 20)), Relaxed);
    }
}

impl TreeEngine {
    /// Call before each write, with no lock held. Unless `may_exhaust`, a delete leaves most of the reserve for a
    /// checkpoint. A write that has its turn has kept pace before it took that.
    #[inline]
    pub(in crate::tree) fn admit(
        &self,
        record_len: usize,
        intent: Intent,
        patience: Patience,
        may_exhaust: bool,
        mut has_kept_pace: bool,
    ) -> Result<Admitted<'_>> {
        let (admission, bytes) =
            (&self.checkpoints.admission, record_span(record_len) as u64 + PADDING_BYTES);
        loop {
            let (admitted, end) = self.admitted_end();
            if !has_kept_pace && self.is_far_behind(end) {
                has_kept_pace = self.catch_up_with_writes(intent, patience).map(|()| true)?;
            } else if intent == Intent::Store
                && self.shards.packs.reserve().len() < self.wanted_reserve_bytes()
            {
                patience.check().and_then(|()| self.fill_reserve())?;
            } else if end + bytes > self.log.claimed() {
                patience.check().and_then(|()| self.check())?;
                self.claim(end + bytes, record_len, intent, may_exhaust)?;
            } else if admission
                .admitted_bytes
                .compare_exchange(admitted, admitted + bytes, SeqCst, Relaxed)
                .is_ok()
            {
                return Ok(Admitted(admission, bytes));
            }
        }
    }

    /// Waits for a checkpoint if those are far behind.
    #[inline]
    pub(in crate::tree) fn keep_pace(&self, intent: Intent, patience: Patience) -> Result<()> {
        if self.is_far_behind(self.log.end()) { self.catch_up_with_writes(intent, patience) } else { Ok(()) }
    }

    /// Call after a write was refused for lack of room, and so many checkpoints have not helped. Returns whether to try
    /// the write again.
    #[cold]
    pub(in crate::tree) fn make_room(&self, checkpoints: u32, patience: Patience) -> Result<bool> {
        // A checkpoint trims the log, and frees what was deleted.
        let may_gain = || self.unsaved_log_bytes() > 0 || self.checkpoints.has_more.load(Relaxed);
        let available_bytes = self.shards.packs.reserve().available_bytes();
        if checkpoints == MAX_CHECKPOINTS_FOR_ROOM {
            return Ok(false);
        }
        match self.checkpoint_if(patience, may_gain) {
            Err(error) if !error.is_lack_of_space() => Err(error),
            _ => Ok(checkpoints == 0 || self.shards.packs.reserve().available_bytes() > available_bytes),
        }
    }

    /// Call after each write. `end` is where its record ends.
    #[inline]
    pub(in crate::tree) fn note_write(&self, end: u64) {
        // A shared log forgets its claim when a committer dies.
        debug_assert!(end <= self.log.claimed() || self.log.check().is_err() || self.options.shared);
        if self.is_checkpoint_due(end) {
            self.checkpoints.order();
        }
    }

    #[inline]
    pub(super) fn is_checkpoint_due(&self, end: u64) -> bool {
        let logged_bytes = end.saturating_sub(self.checkpoints.cut_address.load(Relaxed));
        logged_bytes + self.shards.since_cut.moved_bytes.load(Relaxed) >= self.options.checkpoint_bytes
            || self.shards.cache.journals.bytes() >= self.shards.cache.most_bytes / 4
            || self.has_replaced_large_values(2)
    }

    pub(super) fn fit_reserve(&self) {
        let journal_bytes = self.shards.cache.journal_peak() as u64;
        self.shards.packs.reserve().resize(self.reserve_bytes(journal_bytes), journal_bytes);
    }

    /// A closed tree has no journals to save, and a copy of it should not be much larger than its data.
    pub(in crate::tree) fn shrink_reserve(&self) {
        let named_bytes = self.checkpoints.named_bytes.load(Relaxed);
        let share = LEAST_RESERVE_BYTES + named_bytes / CLOSED_RESERVE_SHARE;
        self.shards.packs.reserve().resize(share.min(self.reserve_bytes(0)), 0);
    }

    #[inline]
    fn wanted_reserve_bytes(&self) -> u64 {
        self.reserve_bytes(self.shards.cache.journals.bytes() as u64)
    }

    /// The room to replay the log, to log many deletes, to save the journals, and to empty a pack.
    #[inline]
    fn reserve_bytes(&self, journal_bytes: u64) -> u64 {
        let log_bytes =
            (self.checkpoints.named_bytes.load(Relaxed) + journal_bytes).min(self.options.segment_bytes());
        // A replay writes large values again. Their first copies stay, if they lie in a pack that a commit has named.
        let packs = &self.shards.packs;
        LEAST_RESERVE_BYTES
            + packs.incoming_bytes.load(Relaxed).min(packs.full_bytes()).max(packs.unplaced_bytes())
            + log_bytes
            + journal_bytes
            + self.checkpoints.admission.moving_bytes.load(Relaxed)
    }

    #[inline]
    fn is_far_behind(&self, end: u64) -> bool {
        end.saturating_sub(self.checkpoints.committed_address()) >= MAX_LAG * self.options.checkpoint_bytes
            || self.shards.cache.journals.bytes() >= self.shards.cache.most_bytes / 2
            || self.has_replaced_large_values(3)
    }

    /// Whether about so many shares of the tree have been replaced since the cut. Each takes its room thrice: in the
    /// log, in a new pack and in an old one.
    #[inline]
    fn has_replaced_large_values(&self, shares: u64) -> bool {
        let Shards { packs, since_cut, .. } = &self.shards;
        let share = || (self.checkpoints.named_bytes.load(Relaxed) / REPLACED_SHARE).max(packs.least_bytes());
        let incoming_bytes = packs.incoming_bytes.load(Relaxed);
        incoming_bytes > 0 && incoming_bytes.min(since_cut.shed_bytes.load(Relaxed)) >= shares * share()
    }

    #[cold]
    fn catch_up_with_writes(&self, intent: Intent, patience: Patience) -> Result<()> {
        match self.checkpoint_if(patience, || self.is_far_behind(self.log.end())) {
            Err(error) if error.is_lack_of_space() && intent == Intent::Delete => Ok(()),
            outcome => outcome,
        }
    }

    fn checkpoint_if(&self, patience: Patience, is_needed: impl Fn() -> bool) -> Result<()> {
        // In a simulation, this thread may itself be running the checkpoint, and must not wait for it.
        if !is_needed() || (!self.options.background_checkpoints && self.checkpoints.archive.is_locked()) {
            return Ok(());
        }
        patience.check()?;
        self.checkpoint_when(&mut self.checkpoints.take_turn(), Effort::Prompt, is_needed, || ())
    }

    /// The total that was let in, and how far the log may reach once all of that is logged and padded.
    #[inline]
    fn admitted_end(&self) -> (u64, u64) {
        // In this order, a record that is logged meanwhile counts twice rather than not at all.
        let finished = self.checkpoints.admission.finished_bytes.load(SeqCst);
        let admitted = self.checkpoints.admission.admitted_bytes.load(SeqCst);
        (admitted, self.log.end() + PADDING_BYTES + admitted - finished)
    }

    #[cold]
    fn fill_reserve(&self) -> Result<()> {
        let wanted = self.wanted_reserve_bytes();
        self.check()
            .and_then(|()| self.shards.packs.reserve().fill_to(wanted, wanted / 8 + LEAST_RESERVE_BYTES))
    }

    #[cold]
    fn claim(&self, until: u64, record_len: usize, intent: Intent, may_exhaust: bool) -> Result<()> {
        let (reserve, bytes) = (self.shards.packs.reserve(), until.saturating_sub(self.log.claimed()));
        // Another process may have drawn on it.
        if self.options.shared && intent == Intent::Store {
            reserve.refresh().and_then(|_| self.fill_reserve())?;
        }
        let claim = || self.log.claim(until).map_err(from_log);
        let unsaved_bytes = self.unsaved_log_bytes() + self.shards.cache.journals.bytes() as u64;
        let may_draw = may_exhaust
            || unsaved_bytes < LEAST_RESERVE_BYTES.max(reserve.len() / 16)
            || reserve.available_bytes() >= self.wanted_reserve_bytes() / 4 * 3;
        match intent {
            Intent::Delete if may_draw => reserve.draw(bytes, claim),
            // Large values go to a pack too. If that failed, the log would keep their room until it grew into it.
            Intent::Store if record_len > MAX_INLINE_BYTES => reserve.spare(bytes + record_len as u64, claim),
            _ => reserve.spare(0, claim),
        }
    }

    pub(in crate::tree) fn unsaved_log_bytes(&self) -> u64 {
        self.log.end().saturating_sub(self.checkpoints.committed_address())
    }

    /// Claims the room for a flush of what the opening has found in the log, from the reserve if need be.
    pub(in crate::tree) fn prepare_flush(&self) -> Result<()> {
        let end = self.log.end();
        if end <= self.log.claimed() {
            Ok(())
        } else {
            self.claim(end + PADDING_BYTES, 0, Intent::Delete, true)
        }
    }
}
