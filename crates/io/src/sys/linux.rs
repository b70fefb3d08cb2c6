//! Linux's own calls.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::LazyLock;

use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::{Errno, ReadWriteFlags};
use rustix::mm;

/// The page cache holds a file in aligned pieces of up to this size, and drops only whole ones.
const LARGEST_FOLIO_BYTES: u64 = 2 << 20;
const TMPFS_MAGIC: u64 = 0x0102_1994;

pub fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data()
}

pub fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// False where the file system refuses.
pub fn set_direct(file: &File, is_direct: bool) -> bool {
    rustix::fs::fcntl_setfl(file, if is_direct { OFlags::DIRECT } else { OFlags::empty() }).is_ok()
}

pub fn allocate(file: &File, offset: u64, len: u64) {
    let _ = rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len);
}

pub fn deallocate(file: &File, offset: u64, len: u64) {
    let _ = rustix::fs::fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len);
}

pub fn evict_cache(file: &File, offset: u64) {
    let _ = rustix::fs::fadvise(file, offset - offset % LARGEST_FOLIO_BYTES, None, Advice::DontNeed);
}

pub fn read_cached_at(file: &File, offset: u64, target: &mut [u8]) -> bool {
    let is_in_memory = || rustix::fs::fstatfs(file).is_ok_and(|disk| disk.f_type as u64 == TMPFS_MAGIC);
    match rustix::io::preadv2(file, &mut [IoSliceMut::new(target)], offset, ReadWriteFlags::NOWAIT) {
        Ok(count) => count == target.len(),
        // tmpfs refuses the flag, though it has no device to wait for.
        Err(Errno::NOTSUP) => is_in_memory() && file.read_exact_at(target, offset).is_ok(),
        Err(_) => false,
    }
}

pub fn expect_small_reads(file: &File) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::Random);
    // Only the file's owner may ask for this.
    let _ = rustix::fs::fcntl_setfl(file, OFlags::NOATIME);
}

pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and any thread may make it.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// This does not wait, so any failure is left for the next sync to report.
pub fn write_behind(file: &File, offset: u64, len: u64) {
    // SAFETY: the call takes no pointer, and the descriptor is open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset as _, len as _, libc::SYNC_FILE_RANGE_WRITE) };
}

pub fn read_ahead(file: &File, offset: u64, len: u64) {
    // To the system, a length of zero means all the rest of the file.
    if let Some(len) = NonZeroU64::new(len) {
        let _ = rustix::fs::fadvise(file, offset, Some(len), Advice::WillNeed);
    }
}

/// Asks btrfs not to copy this file's blocks on write, which would need room that was never claimed. The file must be
/// empty.
pub fn overwrite_in_place(file: &File) {
    let _ = rustix::fs::ioctl_getflags(file)
        .and_then(|flags| rustix::fs::ioctl_setflags(file, flags | rustix::fs::IFlags::NOCOW));
}

pub fn claim_for_mapping(file: &File, offset: u64, len: u64) -> bool {
    if takes_room_at_each_fault(file) {
        return false;
    }
    let outcome =
        rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len));
    outcome.is_ok() || (outcome == Err(Errno::OPNOTSUPP) && super::fill_holes(file, offset, len))
}

/// btrfs wants free space at each write fault, and on a full disk that is SIGBUS. From Linux 6.17 on, it spares a file
/// that is overwritten in place, which a compressed one cannot be.
fn takes_room_at_each_fault(file: &File) -> bool {
    const BTRFS_MAGIC: u32 = 0x9123_683E;
    const OVERLAY_MAGIC: u32 = 0x794C_7630;
    static IS_MENDED: LazyLock<bool> = LazyLock::new(|| {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|it| it.parse().unwrap_or(0));
        [numbers.next(), numbers.next()] >= [Some(6), Some(17)]
    });
    let is_in_place =
        || rustix::fs::ioctl_getflags(file).is_ok_and(|it| it.contains(rustix::fs::IFlags::NOCOW));
    match rustix::fs::fstatfs(file).map(|disk| disk.f_type as u32) {
        Ok(BTRFS_MAGIC) => !*IS_MENDED || !is_in_place(),
        // An overlay hides the type of what lies under it, but passes on the flag.
        Ok(OVERLAY_MAGIC) => !*IS_MENDED && is_in_place(),
        _ => false,
    }
}

/// # Safety
/// `mapping` must be a whole anonymous mapping of the caller's.
pub unsafe fn prepare_for_transfers(mapping: NonNull<[u8]>, is_large: bool) {
    // Node forks to spawn a child. A fork during a direct transfer would share the transfer's pages with the child.
    // And small mappings that lie side by side must not join into huge pages.
    let paging = if is_large { mm::Advice::LinuxHugepage } else { mm::Advice::LinuxNoHugepage };
    for advice in [mm::Advice::LinuxDontFork, paging] {
        // SAFETY: no advice here changes what this process sees.
        let _ = unsafe { mm::madvise(mapping.as_ptr().cast(), mapping.len(), advice) };
    }
}

/// # Safety
/// `mapping` must be a shared mapping of a file.
pub unsafe fn release_pages(mapping: NonNull<[u8]>) {
    // SAFETY: in such a mapping, the advice does not change what this process sees.
    let _ = unsafe { mm::madvise(mapping.as_ptr().cast(), mapping.len(), mm::Advice::LinuxDontNeed) };
}

/// Returns false if a store to the mapping would raise SIGBUS, where the kernel can tell.
///
/// # Safety
/// `mapping` must be a whole mapping of the caller's.
pub unsafe fn prepare_file_mapping(mapping: NonNull<[u8]>, may_use_large_pages: bool) -> bool {
    // SAFETY: no advice here changes what this process sees.
    let advise = |advice| unsafe { mm::madvise(mapping.as_ptr().cast(), mapping.len(), advice) };
    let _ = advise(mm::Advice::LinuxDontFork);
    // Reading ahead would fill the cache with small pages.
    let _ = advise(mm::Advice::Random);
    // With larger ordinary pages, a huge one would reach into the part of the file that is not claimed.
    // SAFETY: sysconf takes no pointer.
    let may_use_large_pages = may_use_large_pages && unsafe { libc::sysconf(libc::_SC_PAGESIZE) } == 4096;
    if may_use_large_pages {
        let _ = advise(mm::Advice::LinuxHugepage);
    }
    // SAFETY: the caller's promise.
    may_use_large_pages || unsafe { populate(mapping) }
}

/// Takes the page faults now that stores would. Returns false if a store would raise SIGBUS.
///
/// # Safety
/// `mapping` must be a mapping of the caller's.
pub unsafe fn populate(mapping: NonNull<[u8]>) -> bool {
    // SAFETY: the advice does not change what this process sees.
    unsafe {
        mm::madvise(mapping.as_ptr().cast(), mapping.len(), mm::Advice::LinuxPopulateWrite)
            != Err(Errno::FAULT)
    }
}
