//! Keeps what is staged in the ring file.
//!
//! The ring starts as plain memory. Before a piece of it is first written, it is replaced by a mapping of the file. So
//! a small log takes little disk, and a record needs no system call. A store to a mapping cannot fail with an error, so
//! a piece is mapped only once its disk space is claimed. A piece that cannot be mapped stays plain, and each claim in
//! it is copied to the file. If that fails too, only a commit can keep those bytes.
//!
//! Pieces are cached in small pages, which devices write slowly. So once the log has grown, each buffer moves to its
//! second place in the file, which is claimed all at once and can have huge pages. The memory is laid out
//! as the file is.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use bytekeel_io::{
    Access, AlignedBuffer, File, Folder, HUGE_PAGE_BYTES, LARGEST_PAGE_BYTES, Neighbours, run_in_background,
};
use parking_lot::Mutex;

use super::LogOptions;
use super::meta::Mark;
use super::ring_file::{self, NAME, Place, TABLE_BYTES};
use crate::platform::Keeper;

/// The file takes no room from a disk that has less than this left. The segments need that room more.
const SPARE_BYTES: u64 = 16 << 20;
/// The buffers move once this much has been staged since the opening.
const GROWN_BYTES: u64 = 2 << 20;
const MAX_WARMED_BYTES: usize = 8 << 20;

/// The end of the last bytes that the file could not take.
pub type Exposure = Arc<AtomicU64>;

pub struct Staging {
    folder: Arc<dyn Folder>,
    header: Vec<u8>,
    buffer_bytes: usize,
    piece_bytes: usize,
    ring_bytes: usize,
    opened_at: u64,
    exposure: Exposure,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Kept open only where bytes are copied, to save a descriptor.
    file: Option<Arc<dyn File>>,
    /// Whether the file has its length and its header.
    is_made: bool,
    can_map: bool,
    table: Option<AlignedBuffer>,
    /// For each buffer, whether the table has its present cycle. If not, the file must keep the cycle before.
    is_listed: Vec<bool>,
    pieces: Vec<Piece>,
    /// Whether the buffers' second places are mapped.
    has_grown: bool,
    /// The pieces that were mapped since the newest cycle began.
    mapped_in_cycle: usize,
    /// Whether the pages have been let go of since the newest cycle began.
    has_rested: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Piece {
    /// Plain memory, of which this cycle has written nothing.
    Unused,
    Plain,
    Mapped,
}

impl Staging {
    /// The folder must have no ring file.
    pub fn new(folder: &Arc<dyn Folder>, mark: Mark, options: &LogOptions, exposure: &Exposure) -> Self {
        let LogOptions { buffers, buffer_bytes, .. } = *options;
        let can_map = buffer_bytes.is_multiple_of(LARGEST_PAGE_BYTES);
        let piece_bytes = if can_map { LARGEST_PAGE_BYTES } else { buffer_bytes };
        let (is_listed, pieces) =
            (vec![false; buffers], vec![Piece::Unused; buffers * buffer_bytes / piece_bytes]);
        Self {
            folder: Arc::clone(folder),
            header: ring_file::header_of(mark, buffer_bytes as u64).into(),
            buffer_bytes,
            piece_bytes,
            ring_bytes: buffers * buffer_bytes,
            opened_at: mark.boundary,
            exposure: Arc::clone(exposure),
            state: Mutex::new(State { can_map, is_listed, pieces, ..State::default() }),
        }
    }

    /// `None` if the file cannot be opened, or should not take this much more room.
    fn file(&self, state: &mut State, bytes: u64) -> Option<Arc<dyn File>> {
        if self.folder.free_bytes() < SPARE_BYTES + bytes {
            return None;
        }
        let access = if state.is_made { Access::Write } else { Access::Create };
        let file = state.file.clone().or_else(|| self.folder.open(NAME, access).ok())?;
        if !state.is_made {
            file.overwrite_in_place();
            file.set_len(self.table_offset() + TABLE_BYTES as u64).ok()?;
            file.write_at(self.table_offset(), &self.header).ok()?;
            state.is_made = true;
        }
        Some(file)
    }

    fn map_table(&self, state: &mut State, file: &dyn File) {
        if state.can_map && file.claim_for_mapping(self.table_offset(), TABLE_BYTES as u64) {
            state.table = AlignedBuffer::new(LARGEST_PAGE_BYTES).ok().filter(|table| {
                // SAFETY: nobody else has this buffer, and the file is this writer's alone.
                unsafe { table.map_file(0..TABLE_BYTES, file, self.table_offset(), Neighbours::Unclaimed) }
            });
            state.can_map = state.table.is_some();
        }
    }

    /// Maps these unused pieces of the first places.
    fn map(&self, state: &mut State, memory: &AlignedBuffer, pieces: Range<usize>) {
        let [start, end] = [pieces.start, pieces.end].map(|piece| self.ring_bytes + piece * self.piece_bytes);
        let Some(file) = self.claimed(state, start..end) else { return };
        // SAFETY: no claim lies in an unused piece, and the lock keeps new ones out. The file is this writer's alone.
        if unsafe { memory.map_file(start..end, &*file, start as u64, Neighbours::Unclaimed) } {
            state.pieces[pieces].fill(Piece::Mapped);
        }
    }

