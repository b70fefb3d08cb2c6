//! Lets a thread that must not stall, such as an event loop, try a call first and hand it to another thread if need be.

use std::cell::Cell;
use std::time::Duration;

use bytekeel_io::{Error, Result};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Even an impatient thread waits this long for a lock, since most are held for far less.
pub const SHORT_WAIT: Duration = Duration::from_millis(2);

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

/// Runs `work`. Any read or write of a tree within it that would wait for the disk, or long for another thread, fails
/// with [`Error::WouldWait`] instead. Such a call has changed nothing.
///
/// # Examples
/// ```
/// use bytekeel_art::{Error, Tree, TreeOptions, without_waiting};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
/// let refusal = without_waiting(|| tree.put(b"large", &[0; 1 << 20]));
/// assert!(matches!(refusal, Err(Error::WouldWait)) && !tree.contains(b"large")?);
/// # Ok::<(), Error>(())
/// ```
#[inline]
pub fn without_waiting<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            MAY_WAIT.set(self.0);
        }
    }
    let _restore = Restore(MAY_WAIT.replace(false));
    work()
}

#[inline]
pub fn may_wait() -> bool {
    MAY_WAIT.get()
}

/// Call before any step that may wait.
#[inline]
pub fn check_may_wait() -> Result<()> {
    if may_wait() { Ok(()) } else { Err(Error::WouldWait) }
}

#[inline]
pub fn share<T>(lock: &RwLock<T>) -> Result<RwLockReadGuard<'_, T>> {
    let wait = || if may_wait() { Some(lock.read()) } else { lock.try_read_for(SHORT_WAIT) };
    lock.try_read().or_else(wait).ok_or_else(would_wait)
}

pub fn hold<T>(lock: &RwLock<T>) -> Result<RwLockWriteGuard<'_, T>> {
    if may_wait() { Ok(lock.write()) } else { lock.try_write_for(SHORT_WAIT).ok_or_else(would_wait) }
}

#[cold]
pub fn would_wait() -> Error {
    Error::WouldWait
}
