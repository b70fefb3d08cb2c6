//! What the tree keeps in the blob store: parcels. A parcel never changes, and its name is not used twice.
//!
//! This has two uses. The store may commit parcels that are newer than a checkpoint, since the checkpoint ignores
//! them. And a reader in another process gets either the bytes that it expects or nothing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};
use parking_lot::Mutex;

use super::scratch::Scratch;
use crate::radix::LINK_BYTES;
use crate::store::{BlobId, BlobStore, MAX_BLOB_BYTES};

/// The first serial of a reader's own parcels. A writer's serials never get this high.
pub const FIRST_PRIVATE_SERIAL: u64 = 1 << 63;

/// A run of bytes in as many blobs as it takes: a shard's nodes, a large value, or the catalog.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parcel {
    pub serial: u64,
    pub len: u64,
}

pub struct Storage {
    pub store: BlobStore,
    /// Only a reader has this. It holds the parcels that the reader makes while replaying the log.
    scratch: Option<Scratch>,
    next_serial: AtomicU64,
    garbage: Mutex<Garbage>,
}

#[derive(Default)]
struct Garbage {
    /// No checkpoint names a parcel with this serial or a higher one.
    first_uncut: u64,
    /// Parcels that the last cut names, but the tree no longer uses.
    parcels: Vec<Parcel>,
}

impl Parcel {
    pub fn from_bytes(bytes: [u8; LINK_BYTES]) -> Self {
        let both = u128::from_le_bytes(bytes);
        Self { serial: both as u64, len: (both >> 64) as u64 }
    }

    pub fn to_bytes(self) -> [u8; LINK_BYTES] {
        (u128::from(self.len) << 64 | u128::from(self.serial)).to_le_bytes()
    }

    pub fn id(self, part: usize) -> BlobId {
        BlobId((u128::from(self.serial) << 64 | part as u128).to_be_bytes())
    }

    fn ids(self) -> impl Iterator<Item = BlobId> {
        (0..self.len.div_ceil(MAX_BLOB_BYTES as u64) as usize).map(move |part| self.id(part))
    }
}

pub fn serial_of(id: BlobId) -> u64 {
    (u128::from_be_bytes(id.0) >> 64) as u64
}

impl Storage {
    pub fn new(store: BlobStore, scratch: Option<Scratch>) -> Self {
        Self { store, scratch, next_serial: 1.into(), garbage: Mutex::default() }
    }

    /// Goes back to a checkpoint, dropping all parcels that came after it.
    pub fn rewind(&self, next_serial: u64) -> Result<()> {
        if let Some(scratch) = &self.scratch {
            scratch.clear();
            self.next_serial.store(FIRST_PRIVATE_SERIAL, Relaxed);
            return Ok(());
        }
        self.next_serial.store(next_serial, Relaxed);
        self.garbage.lock().first_uncut = next_serial;
        let mut later = self.store.ids().into_iter().filter(|&id| serial_of(id) >= next_serial);
        later.try_for_each(|id| self.store.delete(id).map(drop))
    }

    /// Names a parcel that is yet to be filled.
    pub fn reserve(&self, len: usize) -> Parcel {
        Parcel { serial: self.next_serial.fetch_add(1, Relaxed), len: len as u64 }
    }

    pub fn fill(&self, parcel: Parcel, bytes: &[u8]) -> Result<()> {
        parcel.ids().zip(bytes.chunks(MAX_BLOB_BYTES)).try_for_each(|(id, part)| match &self.scratch {
            Some(scratch) => scratch.write(id, part),
            None => self.store.write(id, part),
        })
    }

    pub fn write(&self, bytes: &[u8]) -> Result<Parcel> {
        let parcel = self.reserve(bytes.len());
        self.fill(parcel, bytes).map(|()| parcel).inspect_err(|_| self.discard(parcel))
    }

    /// The target must be as long as the parcel.
    pub fn read(&self, parcel: Parcel, target: &mut [u8]) -> Result<()> {
        parcel.ids().zip(target.chunks_mut(MAX_BLOB_BYTES)).try_for_each(|(id, part)| {
            let is_copied = match self.scratch.as_ref().filter(|_| parcel.serial >= FIRST_PRIVATE_SERIAL) {
                Some(scratch) => scratch.read(id, part)?,
                None => {
                    let copy =
                        |bytes: &[u8]| (bytes.len() == part.len()).then(|| part.copy_from_slice(bytes));
                    self.store.read_with(id, copy)?.flatten().is_some()
                }
            };
            is_copied
                .then_some(())
                .ok_or_else(|| self.store.damage(id, "a blob of the tree is missing, or of the wrong length"))
        })
    }

    pub fn damage(&self, parcel: Parcel, fault: &'static str) -> Error {
        self.store.damage(parcel.id(0), fault)
    }

    /// Deletes the parcel at once if no checkpoint names it. Otherwise the first checkpoint that does not name it
    /// deletes it.
    pub fn discard(&self, parcel: Parcel) {
        if let Some(scratch) = &self.scratch {
            return parcel.ids().for_each(|id| scratch.delete(id));
        }
        let mut garbage = self.garbage.lock();
        if parcel.serial < garbage.first_uncut {
            return garbage.parcels.push(parcel);
        }
        drop(garbage);
        // Only a stopped store refuses a delete. The next opening then drops the parcel.
        let _ = self.delete(parcel);
    }

    /// Makes a checkpoint's cut. Returns the garbage, which the checkpoint must `delete`, and the first serial that
    /// is not part of the checkpoint.
    pub fn cut(&self) -> (Vec<Parcel>, u64) {
        let first_uncut = self.next_serial.load(Relaxed);
        let garbage =
            std::mem::replace(&mut *self.garbage.lock(), Garbage { first_uncut, parcels: Vec::new() });
        (garbage.parcels, first_uncut)
    }

    pub fn delete(&self, parcel: Parcel) -> Result<()> {
        parcel.ids().try_for_each(|id| self.store.delete(id).map(drop))
    }
}
