//! What can go wrong with shared memory. Each user of this crate adds the remedy, in its own words.

use std::io;
use std::path::PathBuf;

use crate::sys;

/// The result of an operation on shared memory.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation on shared memory failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the name {0}")]
    InvalidName(String),
    #[error("it does not exist")]
    NotFound,
    #[error("its files were deleted while it was in use")]
    Deleted,
    #[error("it exists already")]
    Exists,
    #[error("it is in use")]
    InUse,
    #[error("a process has stalled while creating or removing it")]
    Stalled,
    #[error("shared memory has {total_bytes} bytes in all, and no room for {wanted_bytes} more")]
    NoSpace { wanted_bytes: usize, total_bytes: u64 },
    #[error("the process cannot map {wanted_bytes} bytes more")]
    NoMapping { wanted_bytes: usize },
    #[error("{} is damaged: {fault}", path.display())]
    Corrupt { path: PathBuf, fault: &'static str },
    #[error("{} belongs to another program", path.display())]
    Foreign { path: PathBuf },
    #[error("{} has the unknown format version {version}", path.display())]
    Version { path: PathBuf, version: u32 },
    #[error("{} is open in an earlier release", path.display())]
    EarlierRelease { path: PathBuf },
    #[error("there is no {}", path.display())]
    NoSharedMemory { path: PathBuf },
    #[error("cannot {action} {}: {source}{remedy}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error, remedy: String },
}

impl Error {
    /// Explains a failed system call on an object.
    pub(crate) fn system(action: &'static str, object: &str, source: io::Error) -> Self {
        if source.kind() == io::ErrorKind::NotFound && sys::lacks_shared_memory() {
            return Self::NoSharedMemory { path: sys::ANCHOR_FOLDER.into() };
        }
        let is_denied = source.kind() == io::ErrorKind::PermissionDenied && !object.is_empty();
        let remedy = sys::other_owner(object).filter(|_| is_denied).map_or(String::new(), |owner| {
            format!(
                "; it belongs to the user {}. Choose another name; or remove it as that user, once it is unused; or, to \
                 share it, have it created with a mode such as 0o660",
                sys::name_of_user(owner)
            )
        });
        Self::Io { action, path: sys::anchor_path(object), source, remedy }
    }

    /// Explains a failure to allocate or map `bytes` of an object.
    pub(crate) fn memory(object: &str, bytes: usize, source: io::Error) -> Self {
        match source.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                let (total_bytes, _) = sys::shared_memory_bytes().unwrap_or_default();
                Self::NoSpace { wanted_bytes: bytes, total_bytes }
            }
            io::ErrorKind::OutOfMemory => Self::NoMapping { wanted_bytes: bytes },
            _ => Self::system("allocate", object, source),
        }
    }
}
