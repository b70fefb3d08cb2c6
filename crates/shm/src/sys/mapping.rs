//! Mapped memory behind a safe, bounds-checked type.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr::{NonNull, copy};
use std::sync::atomic::{self, AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use super::address_pool::AddressRange;
use super::cpu;
use crate::memory::Memory;

/// Bytes that other threads and processes may change at any time, so it lends out only atomics and pointers.
pub struct Mapping {
    range: AddressRange,
    length: usize,
}

// SAFETY: the range belongs to no thread, and all access through `&self` is made for concurrent use.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// The size of a huge page, where pages have 4 KiB.
    pub const HUGE_PAGE_BYTES: usize = 2 << 20;

    /// Zeroed memory that only this process sees.
    pub(crate) fn private(length: usize) -> io::Result<Self> {
        let mut range = AddressRange::take(length)?;
        // A new range has no pages, and a late user of an old one may have written to it.
        range.cover()?;
        Ok(Self { range, length })
    }

    /// A part of an object, starting at a page. What lies past the object's end must not be touched.
    pub(crate) fn shared(object: &File, part: Range<usize>) -> io::Result<Self> {
        let mut range = AddressRange::take(part.len())?;
        range.map_file(object.as_raw_fd(), part.start, part.len())?;
        Ok(Self { range, length: part.len() })
    }

    /// The bytes that it maps.
    pub fn size(&self) -> usize {
        self.length
    }

    /// The address of `length` bytes at `offset`. Panics where they are not all inside.
    #[inline]
    pub fn pointer(&self, offset: usize, length: usize) -> NonNull<u8> {
        assert!(offset <= self.length && length <= self.length - offset, "access outside a mapping");
        // SAFETY: the assertion keeps the result inside the range.
        unsafe { self.range.start().add(offset) }
    }

    /// Like `pointer`, for a user that may keep it after the mapping has gone.
    pub fn lend(&self, offset: usize, length: usize) -> NonNull<[u8]> {
        self.range.mark_lent();
        NonNull::slice_from_raw_parts(self.pointer(offset, length), length)
    }

    /// Like `write`, but around the caches.
    pub fn write_streaming(&self, offset: usize, source: &[u8]) {
        // SAFETY: `pointer` checks the bounds.
        unsafe {
            cpu::copy_streaming(source.as_ptr(), self.pointer(offset, source.len()).as_ptr(), source.len())
        };
    }

    /// Faults in a part that starts at a page.
    pub fn populate(&self, part: Range<usize>) {
        // SAFETY: `pointer` checks that the part lies in this mapping.
        unsafe { super::populate(self.pointer(part.start, part.len()).as_ptr(), part.len()) };
    }

    /// Moves the whole huge pages of a part, which must have its memory, onto real ones if the system can. Random access
    /// to them is much faster. It takes about a millisecond for each.
    pub fn use_huge_pages(&self, part: Range<usize>) {
        let (start, end) =
            (part.start.next_multiple_of(Self::HUGE_PAGE_BYTES), part.end - part.end % Self::HUGE_PAGE_BYTES);
        if start < end {
            // SAFETY: `pointer` checks that the part lies in this mapping.
            unsafe { super::collapse(self.pointer(start, end - start).as_ptr(), end - start) };
        }
    }

    /// Sleeps while the word at `offset` equals `expected`; may return early.
    pub fn sleep(&self, offset: usize, expected: u32, timeout: Duration) {
        super::sleep_on(self.u32_at(offset), expected, timeout);
    }

    /// The next copy most likely follows this one and is as long, and its lines are in another core's cache.
    /// A long copy needs help only to start: the processor soon sees where it is going.
    #[inline]
    fn prefetch_after(&self, offset: usize, length: usize) {
        const MOST_BYTES: usize = 512;
        const LINE_BYTES: usize = 64;
        let ahead = (0..length.min(MOST_BYTES) + LINE_BYTES).step_by(LINE_BYTES);
        ahead.for_each(|ahead| self.prefetch(offset + length + ahead));
    }

    #[inline]
    fn word<T>(&self, offset: usize) -> *mut T {
        assert!(offset.is_multiple_of(size_of::<T>()), "misaligned word in a mapping");
        self.pointer(offset, size_of::<T>()).as_ptr().cast()
    }
}

impl Memory for Mapping {
    type U32 = AtomicU32;
    type U64 = AtomicU64;

    /// A few microseconds: far longer than a running sender needs, far shorter than a time slice.
    const PATIENCE: u32 = 256;

    #[inline]
    fn u32_at(&self, offset: usize) -> &AtomicU32 {
        // SAFETY: `word` checks bounds and alignment, and the memory stays mapped while `self` lives.
        unsafe { AtomicU32::from_ptr(self.word(offset)) }
    }

    #[inline]
    fn u64_at(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: as in `u32_at`.
        unsafe { AtomicU64::from_ptr(self.word(offset)) }
    }

    /// The bounds are checked once, so that the loop has no branch.
    #[inline]
    fn test_words(&self, offset: usize, count: usize, test: impl Fn(u64) -> bool) -> u32 {
        assert!(offset.is_multiple_of(8) && count <= 32, "misaligned or too many words in a mapping");
        // SAFETY: `pointer` checks the bounds, and the assertion the alignment. The rest is as in `u32_at`.
        let words: &[AtomicU64] =
            unsafe { std::slice::from_raw_parts(self.pointer(offset, 8 * count).as_ptr().cast(), count) };
        (0..count)
            .fold(0, |bits, index| bits | u32::from(test(words[index].load(Ordering::Acquire))) << index)
    }

    #[inline]
    fn write(&self, offset: usize, source: &[u8]) {
        // SAFETY: `pointer` checks the bounds. `copy` allows overlap, as the source may be a view.
        unsafe { copy(source.as_ptr(), self.pointer(offset, source.len()).as_ptr(), source.len()) };
        self.prefetch_after(offset, source.len());
    }

    #[inline]
    fn read(&self, offset: usize, target: &mut [u8]) {
        self.peek(offset, target);
        self.prefetch_after(offset, target.len());
    }

    #[inline]
    fn peek(&self, offset: usize, target: &mut [u8]) {
        // SAFETY: as in `write`. This is the read side of a sequence lock: Rust has no atomic memcpy yet,
        // but any bits are valid bytes, and the caller discards a copy that raced with a writer.
        unsafe { copy(self.pointer(offset, target.len()).as_ptr(), target.as_mut_ptr(), target.len()) };
    }

    #[inline]
    fn copy_within(&self, from: usize, to: usize, bytes: usize) {
        // SAFETY: as in `write`.
        unsafe { copy(self.pointer(from, bytes).as_ptr(), self.pointer(to, bytes).as_ptr(), bytes) };
    }

    #[inline]
    fn fence(order: Ordering) {
        atomic::fence(order);
    }

    #[inline]
    fn prefetch(&self, offset: usize) {
        cpu::prefetch_for_write(self.range.start().as_ptr().wrapping_add(offset));
    }

    #[inline]
    fn prefetch_to_read(&self, offset: usize) {
        cpu::prefetch_for_read(self.range.start().as_ptr().wrapping_add(offset));
    }

    fn wake(&self, offset: usize) -> bool {
        super::wake_all(self.u32_at(offset))
    }
}
