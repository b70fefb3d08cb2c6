//! Opening: finding where the log ends, and telling an unfinished tail from damage.
//!
//! Only the bytes past the mark are read. Frames are followed from the mark while they are intact, and the log ends
//! with the last commit among them. What follows is an unfinished tail, which was never confirmed. But if a later
//! commit says that those bytes were durable, they are damaged.

use std::collections::BTreeMap;

use bytekeel_io::Access;

use super::frame::{Frame, HEADER_BYTES};
use super::meta::{Mark, Meta};
use super::scanner::Scanner;
use super::segments::{Segments, name_of};
use crate::error::Result;

type Lens = BTreeMap<u64, u64>;

/// What lies past the mark.
pub struct Tail {
    /// The end of the last commit that is reached through intact frames.
    pub end: u64,
    /// The number of bytes from `end` to the last one that is not zero.
    pub discarded_bytes: u64,
    /// Where the run of intact frames stops.
    broken_at: u64,
    /// The highest address that any commit frame reports as durable.
    attested: u64,
}

/// Cuts the files to the log's end, and makes the whole log durable. If it finds damage, it changes nothing.
pub fn recover(segments: &Segments, meta: &mut Meta) -> Result<Tail> {
    let (mark, lens) = (meta.mark(), segments.list()?);
    check_coverage(segments, &lens, mark)?;
    settle(segments, &lens, mark)?;
    let tail = examine(segments, &lens, mark)?;
    if tail.attested > tail.end {
        return Err(segments.damage_at(tail.broken_at).into());
    }
    // Cut off the unfinished tail. Otherwise later writes could close the gap before it, and bring it back.
    segments.remove(tail.end..u64::MAX)?;
    if let Some((&start, &len)) = lens.range(..tail.end).next_back()
        && len != tail.end - start
    {
        segments.folder.open(&name_of(start), Access::Write)?.set_len(tail.end - start)?;
    }
    // Sync even if nothing was cut, since an earlier recovery may have been killed just here. Also, a killed writer's
    // last direct writes may have landed since `settle`.
    segments.each_file(mark.durable.saturating_sub(1)..tail.end, |file, _| file.sync())?;
    segments.folder.sync()?;
    meta.save(mark.start, tail.end)?;
    // Remove the segments that an interrupted trim left.
    segments.remove(0..segments.holding(mark.start).unwrap_or(0))?;
    Ok(tail)
}

/// How far a reader may read. That can be past the mark, which lags after a power cut until a writer opens the log.
pub fn durable_for_reader(segments: &Segments, mark: Mark) -> Result<u64> {
    let lens = segments.list()?;
    let is_settled = is_synced(settle(segments, &lens, mark));
    let tail = examine(segments, &lens, mark)?;
    // A live writer may have written the last commit since `settle`, and not synced it yet.
    let sync_tail = || segments.each_file(mark.durable..tail.end, |file, _| file.sync());
    let is_durable =
        tail.end > mark.durable && is_settled && is_synced(sync_tail()) && is_synced(segments.folder.sync());
    // Keep no file open: the next writer may replace the tail's segments with others of the same names.
    segments.close_files();
    Ok(tail.attested.max(if is_durable { tail.end } else { mark.durable }))
}

/// Whether a sync counts as done. A read-only file system may refuse to sync, but it has no writes to lose.
fn is_synced(outcome: bytekeel_io::Result<()>) -> bool {
    use std::io::ErrorKind::{InvalidInput, ReadOnlyFilesystem};
    match outcome {
        Err(bytekeel_io::Error::Io { source, .. }) => {
            matches!(source.kind(), InvalidInput | ReadOnlyFilesystem)
        }
        outcome => outcome.is_ok(),
    }
}

fn check_coverage(segments: &Segments, lens: &Lens, mark: Mark) -> Result<()> {
    let mut covered = mark.start;
    for (&start, &len) in lens {
        if start <= covered {
            covered = covered.max(start.saturating_add(len));
        }
    }
    if covered >= mark.durable { Ok(()) } else { Err(segments.damage_at(covered).into()) }
}

/// Makes reads of the tail show what the disk holds. A killed process leaves bytes that are not synced yet, so this
/// syncs. A failed sync leaves cached bytes that will never reach the disk, so this also drops the cache.
fn settle(segments: &Segments, lens: &Lens, mark: Mark) -> bytekeel_io::Result<()> {
    if lens.iter().all(|(start, len)| start.saturating_add(*len) <= mark.durable) {
        return Ok(());
    }
    segments.each_file(mark.durable..u64::MAX, |file, offset| {
        file.sync()?;
        file.evict_cache(offset);
        Ok(())
    })
}

fn examine(segments: &Segments, lens: &Lens, mark: Mark) -> Result<Tail> {
    let end_of = |(start, len): (&u64, &u64)| start.saturating_add(*len) & !(HEADER_BYTES as u64 - 1);
    let limit = lens.iter().map(end_of).max().unwrap_or(0);
    let mut scanner =
        Scanner::new(mark.salt, limit, |address, target| Ok(segments.read_at(address, target)?));
    let mut tail = Tail { end: mark.durable, discarded_bytes: 0, broken_at: mark.durable, attested: 0 };
    while let Some((frame, end)) = scanner.frame_at(tail.broken_at)? {
        tail.broken_at = end;
        if let Frame::Commit { durable } = frame {
            (tail.end, tail.attested) = (end, durable);
        }
    }
    tail.discarded_bytes = tail.broken_at - tail.end;
    // Search file by file, since a lost segment leaves a gap of any size.
    for segment in lens {
        for address in (tail.broken_at.max(*segment.0)..end_of(segment)).step_by(HEADER_BYTES) {
            let word = &scanner.bytes_from(address)?[..HEADER_BYTES];
            if word != [0; HEADER_BYTES] {
                tail.discarded_bytes = address + HEADER_BYTES as u64 - tail.end;
            }
            if let Some(Frame::Commit { durable }) = mark.salt.parse(address, word) {
                tail.attested = tail.attested.max(durable);
            }
        }
    }
    Ok(tail)
}
