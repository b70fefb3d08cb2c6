//! A file that several processes have in their memory at once.

use std::io::ErrorKind;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::aligned::{AlignedBuffer, HUGE_PAGE_BYTES, LARGEST_PAGE_BYTES, Neighbours};
use crate::error::{Error, Result};
use crate::interface::File;

/// Some parts of a file, each at its own offset. Other processes may change them at any time.
pub struct Mapping {
    memory: AlignedBuffer,
    /// On a simulated disk, each access is a step, and this gives the memory in which it takes place.
    #[cfg(feature = "sim")]
    simulated: Option<Box<dyn Fn() -> NonNull<[u8]> + Send + Sync>>,
}

impl Mapping {
    /// Each part must have been claimed, and start at a multiple of [`LARGEST_PAGE_BYTES`].
    pub(crate) fn of(file: &dyn File, parts: &[Range<usize>]) -> Result<Self> {
        let memory = AlignedBuffer::new(parts.iter().map(|part| part.end).max().unwrap_or(0))?;
        let map = |part: Range<usize>, neighbours| {
            // SAFETY: nobody else has this buffer. Only atomics and the unsafe calls below reach its bytes.
            part.is_empty() || unsafe { memory.map_file(part.clone(), file, part.start as u64, neighbours) }
        };
        for &Range { start, end } in parts {
            let huge_end = if start == 0 { end - end % HUGE_PAGE_BYTES } else { start };
            let is_aligned = start.is_multiple_of(LARGEST_PAGE_BYTES);
            if !(is_aligned
                && map(start..huge_end, Neighbours::Claimed)
                && map(huge_end..end, Neighbours::Unclaimed))
            {
                return Err(Error::io("map", file.path(), ErrorKind::Unsupported));
            }
        }
        Ok(Self {
            memory,
            #[cfg(feature = "sim")]
            simulated: None,
        })
    }

    /// What `reach` returns must stay valid for as long as `reach` lives.
    #[cfg(feature = "sim")]
    pub(crate) fn simulated(reach: impl Fn() -> NonNull<[u8]> + Send + Sync + 'static) -> Result<Self> {
        Ok(Self { memory: AlignedBuffer::new(0)?, simulated: Some(Box::new(reach)) })
    }

    /// The word at this offset, which must be a multiple of 8.
    #[inline]
    pub fn word(&self, offset: usize) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8));
        // SAFETY: it is aligned and in bounds, and stays mapped while `self` lives.
        unsafe { AtomicU64::from_ptr(self.start_of(&(offset..offset + 8)).cast()) }
    }

    /// The same for a word that can be slept on.
    #[inline]
    pub fn short_word(&self, offset: usize) -> &AtomicU32 {
        assert!(offset.is_multiple_of(4));
        // SAFETY: as in `word`.
        unsafe { AtomicU32::from_ptr(self.start_of(&(offset..offset + 4)).cast()) }
    }

    /// # Safety
    /// No process may write to the range during the borrow.
    #[inline]
    pub unsafe fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the range is checked, and the rest is the caller's promise.
        unsafe { std::slice::from_raw_parts(self.start_of(&range), range.len()) }
    }

    /// # Safety
    /// No other thread or process may use the range during the borrow.
    #[inline]
    #[allow(clippy::mut_from_ref)]
    pub unsafe fn bytes_mut(&self, range: Range<usize>) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.start_of(&range), range.len()) }
    }

    #[inline]
    fn start_of(&self, range: &Range<usize>) -> *mut u8 {
        let whole = self.reach();
        assert!(range.start <= range.end && range.end <= whole.len());
        whole.as_ptr().cast::<u8>().wrapping_add(range.start)
    }

    #[inline]
    fn reach(&self) -> NonNull<[u8]> {
        #[cfg(feature = "sim")]
        if let Some(reach) = &self.simulated {
            return reach();
        }
        self.memory.as_raw()
    }
}
