//! Checkpoints: an exact cut of the tree at one log address, saved and committed while writes go on.
//!
//! Each write holds the gate open from before it is logged until it is applied. The cut closes the gate. So at the
//! cut, the shards hold exactly the records before the log's end. The cut itself copies nothing and writes nothing.

mod admission;
mod background;
mod cramped;
mod plan;
mod saving;
mod sharing;
mod victims;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use bytekeel_io::{Error, Result, release_free_memory};
use parking_lot::{Mutex, MutexGuard};

use self::admission::Admission;
pub use self::admission::{Intent, MAX_LAG};
use self::background::Background;
pub use self::plan::Effort;
use self::plan::Plan;
use self::victims::{Tolerance, victims_in};
use super::archive::{Archive, Edition, Usage, marker};
use super::patience::Patience;
use super::shards::Snapshot;
use super::{TreeEngine, from_log};

const MUCH_MEMORY_BYTES: usize = 2 << 20;

pub struct Checkpoints {
    /// The last commit. Its lock is held throughout the next checkpoint.
    archive: Mutex<Archive>,
    cut_address: AtomicU64,
    committed_address: AtomicU64,
    /// The size of the last commit's packs, and of what it names in them.
    stored_bytes: AtomicU64,
    named_bytes: AtomicU64,
    /// Whether compaction is left to do.
    has_more: AtomicBool,
    /// Set while a close waits for the turn, whose holder may be waiting for another process.
    is_hurried: AtomicBool,
    admission: Admission,
    background: Background,
}

pub type Turn<'a> = MutexGuard<'a, Archive>;

impl Checkpoints {
    pub fn new(archive: Archive) -> Self {
        let (cut_address, committed_address, stored_bytes, named_bytes, has_more, admission, background) =
            Default::default();
        let archive = archive.into();
        Self {
            archive,
            cut_address,
            committed_address,
            stored_bytes,
            named_bytes,
            has_more,
            is_hurried: false.into(),
            admission,
            background,
        }
    }

    /// Call when a checkpoint has been loaded or committed.
    pub fn note_commit(&self, address: u64, usage: &Usage) {
        self.cut_address.fetch_max(address, Relaxed);
        self.committed_address.store(address, Relaxed);
        self.stored_bytes.store(usage.values().map(|used| used.pack.len()).sum(), Relaxed);
        self.named_bytes.store(usage.values().map(|used| used.named_bytes).sum(), Relaxed);
        self.admission.note_packs(usage);
    }

    pub fn committed_address(&self) -> u64 {
        self.committed_address.load(Relaxed)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes.load(Relaxed)
    }

    pub fn take_turn(&self) -> Turn<'_> {
        self.archive.lock()
    }

    pub fn take_last_turn(&self) -> Turn<'_> {
        self.is_hurried.store(true, Relaxed);
        let turn = self.take_turn();
        self.is_hurried.store(false, Relaxed);
        turn
    }
}

impl TreeEngine {
    pub(super) fn checkpoint(&self, turn: &mut Turn<'_>, effort: Effort) -> Result<()> {
        self.checkpoint_when(turn, effort, || true, || ())
    }

    /// A lack of space, memory or descriptors changes nothing, and can be tried again. So can a wait for another process.
    /// Any other failure stops the tree.
    pub(super) fn checkpoint_when(
        &self,
        turn: &mut Turn<'_>,
        effort: Effort,
        is_needed: impl Fn() -> bool,
        meanwhile: impl FnOnce(),
    ) -> Result<()> {
        if !is_needed() {
            return Ok(());
        }
        self.check()?;
        self.fold_in_turn(turn, effort, is_needed, meanwhile)
    }

    pub(super) fn fold_in_turn(
        &self,
        turn: &mut Turn<'_>,
        effort: Effort,
        is_needed: impl Fn() -> bool,
        meanwhile: impl FnOnce(),
    ) -> Result<()> {
        let is_passing = |error: &Error| {
            error.is_lack_of_space()
                || error.is_lack_of_descriptors()
                || matches!(error, Error::OutOfMemory { .. } | Error::Timeout { .. } | Error::Outrun)
        };
        let fold = |archive: &mut Archive| {
            let outcome = self.fold(archive, effort, meanwhile);
            outcome.map_err(|error| if is_passing(&error) { error } else { self.stop_with(error) })
        };
        if self.options.shared { self.in_turn_among_processes(turn, is_needed, fold) } else { fold(turn) }
    }

    /// Makes checkpoints until no garbage is left of what was there at the start.
    pub(super) fn compact(&self) -> Result<()> {
        self.check_writable()?;
        let packs = &self.shards.packs;
        // This checkpoint finds what the journals have made garbage of.
        self.checkpoint(&mut self.checkpoints.take_turn(), Effort::Prompt)?;
        packs.close_if(|_| true);
        let effort = Effort::Thorough { before: packs.next_serial() };
        loop {
            let mut turn = self.checkpoints.take_turn();
            self.checkpoint(&mut turn, effort)?;
            if !self.checkpoints.has_more.load(Relaxed) {
                self.rest();
                return Ok(());
            }
            // Writers that wait for a checkpoint get their turn.
            MutexGuard::unlock_fair(turn);
        }
    }

