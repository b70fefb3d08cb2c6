//! Locks on single bytes of a file, that the kernel drops at death.
//!
//! They are open-file-description locks. Unlike `flock`, they turn from exclusive to shared in one step,
//! and can be asked about without being taken.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lock {
    Shared,
    Exclusive,
}

/// Takes the lock, or changes the one held. False where another holder is in the way.
pub fn try_lock(file: &File, byte: u64, lock: Lock) -> io::Result<bool> {
    let kind = if lock == Lock::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
    match fcntl(file, libc::F_OFD_SETLK, kind as _, Some(byte)) {
        Ok(_) => Ok(true),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Gives up all bytes. Closing is not enough: a child between fork and exec shares the description.
pub fn unlock(file: &File) {
    let _ = fcntl(file, libc::F_OFD_SETLK, libc::F_UNLCK as _, None);
}

/// The lock that somebody else holds.
pub fn conflicting_lock(file: &File, byte: u64) -> io::Result<Option<Lock>> {
    Ok(match fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK as _, Some(byte))? as _ {
        libc::F_RDLCK => Some(Lock::Shared),
        libc::F_WRLCK => Some(Lock::Exclusive),
        _ => None,
    })
}

fn fcntl(
    file: &File,
    command: libc::c_int,
    kind: libc::c_short,
    byte: Option<u64>,
) -> io::Result<libc::c_short> {
    let (l_start, l_len) = byte.map_or((0, 0), |byte| (byte as libc::off_t, 1));
    let mut lock = libc::flock { l_type: kind, l_whence: libc::SEEK_SET as _, l_start, l_len, l_pid: 0 };
    // SAFETY: each of these commands takes a pointer to one flock.
    super::check(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) })?;
    Ok(lock.l_type)
}
