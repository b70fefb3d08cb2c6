//! How large a new chunk is, and which of the chunks at hand a blob may go to.
//!
//! One blob that is not released holds its whole chunk. So messages go to small chunks, where one that is lost or
//! held costs little. Appended blobs go to chunks of the arena's chunk size.

use super::Pool;
use crate::control::Purpose;
use crate::protocol::table::Limit;
use crate::protocol::{blob, chunk};
use crate::settings::MIN_CHUNK_BYTES;

/// Each chunk is a mapping in every process. So the least chunk size doubles for every this many live chunks.
const CHUNKS_PER_DOUBLING: usize = 256;
/// Fixed, so that all processes choose alike. It only decides how the last page is filled.
const PAGE_BYTES: u32 = 4096;

impl Pool {
    #[inline]
    pub(super) fn standard_capacity(&self) -> u32 {
        self.control.settings().chunk_size.next_multiple_of(8)
    }

    pub(super) fn capacity_for(&self, size: u32, purpose: Purpose) -> u32 {
        let (span, standard, limit) = (blob::span(size), self.standard_capacity(), self.limit());
        // Up to a sixteenth extra, so that the next blob of about that size fits too.
        let roomy = blob::span(size.next_multiple_of((size.next_power_of_two() / 32).max(1)));
        if span > standard {
            let is_free = limit.weight(roomy) == limit.weight(span)
                && u64::from(roomy) < self.backing.total_bytes() / 2;
            return if is_free { roomy } else { span };
        }
        let doublings = (self.control.table().entries().count() / CHUNKS_PER_DOUBLING).min(15);
        let least = MIN_CHUNK_BYTES << doublings;
        if purpose == Purpose::Blob || least >= standard {
            return standard;
        }
        let header = chunk::HEADER_BYTES as u32;
        let wanted = match least / span {
            ..2 => roomy,
            // A whole number of such messages, or up to a third of the chunk would stay empty.
            2..16 => (least - header).next_multiple_of(span),
            _ => least - header,
        };
        standard.min((wanted + header).next_multiple_of(PAGE_BYTES) - header)
    }

    /// Whether a blob belongs in a chunk of this capacity. `wanted` is the capacity that a new chunk for it would
    /// get.
    #[inline]
    pub(super) fn suits(&self, capacity: u32, size: u32, wanted: u32, purpose: Purpose) -> bool {
        let (span, standard, limit) = (blob::span(size), self.standard_capacity(), self.limit());
        capacity >= span
            && match purpose {
                // An oversized chunk is reused only by a blob that would count as much against the limit.
                _ if span > standard => limit.weight(capacity) == limit.weight(span),
                Purpose::Blob => (standard / 2 + 1..=standard).contains(&capacity),
                Purpose::Message | Purpose::Headroom => capacity <= standard && capacity / 2 <= wanted,
            }
    }

    /// The capacity of a chunk that takes `eighths` eighths of the room under the limit. `None` if the blob would not
    /// fit.
    pub(super) fn remaining_capacity(&self, size: u32, eighths: u64, limit: Limit) -> Option<u32> {
        let room = self.control.table().room(limit) / 8 * eighths;
        let capacity = room.min(self.standard_capacity().into()) as u32 & !7;
        (capacity >= blob::span(size)).then_some(capacity)
    }
}
