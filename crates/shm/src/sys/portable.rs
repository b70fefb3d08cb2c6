//! macOS: a `shm_open` object can be neither listed nor locked, and is sized once. So each has an empty
//! anchor file beside it, made before it and removed after it.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::FromRawFd;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use super::address_waits::ADDRESS_WAITS;
pub use super::portable_names::{name_of_stem, stem_of};
use super::{Mapping, check};
use crate::memory::Memory;

/// Not under `$TMPDIR`, on which the processes that share a region need not agree; nor under /tmp, which macOS
/// clears of files that are three days old.
pub const ANCHOR_FOLDER: &str = "/var/tmp/bytekeel-arenas";
/// An anchor's name is up to three times as long, and must fit in 255 bytes.
pub const MAX_OBJECT_NAME: usize = 80;
/// Every anchor in that folder is ours, and needs no mark.
pub const CREATING_MODE: u32 = 0;
/// The approximate clocks there do not share this one's origin.
pub(super) const COARSE_CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

/// Makes the folder of anchors, where that is up to us.
pub(super) fn prepare_folder() -> io::Result<()> {
    if fs::create_dir(ANCHOR_FOLDER).is_ok() {
        fs::set_permissions(ANCHOR_FOLDER, fs::Permissions::from_mode(0o1777))?;
    }
    Ok(())
}

/// The empty object behind a new anchor.
pub fn create_behind(_anchor: &File, object: &str, mode: u32) -> io::Result<File> {
    shm_open(object, libc::O_CREAT | libc::O_EXCL, mode)
}

pub fn open_behind(_anchor: &File, object: &str) -> io::Result<File> {
    open_object(object)
}

/// Up to `most` of the object's first bytes. Such an object can only be mapped, not read.
pub fn read_start(object: &File, most: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; most.min(object.metadata()?.len() as usize)];
    if !bytes.is_empty() {
        Mapping::shared(object, 0..bytes.len())?.read(0, &mut bytes);
    }
    Ok(bytes)
}

pub fn open_object(object: &str) -> io::Result<File> {
    shm_open(object, 0, 0)
}

pub fn unlink_object(object: &str) -> io::Result<()> {
    let name = shm_name(object)?;
    // SAFETY: the name ends in NUL.
    match check(unsafe { libc::shm_unlink(name.as_ptr()) }) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => fs::remove_file(super::anchor_path(object)),
    }
}

/// Such an object cannot be renamed, so this copies the successor, and its magic number last. A death in between
/// leaves the object unfinished.
pub fn replace_object(object: &str, successor: &str) -> io::Result<()> {
    let source = open_object(successor)?;
    let bytes = source.metadata()?.len() as usize;
    let mode = fs::metadata(super::anchor_path(successor))?.permissions().mode();
    let source = Mapping::shared(&source, 0..bytes)?;
    // SAFETY: the name ends in NUL.
    check(unsafe { libc::shm_unlink(shm_name(object)?.as_ptr()) })?;
    let target = shm_open(object, libc::O_CREAT | libc::O_EXCL, mode & 0o777)?;
    allocate(&target, 0..bytes, bytes)?;
    let target = Mapping::shared(&target, 0..bytes)?;
    target.u64_at(0).store(crate::UNFINISHED, Ordering::Release);
    for at in (0..bytes).step_by(8).rev() {
        // Zeros are left out, so that pages which were never used get no memory.
        let word = source.u64_at(at).load(Ordering::Relaxed);
        (word != 0).then(|| target.u64_at(at).store(word, Ordering::Release));
    }
    fs::set_permissions(super::anchor_path(object), fs::Permissions::from_mode(mode))?;
    unlink_object(successor)
}

/// Gives the object the largest size that it will ever need; pages come as they are touched. Harmless when
/// repeated.
pub fn allocate(object: &File, _range: Range<usize>, most_bytes: usize) -> io::Result<()> {
    // A rival that is sizing it makes the call fail, and the size shows only once that is done.
    let deadline = Instant::now() + Duration::from_millis(100);
    while let Err(error) = object.set_len(most_bytes as u64) {
        if object.metadata()?.len() >= most_bytes as u64 {
            break;
        } else if error.kind() != io::ErrorKind::InvalidInput || Instant::now() > deadline {
            return Err(error);
        }
        std::thread::sleep(Duration::from_micros(50));
    }
    Ok(())
}

/// Such an object keeps its pages until it is unlinked.
pub fn deallocate(_object: &File, _range: Range<usize>) {}

/// The size of shared memory, and what is free of it.
pub fn shared_memory_bytes() -> io::Result<(u64, u64)> {
    Ok((super::physical_memory_bytes(), u64::MAX))
}

/// Hints that the pages will be needed.
///
/// # Safety
/// The range must lie in a mapping that the caller owns.
pub unsafe fn populate(start: *mut u8, length: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::madvise(start.cast(), length, libc::MADV_WILLNEED) };
}

/// # Safety
/// Nothing is required. This is `unsafe` only to match the Linux version.
pub unsafe fn collapse(_: *mut u8, _length: usize) {}

/// Sleeps while the word equals `expected`; may return early. Before macOS 14.4, it polls.
pub fn sleep_on(word: &AtomicU32, expected: u32, timeout: Duration) {
    const LONGEST_NAP: Duration = Duration::from_millis(4);
    if ADDRESS_WAITS.is_some_and(|waits| waits.sleep_on(word, expected, timeout)) {
        return;
    }
    let started = Instant::now();
    let mut nap = Duration::from_micros(50);
    while word.load(Ordering::Acquire) == expected && started.elapsed() < timeout {
        std::thread::sleep(nap);
        nap = LONGEST_NAP.min(nap * 2);
    }
}

/// Whether anybody slept there. Sleepers that poll see the changed word by themselves.
pub fn wake_all(word: &AtomicU32) -> bool {
    ADDRESS_WAITS.is_some_and(|waits| waits.wake_all(word))
}

/// The system does not say.
pub fn current_core() -> Option<u32> {
    None
}

/// There are no time namespaces.
pub fn monotonic_offset_ns() -> i64 {
    0
}

fn shm_name(object: &str) -> io::Result<CString> {
    Ok(CString::new(super::portable_names::shm_name(object))?)
}

fn shm_open(object: &str, flags: libc::c_int, mode: u32) -> io::Result<File> {
    let name = shm_name(object)?;
    // SAFETY: the name ends in NUL, and nobody else owns the new descriptor.
    unsafe { Ok(File::from_raw_fd(check(libc::shm_open(name.as_ptr(), libc::O_RDWR | flags, mode))?)) }
}
