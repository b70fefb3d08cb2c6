//! Format 1, which kept everything in a blob store: each shard's image, each large value, the catalog and the head.
//!
//! Its opener copies all of that into packs. A writer then commits them, and removes the blob store.

mod conversion;
mod head;
pub mod search;

use bytekeel_io::{Backend, Error, Folder, Result, try_zeros};

pub use self::conversion::open_edition;
pub use self::head::Head;
use super::opening;
use super::values::Link;
use crate::radix::Radix;
use crate::store::{BlobId, BlobStore, MANIFEST_FILE_NAME, MAX_BLOB_BYTES, StoreOptions};

pub const FOLDER_NAME: &str = "blobs";

/// Bytes in as many blobs as they take. A blob's id is the serial, and then the number of the part.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Parcel {
    serial: u64,
    len: u64,
}

impl Parcel {
    fn read(self, store: &BlobStore) -> Result<Vec<u8>> {
        let mut target = try_zeros(self.len as usize)?;
        for (index, part) in target.chunks_mut(MAX_BLOB_BYTES).enumerate() {
            let id = self.id(index);
            let copy = |bytes: &[u8]| (bytes.len() == part.len()).then(|| part.copy_from_slice(bytes));
            let found = match store.read_with(id, copy) {
                // A writer has converted the tree under this reader, and removed the store.
                Err(Error::NotFound { .. }) => None,
                outcome => outcome?.flatten(),
            };
            found.ok_or_else(|| store.damage(id, "a blob of the tree is missing, or of the wrong length"))?;
        }
        Ok(target)
    }

    fn damage(self, store: &BlobStore, fault: &'static str) -> Error {
        store.damage(self.id(0), fault)
    }

    fn id(self, part: usize) -> BlobId {
        BlobId((u128::from(self.serial) << 64 | part as u128).to_be_bytes())
    }
}

/// It gets only blocking reads, so it needs no io_uring.
pub fn open_store(home: &dyn Folder) -> Result<BlobStore> {
    let options = StoreOptions { read_only: true, backend: Some(Backend::Threads), direct: false };
    BlobStore::open_in(opening::existing(home, FOLDER_NAME, MANIFEST_FILE_NAME)?, options)
}

/// What a failure leaves, the next opening removes.
pub fn remove_store(home: &dyn Folder) {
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
