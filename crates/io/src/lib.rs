//! All file access of bytekeel's stores: one small interface, on the operating system or on a simulated disk.
//!
//! A store lives in a [`Folder`] of [`File`]s, whose calls block. A [`Queue`] carries out transfers in the
//! background, through io_uring where the system allows it and on threads elsewhere.

#[allow(unsafe_code)]
mod aligned;
mod checksum;
#[cfg(feature = "sim")]
pub mod contest;
mod error;
mod interface;
mod lenient;
#[allow(unsafe_code)]
mod mapping;
mod opening;
mod os;
mod queue;
#[cfg(feature = "sim")]
pub mod sim;
#[allow(unsafe_code)]
mod sys;
mod turns;
mod workers;

pub use aligned::{
    AlignedBuffer, BLOCK_BYTES, HUGE_PAGE_BYTES, LARGEST_PAGE_BYTES, Neighbours, cache_in_huge_pages,
    release_free_memory,
};
pub use checksum::{CHECKSUM_BYTES, Checksum, end_with_checksum, ends_with_checksum};
pub use error::{Error, Result, check_size, try_copy, try_zeros};
pub use interface::{Access, File, Folder, Hold};
pub use lenient::lenient;
pub use mapping::Mapping;
pub use opening::{folder_at, open_locked};
pub use os::{Identity, OsFolder};
pub use queue::{Backend, Bytes, Queue, Request, Transfer, perform};
pub use turns::{Turn, Turns};
pub use workers::{Chore, Task, run_in_background};
