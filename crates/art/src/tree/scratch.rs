//! Private storage for a read-only opener. It holds the large values and evicted images that come from replaying the
//! log, since a reader cannot write to the store.

use std::collections::HashMap;
use std::sync::Arc;

use bytekeel_io::{File, Folder, Result, try_copy};
use parking_lot::Mutex;

use crate::store::{BlobId, MAX_BLOB_BYTES};

/// Up to this much stays in memory, so that most readers need no writable folder at all.
const MAX_HELD_BYTES: usize = 16 << 20;

pub struct Scratch {
    folder: Arc<dyn Folder>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    blobs: HashMap<BlobId, Kept>,
    held_bytes: usize,
    file: Option<Arc<dyn File>>,
    file_bytes: u64,
    free_offsets: Vec<u64>,
}

enum Kept {
    InMemory(Vec<u8>),
    InFile { offset: u64 },
}

impl Scratch {
    pub fn new(folder: Arc<dyn Folder>) -> Self {
        Self { folder, state: Mutex::default() }
    }

    pub fn write(&self, id: BlobId, bytes: &[u8]) -> Result<()> {
        let state = &mut *self.state.lock();
        if state.held_bytes + bytes.len() <= MAX_HELD_BYTES {
            state.blobs.insert(id, Kept::InMemory(try_copy(bytes)?));
            state.held_bytes += bytes.len();
            return Ok(());
        }
        let file = state.file.take().map_or_else(|| self.folder.temporary_file(), Ok)?;
        let offset = state.free_offsets.last().copied().unwrap_or(state.file_bytes);
        state.file.insert(file).write_at(offset, bytes)?;
        if state.free_offsets.pop().is_none() {
            state.file_bytes += MAX_BLOB_BYTES as u64;
        }
        state.blobs.insert(id, Kept::InFile { offset });
        Ok(())
    }

    /// Returns false if there is no such blob. Only a damaged link can name a missing one.
    pub fn read(&self, id: BlobId, target: &mut [u8]) -> Result<bool> {
        let state = self.state.lock();
        match (state.blobs.get(&id), &state.file) {
            (Some(Kept::InMemory(bytes)), _) if bytes.len() == target.len() => target.copy_from_slice(bytes),
            (Some(Kept::InFile { offset }), Some(file)) => file.read_exact_at(*offset, target)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn delete(&self, id: BlobId) {
        let state = &mut *self.state.lock();
        match state.blobs.remove(&id) {
            Some(Kept::InMemory(bytes)) => state.held_bytes -= bytes.len(),
            Some(Kept::InFile { offset }) => state.free_offsets.push(offset),
            None => {}
        }
    }

    pub fn clear(&self) {
        *self.state.lock() = State::default();
    }
}
