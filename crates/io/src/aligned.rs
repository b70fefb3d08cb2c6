//! Memory that direct I/O accepts.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::{self, NonNull};

use rustix::mm::{self, MapFlags, ProtFlags};

use crate::error::{Error, Result};
use crate::interface::File;
use crate::sys;

/// The offsets, lengths and memory addresses of direct transfers are multiples of this. The stores also assume that a
/// torn write spoils nothing outside the blocks that it touches. The size is that of a sector of common devices, and of
/// a page of the cache.
pub const BLOCK_BYTES: usize = 4096;

/// The largest piece in which memory is mapped, or a file is cached.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;
/// No system that we run on has larger ordinary pages.
pub const LARGEST_PAGE_BYTES: usize = 64 << 10;

/// Whether the rest of a mapped file has its disk space too. Only then may the system cache it in large pieces, since
/// writing to any byte of a piece takes room for all of it.
#[derive(Clone, Copy, PartialEq)]
#[allow(missing_docs)]
pub enum Neighbours {
    Claimed,
    Unclaimed,
}

/// Page-aligned memory, zeroed at first, which a forked child does not inherit.
pub struct AlignedBuffer {
    mapping: NonNull<[u8]>,
    bytes: NonNull<[u8]>,
}

// SAFETY: it owns its memory, as a `Box<[u8]>` does.
unsafe impl Send for AlignedBuffer {}
// SAFETY: as above.
unsafe impl Sync for AlignedBuffer {}

impl AlignedBuffer {
    /// Allocates `len` bytes. They take physical memory only as they are touched.
    ///
    /// # Errors
    /// `OutOfMemory`.
    pub fn new(len: usize) -> Result<Self> {
        // On huge pages, a large write reaches the device as one piece instead of hundreds.
        let alignment = if len >= HUGE_PAGE_BYTES { HUGE_PAGE_BYTES } else { 1 };
        let mapped_len = len.saturating_add(alignment - 1).max(1);
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), mapped_len, protection, MapFlags::PRIVATE) };
        let start = start.ok().and_then(NonNull::new).ok_or(Error::OutOfMemory { bytes: len })?.cast::<u8>();
        let mapping = NonNull::slice_from_raw_parts(start, mapped_len);
        // SAFETY: the mapping is ours, and has room for any alignment.
        let aligned = unsafe {
            sys::prepare_for_transfers(mapping, len >= HUGE_PAGE_BYTES);
            start.add(start.addr().get().wrapping_neg() % alignment)
        };
        Ok(Self { mapping, bytes: NonNull::slice_from_raw_parts(aligned, len) })
    }

    /// Puts a range of a file in the place of a range of this memory, and returns whether the system could. A store
    /// there is then a write to the file, and outlives the process. Both ranges must start at a multiple of
    /// [`LARGEST_PAGE_BYTES`].
    ///
    /// # Safety
    /// Nobody may be using the range, or the rest of its last page. The file's range must have been claimed for mapping.
    /// If others may change it, it must only be reached through [`Self::as_raw`].
    pub unsafe fn map_file(
        &self,
        range: Range<usize>,
        file: &dyn File,
        offset: u64,
        neighbours: Neighbours,
    ) -> bool {
        assert!(range.start < range.end && range.end <= self.bytes.len());
        let Some(file) = file.as_os_file() else { return false };
        let (protection, len) = (ProtFlags::READ | ProtFlags::WRITE, range.len());
        // SAFETY: either the kernel chooses the address, or the caller has promised that it is not in use.
        let map = |at: *mut u8, flags| unsafe {
            mm::mmap(at.cast(), len, protection, MapFlags::SHARED | flags, file, offset)
        };
        // Try it elsewhere first, since a fixed mapping that fails may take the old one with it.
        let Ok(trial) = map(ptr::null_mut(), MapFlags::empty()) else { return false };
        // SAFETY: nothing refers to the trial. The part lies within our mapping, and the rest is the caller's promise.
        unsafe {
            let _ = mm::munmap(trial, len);
            let part = NonNull::slice_from_raw_parts(self.bytes.cast::<u8>().add(range.start), len);
            let is_mapped = map(part.as_ptr().cast(), MapFlags::FIXED).is_ok()
                && sys::prepare_file_mapping(part, neighbours == Neighbours::Claimed);
            if !is_mapped {
                let _ = mm::mmap_anonymous(
                    part.as_ptr().cast(),
                    len,
                    protection,
                    MapFlags::PRIVATE | MapFlags::FIXED,
                );
                sys::prepare_for_transfers(part, false);
            }
            is_mapped
        }
    }

    /// Lets go of the pages of a range, until they are next used. The file keeps what they hold.
    ///
    /// # Safety
    /// All of the range must have been given to [`Self::map_file`], with success.
    pub unsafe fn release_pages(&self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.bytes.len());
        // SAFETY: the range lies within our mapping. It is shared, so no byte of it changes.
        unsafe {
            sys::release_pages(NonNull::slice_from_raw_parts(
                self.bytes.cast::<u8>().add(range.start),
                range.len(),
            ))
        }
    }

    /// Splits one huge page into buffers of `len` bytes each. `len` must divide 2 MiB, and be at least 64 KiB.
    ///
    /// # Errors
    /// `OutOfMemory`.
    pub fn batch(len: usize) -> Result<Vec<Self>> {
        assert!(len >= LARGEST_PAGE_BYTES && HUGE_PAGE_BYTES.is_multiple_of(len));
        let whole = ManuallyDrop::new(Self::new(HUGE_PAGE_BYTES)?);
        let (start, lead) =
            (whole.mapping.cast::<u8>(), whole.bytes.addr().get() - whole.mapping.addr().get());
        // SAFETY: each range lies within the mapping.
        let part =
            |from: usize, to: usize| NonNull::slice_from_raw_parts(unsafe { start.add(from) }, to - from);
        // Each buffer owns its part of the mapping, split at page boundaries. The first and the last also own the slack
        // that aligning left.
        let buffer = |from: usize| {
            let mapped_from = if from == lead { 0 } else { from };
            let mapped_to =
                if from + len == lead + HUGE_PAGE_BYTES { whole.mapping.len() } else { from + len };
            Self { mapping: part(mapped_from, mapped_to), bytes: part(from, from + len) }
        };
        Ok((lead..lead + HUGE_PAGE_BYTES).step_by(len).map(buffer).collect())
    }

    /// The bytes as a raw pointer, for an owner that lends separate parts to threads and so cannot borrow the whole.
    pub fn as_raw(&self) -> NonNull<[u8]> {
        self.bytes
    }
}

impl Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped and initialised for as long as `self` lives.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { self.bytes.as_mut() }
    }
}

impl Drop for AlignedBuffer {
    fn drop(&mut self) {
        // SAFETY: the range is ours alone, and no borrow of it is left.
        let _ = unsafe { mm::munmap(self.mapping.as_ptr().cast(), self.mapping.len()) };
    }
}

/// Brings the start of a file into the page cache, as a mapping with [`Neighbours::Claimed`] will want it.
pub fn cache_in_huge_pages(file: &dyn File, len: usize) {
    let Some(unused) = AlignedBuffer::new(len).ok().filter(|_| len > 0) else { return };
    // SAFETY: nobody else has this buffer, and nothing is read or written through it.
    unsafe {
        if unused.map_file(0..len, file, 0, Neighbours::Claimed) {
            sys::populate(unused.bytes);
        }
    }
}

/// Has the allocator give its free pages back to the system. glibc's otherwise keeps, for each thread, the most that
/// the thread ever used.
pub fn release_free_memory() {
    sys::release_free_memory();
}
