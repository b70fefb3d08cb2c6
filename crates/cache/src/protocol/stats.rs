//! Statistics. Each opener counts in its own seat, so that readers share no cache line that they write.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::Atomic;

use super::seats::Tally;
use super::segments::{Field, Phase};
use super::{Host, Opener};
use crate::layout::{CORRECTION_AT, DOUBTS_AT};

/// For all openers together, since the cache was created.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stats {
    /// The keys, of which some may have expired.
    pub entries: u64,
    /// The memory that the entries take, with their headers.
    pub bytes: u64,
    /// Reads that found a value.
    pub hits: u64,
    /// Reads that found none.
    pub misses: u64,
    /// Live entries that had to make room.
    pub evictions: u64,
    /// Expired entries that were removed or replaced.
    pub expirations: u64,
}

impl<H: Host> Opener<H> {
    /// A writer may die between a swap and its tally. The index is then counted, until that is done with no writer at work.
    pub fn size(&self) -> u64 {
        self.reap();
        let tallies = || [Tally::Added, Tally::Removed].map(|tally| self.total(tally));
        let (doubts, correction) =
            (self.word(DOUBTS_AT).load(Acquire) as u32, self.word(CORRECTION_AT).load(Acquire));
        let (was_quiet, before) = (!self.is_anybody_busy(), tallies());
        let tallied = before[0].wrapping_sub(before[1]) as i64;
        if doubts == (correction >> 32) as u32 {
            return tallied.saturating_add((correction as i32).into()).max(0) as u64;
        }
        let counted = self.count_slots();
        if was_quiet && !self.is_anybody_busy() && tallies() == before {
            let difference = (counted as i64).wrapping_sub(tallied) as u32;
            self.word(CORRECTION_AT).store(u64::from(doubts) << 32 | u64::from(difference), Release);
        }
        counted
    }

    pub fn count_slots(&self) -> u64 {
        let count_in =
            |group| self.slots_in(group).filter(|&at| self.slot_at(at).is_counted()).count() as u64;
        (0..self.layout.groups).map(count_in).sum()
    }

    pub fn stats(&self, entries: u64) -> Stats {
        let bytes_in = |segment| match self.status(segment) {
            status if matches!(status.phase(), Phase::Free | Phase::Drained) => 0,
            status => {
                (status.used() as u64).saturating_sub(self.field(segment, Field::Garbage).load(Relaxed))
            }
        };
        let [hits, misses, evictions, expirations] =
            [Tally::Hits, Tally::Misses, Tally::Evictions, Tally::Expirations].map(|tally| self.total(tally));
        Stats {
            entries,
            bytes: (0..self.claimed()).map(bytes_in).sum(),
            hits,
            misses,
            evictions,
            expirations,
        }
    }
}
