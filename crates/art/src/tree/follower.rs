//! A read-only opener. It loads a checkpoint, and replays the durable log on top of it, for its own use only.
//!
//! A reader cannot stop the writer from trimming that log or deleting those packs. If either is missing, the reader
//! looks for a newer checkpoint. It reports damage only if there is none.

use bytekeel_io::{Error, Result};

use super::archive::Stamp;
use super::checkpoint::MAX_LAG;
use super::packs::Pins;
use super::patience::Patience;
use super::{TreeEngine, from_log, legacy};

/// A reader tries again only if the writer has finished a checkpoint since the attempt before.
const MAX_ATTEMPTS: usize = 100;

/// How far a reader has got. It changes only while the gate is closed.
#[derive(Default)]
pub struct Position {
    /// The checkpoint that was last loaded, and its packs.
    pub base: Option<Stamp>,
    pub pins: Pins,
    /// Reads must reflect every record before this log address. It only rises, so a reader never goes back in time.
    address: u64,
    /// Whether the shards hold the tree as of `address`. After a failure, their state is unknown.
    is_reached: bool,
}

impl Position {
    pub fn reached(base: Option<Stamp>, address: u64) -> Self {
        Self { base, pins: Pins::default(), address, is_reached: true }
    }
}

impl TreeEngine {
    /// Runs a read. If the writer has overtaken this reader, loads the newer checkpoint and runs the read again.
    pub(super) fn follow<T>(
        &self,
        patience: Patience,
        mut read: impl FnMut(&Position) -> Result<T>,
    ) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            let position = patience.share(&self.gate)?;
            let (base, outcome) = (position.base, position.is_reached.then(|| read(&position)));
            drop(position);
            match outcome {
                Some(Err(Error::Corrupt { .. }))
                    if patience.check().and_then(|()| self.is_superseded(base))? => {}
                Some(outcome) => return outcome,
                None => {}
            }
            patience.check()?;
            let mut position = self.gate.write();
            // Another thread may have loaded a newer checkpoint meanwhile.
            if position.base == base || !position.is_reached {
                self.rebase(&mut position)?;
            }
        }
        Err(Error::Outrun)
    }

    pub(super) fn catch_up(&self) -> Result<()> {
        self.log.refresh().map_err(from_log)?;
        let mut position = self.gate.write();
        let unread = position.address..self.log.durable();
        position.address = unread.start.max(unread.end);
        let was_reached = std::mem::take(&mut position.is_reached);
        position.is_reached = was_reached && !self.is_far_past_base(&position) && self.replay(unread).is_ok();
        if position.is_reached { Ok(()) } else { self.rebase(&mut position) }
    }

    pub(super) fn is_superseded(&self, base: Option<Stamp>) -> Result<bool> {
        match Stamp::newest(&*self.folder) {
            Err(Error::Corrupt { .. } | Error::Foreign { .. } | Error::NotFound { .. }) if base.is_none() => {
                Ok(false)
            }
            newest => Ok(Some(newest?) != base),
        }
    }

    /// Whether to move to a newer checkpoint although nothing is missing. A reader that keeps up with the log may
    /// never miss a pack. Without this check, it would end up with its own copy of everything written.
    fn is_far_past_base(&self, position: &Position) -> bool {
        let replayed_bytes = position.address.saturating_sub(self.checkpoints.committed_address());
        replayed_bytes >= MAX_LAG * self.options.checkpoint_bytes
            && self.is_superseded(position.base).unwrap_or(false)
    }

    /// Loads the newest checkpoint, and replays the log up to the reader's address. That address stays fixed during
    /// the retries. So a writer that outruns the replay soon makes a checkpoint that needs no replay.
    fn rebase(&self, position: &mut Position) -> Result<()> {
        position.is_reached = false;
        for _ in 0..MAX_ATTEMPTS {
            let stamp = Stamp::newest(&*self.folder)?;
            position.base = Some(stamp);
            let outcome = self.load(stamp, position);
            if !matches!(outcome, Err(Error::Corrupt { .. })) || !self.is_superseded(position.base)? {
                return outcome.map(|()| position.is_reached = true);
            }
        }
        Err(Error::Outrun)
    }

    fn load(&self, stamp: Stamp, position: &mut Position) -> Result<()> {
        let edition =
            legacy::open_edition(stamp.read(&*self.folder)?.contents, &*self.folder, &self.shards.packs)?;
        let usage = edition.usage();
        usage.values().try_for_each(|used| used.pack.check_present())?;
        self.log.refresh().map_err(from_log)?;
        self.check_log_covers(edition.address)?;
        self.shards.packs.close();
        self.shards.reset(&edition);
        self.shards.spill_retired()?;
        self.checkpoints.note_commit(edition.address, &usage);
        position.pins = Pins::of(usage.into_values().map(|used| used.pack));
        self.replay(edition.address..position.address)?;
        position.address = position.address.max(edition.address);
        Ok(())
    }
}
