//! Locks on single bytes of a file. Others can see one without taking it, so a look never gets in its holder's way. The
//! kernel drops it when the holder dies.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use crate::interface::Hold;

/// Returns false if another opener's lock is in the way. `None` lets go.
pub fn set(file: &File, byte: u64, hold: Option<Hold>) -> io::Result<bool> {
    let kind =
        hold.map_or(libc::F_UNLCK, |hold| if hold == Hold::Shared { libc::F_RDLCK } else { libc::F_WRLCK });
    match fcntl(file, libc::F_OFD_SETLK, kind as _, byte) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// Whether anybody holds it through another opening of the file.
pub fn is_held(file: &File, byte: u64) -> io::Result<bool> {
    Ok(fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK as _, byte)? != libc::F_UNLCK as libc::c_short)
}

fn fcntl(file: &File, command: libc::c_int, kind: libc::c_short, byte: u64) -> io::Result<libc::c_short> {
    // SAFETY: all its fields are integers.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_start, lock.l_len) = (kind, byte as libc::off_t, 1);
    // SAFETY: the descriptor is open, and both commands take a pointer to this structure.
    let has_failed = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } != 0;
    if has_failed { Err(io::Error::last_os_error()) } else { Ok(lock.l_type) }
}
