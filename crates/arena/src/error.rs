//! What can go wrong, in words that name the cause and the way out.

use std::io;
use std::path::PathBuf;

/// The result of an arena operation.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an arena operation failed. Nothing was changed by it.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error("the name {0}")]
    InvalidName(String),
    #[error("{what} must be {range}")]
    OutOfRange { what: &'static str, range: String },
    #[error("it does not exist; create or open it first")]
    NotFound,
    #[error(
        "its files were deleted while it was in use (by systemd's RemoveIPC, perhaps); close it and open it again"
    )]
    Deleted,
    #[error("it already exists; use open or attach, or remove it once it is unused")]
    Exists,
    #[error("it is in use; close it in every process first")]
    InUse,
    #[error("a process has stalled while creating or removing it; resume or end that process")]
    Stalled,
    #[error(
        "the channel has ended, and stays so until it is removed; to use its name again, call removeChannel"
    )]
    Ended,
    #[error("the handle does not refer to a live blob of this arena")]
    InvalidHandle,
    #[error("the blob has expired or was released")]
    Expired,
    #[error(
        "it is at its limit of {limit} live chunks; acknowledge blobs, or wait for room{}",
        shared_bytes.map_or(String::new(), |bytes| format!(
            ". The default limit is half of shared memory, which has {} MiB (in Docker, see --shm-size)",
            mebibytes(bytes)
        ))
    )]
    Full { limit: u32, shared_bytes: Option<u64> },
    #[error("the channel is full")]
    QueueFull,
    #[error(
        "it has no room for another channel: the limit is {count} channels, topics and callers; remove those that are done"
    )]
    TooManyChannels {
        count: usize,
        /// The size of the memory that all channels and chunks share.
        bytes: usize,
    },
    #[error(
        "the channel is at its limit of {count} senders, receivers and messages in flight together; lower concurrency"
    )]
    TooManySeats { count: usize },
    #[error(
        "shared memory has {} MiB ({total_bytes} bytes) in all, and no room for {wanted_bytes} bytes more; \
         acknowledge blobs, or enlarge it (in Docker, with --shm-size)",
        mebibytes(*total_bytes)
    )]
    NoSpace { wanted_bytes: usize, total_bytes: u64 },
    #[error(
        "a chunk of {chunk_size} bytes can never fit the {} MiB of shared memory; choose smaller chunks, or \
         enlarge it (in Docker, with --shm-size)",
        mebibytes(*total_bytes)
    )]
    ChunkTooLarge { chunk_size: u32, total_bytes: u64 },
    #[error("the process cannot map {wanted_bytes} bytes more; acknowledge blobs, or use larger chunks")]
    NoMapping { wanted_bytes: usize },
    #[error(
        "a blob of {size} bytes can never fit: the limit is {most} bytes; send it in parts, or allow more \
         chunks or shared memory (in Docker, with --shm-size)"
    )]
    TooLarge { size: usize, most: usize },
    #[error("{} is damaged: {fault}; remove the arena once it is unused", path.display())]
    Corrupt { path: PathBuf, fault: &'static str },
    #[error("{} belongs to another program; choose another name", path.display())]
    Foreign { path: PathBuf },
    #[error("{} has format version {version}, which this release cannot read; upgrade bytekeel", path.display())]
    Version { path: PathBuf, version: u32 },
    #[error(
        "{} is open in an earlier release of bytekeel, which cannot share it with this one; close it there \
         first, and it will be upgraded with all its contents",
        path.display()
    )]
    EarlierRelease { path: PathBuf },
    #[error("there is no {}; mount a tmpfs there, or use a heap arena", path.display())]
    NoSharedMemory { path: PathBuf },
    #[error("cannot {action} {}: {source}{remedy}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error, remedy: String },
}

impl Error {
    /// Whether the same call may succeed once blobs have been released.
    pub fn is_lack_of_room(&self) -> bool {
        matches!(self, Self::Full { .. } | Self::NoSpace { .. })
    }

    pub(crate) fn out_of_range(what: &'static str, range: impl Into<String>) -> Self {
        Self::OutOfRange { what, range: range.into() }
    }
}

impl From<bytekeel_shm::Error> for Error {
    fn from(error: bytekeel_shm::Error) -> Self {
        use bytekeel_shm::Error as Shm;
        match error {
            Shm::InvalidName(fault) => Self::InvalidName(fault),
            Shm::NotFound => Self::NotFound,
            Shm::Deleted => Self::Deleted,
            Shm::Exists => Self::Exists,
            Shm::InUse => Self::InUse,
            Shm::Stalled => Self::Stalled,
            Shm::NoSpace { wanted_bytes, total_bytes } => Self::NoSpace { wanted_bytes, total_bytes },
            Shm::NoMapping { wanted_bytes } => Self::NoMapping { wanted_bytes },
            Shm::Corrupt { path, fault } => Self::Corrupt { path, fault },
            Shm::Foreign { path } => Self::Foreign { path },
            Shm::Version { path, version } => Self::Version { path, version },
            Shm::EarlierRelease { path } => Self::EarlierRelease { path },
            Shm::NoSharedMemory { path } => Self::NoSharedMemory { path },
            Shm::Io { action, path, source, remedy } => Self::Io { action, path, source, remedy },
        }
    }
}

fn mebibytes(bytes: u64) -> f64 {
    (bytes as f64 / 1_048_576.0 * 100.0).round() / 100.0
}
