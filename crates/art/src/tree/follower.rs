//! A *replica*: shards that load a checkpoint, and replay the log on top of it. A read-only opener is one, and so is
//! each process of a shared tree.
//!
//! A replica cannot stop others from trimming that log or deleting those packs. If either is missing, it looks for a
//! newer checkpoint. It reports damage only if there is none.

use std::sync::Arc;

use bytekeel_io::{Error, Result};

use super::archive::{Edition, Stamp};
use super::checkpoint::MAX_LAG;
use super::packs::Pins;
use super::patience::Patience;
use super::shards::Origin;
use super::{TreeEngine, from_log, legacy};

/// A replica tries again only if a checkpoint has been finished since the attempt before.
pub const MAX_ATTEMPTS: usize = 100;

/// How far a replica has got. It changes only while the gate is closed.
#[derive(Default)]
pub struct Position {
    /// That of the checkpoint that was last loaded.
    pub stamp: Option<Stamp>,
    pub base: Base,
    /// Reads must reflect every record before this log address. It only rises, so a replica never goes back in time.
    pub address: u64,
    /// Whether the shards hold the tree as of `address`. After a failure, their state is unknown.
    pub is_reached: bool,
    /// In a shared tree: how many checkpoints had been announced when the stamp was read.
    pub notices: u64,
}

/// The checkpoint that a replica rests on.
pub struct Base {
    pub edition: Edition,
    pub pins: Pins,
    pub is_worn: bool,
}

impl Position {
    pub fn reached(stamp: Option<Stamp>, address: u64) -> Self {
        Self { stamp, address, is_reached: true, ..Self::default() }
    }
}

impl Base {
    pub fn of(edition: Edition, is_worn: bool) -> Self {
        Self { pins: Pins::of(edition.usage().values().map(|used| Arc::clone(&used.pack))), edition, is_worn }
    }
}

impl Default for Base {
    fn default() -> Self {
        Self::of(Edition::empty(), false)
    }
}

impl TreeEngine {
    /// Runs a read. If a writer has overtaken this replica, loads the newer checkpoint and runs the read again.
    #[inline]
    pub(super) fn follow<T>(
        &self,
        patience: Patience,
        mut read: impl FnMut(&Position) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            let position =
                if self.options.shared { self.current(patience) } else { patience.share(&self.gate) }?;
            let (stamp, outcome) = (position.stamp, position.is_reached.then(|| read(&position)));
            drop(position);
            match outcome {
                Some(Err(Error::Corrupt { .. }))
                    if patience.check().and_then(|()| self.is_superseded(stamp))? => {}
                Some(outcome) => return outcome,
                None => {}
            }
            patience.check()?;
            let mut position = self.gate.write();
            // Another thread may have loaded a newer checkpoint meanwhile.
            if position.stamp == stamp || !position.is_reached {
                self.rebase(&mut position)?;
            }
        }
        Err(Error::Outrun)
    }

    /// For a read-only opener.
    pub(super) fn catch_up(&self) -> Result<()> {
        self.log.refresh().map_err(from_log)?;
        let mut position = self.gate.write();
        let unread = position.address..self.log.durable();
        position.address = unread.start.max(unread.end);
        let was_reached = std::mem::take(&mut position.is_reached);
        position.is_reached =
            was_reached && !self.is_far_past_base(&position) && self.replay_news(unread.clone()).is_ok();
        if position.is_reached {
            return Ok(());
        }
        self.tell_watches_of(unread);
        self.rebase(&mut position)
    }

    pub(super) fn is_superseded(&self, stamp: Option<Stamp>) -> Result<bool> {
        match Stamp::newest(&*self.folder) {
            Err(Error::Corrupt { .. } | Error::Foreign { .. } | Error::NotFound { .. })
                if stamp.is_none() =>
            {
                Ok(false)
            }
            newest => Ok(Some(newest?) != stamp),
        }
    }

    /// Loads the newest checkpoint, and replays the log up to the replica's address. That address stays fixed during
    /// the retries. So a writer that outruns the replay soon makes a checkpoint that needs no replay.
    pub(super) fn rebase(&self, position: &mut Position) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let was_reached = std::mem::take(&mut position.is_reached);
            position.notices = self.log.news().map_or(0, |news| news.notices);
            let stamp = Stamp::newest(&*self.folder)?;
            position.stamp = Some(stamp);
            let outcome = self.load(stamp, position, was_reached);
            if !matches!(outcome, Err(Error::Corrupt { .. })) || !self.is_superseded(position.stamp)? {
                return outcome.map(|()| position.is_reached = true);
            }
        }
        Err(Error::Outrun)
    }

    /// Whether to move to a newer checkpoint although nothing is missing. A reader that keeps up with the log may
    /// never miss a pack. Without this check, it would end up with its own copy of everything written.
    fn is_far_past_base(&self, position: &Position) -> bool {
        let replayed_bytes = position.address.saturating_sub(self.checkpoints.committed_address());
        replayed_bytes >= MAX_LAG * self.options.checkpoint_bytes
            && self.is_superseded(position.stamp).unwrap_or(false)
    }

    fn load(&self, stamp: Stamp, position: &mut Position, was_reached: bool) -> Result<()> {
        let (shards, found) = (&self.shards, stamp.read(&*self.folder)?);
        let mut edition = legacy::open_edition(found.contents, &*self.folder, &shards.packs)?;
        edition.share_runs_with(&position.base.edition);
        let (usage, address) = (edition.usage(), edition.address);
        usage.values().try_for_each(|used| used.pack.check_present())?;
        self.log.refresh().map_err(from_log)?;
        self.check_log_covers(address)?;
        shards.packs.close();
        let carried = Some(shards.take_carried()?).filter(|_| was_reached && address <= position.address);
        shards.reset(&edition);
        self.checkpoints.note_commit(address, &usage);
        if self.options.shared {
            self.take_over_checkpoints(&usage);
        }
        position.base = Base::of(edition, found.is_worn);
        if !self.may_have_cut() {
            shards.spill_retired()?;
        }
        self.replay(
            address..position.address,
            if carried.is_some() { Origin::LogAgain } else { Origin::Log },
        )?;
        shards.give_carried(carried.unwrap_or_default());
        self.tell_watches_of(position.address..address);
        position.address = position.address.max(address);
        Ok(())
    }
}
