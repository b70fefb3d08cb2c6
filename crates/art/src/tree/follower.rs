//! A read-only opener: a checkpoint, and on top of it a private replay of the durable log.
//!
//! It pins nothing, so the writer may trim that log and reuse those blobs. Either looks like damage here, and
//! is damage only if there is no newer checkpoint to move on to.

use bytekeel_io::{Error, Result};

use super::catalog::Head;
use super::checkpoint::MAX_LAG;
use super::{TreeEngine, from_log};

/// Each attempt that fails means that the writer has finished a checkpoint since the last.
pub const MAX_ATTEMPTS: usize = 100;

/// Where a reader stands. It changes only behind the closed gate.
#[derive(Default)]
pub struct Position {
    /// The checkpoint that was last taken up.
    base: Option<Head>,
    /// All before this has been shown, or promised. It only rises.
    address: u64,
    /// Whether the shards are the tree at `address`. A failure leaves them anywhere.
    is_reached: bool,
}

impl Position {
    pub fn reached(base: Option<Head>, address: u64) -> Self {
        Self { base, address, is_reached: true }
    }
}

impl TreeEngine {
    /// Runs a read, again from a newer checkpoint where its own has gone.
    pub(super) fn follow<T>(&self, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        for _ in 0..MAX_ATTEMPTS {
            let position = self.gate.read();
            let (base, outcome) = (position.base, position.is_reached.then(&mut read));
            drop(position);
            match outcome {
                Some(Err(Error::Corrupt { .. })) if self.is_superseded(base)? => {}
                Some(outcome) => return outcome,
                None => {}
            }
            let mut position = self.gate.write();
            // Unless another thread has seen to it.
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

    pub(super) fn is_superseded(&self, base: Option<Head>) -> Result<bool> {
        match self.newest_head() {
            Err(Error::Corrupt { .. }) if base.is_none() => Ok(false),
            newest => Ok(Some(newest?) != base),
        }
    }

    /// A reader that keeps up may never miss a blob, and would come to hold its own copy of all that is written.
    fn is_far_past_base(&self, position: &Position) -> bool {
        let replayed_bytes = position.address - position.base.map_or(0, |base| base.address);
        replayed_bytes >= MAX_LAG * self.options.checkpoint_bytes
            && self.is_superseded(position.base).unwrap_or(false)
    }

    /// Its address is fixed, so a writer that keeps ahead of the replay soon has a checkpoint that needs none.
    fn rebase(&self, position: &mut Position) -> Result<()> {
        position.is_reached = false;
        for _ in 0..MAX_ATTEMPTS {
            let head = self.newest_head()?;
            position.base = Some(head);
            let outcome = self.log.refresh().map_err(from_log).and_then(|()| {
                self.check_log_covers(head.address)?;
                self.shards.reset(head)?;
                self.replay(head.address..position.address)
            });
            if !matches!(outcome, Err(Error::Corrupt { .. })) || !self.is_superseded(position.base)? {
                outcome?;
                (position.address, position.is_reached) = (position.address.max(head.address), true);
                self.checkpoints.start_at(head);
                return Ok(());
            }
        }
        Err(Error::Outrun)
    }

    fn newest_head(&self) -> Result<Head> {
        self.shards.storage.store.refresh().and_then(|()| Head::read(&self.shards.storage.store))
    }
}
