//! One range of keys. Its bounds and runs never change: a checkpoint or a split puts a new shard in its place.

use std::sync::Arc;

use bytekeel_io::Result;
use parking_lot::{ArcRwLockWriteGuard, RawRwLock, RwLock};

use super::buffers::ImageBuffer;
use super::cache::{Cache, Heat};
use crate::radix::{Displaced, Memory, Payload, Radix};
use crate::tree::archive::SavedShard;
use crate::tree::journal::{Entry, Journal};
use crate::tree::meter::Charge;
use crate::tree::range::{Bounds, Fence};
use crate::tree::runs::Run;
use crate::tree::summary::{ENTRY_BYTES, Summary};

const BARE_STEP_BYTES: usize = 4096;

pub type Latch = RwLock<Shard>;
pub type Guard = ArcRwLockWriteGuard<RawRwLock, Shard>;
pub type Image = Radix<ImageBuffer>;

pub struct Shard {
    /// What the journal lies over.
    pub saved: Arc<SavedShard>,
    /// The next shard's lower bound, or `None` for the last shard.
    pub high: Option<Fence>,
    /// Those of `saved`. In a replaced shard, they may be followed by runs that stand in for its journal.
    pub runs: Vec<Arc<Run>>,
    /// Every change since the runs were saved.
    pub journal: Journal,
    pub summary: Summary,
    /// All the keys as they are now. Unless the shard is bare, it is only a cache, and may be dropped at any time.
    pub image: Option<Image>,
    pub heat: Heat,
    /// Set if the shard is bare: to the epoch in which it was last changed.
    pub bare_in: Option<u64>,
    /// The epoch in which another shard took its place. From then on only snapshots read it.
    pub replaced_in: Option<u64>,
    /// Set if the keys could not be made into an image.
    pub is_unfit: bool,
    /// Set if the image was dropped because a put did not fit.
    pub has_overflowed: bool,
    /// The journal's growth is measured from this raw size. Tombstones do not count: there is at most one for each key.
    pub journal_floor: u64,
    /// For each epoch in which the shard was changed, how it was before.
    pub(super) history: Vec<(u64, Depth)>,
    charge: Charge,
}

/// A shard in one snapshot.
#[derive(Clone, Copy)]
pub struct Depth {
    /// How many of its runs, and of its journal's entries, count.
    pub runs: usize,
    pub entries: usize,
    pub summary: Summary,
}

impl Shard {
    /// `journal` holds changes that every snapshot of this shard sees.
    pub fn new(saved: Arc<SavedShard>, high: Option<Fence>, journal: Journal, cache: &Cache) -> Self {
        let (runs, summary) = (saved.runs.clone(), saved.summary + journal.all().effect());
        let (journal_floor, charge) = (journal.raw_bytes(), cache.journals.charge(journal.memory_bytes()));
        let (image, heat, bare_in, replaced_in, is_unfit, has_overflowed, history) = Default::default();
        Self {
            saved,
            high,
            runs,
            journal,
            summary,
            image,
            heat,
            bare_in,
            replaced_in,
            is_unfit,
            has_overflowed,
            journal_floor,
            history,
            charge,
        }
    }

    #[inline]
    pub fn low(&self) -> &Fence {
        &self.saved.low
    }

