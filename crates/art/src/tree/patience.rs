//! Lets a thread that must not stall, such as an event loop, try a call first and hand it to another thread if need be.

use std::time::Duration;

use bytekeel_io::{Error, Result};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Even a call that only tries waits this long for a lock, since most are held for far less.
const SHORT_WAIT: Duration = Duration::from_millis(2);

/// What a call does where it would have to wait for the disk, or long for another thread.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// It waits.
    Waits,
    /// It fails with [`Error::WouldWait`], and has changed nothing.
    Tries,
}

impl Patience {
    /// Call before any step that may wait.
    #[inline]
    pub(super) fn check(self) -> Result<()> {
        if self == Self::Waits { Ok(()) } else { Err(would_wait()) }
    }

    #[inline]
    pub(super) fn share<T>(self, lock: &RwLock<T>) -> Result<RwLockReadGuard<'_, T>> {
        lock.try_read().map_or_else(|| self.take(|| lock.read(), |most| lock.try_read_for(most)), Ok)
    }

    pub(super) fn hold<T>(self, lock: &RwLock<T>) -> Result<RwLockWriteGuard<'_, T>> {
        self.take(|| lock.write(), |most| lock.try_write_for(most))
    }

    #[cold]
    pub(super) fn take<G>(
        self,
        wait: impl FnOnce() -> G,
        wait_for: impl FnOnce(Duration) -> Option<G>,
    ) -> Result<G> {
        if self == Self::Waits { Ok(wait()) } else { wait_for(SHORT_WAIT).ok_or_else(would_wait) }
    }
}

#[cold]
fn would_wait() -> Error {
    Error::WouldWait
}
