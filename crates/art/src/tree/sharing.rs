//! A tree that any number of processes write. Each is a replica of one shared log.
//!
//! A read first applies the records that it lacks. A write takes the turn, does the same, decides, logs and applies. So
//! every replica goes through the same states, in the order of the log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytekeel_io::{Chore, Error, Result};
use bytekeel_ring::{HeldTurn, News, Turn};
use parking_lot::{Mutex, RwLockReadGuard, RwLockWriteGuard};

use super::follower::{MAX_ATTEMPTS, Position};
use super::patience::Patience;
use super::{TreeEngine, from_log};

/// A write applies at most about so much log in its turn, while other writers wait.
const NEAR_BYTES: u64 = 1 << 10;
/// After it has so often fallen behind while it waited, a write waits for its turn whatever comes.
const MAX_APPROACHES: u32 = 4;
/// So much log is applied even by a call that may not wait.
const QUICK_REPLAY_BYTES: u64 = 64 << 10;
/// So much is applied before a newer checkpoint is loaded, since images are kept only if that is not ahead of them.
const SHORT_REPLAY_BYTES: u64 = 1 << 20;
/// The pauses between two looks at the log: while others write, while nobody does, and after a failure.
const BUSY_PAUSE: Duration = Duration::from_millis(10);
const IDLE_PAUSE: Duration = Duration::from_millis(80);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// After records that no watch was waiting for. Without it, each write could pay for a wake-up.
const WATCHING_PAUSE: Duration = Duration::from_micros(200);

/// Applies others' records in the background, so that the next read is quick, and watches are told.
#[derive(Default)]
pub struct Keeper {
    chore: Chore,
    is_started: Mutex<bool>,
}

impl Position {
    /// Whether it lacks at most so many bytes of log, and nothing else.
    #[inline]
    fn is_within(&self, bytes: u64, news: News) -> bool {
        self.is_reached && self.address + bytes >= news.end && self.notices >= news.notices
    }
}

impl Keeper {
    pub fn hurry(&self) {
        self.chore.run_by(Instant::now());
    }
}

impl TreeEngine {
    /// Holds the gate, with all writes applied that have returned in any process.
    #[inline]
    pub(super) fn current(&self, patience: Patience) -> Result<RwLockReadGuard<'_, Position>> {
        self.approach(0, patience)
    }

    /// Replays while it waits, so that little is left to do in the turn.
    #[inline]
    pub(super) fn take_turn_among_processes(&self, mut address: u64, patience: Patience) -> Result<HeldTurn> {
        for approaches in 0.. {
            let is_far = || approaches < MAX_APPROACHES && self.log.end() > address + NEAR_BYTES;
            let turn = self.log.take_turn(Turn::Writing, patience == Patience::Waits, is_far);
            match turn.map_err(from_log)? {
                Some(turn) => return Ok(turn),
                None => address = self.come_near(patience)?,
            }
        }
        Err(Error::Outrun)
    }

    /// Returns how far the replica has got.
    #[inline]
    pub(super) fn come_near(&self, patience: Patience) -> Result<u64> {
        self.approach(NEAR_BYTES, patience).map(|position| position.address)
    }

    /// Runs a write in its turn. `write` must move the replica's address past the record that it logs.
    #[inline]
    pub(super) fn write_to_replica<T>(
        &self,
        record_bytes: usize,
        patience: Patience,
        mut write: impl FnMut(&mut u64) -> Result<T>,
    ) -> Result<T> {
        if patience == Patience::Waits {
            // This may wait for a stopped process, and must not keep reads out meanwhile.
            self.log.wait_for_room(record_bytes).map_err(from_log)?;
        }
        let position = &mut *patience.hold(&self.gate)?;
        for _ in 0..MAX_ATTEMPTS {
            self.advance(position, patience)?;
            match write(&mut position.address) {
                Err(Error::Corrupt { .. })
                    if patience.check().and_then(|()| self.is_superseded(position.stamp))? =>
                {
                    self.rebase(position)?
                }
                outcome => return outcome,
            }
        }
        Err(Error::Outrun)
    }

    /// Applies all records so far, and loads the newest checkpoint that has been announced.
    #[inline]
    pub(super) fn advance(&self, position: &mut Position, patience: Patience) -> Result<()> {
        let news = self.log.news().map_err(from_log)?;
        if position.is_within(0, news) { Ok(()) } else { self.advance_to(news, position, patience) }
    }

    pub(super) fn start_keeper(self: &Arc<Self>) -> Result<()> {
        let (engine, mut last_end) = (Arc::downgrade(self), 0);
        let mut is_started = self.keeper.is_started.lock();
        if !*is_started {
            self.keeper.chore.start(self.folder.path(), move || engine.upgrade()?.keep_up(&mut last_end))?;
            *is_started = true;
        }
        self.keeper.hurry();
        Ok(())
    }

    /// Call once the tree is closed.
    pub(super) fn end_keeper(&self) {
        self.log.end_waits_for_records();
        self.keeper.chore.end();
    }

    #[inline]
    fn approach(&self, bytes: u64, patience: Patience) -> Result<RwLockReadGuard<'_, Position>> {
        let (news, position) = (self.log.news().map_err(from_log)?, patience.share(&self.gate)?);
        if position.is_within(bytes, news) {
            return Ok(position);
        }
        drop(position);
        let mut position = patience.hold(&self.gate)?;
        self.advance(&mut position, patience).map(|()| RwLockWriteGuard::downgrade(position))
    }

    fn advance_to(&self, news: News, position: &mut Position, patience: Patience) -> Result<()> {
        if !position.is_within(QUICK_REPLAY_BYTES, news) {
            patience.check()?;
        }
        let is_stale = position.notices < news.notices;
        if position.is_reached && (!is_stale || news.end <= position.address + SHORT_REPLAY_BYTES) {
            let outcome = self.replay_to(news.end, position);
            if outcome.is_ok() && !is_stale {
                return outcome;
            }
            patience.check()?;
        }
        for _ in 0..MAX_ATTEMPTS {
            self.rebase(position)?;
            match self.replay_to(news.end, position) {
                Err(Error::Corrupt { .. }) if self.is_superseded(position.stamp)? => {}
                outcome => return outcome,
            }
        }
        Err(Error::Outrun)
    }

    fn replay_to(&self, end: u64, position: &mut Position) -> Result<()> {
        position.is_reached = false;
        self.replay_news(position.address..end)?;
        (position.address, position.is_reached) = (position.address.max(end), true);
        Ok(())
    }

    /// Returns when to come again.
    fn keep_up(&self, last_end: &mut u64) -> Option<Instant> {
        self.check_open().ok()?;
        let end = match self.options.shared {
            true => self.current(Patience::Waits).map(|position| position.address),
            false if self.watches.is_awaited() => self.catch_up().map(|()| self.log.durable()),
            false => return None,
        };
        let pause = match end.map(|end| std::mem::replace(last_end, end) != end) {
            Err(error) => {
                self.watches.fail(&error);
                FAILURE_PAUSE
            }
            Ok(true) if self.options.shared && self.log.end() > *last_end + QUICK_REPLAY_BYTES => {
                Duration::ZERO
            }
            Ok(true) if self.options.shared && self.watches.is_awaited() => WATCHING_PAUSE,
            Ok(false) if self.options.shared && self.watches.is_awaited() => {
                self.log.wait_for_records(*last_end);
                Duration::ZERO
            }
            Ok(true) => BUSY_PAUSE,
            Ok(false) => IDLE_PAUSE,
        };
        Some(Instant::now() + pause)
    }
}
