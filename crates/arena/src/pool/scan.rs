//! Deciding which stale chunks may go: those that no channel refers to.
//!
//! Age alone cannot free a chunk, because a queued or held message has no time limit. Counting alone cannot either: a
//! process that dies while it sends or finishes a message leaves bytes that nobody will release.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Moment;
use rustc_hash::FxHashSet;

use super::{Kind, Mapped, Pool};
use crate::protocol::age::{Audience, Reading};
use crate::protocol::table::ChunkEntry;

/// Only channels refer to a private chunk, so its scan need not wait for the TTL. This limit only keeps scans
/// apart.
const PRIVATE_LIFETIME_MS: u64 = 2000;

impl Pool {
    pub(super) fn stale_at_ms(&self, age: Reading) -> u64 {
        let ttl_ms = self.control.settings().ttl_ms;
        age.touched_ms().saturating_add(if age.is_private() {
            ttl_ms.min(PRIVATE_LIFETIME_MS)
        } else {
            ttl_ms
        })
    }

    pub(super) fn is_stale(&self, chunk: &Mapped, now: Moment) -> bool {
        self.stale_at_ms(chunk.age().read()) < now.monotonic_ms && !chunk.is_drained()
    }

    /// Reclaims the stale chunks that no channel refers to. Where a channel cannot be opened, all are spared.
    pub(super) fn scan_references(&self, stale: &[(ChunkEntry, Arc<Mapped>)], now: Moment) {
        if stale.is_empty() {
            return;
        }
        let Ok(maintained) = self.live_channels() else { return };
        maintained.iter().for_each(|channel| self.maintain(channel));
        let condemned: Vec<_> = (stale.iter().map(|(_, chunk)| (chunk, chunk.age().read())))
            .filter(|(chunk, age)| self.stale_at_ms(*age) < now.monotonic_ms && !chunk.is_drained())
            .filter_map(|(chunk, age)| Some((chunk, age, chunk.age().condemn(age)?)))
            .collect();

        // List the channels again: only references that are looked for after condemning count.
        let Ok(channels) = self.live_channels() else { return };
        let mut referenced = FxHashSet::default();
        for channel in channels {
            if channel.kind == Kind::Topic {
                let id_in = |slot: u16| self.control.table().get(slot.into()).map(|entry| entry.id);
                channel.queue.ring().referenced_slots(|slot| referenced.extend(id_in(slot)));
            } else {
                channel.queue.referenced_chunks(|id| referenced.extend([id]));
            }
        }
        // Touch every referenced chunk, stale or not. They then turn stale together, and one scan serves them
        // all.
        for (_, chunk) in self.chunks().filter(|(entry, _)| referenced.contains(&entry.id)) {
            chunk.age().touch(now.monotonic_ms, Audience::Channels);
        }
        for (chunk, age, condemnation) in
            condemned.into_iter().filter(|(chunk, ..)| !referenced.contains(&chunk.id()))
        {
            if chunk.age().reclaim(condemnation) && !age.is_private() {
                let unacknowledged = chunk.usage().map_or(0, |seen| seen.unacknowledged());
                self.control.blobs_expired().fetch_add(unacknowledged.into(), Relaxed);
            }
        }
    }
}
