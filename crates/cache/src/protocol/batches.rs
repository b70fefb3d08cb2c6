//! Calls on many keys. A lookup waits for its buckets and then for its entry, and those are mostly not in the processor's
//! caches. So all the buckets of a window of keys are fetched side by side, then all the entries, and only then is each
//! call made.

use bytekeel_shm::Memory;

use super::entry::{HEADER_BYTES, Space};
use super::index::Sought;
use super::reading::USUAL_LINES;
use super::{Host, Opener};
use crate::error::Result;

/// Enough to cover the time of a miss, and few enough that their lines stay in the first cache.
const WINDOW: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Reading,
    Writing,
}

impl<H: Host> Opener<H> {
    /// Makes the call for each key in order, until it returns false.
    #[inline]
    pub fn each_prefetched<'a, T>(
        &mut self,
        mut items: impl Iterator<Item = (&'a [u8], T)>,
        purpose: Purpose,
        mut call: impl FnMut(&mut Self, &Sought<'a>, &T) -> Result<bool>,
    ) -> Result<()> {
        let mut window = Vec::with_capacity(WINDOW);
        loop {
            window.clear();
            window
                .extend(items.by_ref().take(WINDOW).map(|(key, item)| (self.sought(Space::User, key), item)));
            window.iter().for_each(|(sought, _)| self.prefetch_buckets(sought.hash));
            window.iter().for_each(|(sought, _)| self.prefetch_entry(sought, purpose));
            for (sought, item) in &window {
                if !call(self, sought, item)? {
                    return Ok(());
                }
            }
            if window.len() < WINDOW {
                return Ok(());
            }
        }
    }

    #[inline]
    fn prefetch_entry(&self, sought: &Sought<'_>, purpose: Purpose) {
        let Some(at) = self.home_matches(sought.hash, sought.tag()).next() else { return };
        let slot = self.slot_at(at);
        match purpose {
            Purpose::Reading => {
                (0..USUAL_LINES).for_each(|line| self.memory.prefetch_to_read(slot.offset() + 64 * line))
            }
            Purpose::Writing => {
                self.memory.prefetch(slot.offset());
                self.memory.prefetch_to_read(slot.offset() + HEADER_BYTES + sought.key.len());
            }
        }
    }
}
