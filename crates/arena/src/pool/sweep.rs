//! Giving memory back: chunks that stayed drained for the decay time, and stale ones that no channel refers to.
//!
//! A retired chunk is unlinked, never reused, so a stalled writer or an open view keeps a harmless private
//! mapping of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Moment;

use super::{Mapped, Pool};
use crate::error::Error;
use crate::format::Part;
use crate::protocol::chunk::Usage;
use crate::protocol::table::{ChunkEntry, Limit, Phase};

/// How often a growing arena sweeps by itself, since a busy loop runs no timer.
const GROWTH_SWEEP_INTERVAL_MS: u64 = 100;

impl Pool {
    /// Returns the number of chunks freed. A chunk that cannot be opened just now is left to a later sweep.
    pub fn sweep(&self, now: Moment) -> usize {
        self.last_sweep_ms.store(now.monotonic_ms, Relaxed);
        self.strike_out_unfinished(now);
        self.finish_removals();
        self.remove_replies_of_the_dead();
        let stale: Vec<_> = self.chunks().filter(|(_, chunk)| self.is_stale(chunk, now)).collect();
        self.scan_references(&stale, now);
        let freed = self.chunks().filter(|(entry, chunk)| self.sweep_chunk(entry, chunk, now)).count();
        self.forget_freed();
        freed
    }

    /// How long the next sweep can wait before some chunk is due to be freed.
    pub fn next_sweep_in_ms(&self, now: Moment) -> u64 {
        let settings = self.control.settings();
        let due_ms = |chunk: &Mapped| match chunk.is_drained() {
            true => chunk.last_release_ms().saturating_add(settings.decay_ms),
            false => self.stale_at_ms(chunk.age().read()),
        };
        let waits = self.chunks().map(|(_, chunk)| due_ms(&chunk).saturating_sub(now.monotonic_ms));
        waits.fold(settings.decay_ms.min(settings.ttl_ms), u64::min)
    }

    /// Every chunk that can be opened, with its entry.
    pub fn chunks(&self) -> impl Iterator<Item = (ChunkEntry, Arc<Mapped>)> {
        let table = self.control.table();
        (table.entries().collect::<Vec<_>>().into_iter())
            .filter_map(|entry| Some((ChunkEntry { phase: Phase::Live, ..entry }, self.open(entry).ok()??)))
    }

    pub(super) fn sweep_if_due(&self, now: Moment) -> usize {
        let is_due = now.monotonic_ms >= self.last_sweep_ms.load(Relaxed) + GROWTH_SWEEP_INTERVAL_MS;
        if is_due { self.sweep(now) } else { 0 }
    }

    /// After `refusal` of a new chunk, frees what stands in its way. False where another try is pointless.
    pub(super) fn make_room(&self, capacity: u32, limit: Limit, refusal: &Error) -> bool {
        let table = self.control.table();
        let at_limit = matches!(refusal, Error::Full { .. });
        if self.sweep(self.clock.now()) > 0 || (at_limit && table.has_room_for(capacity, limit)) {
            return true;
        }
        let (drained, occupied): (Vec<_>, Vec<_>) = self
            .chunks()
            .partition(|(entry, chunk)| chunk.is_drained() && self.backing.may_unlink(Part::Chunk(entry.id)));
        let weight_after: u64 = (occupied.iter().map(|(entry, _)| entry.capacity).chain([capacity]))
            .map(|capacity| limit.weight(capacity))
            .sum();
        // Keep the warm chunks if freeing them would still not make room for the new one.
        if drained.is_empty() || weight_after > limit.bytes {
            return false;
        }
        for (entry, chunk) in drained {
            if let Some(seen) = chunk.usage().filter(Usage::is_drained) {
                self.retire(&entry, &chunk, &seen);
            }
            if table.has_room_for(capacity, limit) {
                break;
            }
        }
        true
    }

    fn sweep_chunk(&self, entry: &ChunkEntry, chunk: &Mapped, now: Moment) -> bool {
        let Some(seen) = chunk.usage() else {
            // Whoever retired it may have died before unlinking it.
            return self.discard(entry);
        };
        if chunk.age().read().is_reclaimed() {
            return self.retire(entry, chunk, &seen);
        } else if !seen.is_drained() {
            return false;
        }
        // We cannot unlink another user's chunk. Retiring it would block its slot until that user sweeps, so keep it
        // in use.
        if now.monotonic_ms.saturating_sub(chunk.last_release_ms()) >= self.control.settings().decay_ms
            && self.backing.may_unlink(Part::Chunk(entry.id))
        {
            return self.retire(entry, chunk, &seen);
        }
        if !entry.spare {
            // Whoever drained it may have died before saying so.
            self.control.table().mark_spare(entry, true);
        }
        false
    }

    fn retire(&self, entry: &ChunkEntry, chunk: &Mapped, seen: &Usage) -> bool {
        if !chunk.retire(seen) {
            return false;
        }
        self.counters.bytes_discarded.fetch_add(seen.used.into(), Relaxed);
        self.discard(entry)
    }
}
