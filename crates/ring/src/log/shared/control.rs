//! The words that the members of a shared log have in common. They lie in the ring's file, so they last only while
//! some member is present: whoever opens the log alone makes a new file.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytekeel_io::{Access, BLOCK_BYTES, File, Folder, Hold, LARGEST_PAGE_BYTES, Mapping, Result};

use crate::log::LogOptions;
use crate::log::meta::Mark;
use crate::log::ring_file::{self, NAME, TABLE_BYTES};

/// The last byte is the version of all that members agree on.
const MAGIC: [u8; 8] = *b"BKEELSH\x01";
/// A lock's word has a member's number and one more bit.
const MAX_MEMBER: u64 = (1 << 31) - 1;

/// Each group is changed by other parties, or at another pace, and so has its own cache lines.
#[derive(Clone, Copy)]
pub enum Word {
    /// Counts the members that have joined.
    Members = 8,
    /// The boundary when the file was made.
    OpenedAt = 16,

    /// Under the write lock: the address after the last whole frame.
    End = 152,
    /// The table of turns covers all before this.
    Listed = 160,

    /// Under the commit lock: all before this is in the segments, so its room in the ring is free.
    Written = 256,
    Start = 264,
    Boundary = 272,
    Durable = 280,
    /// The error number that has stopped the log, or 0.
    Failure = 288,
    /// Counts the notices of the store that is built on the log.
    Notices = 296,

    /// Under the commit lock: who let go of it last. It is 0 while it is held, and so after a death.
    Committer = 408,
    /// If this lies past the boundary, the ring may have a commit frame there.
    Padded = 416,
    /// What that member has handed over.
    Meta = 424,
    OldestSegment = 504,
    SegmentStart = 432,
    SegmentEnd = 440,
    Touched = 448,
    Claimed = 456,
    /// Not 0 once any member has written through the page cache.
    Cached = 496,

    /// Counts the calls that have come for a commit.
    Requests = 520,
    /// Under the commit lock: that count when the last commit began, and what it may soon be.
    Served = 464,
    Expected = 472,
    /// How long the last commit took, in nanoseconds.
    CommitTime = 480,
    /// So many commits will not wait for more requests.
    Undelayed = 488,

    /// The holder of the turn for checkpoints raises it twice a second.
    Pulse = 792,
}

/// The words that members sleep on. A lock's is followed by its successor's ticket, and by the count of its tickets.
#[derive(Clone, Copy, PartialEq)]
pub enum Futex {
    WriteLock = 128,
    CommitLock = 384,
    /// Changes after each commit.
    Commits = 512,
    /// Not 0 while the committer waits for more requests: the low half of the count that it waits for.
    Gathering = 516,
    /// The locks of the two turns.
    WritingTurn = 640,
    CheckpointTurn = 768,
    /// Changes after a turn for writing, if anybody sleeps on it.
    Records = 896,
}

pub struct Control {
    pub file: Arc<dyn File>,
    pub mapping: Mapping,
    pub buffer_bytes: u64,
    pub ring_bytes: u64,
    /// It is alive for as long as it holds the lock on that byte of the file.
    pub member: u32,
}

/// What an opener finds beside members that are present.
pub enum Found {
    Joined(Control),
    /// The file is gone, or not of this opening. They will notice, and leave.
    Unusable,
    /// They are of a release that shares in another way.
    Foreign,
}

impl Control {
    /// The folder must have no ring file. The room is claimed now, since a store to a mapping cannot fail with an error.
    pub fn create(folder: &dyn Folder, mark: Mark, options: &LogOptions) -> Result<Self> {
        let (buffer_bytes, ring_bytes) = (options.buffer_bytes as u64, options.ring_bytes() as u64);
        let file = folder.open(NAME, Access::Create)?;
        let make = || {
            file.overwrite_in_place();
            file.set_len(2 * ring_bytes + TABLE_BYTES as u64)?;
            let with_words = ring_bytes + ring_bytes.min(LARGEST_PAGE_BYTES as u64);
            for (offset, len) in [(0, with_words), (2 * ring_bytes, TABLE_BYTES as u64)] {
                if !file.claim_for_mapping(offset, len) {
                    file.claim(offset, len)?;
                }
            }
            file.write_at(ring_bytes, &MAGIC)?;
            file.write_at(2 * ring_bytes, &ring_file::header_of(mark, buffer_bytes))?;
            Self::map(Arc::clone(&file), buffer_bytes, ring_bytes)
        };
        let control = make().inspect_err(|_| drop(folder.remove(NAME)))?;
        control.word(Word::Start).store(mark.start, Relaxed);
        control.word(Word::Durable).store(mark.durable, Relaxed);
        for word in [Word::OpenedAt, Word::End, Word::Listed, Word::Written, Word::Boundary] {
            control.word(word).store(mark.boundary, Relaxed);
        }
        Ok(control)
    }

    pub fn join(folder: &dyn Folder, mark: Mark) -> Result<Found> {
        let Some(file) = ring_file::open(folder, Access::Write)? else { return Ok(Found::Unusable) };
        let (ring_bytes, mut header, mut magic) = (
            file.size()?.saturating_sub(TABLE_BYTES as u64) / 2,
            [0; ring_file::HEADER_BYTES],
            [0; MAGIC.len()],
        );
        file.read_at(2 * ring_bytes, &mut header).and_then(|_| file.read_at(ring_bytes, &mut magic))?;
        let buffer_bytes = ring_file::word_at(&header, 24);
        let is_shaped = buffer_bytes > 0 && ring_bytes > 0 && ring_bytes.is_multiple_of(buffer_bytes);
        Ok(match (is_shaped && header == ring_file::header_of(mark, buffer_bytes), magic) {
            (false, _) => Found::Unusable,
            (true, MAGIC) => Found::Joined(Self::map(file, buffer_bytes, ring_bytes)?),
            (true, _) => Found::Foreign,
        })
    }

    #[inline]
    pub fn word(&self, word: Word) -> &AtomicU64 {
        self.word_at(word as usize)
    }

    #[inline]
    pub fn word_at(&self, offset: usize) -> &AtomicU64 {
        self.mapping.word(self.ring_bytes as usize + offset)
    }

    #[inline]
    pub fn futex(&self, futex: Futex) -> &AtomicU32 {
        self.mapping.short_word(self.ring_bytes as usize + futex as usize)
    }

    pub fn is_alive(&self, member: u32) -> Result<bool> {
        Ok(member == self.member || self.file.is_byte_locked(member.into())?)
    }

    fn map(file: Arc<dyn File>, buffer_bytes: u64, ring_bytes: u64) -> Result<Self> {
        let len = ring_bytes as usize;
        let mapping = file.map(&[0..len, len..len + BLOCK_BYTES, 2 * len..2 * len + TABLE_BYTES])?;
        // This keeps a recovery from cutting the file short under the mapping.
        file.set_present(true);
        let mut control = Self { file, mapping, buffer_bytes, ring_bytes, member: 0 };
        while control.member == 0 {
            let member = 1 + control.word(Word::Members).fetch_add(1, Relaxed) % MAX_MEMBER;
            control.member =
                if control.file.lock_byte(member, Some(Hold::Exclusive))? { member as u32 } else { 0 };
        }
        Ok(control)
    }
}
