//! The cache: it shares `cache_bytes` among journals, indexes and images, and decides which shards have an image.
//!
//! Journals may take up to half, indexes three eighths, and images the rest. An image costs a hundred cold reads to build,
//! so a shard gets one only after it has been used often, and takes another's only if it is used far more.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::buffers::{IMAGE_BYTES, ImageBuffers};
use super::shard::{Guard, Latch};
use crate::tree::TreeOptions;
use crate::tree::meter::Meter;
use crate::tree::runs::Indexes;

const LEAST_BYTES: usize = 2 * IMAGE_BYTES;
/// The heat at which a shard gets an image if there is room. With twice as much, it may take another's.
const WARM: u32 = 32;
const MAX_HEAT: u32 = 1024;
/// A warm shard asks for an image once in this many uses.
const USES_PER_REQUEST: u32 = 16;
/// All heat is halved after this many cold uses for each image that fits in the cache.
const USES_PER_ERA: usize = 64;
/// An eviction takes the coldest of this many images.
const SAMPLES: usize = 6;

pub struct Cache {
    pub most_bytes: usize,
    pub buffers: Arc<ImageBuffers>,
    pub indexes: Indexes,
    pub journals: Meter,
    /// What the journals took at the last cut. New images leave them this much, or they would soon be evicted again.
    journal_peak: AtomicUsize,
    clock: Mutex<Clock>,
    cold_uses: AtomicU64,
    era_shift: u32,
}

#[derive(Default)]
struct Clock {
    /// The shards that have an image, and some that had. The hand is at the front.
    shards: VecDeque<Weak<Latch>>,
    /// At this length, those that had one are taken off.
    purge_at: usize,
}

/// How much a shard has been used lately: the era of its last use in the upper half, and a count in the lower. Threads
/// may lose each other's counts, which does no harm.
#[derive(Default)]
pub struct Heat(AtomicU32);

impl Cache {
    pub fn new(options: &TreeOptions) -> Self {
        let most_bytes = LEAST_BYTES.max(options.cache_bytes.min(1 << 48) as usize);
        let (buffers, journals, journal_peak, clock, cold_uses) = Default::default();
        let indexes = Indexes::new(most_bytes / 8 * 3, options.shard_bytes);
        let era_shift = (USES_PER_ERA * (most_bytes / IMAGE_BYTES).max(16)).ilog2();
        Self { most_bytes, buffers, indexes, journals, journal_peak, clock, cold_uses, era_shift }
    }

    #[inline]
    pub fn used_bytes(&self) -> usize {
        self.buffers.used_bytes() + self.indexes.used_bytes() + self.journals.bytes()
    }

    pub fn note_journal_peak(&self) {
        self.journal_peak.store(self.journals.bytes().min(self.most_bytes / 2), Relaxed);
    }

    pub fn journal_peak(&self) -> usize {
        self.journal_peak.load(Relaxed).max(self.journals.bytes())
    }

    pub fn has_room(&self) -> bool {
        let journal_growth = self.journal_peak().saturating_sub(self.journals.bytes());
        self.used_bytes() + journal_growth + IMAGE_BYTES <= self.most_bytes
    }

    #[inline]
    pub fn note_hot_use(&self, heat: &Heat) {
        let count = self.count_of(heat);
        if count < MAX_HEAT {
            self.set(heat, count + 1);
        }
    }

    /// Returns whether the shard should ask for an image now.
    #[inline]
    pub fn note_cold_use(&self, heat: &Heat) -> bool {
        self.cold_uses.store(self.cold_uses.load(Relaxed) + 1, Relaxed);
        let count = self.count_of(heat) + 1;
        self.set(heat, if count >= MAX_HEAT { count - USES_PER_REQUEST } else { count });
        count >= WARM && count.is_multiple_of(USES_PER_REQUEST)
    }

    /// The heat for a shard that takes over all of another's keys or, if not `is_whole`, some of them.
    pub fn inherit(&self, heat: &Heat, is_whole: bool) -> Heat {
        let (count, inherited) = (self.count_of(heat), Heat::default());
        self.set(&inherited, if is_whole { count } else { WARM.min(count / 2) });
        inherited
    }

    /// Whether a shard with this heat may have an image. This evicts a far colder one if it must.
    pub fn make_room_for(&self, heat: &Heat) -> bool {
        let count = self.count_of(heat);
        self.has_room()
            || (count >= 2 * WARM
                && self.evict(count / 2)
                && self.used_bytes() + IMAGE_BYTES <= self.most_bytes)
    }

    /// Call for each shard that is given an image.
    pub fn admit(&self, latch: &Arc<Latch>) {
        let mut clock = self.clock.lock();
        if clock.shards.len() >= clock.purge_at {
            let has_image = |latch: Arc<Latch>| latch.try_read().is_none_or(|shard| shard.image.is_some());
            clock.shards.retain(|latch| latch.upgrade().is_some_and(has_image));
            clock.purge_at = 2 * clock.shards.len() + 64;
        }
        clock.shards.push_back(Arc::downgrade(latch));
    }

    /// Evicts images until the cache is within its size, or all that are left are latched.
    #[inline]
    pub fn trim(&self) {
        while self.used_bytes() > self.most_bytes && self.buffers.used_bytes() > 0 && self.evict(u32::MAX) {}
    }

    /// Evicts an image with less than this heat, if it finds one.
    #[cold]
    fn evict(&self, least_kept: u32) -> bool {
        let (mut clock, mut coldest, mut samples) = (self.clock.lock(), None::<(u32, Guard)>, 0);
        for _ in 0..clock.shards.len() {
            let Some(latch) = clock.shards.pop_front().and_then(|latch| latch.upgrade()) else { continue };
            let shard = latch.try_write_arc();
            if shard.as_ref().is_some_and(|shard| shard.image.is_none()) {
                continue;
            }
            clock.shards.push_back(Arc::downgrade(&latch));
            let Some(shard) = shard else { continue };
            let count = self.count_of(&shard.heat);
            if count < coldest.as_ref().map_or(least_kept, |(least, _)| *least) {
                coldest = Some((count, shard));
            }
            samples += 1;
            if samples == SAMPLES {
                break;
            }
        }
        drop(clock);
        coldest.is_some_and(|(_, mut shard)| shard.fill_journal().map(|()| shard.image = None).is_ok())
    }

    #[inline]
    fn era(&self) -> u16 {
        (self.cold_uses.load(Relaxed) >> self.era_shift) as u16
    }

    #[inline]
    fn count_of(&self, heat: &Heat) -> u32 {
        let both = heat.0.load(Relaxed);
        (both & 0xFFFF) >> self.era().wrapping_sub((both >> 16) as u16).min(16)
    }

    #[inline]
    fn set(&self, heat: &Heat, count: u32) {
        heat.0.store(u32::from(self.era()) << 16 | count, Relaxed);
    }
}