    /// Maps the second places.
    fn grow(&self, state: &mut State, memory: &AlignedBuffer) {
        let Some(file) = self.claimed(state, 0..self.ring_bytes) else { return };
        let whole = self.ring_bytes / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
        let parts = [(0..whole, Neighbours::Claimed), (whole..self.ring_bytes, Neighbours::Unclaimed)];
        state.has_grown = parts.into_iter().filter(|(part, _)| !part.is_empty()).all(|(part, neighbours)| {
            // SAFETY: no buffer lies in its second place yet. The file is this writer's alone.
            unsafe { memory.map_file(part.clone(), &*file, part.start as u64, neighbours) }
        });
        // Reading them in would stall a writer for a millisecond each.
        run_in_background(Box::new(move || {
            bytekeel_io::cache_in_huge_pages(&*file, whole.min(MAX_WARMED_BYTES))
        }));
    }

    fn claimed(&self, state: &mut State, range: Range<usize>) -> Option<Arc<dyn File>> {
        let (offset, len) = (range.start as u64, range.len() as u64);
        self.file(state, len).filter(|file| file.claim_for_mapping(offset, len))
    }

    fn table_offset(&self) -> u64 {
        2 * self.ring_bytes as u64
    }

    /// The buffer and the pieces of a range. `None` for a range of a second place.
    fn locate(&self, range: &Range<usize>) -> Option<(usize, Range<usize>)> {
        let (start, end) = (range.start.checked_sub(self.ring_bytes)?, range.end - self.ring_bytes);
        Some((start / self.buffer_bytes, start / self.piece_bytes..end.div_ceil(self.piece_bytes)))
    }
}

impl Keeper for Staging {
    fn begin_cycle(&self, memory: &AlignedBuffer, index: usize, address: u64) -> usize {
        let state = &mut *self.state.lock();
        let file = state.table.is_none().then(|| self.file(state, 0)).flatten();
        file.iter().for_each(|file| self.map_table(state, &**file));
        if !state.has_grown && state.table.is_some() && address - self.opened_at >= GROWN_BYTES {
            self.grow(state, memory);
        }
        let place = if state.has_grown { Place::Second } else { Place::First };
        let (offset, entry) = ring_file::entry_at(index, address, place);
        state.is_listed[index] = match &mut state.table {
            Some(table) => {
                table[offset..][..entry.len()].copy_from_slice(&entry);
                true
            }
            None => {
                file.is_some_and(|file| file.write_at(self.table_offset() + offset as u64, &entry).is_ok())
            }
        };
        let count = self.buffer_bytes / self.piece_bytes;
        let plain = state.pieces[index * count..][..count].iter_mut().filter(|piece| **piece == Piece::Plain);
        plain.for_each(|piece| *piece = Piece::Unused);
        (state.file, state.mapped_in_cycle, state.has_rested) = (None, 0, false);
        place as usize * self.ring_bytes + index * self.buffer_bytes
    }

    fn begin_claim(&self, memory: &AlignedBuffer, range: Range<usize>) {
        let Some((index, pieces)) = self.locate(&range) else { return };
        let state = &mut *self.state.lock();
        for piece in pieces {
            if state.pieces[piece] == Piece::Unused && state.table.is_some() && state.is_listed[index] {
                // Each step maps as much as the cycle has had so far, so that a stream needs few.
                let rest = &state.pieces[piece..(index + 1) * self.buffer_bytes / self.piece_bytes];
                let count = rest
                    .iter()
                    .take(state.mapped_in_cycle.max(1))
                    .take_while(|&&it| it == Piece::Unused)
                    .count();
                state.mapped_in_cycle += count;
                self.map(state, memory, piece..piece + count);
            }
            if state.pieces[piece] == Piece::Unused {
                state.pieces[piece] = Piece::Plain;
            }
        }
    }

    fn rest(&self, memory: &AlignedBuffer) {
        let state = &mut *self.state.lock();
        if std::mem::replace(&mut state.has_rested, true) {
            return;
        }
        let mapped = state.pieces.iter().enumerate().filter(|(_, piece)| **piece == Piece::Mapped);
        let first_places =
            mapped.map(|(at, _)| self.ring_bytes + at * self.piece_bytes).map(|at| at..at + self.piece_bytes);
        for range in first_places.chain(state.has_grown.then_some(0..self.ring_bytes)) {
            // SAFETY: those are the ranges that are mapped.
            unsafe { memory.release_pages(range) };
        }
    }

    fn end_claim(&self, range: Range<usize>, address: u64, bytes: &[u8]) {
        let Some((index, pieces)) = self.locate(&range) else { return };
        let state = &mut *self.state.lock();
        if !state.pieces[pieces].contains(&Piece::Plain) {
            return;
        }
        if state.file.is_none() {
            state.file = self.file(state, 0);
        }
        let file = state.file.as_ref().filter(|_| state.is_listed[index]);
        if file.is_none_or(|file| file.write_at(range.start as u64, bytes).is_err()) {
            self.exposure.fetch_max(address + bytes.len() as u64, Release);
        }
    }
}
