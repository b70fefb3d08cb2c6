//! The turn for writing. A transaction has it throughout, and so has each write of a shared tree.
//!
//! In a tree that is not shared, writes run side by side, and take the turn only if they meet a transaction.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use bytekeel_io::{Error, Result};
use bytekeel_ring::HeldTurn;
use parking_lot::{ArcMutexGuard, Mutex, RawMutex};

use super::TreeEngine;
use super::checkpoint::Intent;
use super::patience::Patience;

const LEAST_WAIT: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Writers {
    turn: Arc<Mutex<()>>,
    /// The thread that has a transaction open, or 0.
    transacting: AtomicUsize,
}

/// Dropping it ends the turn.
pub struct WriteTurn {
    _among_processes: Option<HeldTurn>,
    _among_threads: ArcMutexGuard<RawMutex, ()>,
}

impl Writers {
    #[inline]
    pub fn has_transaction(&self) -> bool {
        self.transacting.load(Acquire) != 0
    }

    #[inline]
    pub fn check_outside(&self) -> Result<()> {
        if self.transacting.load(Relaxed) == this_thread() { Err(Error::Reentered) } else { Ok(()) }
    }

    /// Call with the turn.
    pub fn set_transaction(&self, is_open: bool) {
        self.transacting.store(if is_open { this_thread() } else { 0 }, Release);
    }
}

impl TreeEngine {
    /// All that may take long is done before, so that it holds up nobody else.
    #[inline]
    pub(super) fn take_write_turn(&self, intent: Intent, patience: Patience) -> Result<WriteTurn> {
        let (turn, most) = (&self.writers.turn, self.options.busy_timeout);
        self.writers.check_outside().and_then(|()| self.check())?;
        let address = self.options.shared.then(|| self.come_near(patience)).transpose()?;
        self.keep_pace(intent, patience)?;
        // Any other holder is at work, or will time out itself.
        let wait_out = || loop {
            match turn.try_lock_arc_for(most.max(LEAST_WAIT)) {
                None if !self.writers.has_transaction() => {}
                taken => return taken.ok_or(Error::Timeout { waited: most }),
            }
        };
        let wait = || patience.take(wait_out, |most| turn.try_lock_arc_for(most).map(Ok))?;
        let _among_threads = turn.try_lock_arc().map_or_else(wait, Ok)?;
        let _among_processes = address.map(|it| self.take_turn_among_processes(it, patience)).transpose()?;
        Ok(WriteTurn { _among_processes, _among_threads })
    }
}

#[inline]
fn this_thread() -> usize {
    thread_local! {
        static MARK: u8 = const { 0 };
    }
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}
