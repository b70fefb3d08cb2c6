//! Why an arena that holds little has no room.

use std::time::Duration;

use crate::pool::Pool;

/// Chunks that stay nearly empty, each because of a few blobs that nobody releases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pinned {
    /// The blobs.
    pub blobs: u64,
    /// Their size, with their headers.
    pub blob_bytes: u64,
    /// The capacity of their chunks.
    pub chunk_bytes: u64,
    /// The longest time that any of these chunks has gone without an append.
    pub longest_idle: Duration,
}

/// `None` unless such chunks have at least half of the arena's memory.
pub(crate) fn pinned(pool: &Pool) -> Option<Pinned> {
    let (now_ms, mut total_bytes, mut pinned) = (pool.clock.now().monotonic_ms, 0, Pinned::default());
    for (entry, chunk) in pool.chunks() {
        total_bytes += u64::from(entry.capacity);
        let Some(seen) = chunk.usage().filter(|seen| seen.is_sparse()) else { continue };
        pinned.blobs += u64::from(seen.unacknowledged());
        pinned.blob_bytes += u64::from(seen.used - seen.released);
        pinned.chunk_bytes += u64::from(entry.capacity);
        let idle_ms = now_ms.saturating_sub(chunk.age().read().touched_ms());
        pinned.longest_idle = pinned.longest_idle.max(Duration::from_millis(idle_ms));
    }
    (pinned.blobs > 0 && 2 * pinned.chunk_bytes >= total_bytes).then_some(pinned)
}
