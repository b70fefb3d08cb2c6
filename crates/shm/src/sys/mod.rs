//! The operating system. All that differs between Linux and macOS is in `linux` and `portable`, which offer
//! the same functions; the feature `portable` selects the latter on Linux too, so that tests can run it.

mod address_pool;
#[cfg(any(not(target_os = "linux"), feature = "portable"))]
mod address_waits;
mod cgroup;
mod cpu;
mod lock;
mod mapping;
#[cfg(any(not(target_os = "linux"), feature = "portable", test))]
mod portable_names;
mod users;

#[cfg_attr(all(target_os = "linux", not(feature = "portable")), path = "linux.rs")]
#[cfg_attr(any(not(target_os = "linux"), feature = "portable"), path = "portable.rs")]
mod platform;

use std::ffi::c_int;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

pub use cgroup::memory_limit_bytes;
pub use lock::{Lock, conflicting_lock, try_lock, unlock};
pub use mapping::Mapping;
pub use platform::*;
pub use users::{may_unlink, name_of_user, other_owner};

// The layouts are little-endian and are accessed as native atomics; address space is spent freely.
const _: () = assert!(cfg!(target_endian = "little") && usize::BITS == 64);

/// The file that lists an object and carries its lock.
pub fn anchor_path(object: &str) -> PathBuf {
    Path::new(ANCHOR_FOLDER).join(object)
}

/// Whether an anchor has exactly this name, even where the file system ignores case.
pub fn has_anchor(object: &str) -> bool {
    anchor_path(object).canonicalize().is_ok_and(|real| real.ends_with(object))
}

/// Creates an anchor with exactly this mode, whatever the umask. Fails where the name is taken.
pub fn create_anchor(object: &str, mode: u32) -> io::Result<File> {
    platform::prepare_folder()?;
    let anchor = anchor_options().create_new(true).mode(mode).open(anchor_path(object))?;
    set_mode(&anchor, mode).map(|()| anchor)
}

pub fn set_mode(anchor: &File, mode: u32) -> io::Result<()> {
    anchor.set_permissions(fs::Permissions::from_mode(mode))
}

pub fn has_mode(anchor: &File, bits: u32) -> bool {
    anchor.metadata().is_ok_and(|metadata| metadata.mode() & bits == bits)
}

/// Whether the system has no place for objects at all.
pub fn lacks_shared_memory() -> bool {
    platform::prepare_folder().is_ok() && !Path::new(ANCHOR_FOLDER).is_dir()
}

pub fn open_anchor(object: &str) -> io::Result<File> {
    anchor_options().open(anchor_path(object))
}

/// The names of all objects, ours or not.
pub fn list_objects() -> io::Result<Vec<String>> {
    match fs::read_dir(ANCHOR_FOLDER) {
        Ok(entries) => {
            Ok(entries.flatten().filter_map(|entry| entry.file_name().into_string().ok()).collect())
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        Err(error) => Err(error),
    }
}

pub fn is_linked(anchor: &File) -> bool {
    anchor.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
}

/// The size of a page of memory.
pub fn page_bytes() -> usize {
    // SAFETY: sysconf takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

#[inline]
pub fn monotonic_ns() -> i64 {
    clock_ns(libc::CLOCK_MONOTONIC)
}

/// The monotonic clock as of the kernel's last tick, which spares reading the hardware counter.
#[inline]
pub fn coarse_monotonic_ns() -> i64 {
    clock_ns(COARSE_CLOCK)
}

#[inline]
fn clock_ns(clock: libc::clockid_t) -> i64 {
    let mut time = MaybeUninit::<libc::timespec>::zeroed();
    // SAFETY: the pointer is to a timespec, and all zeroes is a valid one should the call fail.
    let time = unsafe {
        libc::clock_gettime(clock, time.as_mut_ptr());
        time.assume_init()
    };
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

fn physical_memory_bytes() -> u64 {
    // SAFETY: sysconf takes no pointer.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    pages.max(0) as u64 * page_bytes() as u64
}

fn anchor_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    // Anybody can plant a link or a FIFO in the folder.
    options.read(true).write(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn check(result: c_int) -> io::Result<c_int> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
