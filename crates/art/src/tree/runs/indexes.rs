//! The indexes that are in memory. When they take too much, one that has not been used lately is dropped.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::index::Index;
use super::{Loaded, Run};
use crate::tree::meter::Meter;

/// What the allocator and the clock spend on each index.
const OVERHEAD_BYTES: usize = 384;
/// A lookup copies and checks a whole block. Smaller blocks would need larger indexes.
const FULL_BLOCK_BYTES: usize = 2048;

pub struct Indexes {
    most_bytes: usize,
    pub full_block_bytes: usize,
    meter: Meter,
    clock: Mutex<Clock>,
}

#[derive(Default)]
struct Clock {
    /// The hand is at the front.
    runs: VecDeque<Weak<Run>>,
    /// At this length, the runs that have gone are taken off.
    purge_at: usize,
}

impl Indexes {
    pub fn new(most_bytes: usize, shard_bytes: usize) -> Self {
        let (meter, clock) = Default::default();
        Self { most_bytes, full_block_bytes: FULL_BLOCK_BYTES.min(shard_bytes / 4), meter, clock }
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.meter.bytes()
    }

    pub(super) fn admit(&self, run: &Arc<Run>, index: Index) -> Arc<Loaded> {
        let bytes = OVERHEAD_BYTES + index.memory_bytes();
        let loaded = Arc::new(Loaded { index, _charge: self.meter.charge(bytes) });
        let mut clock = self.clock.lock();
        for _ in 0..2 * clock.runs.len() {
            if self.used_bytes() <= self.most_bytes {
                break;
            }
            let Some(other) = clock.runs.pop_front().and_then(|other| other.upgrade()) else { continue };
            if other.was_used.swap(false, Relaxed) || !other.try_unload() {
                clock.runs.push_back(Arc::downgrade(&other));
            }
        }
        if clock.runs.len() >= clock.purge_at {
            clock.runs.retain(|run| run.upgrade().is_some_and(|run| run.is_loaded()));
            clock.purge_at = 2 * clock.runs.len() + 64;
        }
        clock.runs.push_back(Arc::downgrade(run));
        drop(clock);
        *run.loaded.write() = Some(Arc::clone(&loaded));
        loaded
    }
}
