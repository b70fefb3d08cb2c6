//! Backups: the blobs of one checkpoint, copied to a new store while writes go on.

use bytekeel_io::{Error, Folder, Result};

use super::catalog::{HEAD_ID, Head};
use super::follower::MAX_ATTEMPTS;
use super::opening::{self, Parts};
use super::storage::serial_of;
use super::{TreeEngine, TreeOptions, from_log};
use crate::store::{BlobStore, Snapshot};

impl TreeEngine {
    pub(super) fn backup(&self, folder: &dyn Folder) -> Result<()> {
        self.check()?;
        opening::check_vacant(folder)?;
        folder.lock()?;
        let outcome = self.backup_locked(folder);
        folder.unlock();
        outcome
    }

    fn backup_locked(&self, folder: &dyn Folder) -> Result<()> {
        let parts = opening::begin_backup(folder, &TreeOptions { read_only: false, ..self.options })?;
        let head =
            if self.options.read_only { self.copy_as_reader(&parts)? } else { self.copy_as_writer(&parts)? };
        Head { address: 0, ..head }.write(&parts.store)?;
        opening::finish_backup(folder, &parts)
    }

    fn copy_as_writer(&self, parts: &Parts) -> Result<Head> {
        let mut turn = self.checkpoints.take_turn();
        self.checkpoint(&mut turn, || ())?;
        let (head, snapshot) = (*turn, self.shards.storage.store.snapshot());
        drop(turn);
        self.copy_blobs(&snapshot, head, &parts.store).map(|()| head)
    }

    /// A reader cannot make a checkpoint, so it copies the log as well. Nor can it stop the writer from deleting
    /// blobs. If one has gone, the reader starts again from the newer checkpoint, and keeps the blobs that are still
    /// needed.
    fn copy_as_reader(&self, parts: &Parts) -> Result<Head> {
        let store = &self.shards.storage.store;
        for _ in 0..MAX_ATTEMPTS {
            store.refresh()?;
            let (snapshot, mut tail) = (store.snapshot(), Vec::new());
            let head =
                snapshot.read_with(HEAD_ID, Head::decode).and_then(|found| Head::found_in(store, found));
            let outcome = head.clone().and_then(|head| {
                self.copy_blobs(&snapshot, head, &parts.store)?;
                self.log.refresh().map_err(from_log)?;
                self.check_log_covers(head.address)?;
                self.read_log(head.address..self.log.durable(), |records| {
                    records
                        .iter()
                        .try_for_each(|(_, record)| bytekeel_io::try_copy(record).map(|copy| tail.push(copy)))
                })
            });
            if !matches!(outcome, Err(Error::Corrupt { .. })) || !self.is_superseded(head.clone().ok())? {
                outcome?;
                tail.iter().try_for_each(|record| parts.log.put(record).map(drop)).map_err(from_log)?;
                return head;
            }
        }
        Err(Error::Outrun)
    }

    /// Leaves the target with the checkpoint's parcels, and no others.
    fn copy_blobs(&self, snapshot: &Snapshot, head: Head, target: &BlobStore) -> Result<()> {
        for id in target.ids().into_iter().filter(|&id| !snapshot.contains(id)) {
            target.delete(id)?;
        }
        for id in snapshot.ids().filter(|&id| (1..head.next_serial).contains(&serial_of(id))) {
            self.check_open()?;
            if !target.contains(id) {
                snapshot.read_with(id, |bytes| target.write(id, bytes))?.transpose()?;
            }
        }
        Ok(())
    }
}
