//! What can go wrong with files, in words that name the cause and the way out.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

/// The result of an operation on files.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation on files failed. It can be cloned, since one failed sync fails all who wait for it.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("{} does not exist", path.display())]
    NotFound { path: PathBuf },
    #[error("{what}")]
    Exists { what: &'static str },
    #[error("another process is writing to it; close it there, or open it read-only")]
    Locked { path: PathBuf },
    #[error("it is open read-only")]
    ReadOnly,
    #[error("it is closed")]
    Closed,
    #[error("{} belongs to another program; choose another path", path.display())]
    Foreign { path: PathBuf },
    #[error("{} has format version {version}, which this release cannot read; upgrade bytekeel", path.display())]
    Version { path: PathBuf, version: u32 },
    #[error("{} is damaged at offset {offset}: {fault}", path.display())]
    Corrupt { path: PathBuf, offset: u64, fault: &'static str },
    #[error("{what} must be {range}")]
    OutOfRange { what: &'static str, range: &'static str },
    #[error("bytes {start} to {end} are out of range; there are {len}")]
    OutOfBounds { start: i128, end: u64, len: u64 },
    #[error("{size} bytes can never fit: the limit is {most}")]
    TooLarge { size: usize, most: usize },
    #[error("{what} are waiting for the disk already; await earlier calls first")]
    Busy { what: &'static str },
    #[error("the writer kept replacing the files being read; try again")]
    Outrun,
    #[error("another process or thread has blocked it for {} ms, and may be suspended; resume or end it", waited.as_millis())]
    Timeout { waited: Duration },
    #[error("this thread has a transaction open on it; write through the transaction, or after it ends")]
    Reentered,
    #[error("the call would have to wait")]
    WouldWait,
    #[error("{0}; it refuses writes until it is reopened")]
    Stopped(Arc<Error>),
    #[error("the process cannot allocate {bytes} more bytes")]
    OutOfMemory { bytes: usize },
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: Arc<io::Error> },
}

impl Error {
    /// Explains a failed system call.
    pub fn io(action: &'static str, path: &Path, source: impl Into<io::Error>) -> Self {
        Self::Io { action, path: path.into(), source: Arc::new(source.into()) }
    }

    /// The error of a full disk, for a store that has found it out before a system call could fail.
    pub fn disk_full(path: &Path) -> Self {
        Self::io("write", path, Errno::NOSPC)
    }

    /// Wraps the failure as the reason why a store refuses all further writes.
    pub fn into_stop(self) -> Self {
        Self::Stopped(Arc::new(self))
    }

    /// Whether the device failed, as it does at a bad sector.
    pub fn is_device_fault(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.raw_os_error() == Some(Errno::IO.raw_os_error()))
    }

    /// Whether a file could not be opened since the process, or the system, has too many open. That may soon pass.
    pub fn is_lack_of_descriptors(&self) -> bool {
        let numbers = [Errno::MFILE, Errno::NFILE].map(|errno| Some(errno.raw_os_error()));
        matches!(self, Self::Io { source, .. } if numbers.contains(&source.raw_os_error()))
    }

    /// Whether a system call found no room on the disk, in the quota, or under the limit on file size.
    pub fn is_lack_of_space(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { source, .. } if matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }
}

/// Checks that `size` is at most `most`.
///
/// # Errors
/// `TooLarge`.
#[inline]
pub fn check_size(size: usize, most: usize) -> Result<()> {
    if size <= most { Ok(()) } else { Err(Error::TooLarge { size, most }) }
}

/// Copies the bytes. Without memory this is an error, whereas `to_vec` would end the process.
///
/// # Errors
/// `OutOfMemory`.
pub fn try_copy(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut copy = Vec::new();
    copy.try_reserve_exact(bytes.len()).map_err(|_| Error::OutOfMemory { bytes: bytes.len() })?;
    copy.extend_from_slice(bytes);
    Ok(copy)
}

/// Allocates `len` zeros. Without memory this is an error, whereas `vec!` would end the process.
///
/// # Errors
/// `OutOfMemory`.
pub fn try_zeros(len: usize) -> Result<Vec<u8>> {
    let mut zeros = Vec::new();
    zeros.try_reserve_exact(len).map_err(|_| Error::OutOfMemory { bytes: len })?;
    zeros.resize(len, 0);
    Ok(zeros)
}
