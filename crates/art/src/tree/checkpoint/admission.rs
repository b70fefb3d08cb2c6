//! What a write must pass before it starts: checkpoints must be keeping up, and the disk must have room for it.
//!
//! A write to the log that fails would stop the tree. So the free space is looked up beforehand, at least once for each
//! of the log's commits, and a write that might not fit is refused.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{BLOCK_BYTES, Result};
use bytekeel_ring::record_span;

use super::Effort;
use crate::tree::TreeEngine;
use crate::tree::archive::Usage;
use crate::tree::packs::{Booking, Expected, Intent};
use crate::tree::patience::check_may_wait;

/// Writers wait for a checkpoint once the log since the last one reaches this many times `checkpoint_bytes`.
pub const MAX_LAG: u64 = 4;
/// Even an empty tree keeps this much in reserve.
const LEAST_RESERVE_BYTES: u64 = 64 << 10;
/// A closed tree keeps this share of its size in reserve.
const CLOSED_RESERVE_SHARE: u64 = 16;
/// For the padding of a commit of what is logged already, and the log's own frames.
const LOG_SLACK_BYTES: u64 = 3 * BLOCK_BYTES as u64;

/// With less free space than this, another program could take it all before the log's next commit. So the log claims
/// its room ahead, which costs a system call.
const SHORT_DISK_BYTES: u64 = 64 << 20;
/// The room of a larger store is not claimed. If its write failed, the log would keep that room until it grew into it.
const MAX_CLAIMED_STORE_BYTES: u64 = 1 << 20;

