//! Where everything lies in a cache's one object. All of it follows from `max_bytes` and the version.

use std::ops::Range;

/// The settings take the first cache line. Each later group of words has a line of its own.
pub const SETTINGS_BYTES: usize = 64;
pub const LAST_MEMBER_AT: usize = 64;
/// No seat from this one on has ever been taken.
pub const SEATS_USED_AT: usize = 72;
/// The number of segments that have their memory.
pub const CLAIMED_AT: usize = 80;
/// Counts the deaths that may have left the seats' tally of entries wrong.
pub const DOUBTS_AT: usize = 88;
/// The doubts that a recount has settled, and what it adds to the tally.
pub const CORRECTION_AT: usize = 96;
/// Not 0 once any opener has asked that the cache persist.
pub const PERSISTS_AT: usize = 104;
/// The segment that each queue appends to.
pub const HEADS_AT: [usize; 3] = [128, 136, 152];
/// Counts the segments that have been opened. Ages are measured in these.
pub const OPENINGS_AT: usize = 144;
/// A bit for each group of locks that somebody waits for.
pub const SLEEPERS_AT: usize = 192;
pub const DOORBELL_AT: usize = 200;
const SEATS_AT: usize = 256;

pub const SEAT_BYTES: usize = 128;
pub const DESCRIPTOR_BYTES: usize = 32;
const PAGE_BYTES: usize = 4096;
const INDEX_SHARE: usize = 16;
/// An index with overflow keeps slots back for counters and locks, so it is larger.
const OVERFLOWING_INDEX_SHARE: usize = 14;
/// The index is meant to hold one entry for so many bytes of the cache.
pub const BYTES_PER_ENTRY: usize = 160;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub seats: usize,
    /// Both buckets of a key lie in one group.
    pub groups: usize,
    /// Whether a key whose buckets are full may lie anywhere in their group.
    pub has_overflow: bool,
    pub segments: usize,
    /// A power of two.
    pub segment_bytes: usize,
    /// A longer value is split into fragments.
    pub max_inline_bytes: usize,
    generations_at: usize,
    descriptors_at: usize,
    overflows_at: usize,
    pub index_at: usize,
    pub data_at: usize,
}

impl Layout {
    pub fn of(max_bytes: u64, has_overflow: bool) -> Self {
        let max_bytes = max_bytes as usize / PAGE_BYTES * PAGE_BYTES;
        // Cleaning a segment takes time by its size, and choosing one takes time by their number.
        let segment_bytes = (max_bytes / 4096)
            .next_power_of_two()
            .max((max_bytes / 1024).next_power_of_two().min(32 << 10))
            .max(16 << 10);
        let index_bytes = max_bytes / if has_overflow { OVERFLOWING_INDEX_SHARE } else { INDEX_SHARE };
        let counts =
            [(max_bytes >> 15).clamp(128, 4096), index_bytes / PAGE_BYTES, max_bytes / segment_bytes];
        let roomy = Self::new(counts, PAGE_BYTES, segment_bytes, has_overflow);
        Self { segments: (max_bytes - roomy.data_at) / segment_bytes, ..roomy }
    }

    pub fn new(
        [seats, groups, segments]: [usize; 3],
        group_bytes: usize,
        segment_bytes: usize,
        has_overflow: bool,
    ) -> Self {
        let generations_at = SEATS_AT + seats * SEAT_BYTES;
        let descriptors_at = (generations_at + 4 * segments).next_multiple_of(64);
        let overflows_at = descriptors_at + segments * DESCRIPTOR_BYTES;
        let index_at = (overflows_at + usize::from(has_overflow) * 8 * groups).next_multiple_of(group_bytes);
        let (data_at, max_inline_bytes) =
            (index_at + groups * group_bytes, (segment_bytes / 8).clamp(48, 64 << 10));
        Self {
            seats,
            groups,
            has_overflow,
            segments,
            segment_bytes,
            max_inline_bytes,
            generations_at,
            descriptors_at,
            overflows_at,
            index_at,
            data_at,
        }
    }

    pub fn bytes(&self) -> usize {
        self.start_of(self.segments)
    }

    #[inline]
    pub fn seat_at(&self, seat: usize) -> usize {
        SEATS_AT + seat * SEAT_BYTES
    }

    #[inline]
    pub fn generation_at(&self, segment: usize) -> usize {
        self.generations_at + 4 * segment
    }

    #[inline]
    pub fn descriptor_at(&self, segment: usize) -> usize {
        self.descriptors_at + segment * DESCRIPTOR_BYTES
    }

    /// A bit for each bucket of the group: whether a key whose first bucket that is has ever overflowed.
    #[inline]
    pub fn overflows_at(&self, group: usize) -> usize {
        self.overflows_at + 8 * group
    }

    #[inline]
    pub fn start_of(&self, segment: usize) -> usize {
        self.data_at + segment * self.segment_bytes
    }

    /// For an offset outside the segments, this is no segment's number.
    #[inline]
    pub fn segment_of(&self, offset: usize) -> usize {
        offset.wrapping_sub(self.data_at) >> self.segment_bytes.trailing_zeros()
    }

    pub fn bytes_of(&self, segments: Range<usize>) -> Range<usize> {
        self.start_of(segments.start)..self.start_of(segments.end)
    }
}