    /// `meanwhile` runs between the cut and the commit.
    fn fold(&self, archive: &mut Archive, effort: Effort, meanwhile: impl FnOnce()) -> Result<()> {
        let (shards, packs) = (&self.shards, &self.shards.packs);
        // Without that room the flush may still fit, and the checkpoint may free some.
        let _ = self.prepare_flush();
        // Flush first, so that an idle tree is cut at the very end of its log.
        self.log.flush().map_err(from_log)?;
        let mut gate = self.gate.write();
        shards.broken_by.get().cloned().map_or(Ok(()), Err)?;
        let address = match self.options.shared {
            // A failed replay has changed no file, and the next call meets it again.
            true => {
                self.advance(&mut gate, Patience::Waits).map(|()| gate.address).map_err(|_| Error::Outrun)?
            }
            false => self.log.end(),
        };
        // When a log fails, its end moves back, to before records that were already applied.
        self.log.check().map_err(from_log)?;
        let (cut, first_uncut) = (shards.snapshot(), packs.next_serial());
        let incoming_bytes = packs.incoming_bytes.load(Relaxed);
        shards.since_cut.restart(first_uncut);
        shards.cache.note_journal_peak();
        let frees_much = shards.cache.journals.bytes() >= MUCH_MEMORY_BYTES;
        self.checkpoints.cut_address.store(address, Relaxed);
        drop(gate);

        meanwhile();
        self.checkpoints.has_more.store(false, Relaxed);
        let outcome = match self.save(archive, &cut, address, effort) {
            Err(error) if error.is_lack_of_space() => {
                packs.close_if(|_| true);
                self.delete_unused(archive);
                let outcome = self.save(archive, &cut, address, Effort::Least);
                if matches!(effort, Effort::Thorough { .. }) { outcome.and(Err(error)) } else { outcome }
            }
            outcome => outcome,
        };
        drop(cut);
        // After such a failure, it is not known which commit the disk has. So nothing may be deleted.
        if let Err(error @ Error::Stopped(_)) = outcome {
            return Err(error);
        }
        packs.close_if(|pack| {
            outcome.is_err() || (pack.number < first_uncut && !archive.usage.contains_key(&pack.number))
        });
        if outcome.is_err() || !self.leave_deleting_to_sweeper() {
            self.delete_unused(archive);
        }
        outcome?;
        let _ =
            packs.incoming_bytes.fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(incoming_bytes)));
        self.log.trim(address).map_err(from_log)?;
        // A failure only leaves the memory taken.
        let _ = shards.spill_retired();
        self.fit_reserve();
        if frees_much {
            release_memory_now_and_then();
        }
        Ok(())
    }

    /// Frees the journals during a replay, by saving them to runs that no catalog names yet.
    pub(super) fn save_interim(&self) -> Result<()> {
        if self.may_have_cut() {
            return Ok(());
        }
        let cut = self.shards.snapshot();
        Plan::of(&self.shards, &cut, Effort::Interim)
            .carry_out(&self.shards, &cut)?
            .install(&self.shards, &cut);
        drop(cut);
        self.shards.spill_retired()
    }

    /// Whether a checkpoint of this replica may be reading the journals, so that they must stay. Call under the gate.
    pub(super) fn may_have_cut(&self) -> bool {
        self.options.shared && self.checkpoints.archive.is_locked()
    }

    fn delete_unused(&self, archive: &Archive) {
        if self.options.shared { archive.sweep(&self.shards.packs) } else { self.shards.packs.delete_spent() }
    }

    fn save(&self, archive: &mut Archive, cut: &Snapshot, address: u64, effort: Effort) -> Result<()> {
        let (shards, checkpoints) = (&self.shards, &self.checkpoints);
        let plan = Plan::of(shards, cut, effort);
        if plan.is_empty() && address == archive.edition.address {
            return Ok(());
        }
        let (has_more, is_cramped) = (plan.has_more, plan.is_cramped);
        let saved = plan.carry_out(shards, cut)?;
        // The log must be durable up to `address`. If a crash lost records before it, new records would take their
        // addresses, and a replay would skip those.
        self.log.flush().map_err(from_log)?;
        let (saved_shards, values) = saved.contents(cut);
        let edition = Edition { address, shards: saved_shards, values };
        archive.commit(edition, &shards.packs, marker::NEXT_NAME)?;
        match self.options.shared {
            true => self.announce(archive, || saved.install(shards, cut)),
            false => saved.install(shards, cut),
        }
        checkpoints.note_commit(address, &archive.usage);

        let tolerance = match effort {
            Effort::Thorough { before } => Tolerance::Strict { parts: 64, before },
            _ => Tolerance::Usual,
        };
        let has_victims = || !victims_in(&archive.usage, &shards.packs, tolerance).is_empty();
        checkpoints.has_more.store(has_more || (!is_cramped && has_victims()), Relaxed);
        Ok(())
    }
}

/// It searches the heap of the whole process, so it is done at most once a second.
fn release_memory_now_and_then() {
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    if let Some(mut last) =
        LAST.try_lock().filter(|last| last.is_none_or(|at| at.elapsed() >= Duration::from_secs(1)))
    {
        release_free_memory();
        *last = Some(Instant::now());
    }
}
