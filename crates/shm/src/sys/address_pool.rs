//! Address ranges, of which those that were lent out are never unmapped.
//!
//! Native code that was handed a view's pointer (zlib, a socket write) may use it after the view has gone.
//! So such a range is covered with anonymous pages when its mapping ends, which gives the memory back. It waits in
//! quarantine, so that a late user meets nobody else's blobs, and is then kept for a later mapping. Lengths are
//! powers of two, so the pool stays as small as the peak of use.
//!
//! Anonymous pages count against `ulimit -d` even when untouched. So any other range has none, and is unmapped.

use std::collections::VecDeque;
use std::ffi::c_void;
use std::io;
use std::ptr::{self, NonNull};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

/// Linux allows 65,530 mappings by default, and V8 aborts where it cannot have one. A file in a range
/// takes two; anonymous ranges merge with their neighbours.
const MAX_FILES_MAPPED: usize = 24 << 10;

/// For each length. It takes no memory, but it counts where the system bounds what a process may map.
static MAX_QUARANTINED: LazyLock<usize> = LazyLock::new(|| if is_mapping_bounded() { 2 } else { 64 });

static FILES_MAPPED: AtomicUsize = AtomicUsize::new(0);

/// Addresses by the logarithm of their length, oldest first.
type Ranges = Mutex<[VecDeque<usize>; 64]>;

static IDLE: Ranges = Mutex::new([const { VecDeque::new() }; 64]);
static QUARANTINED: Ranges = Mutex::new([const { VecDeque::new() }; 64]);

/// Address space, owned until it is dropped.
pub struct AddressRange {
    start: NonNull<u8>,
    class: usize,
    maps_file: bool,
    was_lent: AtomicBool,
    /// It was lent out by an earlier owner.
    is_pooled: bool,
}

impl AddressRange {
    pub fn take(length: usize) -> io::Result<Self> {
        let class = length.max(super::page_bytes()).next_power_of_two().trailing_zeros() as usize;
        let idle = IDLE.lock()[class].pop_front();
        let start = match idle {
            Some(address) => ptr::with_exposed_provenance_mut(address),
            None => map_aligned(1 << class)?,
        };
        let start = NonNull::new(start).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { start, class, maps_file: false, was_lent: false.into(), is_pooled: idle.is_some() })
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// Notes that a pointer into it may outlive its borrow.
    pub fn mark_lent(&self) {
        self.was_lent.store(true, Relaxed);
    }

    /// Replaces the range's pages with zeroes that take no memory.
    pub fn cover(&mut self) -> io::Result<()> {
        // SAFETY: the range is ours, and `&mut self` shows that no reference into it is alive.
        unsafe { map(self.start.as_ptr(), 1 << self.class, READ_WRITE, ANONYMOUS | libc::MAP_FIXED, -1, 0) }
            .map(drop)
    }

    /// Puts part of a file at the start of the range.
    pub fn map_file(&mut self, descriptor: libc::c_int, offset: usize, length: usize) -> io::Result<()> {
        assert!(length <= 1 << self.class && !self.maps_file, "one file, that fits the range");
        self.maps_file = true;
        if FILES_MAPPED.fetch_add(1, Relaxed) >= MAX_FILES_MAPPED {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        // SAFETY: as in `cover`, and the assertion keeps the mapping inside the range.
        unsafe {
            map(
                self.start.as_ptr(),
                length,
                READ_WRITE,
                libc::MAP_SHARED | libc::MAP_FIXED,
                descriptor,
                offset,
            )
        }
        .map(drop)
    }
}

impl Drop for AddressRange {
    fn drop(&mut self) {
        FILES_MAPPED.fetch_sub(self.maps_file.into(), Relaxed);
        if !(self.is_pooled || *self.was_lent.get_mut()) {
            // SAFETY: the range is ours, and no pointer into it has ever outlived its borrow.
            unsafe { libc::munmap(self.start.as_ptr().cast(), 1 << self.class) };
            return;
        }
        // After a failed cover the range may have a hole that others map into, so it is left alone.
        if self.cover().is_err() {
            return;
        }
        let mut reusable = Some(self.start.as_ptr().expose_provenance());
        if *self.was_lent.get_mut() {
            let quarantined = &mut QUARANTINED.lock()[self.class];
            quarantined.extend(reusable.take());
            if quarantined.len() > *MAX_QUARANTINED {
                reusable = quarantined.pop_front();
            }
        }
        IDLE.lock()[self.class].extend(reusable);
    }
}

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;
const ANONYMOUS: libc::c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// Only an aligned range can have huge pages, and Linux aligns none by itself before 6.7.
fn map_aligned(length: usize) -> io::Result<*mut u8> {
    const HUGE: usize = super::Mapping::HUGE_PAGE_BYTES;
    let slack = if length >= HUGE { HUGE } else { 0 };
    // SAFETY: without MAP_FIXED the kernel picks a range that nothing uses. Only its unused ends are unmapped.
    unsafe {
        let mapped = map(ptr::null_mut(), length + slack, libc::PROT_NONE, ANONYMOUS, -1, 0)?;
        let lead = mapped.addr().wrapping_neg() % slack.max(1);
        for (from, len) in [(0, lead), (lead + length, slack - lead)].into_iter().filter(|end| end.1 > 0) {
            libc::munmap(mapped.add(from).cast(), len);
        }
        Ok(mapped.add(lead))
    }
}

fn is_mapping_bounded() -> bool {
    let is_bounded = |resource| {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the pointer is to an rlimit, and outlives the call.
        unsafe { libc::getrlimit(resource, &raw mut limit) == 0 && limit.rlim_cur != libc::RLIM_INFINITY }
    };
    let is_strict = std::fs::read("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.starts_with(b"2"));
    is_strict || is_bounded(libc::RLIMIT_DATA) || is_bounded(libc::RLIMIT_AS)
}

/// # Safety
/// With `MAP_FIXED`, the caller must own the range that is replaced.
unsafe fn map(
    start: *mut u8,
    length: usize,
    access: libc::c_int,
    flags: libc::c_int,
    descriptor: libc::c_int,
    offset: usize,
) -> io::Result<*mut u8> {
    // SAFETY: the caller's promise.
    match unsafe { libc::mmap(start.cast::<c_void>(), length, access, flags, descriptor, offset as i64) } {
        libc::MAP_FAILED => Err(io::Error::last_os_error()),
        start => Ok(start.cast()),
    }
}