/// The disk space that is held for a record until it is logged.
pub enum RecordRoom<'a> {
    /// A part of what the last look at the disk allowed.
    Allowed(Expected<'a>),
    /// Apart from that, so that a large record does not make all others look again.
    Booked(Booking<'a>),
}

#[derive(Default)]
pub struct Admission {
    /// Where the latest record ends, or one of the latest.
    last_end: AtomicU64,
    /// The log's durable address at the last look at the disk.
    looked_at: AtomicU64,
    /// The room that it takes to empty a pack.
    moving_bytes: AtomicU64,
}

impl RecordRoom<'_> {
    #[inline]
    pub fn pass_to_log(self) {
        match self {
            Self::Allowed(expected) => expected.note_logged(),
            Self::Booked(booking) => booking.pass_to_log(),
        }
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
    /// Call before each write, with no lock held.
    #[inline]
    pub(in crate::tree) fn admit(&self, record_len: usize, intent: Intent) -> Result<RecordRoom<'_>> {
        let Admission { last_end, looked_at, .. } = &self.checkpoints.admission;
        if self.is_far_behind(last_end.load(Relaxed)) {
            self.catch_up_with_writes(intent)?;
        }
        // A commit of about four blocks or more is padded to a block's end, and each record bears its share of that.
        let span = record_span(record_len);
        let record_bytes = (span + (span / 3).min(BLOCK_BYTES)) as u64;
        if looked_at.load(Relaxed) == self.log.durable() {
            let expected = self.shards.packs.reserve().log_room.expect(record_bytes);
            if expected.is_allowed(intent) {
                return Ok(RecordRoom::Allowed(expected));
            }
        }
        self.find_room(record_bytes, intent)
    }

    /// Call after each write. `end` is where its record ends.
    #[inline]
    pub(in crate::tree) fn note_write(&self, end: u64) {
        self.checkpoints.admission.last_end.store(end, Relaxed);
        if self.is_checkpoint_due(end) {
            self.checkpoints.order();
        }
    }

    #[inline]
    pub(super) fn is_checkpoint_due(&self, end: u64) -> bool {
        let logged_bytes = end.saturating_sub(self.checkpoints.cut_address.load(Relaxed));
        logged_bytes + self.shards.since_cut.moved_bytes.load(Relaxed) >= self.options.checkpoint_bytes
            || self.shards.cache.journals.bytes() >= self.shards.cache.most_bytes / 4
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

    /// The room to replay the log, to log many deletes, to save the journals, and to empty a pack.
    fn reserve_bytes(&self, journal_bytes: u64) -> u64 {
        let log_bytes =
            (self.checkpoints.named_bytes.load(Relaxed) + journal_bytes).min(self.options.log().segment_size);
        // A replay writes large values again. Their first copies stay, if they lie in a pack that a commit has named.
        let packs = &self.shards.packs;
        LEAST_RESERVE_BYTES
            + packs.incoming_bytes.load(Relaxed).min(packs.full_bytes())
            + log_bytes
            + journal_bytes
            + self.checkpoints.admission.moving_bytes.load(Relaxed)
    }

    #[inline]
    fn is_far_behind(&self, end: u64) -> bool {
        end.saturating_sub(self.checkpoints.committed_address()) >= MAX_LAG * self.options.checkpoint_bytes
            || self.shards.cache.journals.bytes() >= self.shards.cache.most_bytes / 2
    }

    #[cold]
    fn catch_up_with_writes(&self, intent: Intent) -> Result<()> {
        match self.checkpoint_if(|| self.is_far_behind(self.log.end())) {
            Err(error) if error.is_lack_of_space() && intent == Intent::Delete => Ok(()),
            outcome => outcome,
        }
    }

    fn checkpoint_if(&self, is_needed: impl Fn() -> bool) -> Result<()> {
        // In a simulation, this thread may itself be running the checkpoint, and must not wait for it.
        if !is_needed() || (!self.options.background_checkpoints && self.checkpoints.archive.is_locked()) {
            return Ok(());
        }
        check_may_wait()?;
        let mut turn = self.checkpoints.take_turn();
        if is_needed() { self.checkpoint(&mut turn, Effort::Prompt, || ()) } else { Ok(()) }
    }

    #[cold]
    fn find_room(&self, record_bytes: u64, intent: Intent) -> Result<RecordRoom<'_>> {
        self.check()?;
        let log_bytes = || self.log.end().saturating_sub(self.checkpoints.committed_address());
        let unsaved_bytes = log_bytes() + self.shards.cache.journals.bytes() as u64;
        let is_little_unsaved =
            unsaved_bytes < LEAST_RESERVE_BYTES.max(self.shards.packs.reserve().len() / 16);
        match self.look_for_room(record_bytes, intent, is_little_unsaved) {
            Err(error) if error.is_lack_of_space() => {}
            outcome => return outcome,
        }
        // A checkpoint trims the log, and frees what was deleted.
        match self.checkpoint_if(|| log_bytes() > 0) {
            Err(error) if !error.is_lack_of_space() => Err(error),
            _ => self.look_for_room(record_bytes, intent, true),
        }
    }

    /// Unless `may_exhaust` is set, a delete leaves most of the reserve for a checkpoint.
    fn look_for_room(&self, record_bytes: u64, intent: Intent, may_exhaust: bool) -> Result<RecordRoom<'_>> {
        let (admission, reserve) = (&self.checkpoints.admission, self.shards.packs.reserve());
        let (durable, journal_bytes) = (self.log.durable(), self.shards.cache.journals.bytes() as u64);
        self.recount_log_room();
        admission.last_end.store(self.log.end(), Relaxed);
        let free_bytes = reserve.free_bytes();
        let step = (journal_bytes / 8).max(LEAST_RESERVE_BYTES).min(free_bytes / 16);
        let wanted = self.reserve_bytes(journal_bytes + step + record_bytes);
        let is_short = free_bytes < SHORT_DISK_BYTES;
        if is_short && intent == Intent::Delete && step < record_bytes {
            // Another program may take whatever is drawn from the reserve, so first use up what the log has claimed.
            let expected = reserve.log_room.expect(record_bytes);
            if reserve.log_room.needed_bytes() == 0 {
                return Ok(RecordRoom::Allowed(expected));
            }
        }
        if is_short {
            check_may_wait()?;
        }
        let booking = match intent {
            // Even for a moment, its booking could make a delete or a checkpoint fail.
            Intent::Store if record_bytes > free_bytes => Err(reserve.lack_of_space()),
            Intent::Store => {
                reserve.book(record_bytes).and_then(|room| reserve.fill_to(wanted).map(|()| room))
            }
            Intent::Delete if may_exhaust || reserve.available_bytes() >= wanted / 4 * 3 => {
                reserve.draw(record_bytes)
            }
            Intent::Delete => reserve.book(record_bytes),
        }?;
        // This booking holds the step's room until the log's count does. Without it, the next write looks again.
        let held = reserve.book(step).ok();
        let room = if is_short && (intent == Intent::Delete || record_bytes <= MAX_CLAIMED_STORE_BYTES) {
            let expected = reserve.log_room.expect(record_bytes);
            drop(booking);
            self.claim_log_room(held.as_ref().map_or(0, |_| step));
            RecordRoom::Allowed(expected)
        } else {
            RecordRoom::Booked(booking)
        };
        if held.is_some() {
            reserve.log_room.allow(step, intent);
            admission.looked_at.store(durable, Relaxed);
        }
        Ok(room)
    }

    /// Gives the log the room for what it has been given already, from the reserve if need be. Call before a flush
    /// that no write has just looked for.
    pub(in crate::tree) fn prepare_flush(&self) -> Result<()> {
        let reserve = self.shards.packs.reserve();
        if reserve.free_bytes() < SHORT_DISK_BYTES {
            self.recount_log_room();
            reserve.draw(0)?;
            self.claim_log_room(0);
        }
        Ok(())
    }

    /// Moves what the log needs, and so much more, from the free space into its files.
    fn claim_log_room(&self, more_bytes: u64) {
        let unlogged_bytes = self.shards.packs.reserve().log_room.unlogged_bytes();
        // After a failure, the room still counts as free space that the log needs.
        let _ = self.log.claim(self.log.end() + LOG_SLACK_BYTES + unlogged_bytes + more_bytes);
        self.recount_log_room();
    }

    fn recount_log_room(&self) {
        self.shards.packs.reserve().log_room.recount(|| {
            let claimed = self.log.claimed();
            (self.log.end() + LOG_SLACK_BYTES) as i64 - claimed as i64
        });
    }
}
