//! Keeps what is staged in the ring file.
//!
//! The ring starts as plain memory. Before a chunk of it is first written, it is replaced by a mapping of the file. So
//! a small log takes little disk, and a record needs no system call. A store to a mapping cannot fail with an error, so
//! a chunk is mapped only once its disk space is claimed. A chunk that cannot be mapped stays plain, and each claim in
//! it is copied to the file. If that fails too, only a commit can keep those bytes.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Release;

use bytekeel_io::{Access, AlignedBuffer, File, Folder, LARGEST_PAGE_BYTES, Neighbours};
use parking_lot::Mutex;

use super::LogOptions;
use super::meta::Mark;
use super::ring_file::{self, NAME, TABLE_BYTES};
use crate::platform::Keeper;

/// The file takes no room from a disk that has less than this left. The segments need that room more.
const SPARE_BYTES: u64 = 16 << 20;
/// A turn that reaches this many chunks is part of a stream. All the ring is mapped then, which gives larger pages.
const CHUNKS_OF_A_STREAM: usize = 3;

/// The end of the last bytes that the file could not take.
pub type Exposure = Arc<AtomicU64>;

pub struct Staging {
    folder: Arc<dyn Folder>,
    header: Vec<u8>,
    buffer_bytes: usize,
    chunk_bytes: usize,
    table_offset: u64,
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
    /// For each buffer, whether the table has its present turn. If not, the file must keep the turn before.
    is_listed: Vec<bool>,
    /// No chunk is mapped while any turn is missing from the table, since that chunk might be the turn's.
    unlisted_count: usize,
    chunks: Vec<Chunk>,
    mapped_count: usize,
    /// The chunks that were mapped since the newest turn began.
    mapped_in_turn: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Chunk {
    /// Plain memory, of which this turn has written nothing.
    Unused,
    Plain,
    Mapped,
}

impl Staging {
    /// The folder must have no ring file.
    pub fn new(folder: &Arc<dyn Folder>, mark: Mark, options: &LogOptions, exposure: &Exposure) -> Self {
        let LogOptions { buffers, buffer_bytes, .. } = *options;
        let can_map = buffer_bytes.is_multiple_of(LARGEST_PAGE_BYTES);
        let chunk_bytes = if can_map { LARGEST_PAGE_BYTES } else { buffer_bytes };
        let (is_listed, chunks) =
            (vec![true; buffers], vec![Chunk::Unused; buffers * buffer_bytes / chunk_bytes]);
        Self {
            folder: Arc::clone(folder),
            header: ring_file::header_of(mark, buffer_bytes as u64).into(),
            buffer_bytes,
            chunk_bytes,
            table_offset: (buffers * buffer_bytes) as u64,
            exposure: Arc::clone(exposure),
            state: Mutex::new(State { can_map, is_listed, chunks, ..State::default() }),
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
            file.set_len(self.table_offset + TABLE_BYTES as u64).ok()?;
            file.write_at(self.table_offset, &self.header).ok()?;
            state.is_made = true;
        }
        Some(file)
    }

    fn map_table(&self, state: &mut State, file: &dyn File) {
        if state.can_map && file.claim_for_mapping(self.table_offset, TABLE_BYTES as u64) {
            state.table = AlignedBuffer::new(LARGEST_PAGE_BYTES).ok().filter(|table| {
                // SAFETY: nobody else has this buffer, and the file is this writer's alone.
                unsafe { table.map_file(0..TABLE_BYTES, file, self.table_offset, Neighbours::Unclaimed) }
            });
            state.can_map = state.table.is_some();
        }
    }

