//! Finding where a log ends, and telling an unfinished tail from damage. This changes nothing.
//!
//! Only the bytes past the mark are read. Frames are followed while they are intact: first in the segments, as far as
//! the last commit, and then in the overhang and the ring file too. What follows is an unfinished tail. But if anything
//! says that those bytes were durable, they are damaged.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytekeel_io::File;

use super::frame::{Frame, HEADER_BYTES};
use super::meta::{Mark, Meta};
use super::patch::Patch;
use super::scanner::Scanner;
use super::segments::Segments;
use super::{ring_file, sides};
use crate::error::Result;

pub type Lens = BTreeMap<u64, u64>;

/// What lies past the mark.
pub struct Survey {
    /// The end of the last commit that is reached through the segments' intact frames.
    pub boundary: u64,
    /// Where the segments' intact frames stop.
    pub broken_at: u64,
    /// The highest boundary that a commit frame or a side reports as durable.
    pub attested: u64,
    /// What small commits have added to `boundary`.
    pub overhang: Option<Patch>,
    /// The end of the unbroken run of frames, committed or not.
    pub end: u64,
    /// Whether the ring file is from the last opening.
    pub has_ring: bool,
    /// What that run needs besides the segments. A later patch goes over an earlier one.
    pub patches: Vec<Patch>,
    /// The end of the last bytes in the segments that are not zero, or `end` if that is later.
    pub last_written: u64,
}

/// Makes reads of the tail show what the disk holds. A killed process leaves bytes that are not synced yet, so this
/// syncs. A failed sync leaves cached bytes that will never reach the disk, so this also drops the cache.
pub fn settle(segments: &Segments, lens: &Lens, mark: Mark) -> bytekeel_io::Result<()> {
    if lens.iter().all(|(start, len)| start.saturating_add(*len) <= mark.boundary) {
        return Ok(());
    }
    segments.each_file(mark.boundary..u64::MAX, |file, offset| {
        file.sync()?;
        file.evict_cache(offset);
        Ok(())
    })
}

impl Survey {
    pub fn take(segments: &Segments, lens: &Lens, meta: &Meta, ring: Option<&Arc<dyn File>>) -> Result<Self> {
        let mark = meta.mark();
        let (mut survey, is_recovered) = Self::of_segments(segments, lens, mark)?;
        let overhangs = meta.overhangs()?;
        survey.attested = overhangs.iter().flatten().map(|it| it.range.start).fold(survey.attested, u64::max);
        survey.overhang = sides::longest_at(survey.boundary, overhangs);
        if mark.is_of_format_1() {
            return Ok(survey);
        }
        // A recovery has taken all that the ring file had to give. What is left there lies behind a gap.
        if let Some(ring) = ring.filter(|_| !is_recovered) {
            survey.patches = ring_file::patches_in(ring, mark)?;
        }
        survey.has_ring = !survey.patches.is_empty();
        survey.patches.extend(survey.overhang.clone());

        let limit = survey.patches.iter().map(|it| it.range.end).fold(limit_of(lens), u64::max);
        let read =
            |address, target: &mut [u8]| Ok(segments.read_patched(&survey.patches, address, target)?);
        let (mut scanner, mut end) = (Scanner::new(mark.salt, limit, read), survey.boundary);
        while let Some((frame, next)) = scanner.frame_at(end)? {
            end = next;
            if matches!(frame, Frame::Commit { ends_recovery: true, .. }) {
                break;
            }
        }
        // Outside the run, the ring file's bytes may be stale.
        let patches =
            survey.patches.iter().filter_map(|patch| patch.within(&(survey.boundary..end))).collect();
        Ok(Self { end, patches, last_written: survey.last_written.max(end), ..survey })
    }

    /// The end of the last commit, padded or not.
    pub fn committed(&self) -> u64 {
        self.overhang.as_ref().map_or(self.boundary, |overhang| overhang.range.end)
    }

    /// Also returns whether a recovery wrote the last commit.
    fn of_segments(segments: &Segments, lens: &Lens, mark: Mark) -> Result<(Self, bool)> {
        let read = |address, target: &mut [u8]| Ok(segments.read_patched(&[], address, target)?);
        let mut scanner = Scanner::new(mark.salt, limit_of(lens), read);
        let (mut boundary, mut broken_at, mut attested, mut is_recovered) =
            (mark.boundary, mark.boundary, 0, false);
        while let Some((frame, end)) = scanner.frame_at(broken_at)? {
            broken_at = end;
            if let Frame::Commit { durable, ends_recovery } = frame {
                (boundary, attested, is_recovered) = (end, durable, ends_recovery);
            }
        }
        let mut last_written = broken_at;
        // Search file by file, since a lost segment leaves a gap of any size.
        for segment in lens {
            for address in (broken_at.max(*segment.0)..end_of(segment)).step_by(HEADER_BYTES) {
                let word = &scanner.bytes_from(address)?[..HEADER_BYTES];
                if word != [0; HEADER_BYTES] {
                    last_written = address + HEADER_BYTES as u64;
                }
                if let Some(Frame::Commit { durable, .. }) = mark.salt.parse(address, word) {
                    attested = attested.max(durable);
                }
            }
        }
        let (overhang, has_ring, patches) = Default::default();
        Ok((
            Self { boundary, broken_at, attested, overhang, end: boundary, has_ring, patches, last_written },
            is_recovered,
        ))
    }
}

fn end_of((start, len): (&u64, &u64)) -> u64 {
    start.saturating_add(*len) & !(HEADER_BYTES as u64 - 1)
}

fn limit_of(lens: &Lens) -> u64 {
    lens.iter().map(end_of).max().unwrap_or(0)
}
