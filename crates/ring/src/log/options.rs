//! What the opener of a log may ask for.

use std::time::Duration;

use bytekeel_io::Backend;

use super::flusher::MAX_COMMIT_BYTES;
use super::frame::BLOCK;
use crate::error::{Result, require};
use crate::ring::{Builder, Dispatch};

/// How to open a log for writing. None of it is stored, so it may differ from one opening to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogOptions {
    /// Buffers in the ring, from 1 to 1,024. Default 4.
    pub buffers: usize,
    /// A multiple of 4,096, up to the default of 1 MiB.
    pub buffer_bytes: usize,
    /// Default true. When false, nothing is written until a flush or the close, so a kill loses what is staged.
    pub auto_flush: bool,
    /// With `auto_flush`, the longest time from staging a record to ordering its commit. Default 10 ms.
    pub flush_interval: Option<Duration>,
    /// Default [`Dispatch::Parallel`].
    pub dispatch: Dispatch,
    /// From 64 KiB to 1 TiB, rounded up to a multiple of 4,096. Default 64 MiB.
    pub segment_size: u64,
    /// By default, io_uring if the system allows it. Naming a backend that the system refuses is an error.
    pub backend: Option<Backend>,
    /// Whether writes bypass the page cache, where the file system allows it. Default true.
    pub direct: bool,
    /// Trims each segment once this many bytes follow it. By default, none is trimmed.
    pub retain_bytes: Option<u64>,
    /// Trims each segment but the newest, once it was last written this long ago. By default, none is trimmed.
    pub retain_for: Option<Duration>,
    /// Whether a log whose oldest segments another program has deleted counts as trimmed. Call
    /// [`crate::Log::skip_deleted`] after the opening. By default, such a log is damaged.
    pub skips_deleted: bool,
    /// Lets any number of processes write, if all of them say so. The first to open the log sets the ring's size, and
    /// `buffer_bytes` must be a multiple of 64 KiB. Writes are blocking calls, one at a time, whatever `backend` and
    /// `dispatch` say. Default false.
    pub shared: bool,
    /// How long a call waits for another process that makes no progress. Default 10 s.
    pub busy_timeout: Duration,
}

impl Default for LogOptions {
    fn default() -> Self {
        Self {
            buffers: 4,
            buffer_bytes: 1 << 20,
            auto_flush: true,
            flush_interval: Some(Duration::from_millis(10)),
            dispatch: Dispatch::Parallel,
            segment_size: 64 << 20,
            backend: None,
            direct: true,
            retain_bytes: None,
            retain_for: None,
            skips_deleted: false,
            shared: false,
            busy_timeout: Duration::from_secs(10),
        }
    }
}

impl LogOptions {
    pub(super) fn ring(&self) -> Builder {
        let shape = Builder::default().buffers(self.buffers).buffer_bytes(self.buffer_bytes);
        shape.auto_flush(self.auto_flush).keep_alignment(self.auto_flush).dispatch(self.dispatch)
    }

    /// Returns the ring's size.
    pub(super) fn check(&self) -> Result<usize> {
        require((64 << 10..=1 << 40).contains(&self.segment_size), "segment_size", "from 64 KiB to 1 TiB")?;
        self.ring().checked_bytes()
    }

    #[inline]
    pub(super) fn ring_bytes(&self) -> usize {
        self.buffers * self.buffer_bytes
    }

    pub(super) fn has_retention(&self) -> bool {
        self.retain_bytes.is_some() || self.retain_for.is_some()
    }

    /// The mark is synced each time the log has grown by this much.
    pub(super) fn mark_stride(&self) -> u64 {
        self.segment_size.min(MAX_COMMIT_BYTES)
    }

    pub(super) fn segment_bytes(&self) -> u64 {
        self.segment_size.next_multiple_of(BLOCK)
    }
}
