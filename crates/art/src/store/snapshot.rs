//! A store's blobs at one instant, to copy while writes go on.

use std::sync::Arc;

use bytekeel_io::Result;

use super::{BlobEngine, BlobId, Blobs};

pub struct Snapshot {
    engine: Arc<BlobEngine>,
    blobs: Blobs,
}

impl Snapshot {
    pub(super) fn of(engine: &Arc<BlobEngine>) -> Self {
        Self { engine: Arc::clone(engine), blobs: engine.view.read().blobs.clone() }
    }

    pub fn ids(&self) -> impl Iterator<Item = BlobId> {
        self.blobs.keys().copied()
    }

    pub fn contains(&self, id: BlobId) -> bool {
        self.blobs.contains_key(&id)
    }

    /// In a reader, this reports damage if the writer has reused the blob's slot since the snapshot.
    pub fn read_with<T>(&self, id: BlobId, visit: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let Some(blob) = self.blobs.get(&id) else { return Ok(None) };
        Ok(Some(match blob.staged() {
            Some(staged) => visit(&staged),
            None => visit(self.engine.read_slot(blob)?.bytes()),
        }))
    }
}
