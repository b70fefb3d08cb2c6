//! A writer's opening: moving all that survived into the segments, and making it durable.

use std::ops::Range;

use bytekeel_io::{Access, BLOCK_BYTES, File};

use super::frame::BLOCK;
use super::meta::{Mark, Meta};
use super::patch::Patch;
use super::ring_file;
use super::segments::{Segments, name_of};
use super::survey::{self, Lens, Survey};
use crate::error::Result;

pub struct Recovered {
    /// An overhang for which the segments had no room. The writer must stage it again.
    pub overhang: Option<Patch>,
    /// The length of the unfinished tail, up to its last byte that is not zero.
    pub discarded_bytes: u64,
}

/// Cuts the files to the log's end, and makes the whole log durable. If it finds damage, it changes nothing.
pub fn recover(segments: &Segments, meta: &mut Meta, skips_deleted: bool) -> Result<Recovered> {
    let (mark, lens) = (meta.mark(), segments.list()?);
    let oldest = if skips_deleted { lens.keys().next().copied().unwrap_or(mark.boundary) } else { 0 };
    check_coverage(segments, &lens, mark.start.max(oldest)..mark.boundary)?;
    survey::settle(segments, &lens, mark)?;
    let ring = ring_file::open(&*segments.folder, Access::Write)?;
    let found = Survey::take(segments, &lens, meta, ring.as_ref())?;
    if found.attested > found.boundary {
        return Err(segments.damage_at(found.broken_at).into());
    } else if mark.durable.max(found.committed()) > found.end {
        return Err(meta.loss_of_overhang().into());
    }
    meta.upgrade()?;
    let mark = meta.mark();
    cut(segments, found.end)?;
    if found.end > found.boundary {
        // The old tail must be durably gone. Otherwise the next writes could close the gap before it, and bring it back.
        segments.each_file(found.end - 1..found.end, |file, _| file.sync())?;
        segments.folder.sync()?;
    }
    let (boundary, end, overhang) = match keep_all(segments, &found, mark, ring.as_deref()) {
        Err(error) if error.is_lack_of_space() && found.committed() >= mark.durable => {
            cut(segments, found.boundary)?;
            (found.boundary, found.committed(), found.overhang)
        }
        boundary => boundary.map(|boundary| (boundary, found.end, None))?,
    };
    // Sync even if nothing was changed, since an earlier recovery may have been killed just here. Also, a killed
    // writer's last direct writes may have landed since `settle`.
    segments.each_file(mark.boundary.saturating_sub(1)..boundary, |file, _| file.sync())?;
    segments.folder.sync()?;
    meta.save(Mark {
        boundary,
        durable: boundary.max(end),
        opening: mark.opening.saturating_add(1),
        ..mark
    })?;
    if ring.is_some() {
        segments.folder.remove(ring_file::NAME)?;
    }
    // Remove the segments that an interrupted trim left.
    segments.remove_before(mark.start)?;
    Ok(Recovered { overhang, discarded_bytes: found.last_written - end })
}

/// Writes the whole run of frames to the segments, and ends it with a commit. Returns the new boundary.
fn keep_all(
    segments: &Segments,
    found: &Survey,
    mark: Mark,
    ring: Option<&dyn File>,
) -> bytekeel_io::Result<u64> {
    let run = found.boundary..found.end;
    if run.is_empty() {
        return Ok(run.end);
    }
    let mut commit = vec![0; BLOCK_BYTES - (run.end % BLOCK) as usize];
    mark.salt.write_commit(run.end, mark.boundary, true, &mut commit);
    let commit = Patch::of_bytes(run.end, commit.into());
    let write_all =
        |patches: &[Patch]| patches.iter().chain([&commit]).try_for_each(|patch| write(segments, patch));
    match (write_all(&found.patches), ring) {
        // The ring file's own room is enough for what it holds. But the writers of a failed log may still map it.
        (Err(error), Some(ring)) if error.is_lack_of_space() && !ring.has_others().unwrap_or(false) => {
            let in_memory = |it: &Patch| it.read().map(|bytes| Patch::of_bytes(it.range.start, bytes.into()));
            let patches = found.patches.iter().map(in_memory).collect::<bytekeel_io::Result<Vec<_>>>()?;
            ring.set_len(0).and_then(|()| ring.sync())?;
            write_all(&patches)?;
        }
        (outcome, _) => outcome?,
    }
    Ok(commit.range.end)
}

/// Where a segment was never created, the one before it grows instead.
fn write(segments: &Segments, patch: &Patch) -> bytekeel_io::Result<()> {
    let mut address = patch.range.start;
    while address < patch.range.end {
        let start = segments.holding(address).unwrap_or(address - address % BLOCK);
        let file = segments.folder.open(&name_of(start), Access::WriteOrCreate)?;
        segments.add(start);
        let mut bytes = vec![0; (segments.start_after(address).min(patch.range.end) - address) as usize];
        let mut present = bytes.clone();
        patch.apply(address, &mut bytes)?;
        // A needless write could tear, and spoil the records that share a block with the patch.
        if file.read_at(address - start, &mut present)? < bytes.len() || present != bytes {
            file.write_at(address - start, &bytes)?;
        }
        address += bytes.len() as u64;
    }
    Ok(())
}

/// Removes all from this address on. Resizing also waits for a killed writer's direct writes to that file.
pub fn cut(segments: &Segments, end: u64) -> bytekeel_io::Result<()> {
    segments.remove(end..u64::MAX)?;
    let Some(start) = segments.holding(end) else { return Ok(()) };
    let file = segments.folder.open(&name_of(start), Access::Write)?;
    file.set_len(file.size()?.min(end - start))
}

fn check_coverage(segments: &Segments, lens: &Lens, range: Range<u64>) -> Result<()> {
    let mut covered = range.start;
    for (&start, &len) in lens {
        if start <= covered {
            covered = covered.max(start.saturating_add(len));
        }
    }
    if covered >= range.end { Ok(()) } else { Err(segments.damage_at(covered).into()) }
}
