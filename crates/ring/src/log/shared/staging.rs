//! The bytes of a shared ring. Each lies at its address modulo the ring's size.
//!
//! Only the holder of the write lock stores to the ring, and only past the end. Room comes free only under the commit
//! lock. So the holder of either lock may read all between what is written and the end.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::fence;

use super::control::{Control, Futex, Word};
use super::lock::{Held, Lock, Timeout};
use crate::error::{Error, Result};
use crate::log::frame::{self, BLOCK, Room, Salt};
use crate::log::ring_file::{self, Place};
use crate::log::scanner::Scanner;

/// The write lock, and the room past the end.
pub struct Stager<'a> {
    control: &'a Control,
    /// The address of the next byte.
    pub next: u64,
    /// The ring has room for all before this.
    limit: u64,
    _held: Held<'a>,
}

impl Control {
    /// A buffer's room comes free only as a whole, since the table has one cycle for each.
    #[inline]
    pub fn limit_for(&self, written: u64) -> u64 {
        written - self.offset_in(written, self.buffer_bytes) + self.ring_bytes
    }

    /// Whether a death within a record larger than the ring has left some of it in the segments.
    #[inline]
    pub fn has_partial_record(&self) -> bool {
        // In this order, since a commit may write past an end that was read before.
        self.word(Word::Written).load(Acquire) > self.word(Word::End).load(Acquire)
    }

    /// The first part of the range that lies in one piece.
    ///
    /// # Safety
    /// The caller must hold a lock, and the range must lie between what is written and what has been filled.
    pub unsafe fn part_of(&self, range: Range<u64>) -> &[u8] {
        // SAFETY: the caller's promise, and the rule of this module.
        unsafe { self.mapping.bytes(self.offsets_of(range)) }
    }

    /// Takes no lock. Bytes at the range's start that are in the segments may not be copied. Returns how many those are.
    pub fn read(&self, address: u64, target: &mut [u8]) -> Result<usize> {
        let end = address + target.len() as u64;
        let written = || self.word(Word::Written).load(Acquire).clamp(address, end);
        let mut next = written();
        while next < end {
            let offsets = self.offsets_of(next..end);
            let part = &mut target[(next - address) as usize..][..offsets.len()];
            self.file.read_exact_at(offsets.start as u64, part)?;
            next += offsets.len() as u64;
        }
        // Whatever was overwritten during the copy had been written before.
        fence(Acquire);
        Ok((written() - address) as usize)
    }

    #[inline]
    fn offsets_of(&self, range: Range<u64>) -> Range<usize> {
        let start = self.offset_in(range.start, self.ring_bytes);
        start as usize..self.ring_bytes.min(start + (range.end - range.start)) as usize
    }

    #[inline]
    fn offset_in(&self, address: u64, size: u64) -> u64 {
        // A division would be a good part of a small record's time.
        if size.is_power_of_two() { address & (size - 1) } else { address % size }
    }
}

impl<'a> Stager<'a> {
    #[inline]
    pub fn take(control: &'a Control, salt: Salt, timeout: &mut Timeout) -> Result<Self> {
        let held =
            Lock { control, futex: Futex::WriteLock }.take_unless(timeout, || false)?.expect("the lock");
        let (next, written) =
            (control.word(Word::End).load(Relaxed), control.word(Word::Written).load(Acquire));
        let (is_inherited, limit) =
            (held.is_inherited, if written > next { next } else { control.limit_for(written) });
        let mut stager = Self { control, next, limit, _held: held };
        if is_inherited {
            stager.adopt_frames(salt);
        }
        Ok(stager)
    }

    #[inline]
    pub fn room_bytes(&self) -> u64 {
        self.limit - self.next
    }

    /// Call after more has been written.
    pub fn look_for_room(&mut self) {
        self.limit = self.control.limit_for(self.control.word(Word::Written).load(Acquire));
    }

    /// Says that all before `next` is whole frames.
    #[inline]
    pub fn publish(&self) {
        self.control.word(Word::End).store(self.next, Release);
    }

    /// There must be room.
    pub fn pad(&mut self, salt: Salt, boundary: u64) -> Result<()> {
        let address = self.next;
        let padding = self.next_part((BLOCK - address % BLOCK) as usize)?;
        padding.fill(0);
        salt.write_commit(address, boundary, false, padding);
        self.publish();
        Ok(())
    }

    /// Stages frames that the opening has found.
    pub fn restage(&mut self, frames: &[u8]) -> Result<()> {
        frame::fill(self, frames, |_| ()).map(|()| self.publish())
    }

    /// Makes the ring start afresh at the end, once the segments have been cut there.
    pub fn drop_partial_record(&mut self) {
        self.control.word(Word::Listed).store(self.next, Relaxed);
        self.control.word(Word::Written).store(self.next, Release);
        self.look_for_room();
    }

    /// A dead holder may have filled frames without publishing them. They are kept, so that no address ever has two
    /// different frames: after a power cut, the ring's file could bring the first one back.
    #[cold]
    fn adopt_frames(&mut self, salt: Salt) {
        let control = self.control;
        let end = self.next;
        let read = |address: u64, target: &mut [u8]| {
            let (mut next, until) = (address.max(end), address + target.len() as u64);
            while next < until {
                // SAFETY: this holds the write lock, and the range lies past the end.
                let part = unsafe { control.mapping.bytes(control.offsets_of(next..until)) };
                target[(next - address) as usize..][..part.len()].copy_from_slice(part);
                next += part.len() as u64;
            }
            Ok(())
        };
        let mut scanner = Scanner::new(salt, self.limit.min(control.word(Word::Listed).load(Relaxed)), read);
        while let Ok(Some((_, next))) = scanner.frame_at(self.next) {
            self.next = next;
        }
        self.publish();
    }

    /// Enters the cycles in the table before their first bytes are stored.
    #[cold]
    fn list_cycles(&self, mut listed: u64, until: u64) {
        let Control { buffer_bytes, ring_bytes, mapping, .. } = self.control;
        while listed < until {
            let index = (listed % ring_bytes / buffer_bytes) as usize;
            let (offset, entry) = ring_file::entry_at(index, listed, Place::Second);
            let start = 2 * *ring_bytes as usize + offset;
            // SAFETY: only the holder of the write lock uses the table's memory.
            unsafe { mapping.bytes_mut(start..start + entry.len()) }.copy_from_slice(&entry);
            listed = listed - listed % buffer_bytes + buffer_bytes;
        }
        // The entries must be in memory first, whenever this process may die.
        fence(Release);
        self.control.word(Word::Listed).store(listed, Relaxed);
        fence(Release);
    }
}

impl Room for Stager<'_> {
    #[inline]
    fn contiguous_bytes(&self) -> usize {
        self.control.offsets_of(self.next..self.limit).len()
    }

    #[inline]
    fn next_part(&mut self, most: usize) -> Result<&mut [u8]> {
        let offsets = self.control.offsets_of(self.next..self.limit.min(self.next + most as u64));
        if offsets.is_empty() {
            return Err(Error::Exhausted);
        }
        self.next += offsets.len() as u64;
        let listed = self.control.word(Word::Listed).load(Relaxed);
        if listed < self.next {
            self.list_cycles(listed, self.next);
        }
        // SAFETY: this holds the write lock. The range lies past the end, and what it held before has been written.
        Ok(unsafe { self.control.mapping.bytes_mut(offsets) })
    }
}
