//! Reading blobs.
//!
//! A reader in another process holds no slot, so the writer may reuse a slot while it is being read. That looks like
//! damage. So a reader checks the newest manifest before it reports damage.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytekeel_io::{Access, Error, Result};

use super::{Blob, BlobEngine, BlobId, View, manifest, opening};

/// A read is tried again only if the writer has committed since the attempt before.
const MAX_ATTEMPTS: usize = 1000;
/// Limits the retries while a blob's location stays the same. A blob can be rewritten to the same slot with the same
/// bytes, but hardly this many times in a row, so the failure is taken as damage.
const MAX_ATTEMPTS_IN_ONE_PLACE: usize = 8;

impl BlobEngine {
    pub(super) fn find(&self, id: BlobId) -> Option<Arc<Blob>> {
        self.view.read().blobs.get(&id).cloned()
    }

    pub(super) fn read<T>(&self, id: BlobId, visit: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut places = Vec::new();
        while places.len() < MAX_ATTEMPTS {
            let Some(blob) = self.find(id) else { return Ok(None) };
            if let Some(staged) = blob.staged() {
                return Ok(Some(visit(&staged)));
            }
            let repeats = places.iter().rev().take_while(|&&location| location == blob.location).count();
            match self.read_slot(&blob) {
                Err(error) if repeats < MAX_ATTEMPTS_IN_ONE_PLACE && self.is_outdated(&blob, &error)? => {
                    places.push(blob.location)
                }
                outcome => return outcome.map(|buffer| Some(visit(buffer.bytes()))),
            }
        }
        Err(Error::Outrun)
    }

    /// Whether a failed read is worth another try.
    pub(super) fn is_outdated(&self, blob: &Arc<Blob>, error: &Error) -> Result<bool> {
        if !matches!(error, Error::Corrupt { .. }) {
            return Ok(false);
        }
        if self.writing.is_some() {
            // Once this writer has unlocked the folder, the next writer may have reused the slot.
            return if self.has_let_go.load(SeqCst) { self.check().map(|()| false) } else { Ok(false) };
        }
        self.refresh(false)?;
        Ok(self.find(blob.id).is_none_or(|newest| !Arc::ptr_eq(&newest, blob)))
    }

    /// Whether the newest manifest still names the blob. For a blob with no checksum, this is the only check of the
    /// bytes just read. Our writers never make such a blob, so one that is still named has never left its slot.
    pub(super) fn is_still_named(&self, blob: &Blob) -> Result<bool> {
        if self.writing.is_some() {
            return Ok(!self.has_let_go.load(SeqCst));
        }
        self.refresh(false)?;
        Ok(self.find(blob.id).is_some_and(|newest| newest.location == blob.location))
    }

    /// Brings a reader's view up to the newest manifest. Plain manifests have no generation to compare, so a change
    /// from one to another is noticed only with `is_thorough`.
    pub(super) fn refresh(&self, is_thorough: bool) -> Result<()> {
        if self.writing.is_some() {
            return Ok(());
        }
        // One refresh at a time, so that an older manifest cannot replace a newer one.
        let view = self.view.upgradable_read();
        let generation = manifest::read_generation(&*self.folder.open(manifest::NAME, Access::Read)?)?;
        if generation != view.generation || (generation == 0 && is_thorough) {
            let newest = View::of(opening::read_manifest(&*self.folder)?, None);
            *parking_lot::RwLockUpgradableReadGuard::upgrade(view) = newest;
        }
        Ok(())
    }
}
