//! What the opener of a tree may ask for.

use std::time::Duration;

use bytekeel_io::{BLOCK_BYTES, Backend, Error, LARGEST_PAGE_BYTES, Result};
use bytekeel_ring::LogOptions;

use crate::store::MAX_BLOB_BYTES;

/// How to open a tree. The options are not stored, so they may differ from one opening to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TreeOptions {
    /// Takes no lock and changes nothing. Default false.
    pub read_only: bool,
    /// By default, io_uring where the system allows it. Naming a backend that the system refuses is an error.
    pub backend: Option<Backend>,
    /// Whether the log bypasses the page cache, where the file system allows it. Default true.
    pub direct: bool,
    /// Memory for images, indexes and changes that are not yet saved. It is at least 1 MiB. Default 256 MiB, taken only as needed.
    pub cache_bytes: u64,
    /// The longest that a write waits before its commit is started. Default 10 ms.
    pub flush_interval: Option<Duration>,
    /// A checkpoint starts once the log has grown by this much. At four times as much, writers wait for one. Default
    /// 32 MiB.
    pub checkpoint_bytes: u64,
    /// Whether a background thread makes checkpoints. Default true. When false, checkpoints run on the callers'
    /// threads, and no write waits for another caller's checkpoint. That makes a simulation repeatable.
    pub background_checkpoints: bool,
    /// The size at which a shard is full, from 256 up to the default of 512 KiB. Tests lower it.
    pub shard_bytes: usize,
    /// Lets any number of processes write, if all of them say so. Each keeps a replica. Default false.
    pub shared: bool,
    /// How long a write waits for a transaction, or for another process that makes no progress. Default 10 s.
    pub busy_timeout: Duration,
}

impl Default for TreeOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            backend: None,
            direct: true,
            cache_bytes: 256 << 20,
            flush_interval: Some(Duration::from_millis(10)),
            checkpoint_bytes: 32 << 20,
            background_checkpoints: true,
            shard_bytes: MAX_BLOB_BYTES,
            shared: false,
            busy_timeout: LogOptions::default().busy_timeout,
        }
    }
}

impl TreeOptions {
    pub(super) fn check(&self) -> Result<()> {
        if !(256..=MAX_BLOB_BYTES).contains(&self.shard_bytes) {
            Err(Error::OutOfRange { what: "shard_bytes", range: "from 256 to 512 KiB" })
        } else if !(1..=1 << 40).contains(&self.checkpoint_bytes) {
            Err(Error::OutOfRange { what: "checkpoint_bytes", range: "from 1 to 1 TiB" })
        } else {
            Ok(())
        }
    }

    /// Whether its shards follow a log that others write.
    #[inline]
    pub(super) fn is_replica(&self) -> bool {
        self.read_only || self.shared
    }

    /// A trim frees only whole segments, so segments are kept small compared with the log between two checkpoints.
    #[inline]
    pub(super) fn segment_bytes(&self) -> u64 {
        (self.checkpoint_bytes / 8).max(64 << 10)
    }

    pub(super) fn log(&self) -> LogOptions {
        let (usual, segment_size) = (LogOptions::default(), self.segment_bytes());
        let unit = if self.shared { LARGEST_PAGE_BYTES } else { BLOCK_BYTES };
        LogOptions {
            buffer_bytes: usual.buffer_bytes.min((segment_size as usize).next_multiple_of(unit)),
            segment_size,
            flush_interval: self.flush_interval,
            backend: self.backend,
            direct: self.direct,
            shared: self.shared,
            // In a shared log this only adds writes in the background, which a simulation could not repeat.
            auto_flush: !self.shared || self.background_checkpoints,
            busy_timeout: self.busy_timeout,
            ..usual
        }
    }
}
