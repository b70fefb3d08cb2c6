//! A packed, copy-on-write store for blobs of up to 512 KiB, and a persistent adaptive radix tree. The tree is
//! meant for path-shaped keys.
//!
//! ```
//! use bytekeel_art::{Tree, TreeOptions};
//!
//! # let scratch = tempfile::tempdir().expect("a folder");
//! let tree = Tree::open(scratch.path(), TreeOptions::default())?;
//! tree.put(b"photos/2024/a.jpg", b"hello")?;
//! tree.rename_prefix(b"photos/", b"archive/")?;
//! tree.flush()?;
//! assert_eq!(tree.get(b"archive/2024/a.jpg")?.as_deref(), Some(&b"hello"[..]));
//! # Ok::<(), bytekeel_art::Error>(())
//! ```
//!
//! The format of the [`BlobStore`] is that of the crate `holt` 0.1.0.
//!
//! `docs/blob-store.md` and `docs/tree-internals.md` explain what survives a crash. `docs/formats.md` has the layouts.

mod radix;
mod store;
mod tree;

pub use bytekeel_io::{Error, Result};
pub use radix::MAX_KEY_BYTES;
pub use store::{
    BlobBytes, BlobId, BlobStore, Cut, MAX_BLOB_BYTES, MAX_BLOBS, MAX_WAITING_BYTES, StoreOptions, StoreStats,
};
pub use tree::{
    Batch, Direction, Entries, Item, KeyRange, Level, Listing, Loss, Lost, MAX_VALUE_BYTES, Patience,
    Transaction, Tree, TreeOptions, TreeStats, Value, View, Watch, Written,
};
