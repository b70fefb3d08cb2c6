//! How much memory the chunks may take.
//!
//! Blobs and backlogs stay within the arena's limit. Above it lies 50% of headroom. That is for the
//! steps that lead to memory being freed: a message within its channel's budget, and moving a held message.

use std::sync::atomic::Ordering::Relaxed;

use super::Pool;
use crate::protocol::blob;
use crate::protocol::table::Limit;

impl Pool {
    pub fn limit(&self) -> Limit {
        let settings = self.control.settings();
        Limit::new(settings.chunk_size, settings.max_chunks)
    }

    /// The limit with all its headroom.
    pub fn bound(&self) -> Limit {
        let limit = self.limit();
        Limit { bytes: limit.bytes + limit.bytes / 2, has_headroom: true, ..limit }
    }

    /// The bound, less what shared memory could not give when that was last measured.
    #[inline]
    pub fn reachable_bytes(&self) -> u64 {
        self.bound().bytes.saturating_sub(self.control.shortfall().load(Relaxed))
    }

    /// A limit that leaves so many of the reachable bytes to others.
    #[inline]
    pub fn leaving(&self, bytes: u64) -> Limit {
        let (limit, bytes) = (self.limit(), self.reachable_bytes().saturating_sub(bytes));
        Limit { bytes, has_headroom: bytes > limit.bytes, ..limit }
    }

    /// It takes a system call, so it is done only when a chunk is made or refused. The result is shared for that reason.
    pub fn measure_shortfall(&self) {
        let taken: u64 = self.control.table().entries().map(|entry| u64::from(entry.capacity)).sum();
        let shortfall = self.bound().bytes.saturating_sub(taken.saturating_add(self.backing.free_bytes()));
        self.control.shortfall().store(shortfall, Relaxed);
    }

    /// Whether the chunks in use leave no room under this limit. A drained chunk of the headroom looks like any other
    /// spare, so without this check a backlog would take it.
    pub(super) fn is_spent(&self, limit: Limit, size: u32) -> bool {
        let occupied = || self.chunks().filter(|(_, chunk)| !chunk.is_drained());
        !self.control.table().is_within(limit)
            && occupied().map(|(entry, _)| limit.weight(entry.capacity)).sum::<u64>()
                + limit.weight(blob::span(size))
                > limit.bytes
    }
}