    #[inline]
    pub fn bounds(&self) -> Bounds<'_> {
        Bounds { low: self.low(), high: self.high.as_deref() }
    }

    #[inline]
    pub fn depth(&self) -> Depth {
        Depth { runs: self.runs.len(), entries: self.journal.len(), summary: self.summary }
    }

    /// How the shard was at the end of an epoch, or `None` if it has not changed since.
    #[inline]
    pub fn past_depth(&self, epoch: u64) -> Option<Depth> {
        self.first_change_after(epoch).map(|change| self.history[change].1)
    }

    /// An index into the history.
    #[inline]
    pub(super) fn first_change_after(&self, epoch: u64) -> Option<usize> {
        let first_later = self.history.partition_point(|&(changed_in, _)| changed_in <= epoch);
        (first_later < self.history.len()).then_some(first_later)
    }

    pub fn depth_in(&self, epoch: u64) -> Depth {
        self.past_depth(epoch).unwrap_or_else(|| self.depth())
    }

    /// An estimate of the weight of the keys at some depth. `journal_bytes` is the raw size of that much journal.
    pub fn weight(&self, summary: Summary, journal_bytes: u64) -> u64 {
        let [weight, raw] = (self.runs.iter())
            .fold([journal_bytes; 2], |[weight, raw], run| [weight + run.sizes.weight, raw + run.sizes.raw]);
        (weight as f64 * summary.raw_bytes() as f64 / raw.max(1) as f64) as u64
    }

    /// Ends a shard's being bare.
    #[inline]
    pub fn fill_journal(&mut self) -> Result<()> {
        if let Some(image) = self.image.as_ref().filter(|_| self.bare_in.is_some()) {
            self.journal = entries_of(image)?;
            (self.bare_in, self.journal_floor) = (None, self.journal.raw_bytes());
            self.recharge();
        }
        Ok(())
    }

    /// Makes room in the journal, so that `record` cannot fail.
    #[inline]
    pub fn reserve(&mut self, entries: usize, bytes: usize) -> Result<()> {
        self.journal.reserve(entries, bytes).map(|()| self.recharge())
    }

    /// The image, if there is one and a change of this key fits in it.
    #[inline]
    pub fn image_with_room(&mut self, key: &[u8]) -> Option<&mut Image> {
        self.image.as_mut().filter(|image| image.has_room_for(key.len()))
    }

    /// Changes the image, or drops it if it has no room.
    #[inline]
    pub fn edit_image(&mut self, key: &[u8], payload: Option<Payload<'_>>) -> Option<Displaced> {
        match (self.image_with_room(key), payload) {
            (Some(image), Some(payload)) => return image.insert(key, payload),
            (Some(image), None) => return image.remove(key),
            (None, Some(_)) => self.has_overflowed |= self.image.take().is_some(),
            (None, None) => self.is_unfit |= self.image.take().is_some(),
        }
        None
    }

    /// Adds a change to the journal.
    #[inline]
    pub fn record(&mut self, entry: Entry<'_>, epoch: u64) {
        if self.history.last().is_none_or(|&(last, _)| last != epoch) {
            self.history.push((epoch, self.depth()));
        }
        debug_assert!(
            self.replaced_in.is_none() && self.bare_in.is_none() && self.bounds().contain(entry.key)
        );
        self.journal.push(entry);
        if entry.payload.is_none() {
            self.journal_floor += (ENTRY_BYTES + entry.key.len()) as u64;
        }
        self.summary += entry.effect();
    }

    pub(super) fn is_consistent(&self) -> bool {
        let Summary { keys, links, .. } = self.summary;
        let is_bare_or_filled = self.bare_in.is_none() || (self.image.is_some() && self.journal.len() == 0);
        let has_range = self.high.as_ref().is_none_or(|high| self.low() < high);
        is_bare_or_filled
            && has_range
            && (self.image.is_none() || self.summary.is_exact())
            && self.history.is_sorted_by_key(|&(epoch, _)| epoch)
            && (0..=keys).contains(&links)
    }

    pub fn memory_bytes(&self) -> usize {
        self.charge.bytes()
    }

    #[inline]
    pub(super) fn recharge(&mut self) {
        if self.bare_in.is_some() {
            // It counts as the journal that it may need. The steps keep most puts off the meter.
            return self.charge.set((self.summary.raw_bytes() as usize).next_multiple_of(BARE_STEP_BYTES));
        }
        self.charge.set(self.journal.memory_bytes() + self.history.capacity() * size_of::<(u64, Depth)>());
    }
}

/// Copies out an image's entries, in key order.
pub fn entries_of(image: &Radix<impl Memory>) -> Result<Journal> {
    let (mut entries, mut walk) = (Journal::default(), image.walk_from(&[]));
    entries.reserve(image.totals().keys as usize, image.totals().live_bytes as usize)?;
    while let Some((key, payload)) = walk.next() {
        entries.try_push(Entry::new(key, Some(payload)))?;
    }
    Ok(entries)
}
