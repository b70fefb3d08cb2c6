//! Format 1, which kept everything in a blob store: each shard's image, each large value, the catalog and the head.
//!
//! Such a tree is read as if each image were a run, and each parcel a pack of its own. A writer moves them into real
//! packs bit by bit, and removes the blob store once it is empty.

mod head;
pub mod search;

use std::sync::Arc;

use bytekeel_io::{Error, Folder, Result, try_zeros};

pub use self::head::Head;
use super::packs::Pack;
use super::values::Link;
use super::{TreeOptions, opening};
use crate::radix::Radix;
use crate::store::{BlobId, BlobStore, MANIFEST_FILE_NAME, MAX_BLOB_BYTES};

pub const FOLDER_NAME: &str = "blobs";

/// Bytes in as many blobs as they take. A blob's id is the serial, and then the number of the part.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Parcel {
    pub serial: u64,
    pub len: u64,
}

impl Parcel {
    /// The target must be as long as the parcel.
    pub fn read(self, store: &BlobStore, target: &mut [u8]) -> Result<()> {
        self.ids().zip(target.chunks_mut(MAX_BLOB_BYTES)).try_for_each(|(id, part)| {
            let copy = |bytes: &[u8]| (bytes.len() == part.len()).then(|| part.copy_from_slice(bytes));
            let missing = || store.damage(id, "a blob of the tree is missing, or of the wrong length");
            match store.read_with(id, copy) {
                // A writer has converted the tree under this reader, and removed the store.
                Err(Error::NotFound { .. }) => Err(missing()),
                outcome => outcome?.flatten().ok_or_else(missing),
            }
        })
    }

    pub fn damage(self, store: &BlobStore, fault: &'static str) -> Error {
        store.damage(self.id(0), fault)
    }

    /// Call `finish_deleting` afterwards. What a failure leaves, the next opening deletes.
    pub fn delete(self, store: &BlobStore) {
        self.ids().for_each(|id| drop(store.delete(id)));
    }

    fn id(self, part: usize) -> BlobId {
        BlobId((u128::from(self.serial) << 64 | part as u128).to_be_bytes())
    }

    fn ids(self) -> impl Iterator<Item = BlobId> {
        (0..self.len.div_ceil(MAX_BLOB_BYTES as u64) as usize).map(move |part| self.id(part))
    }
}

pub fn open_store(home: &dyn Folder, options: &TreeOptions) -> Result<Arc<BlobStore>> {
    BlobStore::open_in(opening::existing(home, FOLDER_NAME, MANIFEST_FILE_NAME)?, options.store())
        .map(Arc::new)
}

/// Reads a shard's image, which has at least one key.
pub fn read_image(parcel: &Pack) -> Result<Radix<Vec<u8>>> {
    let mut bytes = try_zeros(parcel.len() as usize)?;
    parcel.read(0, &mut bytes)?;
    adopt(bytes).ok_or_else(|| parcel.damage(0, "its nodes are malformed"))
}

/// Deletes the blobs that no edition needs, or all of the store's files if there is no need for it.
pub fn delete_strays(home: &dyn Folder, store: Option<&BlobStore>, is_needed: impl Fn(u64) -> bool) {
    let Some(store) = store else { return remove_files(home) };
    store.ids().into_iter().filter(|&id| !is_needed(serial_of(id))).for_each(|id| drop(store.delete(id)));
    finish_deleting(home, store);
}

pub fn finish_deleting(home: &dyn Folder, store: &BlobStore) {
    let _ = store.flush();
    if store.is_empty() {
        let _ = store.close();
        remove_files(home);
    }
}

fn remove_files(home: &dyn Folder) {
    if let Ok(folder) = home.subfolder(FOLDER_NAME, false) {
        let files = folder.files().into_iter().flatten();
        files.filter(|(name, _)| BlobStore::owns_file(name)).for_each(|(name, _)| drop(folder.remove(&name)));
        home.remove_empty_folder(FOLDER_NAME);
    }
}

fn adopt(bytes: Vec<u8>) -> Option<Radix<Vec<u8>>> {
    let len = bytes.len();
    let image = Radix::adopt(bytes, len).filter(|image| image.totals().keys > 0)?;
    let is_sound = links_in(&image).all(Link::is_sound);
    is_sound.then_some(image)
}

fn links_in(image: &Radix<Vec<u8>>) -> impl Iterator<Item = Link> {
    let mut walk = image.walk_from(&[]);
    let payloads = std::iter::from_fn(move || Some(walk.next()?.1.link()));
    payloads.flatten().map(Link::from_bytes).take(image.totals().links as usize)
}

fn serial_of(id: BlobId) -> u64 {
    (u128::from_be_bytes(id.0) >> 64) as u64
}
