//! What macOS has in place of Linux's calls.

use std::fs::File;
use std::io;
use std::ptr::NonNull;

pub use sync_all as sync_data;

pub use super::fill_holes as claim_for_mapping;

use crate::queue::Submissions;

pub fn sync_all(file: &File) -> io::Result<()> {
    // On macOS only F_FULLFSYNC empties the device's cache. Fall back to `fsync` only if it is not supported: a retry
    // would hide any other failure.
    #[cfg(target_vendor = "apple")]
    match rustix::fs::fcntl_fullfsync(file) {
        Err(rustix::io::Errno::NOTSUP | rustix::io::Errno::NOTTY | rustix::io::Errno::INVAL) => {}
        outcome => return Ok(outcome?),
    }
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fsync(file))?)
}

#[cfg(target_vendor = "apple")]
pub fn set_direct(file: &File, is_direct: bool) -> bool {
    rustix::fs::fcntl_nocache(file, is_direct).is_ok()
}

#[cfg(not(target_vendor = "apple"))]
pub fn set_direct(_: &File, is_direct: bool) -> bool {
    !is_direct
}

pub fn allocate(_: &File, _offset: u64, _len: u64) {}

/// F_PREALLOCATE counts from the file's end, and does not extend the file.
#[cfg(target_vendor = "apple")]
pub fn claim(file: &File, offset: u64, len: u64) -> rustix::io::Result<()> {
    use std::os::fd::AsRawFd;
    let fst_length = (offset + len) as i64 - rustix::fs::fstat(file)?.st_size;
    if fst_length <= 0 {
        return Ok(());
    }
    let (fst_flags, fst_posmode) = (libc::F_ALLOCATEALL, libc::F_PEOFPOSMODE);
    let mut room = libc::fstore_t { fst_flags, fst_posmode, fst_offset: 0, fst_length, fst_bytesalloc: 0 };
    // SAFETY: the pointer is to the structure that this command uses, and outlives the call.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_PREALLOCATE, &raw mut room) } == -1 {
        return Err(
            rustix::io::Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(rustix::io::Errno::IO)
        );
    }
    rustix::fs::ftruncate(file, offset + len)
}

/// APFS punches only whole blocks, and HFS+ none.
#[cfg(target_vendor = "apple")]
pub fn deallocate(file: &File, offset: u64, len: u64) {
    use std::os::fd::AsRawFd;
    let block = crate::BLOCK_BYTES as u64;
    let (start, end) = (offset.next_multiple_of(block), (offset + len) / block * block);
    if start < end {
        let (fp_offset, fp_length) = (start as i64, (end - start) as i64);
        let hole = libc::fpunchhole_t { fp_flags: 0, reserved: 0, fp_offset, fp_length };
        // SAFETY: the pointer is to the structure that this command reads, and outlives the call.
        unsafe { libc::fcntl(file.as_raw_fd(), libc::F_PUNCHHOLE, &raw const hole) };
    }
}

#[cfg(not(target_vendor = "apple"))]
pub fn deallocate(_: &File, _offset: u64, _len: u64) {}

pub fn evict_cache(_: &File, _offset: u64) {}

/// There is no way to ask whether a read would wait.
pub fn read_cached_at(_: &File, _offset: u64, _: &mut [u8]) -> bool {
    false
}

pub fn expect_small_reads(_: &File) {}

pub fn release_free_memory() {}

pub fn write_behind(_: &File, _offset: u64, _len: u64) {}

pub fn read_ahead(_: &File, _offset: u64, _len: u64) {}

/// # Safety
/// Nothing is required. This is `unsafe` only to match the Linux version.
pub unsafe fn prepare_for_transfers(_: NonNull<[u8]>, _is_large: bool) {}

/// # Safety
/// As above.
pub unsafe fn release_pages(_: NonNull<[u8]>) {}

/// # Safety
/// As above.
pub unsafe fn prepare_file_mapping(_: NonNull<[u8]>, _may_use_large_pages: bool) -> bool {
    true
}

/// # Safety
/// As above.
pub unsafe fn populate(_: NonNull<[u8]>) -> bool {
    true
}

pub fn overwrite_in_place(_: &File) {}

pub fn check_uring() -> io::Result<()> {
    Err(rustix::io::Errno::NOSYS.into())
}

pub fn serve_by_uring(_: &Submissions) {}
