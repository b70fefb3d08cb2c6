//! Memory past the limit, for the steps that lead to memory being freed.
//!
//! A handler that sends a result cannot finish its job until the result is sent. If queued jobs have filled the
//! arena, the handler would wait for ever. So a channel whose receivers are idle may always have one message. Moving
//! a held message out of a chunk that it pins also needs room at the limit.

use super::{MappedChannel, Pool};
use crate::protocol::blob;
use crate::protocol::table::Limit;

impl Pool {
    pub(super) fn limit_with_overdraft(&self) -> Limit {
        let limit = self.limit();
        Limit { bytes: limit.bytes.saturating_add(limit.bytes / 2), is_overdraft: true, ..limit }
    }

    /// Whether the channel has a live receiver, and no message for it to finish.
    pub fn deserves_overdraft(&self, channel: &MappedChannel) -> bool {
        !channel.has_unfinished() && self.has_receiver(channel)
    }

    /// Whether only the overdraft could take this blob. Drained overdraft chunks look like any other spares, so
    /// without this check ordinary traffic would use them up.
    pub(super) fn needs_overdraft(&self, size: u32) -> bool {
        let limit = self.limit();
        let occupied = || self.chunks().filter(|(_, chunk)| !chunk.is_drained());
        !self.control.table().is_within(limit)
            && occupied().map(|(entry, _)| limit.weight(entry.capacity)).sum::<u64>()
                + limit.weight(blob::span(size))
                > limit.bytes
    }
}
