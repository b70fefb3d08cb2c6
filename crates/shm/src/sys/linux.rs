//! Linux: an object is a file in /dev/shm, as `shm_open` would make it, and so is its own anchor.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, chown};
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use super::check;

pub const ANCHOR_FOLDER: &str = "/dev/shm";
pub const MAX_OBJECT_NAME: usize = 255;
/// The sticky bit, which means nothing on a file. It marks a control object as ours before it has any bytes.
pub const CREATING_MODE: u32 = 0o1000;
pub(super) const COARSE_CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC_COARSE;

/// What the names of a region's objects start with.
pub fn stem_of(name: &str, _has_object: impl Fn(&str) -> bool) -> String {
    name.to_owned()
}

pub fn name_of_stem(stem: &str) -> String {
    stem.to_owned()
}

/// Makes the folder of anchors, where that is up to us.
pub(super) fn prepare_folder() -> io::Result<()> {
    Ok(())
}

/// The empty object behind a new anchor.
pub fn create_behind(anchor: &File, _object: &str, _mode: u32) -> io::Result<File> {
    anchor.try_clone()
}

pub fn open_behind(anchor: &File, _object: &str) -> io::Result<File> {
    anchor.try_clone()
}

/// Up to `most` of the object's first bytes. Unlike a mapping, this cannot fault on a sparse stranger.
pub fn read_start(object: &File, most: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; most.min(object.metadata()?.len() as usize)];
    object.read_exact_at(&mut bytes, 0)?;
    Ok(bytes)
}

pub fn open_object(object: &str) -> io::Result<File> {
    super::open_anchor(object)
}

pub fn unlink_object(object: &str) -> io::Result<()> {
    fs::remove_file(super::anchor_path(object))
}

/// Gives the object's name to its successor, in one step. Whoever could open it through its group still can.
pub fn replace_object(object: &str, successor: &str) -> io::Result<()> {
    let [object, successor] = [object, successor].map(super::anchor_path);
    chown(&successor, None, Some(fs::metadata(&object)?.gid()))?;
    fs::rename(successor, object)
}

/// Backs a range of the object with memory now, so that a full file system is an error and never SIGBUS.
/// Harmless when repeated.
pub fn allocate(object: &File, range: Range<usize>, _most_bytes: usize) -> io::Result<()> {
    // On older kernels any signal makes tmpfs undo the whole call, and a large one might never finish.
    const STEP_BYTES: usize = 2 << 20;
    for start in range.clone().step_by(STEP_BYTES) {
        let length = STEP_BYTES.min(range.end - start);
        // SAFETY: fallocate takes no pointer.
        let step = || unsafe { libc::fallocate(object.as_raw_fd(), 0, start as i64, length as i64) };
        while let Err(error) = check(step()) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
    }
    Ok(())
}

/// Gives back the memory of a range that nobody will touch again.
pub fn deallocate(object: &File, range: Range<usize>) {
    let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    // SAFETY: fallocate takes no pointer.
    unsafe { libc::fallocate(object.as_raw_fd(), mode, range.start as i64, range.len() as i64) };
}

/// The size of shared memory, and what is free of it.
pub fn shared_memory_bytes() -> io::Result<(u64, u64)> {
    let folder = CString::new(ANCHOR_FOLDER)?;
    let mut stats = MaybeUninit::<libc::statvfs>::zeroed();
    // SAFETY: the path ends in NUL, and the second pointer is to a statvfs, for which zeroes are valid.
    let stats = unsafe {
        check(libc::statvfs(folder.as_ptr(), stats.as_mut_ptr()))?;
        stats.assume_init()
    };
    Ok(match stats.f_blocks {
        // A tmpfs without a limit.
        0 => (super::physical_memory_bytes(), u64::MAX),
        blocks => (blocks * stats.f_frsize, stats.f_bavail * stats.f_frsize),
    })
}

/// Faults the pages in without changing a byte. Before Linux 5.14 they are left to their first use.
///
/// # Safety
/// The range must lie in a mapping that the caller owns.
pub unsafe fn populate(start: *mut u8, length: usize) {
    // SAFETY: the caller's promise.
    unsafe { libc::madvise(start.cast(), length, libc::MADV_POPULATE_WRITE) };
}

/// Linux has this from 6.1 on, and it works even where shared memory gets no huge pages by itself.
///
/// # Safety
/// As for `populate`.
pub unsafe fn collapse(start: *mut u8, length: usize) {
    const MADV_COLLAPSE: libc::c_int = 25;
    // SAFETY: the caller's promise. The bytes stay as they are.
    unsafe { libc::madvise(start.cast(), length, MADV_COLLAPSE) };
}

/// Sleeps while the word equals `expected`; may return early.
pub fn sleep_on(word: &AtomicU32, expected: u32, timeout: Duration) {
    let timeout = libc::timespec { tv_sec: timeout.as_secs() as i64, tv_nsec: timeout.subsec_nanos().into() };
    // SAFETY: both pointers outlive the call. The futex is not PRIVATE, since other processes wake it.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, expected, &raw const timeout) };
}

/// Whether anybody slept there.
pub fn wake_all(word: &AtomicU32) -> bool {
    // SAFETY: the pointer outlives the call.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX) > 0 }
}

/// The core that this thread runs on just now.
pub fn current_core() -> Option<u32> {
    // SAFETY: it takes no arguments, and has no effect.
    u32::try_from(unsafe { libc::sched_getcpu() }).ok()
}

/// Processes in different time namespaces must still agree on the age of a blob.
pub fn monotonic_offset_ns() -> i64 {
    let parse = |offsets: String| {
        let mut fields = offsets.lines().find_map(|line| line.strip_prefix("monotonic"))?.split_whitespace();
        Some(fields.next()?.parse::<i64>().ok()? * 1_000_000_000 + fields.next()?.parse::<i64>().ok()?)
    };
    fs::read_to_string("/proc/self/timens_offsets").ok().and_then(parse).unwrap_or(0)
}