    /// Maps the unused chunks among these.
    fn map(&self, state: &mut State, memory: &AlignedBuffer, chunks: Range<usize>) {
        let (mut runs, mut start) = (Vec::new(), chunks.start);
        for run in state.chunks[chunks.clone()].chunk_by(|one, next| one == next) {
            runs.extend((run[0] == Chunk::Unused).then_some(start..start + run.len()));
            start += run.len();
        }
        let bytes_of = |run: &Range<usize>| run.start * self.chunk_bytes..run.end * self.chunk_bytes;
        let claims_all = |file: &Arc<dyn File>| {
            runs.iter().map(bytes_of).all(|run| file.claim_for_mapping(run.start as u64, run.len() as u64))
        };
        let Some(file) = self.file(state, bytes_of(&chunks).len() as u64).filter(claims_all) else { return };
        let is_whole = chunks.len() == state.chunks.len() && !state.chunks.contains(&Chunk::Plain);
        let neighbours = if is_whole { Neighbours::Claimed } else { Neighbours::Unclaimed };
        for run in runs {
            let bytes = bytes_of(&run);
            // SAFETY: no claim lies in an unused chunk, and the lock keeps new ones out. The file is this writer's alone.
            if unsafe { memory.map_file(bytes.clone(), &*file, bytes.start as u64, neighbours) } {
                state.mapped_count += run.len();
                state.chunks[run].fill(Chunk::Mapped);
            }
        }
    }

    fn chunks_of(&self, range: &Range<usize>) -> Range<usize> {
        range.start / self.chunk_bytes..range.end.div_ceil(self.chunk_bytes)
    }
}

impl Keeper for Staging {
    fn begin_turn(&self, index: usize, address: u64) {
        let (state, (offset, entry)) = (&mut *self.state.lock(), ring_file::entry_at(index, address));
        let file = state.table.is_none().then(|| self.file(state, 0)).flatten();
        file.iter().for_each(|file| self.map_table(state, &**file));
        let is_listed = match &mut state.table {
            Some(table) => {
                table[offset..][..entry.len()].copy_from_slice(&entry);
                true
            }
            None => file.is_some_and(|file| file.write_at(self.table_offset + offset as u64, &entry).is_ok()),
        };
        let was_listed = std::mem::replace(&mut state.is_listed[index], is_listed);
        state.unlisted_count = state.unlisted_count + usize::from(was_listed) - usize::from(is_listed);
        let chunks =
            &mut state.chunks[self.chunks_of(&(index * self.buffer_bytes..(index + 1) * self.buffer_bytes))];
        chunks.iter_mut().filter(|chunk| **chunk == Chunk::Plain).for_each(|chunk| *chunk = Chunk::Unused);
        (state.file, state.mapped_in_turn) = (None, 0);
    }

    fn begin_claim(&self, memory: &AlignedBuffer, range: Range<usize>) -> bool {
        let state = &mut *self.state.lock();
        for chunk in self.chunks_of(&range) {
            if state.chunks[chunk] == Chunk::Unused && state.table.is_some() && state.unlisted_count == 0 {
                state.mapped_in_turn += 1;
                if state.mapped_in_turn == CHUNKS_OF_A_STREAM {
                    self.map(state, memory, 0..state.chunks.len());
                }
                if state.chunks[chunk] == Chunk::Unused {
                    self.map(state, memory, chunk..chunk + 1);
                }
            }
            if state.chunks[chunk] == Chunk::Unused {
                state.chunks[chunk] = Chunk::Plain;
            }
        }
        state.mapped_count == state.chunks.len()
    }

    fn end_claim(&self, range: Range<usize>, address: u64, bytes: &[u8]) {
        let state = &mut *self.state.lock();
        if !state.chunks[self.chunks_of(&range)].contains(&Chunk::Plain) {
            return;
        }
        if state.file.is_none() {
            state.file = self.file(state, 0);
        }
        let file = state.file.as_ref().filter(|_| state.is_listed[range.start / self.buffer_bytes]);
        if file.is_none_or(|file| file.write_at(range.start as u64, bytes).is_err()) {
            self.exposure.fetch_max(address + bytes.len() as u64, Release);
        }
    }
}
