//! A lock that others can see without taking it, so that a look never gets in its holder's way. The kernel drops it
//! when the holder dies.

use std::fs::File;
use std::os::fd::AsRawFd;

/// Where this fails, so does `is_absent`.
pub fn set(file: &File, is_present: bool) {
    fcntl(file, libc::F_OFD_SETLK, if is_present { libc::F_RDLCK } else { libc::F_UNLCK } as _);
}

/// Whether nobody holds the lock through another opening of the file. False if the system cannot say.
pub fn is_absent(file: &File) -> bool {
    fcntl(file, libc::F_OFD_GETLK, libc::F_WRLCK as _) == Some(libc::F_UNLCK as _)
}

fn fcntl(file: &File, command: libc::c_int, kind: libc::c_short) -> Option<libc::c_short> {
    // SAFETY: all its fields are integers. Zeros mean the whole file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind;
    // SAFETY: the descriptor is open, and both commands take a pointer to this structure.
    (unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) } == 0).then_some(lock.l_type)
}
