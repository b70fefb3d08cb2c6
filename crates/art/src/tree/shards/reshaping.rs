//! Building images, splitting shards that writes have filled, and joining those that they have emptied. No key changes, so nothing is logged, and a failure
//! only leaves the shard as it was.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};

use super::shard::{Guard, Image, Shard};
use super::{KeyPoint, Shards};
use crate::radix::Builder;
use crate::tree::archive::SavedShard;
use crate::tree::dividing::{Division, Piece};
use crate::tree::journal::{Journal, Slice};
use crate::tree::patience::Patience;
use crate::tree::range::Fence;
use crate::tree::runs::MAX_SHARING;

impl Shards {
    /// Ends a write's hold on a shard. A write that only deletes never splits it: the pieces would have to be saved
    /// whole, and the disk may be full.
    #[inline]
    pub(super) fn release(&self, mut shard: Guard, has_stored: bool, patience: Patience) {
        if has_stored && self.needs_reshaping(&shard) {
            self.reshape(&mut shard, patience);
        } else if let Some(image) = shard.image.as_ref().filter(|image| self.has_garbage(image)) {
            shard.image = self.without_garbage(image).or_else(|| shard.image.take());
        }
        debug_assert!(shard.is_consistent());
        drop(shard);
        self.cache.trim();
    }

    #[inline]
    pub(super) fn needs_reshaping(&self, shard: &Shard) -> bool {
        shard.has_overflowed
            || self.has_long_journal(shard)
            || shard.image.as_ref().is_some_and(|image| self.is_full(shard, image))
    }

    /// Gives a shard an image, if the cache agrees.
    #[cold]
    pub(super) fn promote(&self, shard: &mut Guard, patience: Patience) {
        if shard.image.is_some() || shard.replaced_in.is_some() || shard.is_unfit || shard.has_overflowed {
            return;
        }
        let seems_to_fit = shard.summary.keys < 2
            || shard.weight(shard.summary, shard.journal.raw_bytes()) <= self.shard_bytes as u64 / 4 * 5;
        if seems_to_fit && !self.cache.make_room_for(&shard.heat) {
            return;
        }
        let mut build = || {
            let entries = self.show(shard, patience).gather()?;
            if !shard.summary.is_exact() {
                self.correct(shard, entries.all().effect());
            }
            self.image_of(entries.all())
        };
        match if seems_to_fit { build() } else { Ok(None) } {
            Ok(Some(image)) => {
                shard.image = Some(image);
                self.cache.admit(Guard::rwlock(shard));
                shard.runs.iter().for_each(|run| _ = run.try_unload());
            }
            Ok(None) | Err(Error::Corrupt { .. }) => {
                shard.is_unfit = true;
                self.since_cut.has_unfit_shard.store(true, Relaxed);
            }
            Err(_) => {}
        }
    }

    /// Joins an empty shard with its empty neighbours. Otherwise a queue would pass over ever more of them to find its
    /// first key, until the next checkpoint.
    #[cold]
    pub(super) fn join_empty(&self, key: &[u8]) {
        let if_empty = |point| {
            let shard = self.now(Patience::Tries).latch_of(point).try_write_arc();
            shard.filter(|shard| shard.replaced_in.is_none() && shard.summary.keys == 0)
        };
        let Some(shard) = if_empty(KeyPoint::At(key)) else { return };
        let (low, high) = (Arc::clone(shard.low()), shard.high.clone());
        let before = (!low.is_empty()).then(|| if_empty(KeyPoint::Before(Some(&low)))).flatten();
        let after = high.as_deref().and_then(|high| if_empty(KeyPoint::At(high)));
        if before.is_some() || after.is_some() {
            let mut all: Vec<_> = [before, Some(shard), after].into_iter().flatten().collect();
            let joined =
                self.clean([SavedShard::empty(Arc::clone(all[0].low()))], all[all.len() - 1].high.clone());
            self.replace(&mut all, joined);
        }
    }

    /// New shards for some pieces of what `old` held. They have no runs: all their entries are in their journals.
    pub(super) fn refilled(
        &self,
        old: &Shard,
        pieces: &[Piece],
        high: Option<Fence>,
        entries: &Journal,
    ) -> Result<Vec<Shard>> {
        let highs = pieces[1..].iter().map(|piece| Some(Arc::clone(&piece.low))).chain([high]);
        let refill = |(piece, high): (&Piece, _)| {
            let journal = entries.slice(piece.entries.clone()).to_journal()?;
            let mut shard = Shard::new(SavedShard::empty(Arc::clone(&piece.low)), high, journal, &self.cache);
            shard.heat = self.cache.inherit(&old.heat, pieces.len() == 1);
            Ok(shard)
        };
        pieces.iter().zip(highs).map(refill).collect()
    }

    /// A cold lookup searches all of the journal. With an image, the journal only costs memory.
    #[inline]
    fn has_long_journal(&self, shard: &Shard) -> bool {
        let allowance = if shard.image.is_some() { shard.summary.raw_bytes() } else { 0 };
        shard.journal.raw_bytes() > shard.journal_floor + allowance + self.shard_bytes as u64
    }

    #[inline]
    fn is_full(&self, shard: &Shard, image: &Image) -> bool {
        let is_large = image.bytes().len() > self.shard_bytes || self.shares_too_much(shard);
        !image.has_room_for(0) || (is_large && shard.summary.keys > 1)
    }

    pub(super) fn is_crowded(&self, image: &Image) -> bool {
        image.totals().live_bytes as usize > self.shard_bytes / 4 * 3
    }

    #[inline]
    fn has_garbage(&self, image: &Image) -> bool {
        // Even a delete needs room, and would otherwise cost the shard its image.
        let tolerated = if image.has_room_for(0) {
            (image.totals().live_bytes as usize).max(self.shard_bytes / 8)
        } else {
            0
        };
        image.garbage_bytes() > tolerated
    }

    #[inline]
    fn shares_too_much(&self, shard: &Shard) -> bool {
        shard.summary.raw_bytes() > (MAX_SHARING * self.shard_bytes) as u64
    }

    #[cold]
    fn reshape(&self, shard: &mut Guard, patience: Patience) {
        let is_crowded = |image: &Image| self.is_crowded(image);
        let must_split = shard.summary.keys > 1
            && (shard.image.as_ref().is_some_and(is_crowded) || self.shares_too_much(shard));
        if !must_split && !self.has_long_journal(shard) && shard.image.is_some() {
            shard.image = shard.image.as_ref().and_then(|image| self.without_garbage(image));
            if shard.image.as_ref().is_some_and(|image| !self.is_full(shard, image)) {
                return;
            }
        }
        match self.refill(shard, must_split, patience) {
            Ok(()) | Err(Error::WouldWait) => {}
            Err(_) => {
                (shard.image, shard.has_overflowed) = (None, false);
                shard.journal_floor = shard.journal.raw_bytes();
            }
        }
    }

    #[cold]
    fn without_garbage(&self, image: &Image) -> Option<Image> {
        let (mut builder, mut walk) = (Builder::new(self.cache.buffers.take().ok()?), image.walk_from(&[]));
        while let Some((key, payload)) = walk.next() {
            builder.push(key, payload).then_some(())?;
        }
        Some(builder.finish())
    }

    /// Replaces the shard with as many as its keys need.
    fn refill(&self, old: &mut Guard, must_split: bool, patience: Patience) -> Result<()> {
        let entries = self.show(old, patience).gather()?;
        let recent = |age| old.journal.len().checked_sub(age).map(|index| old.journal.key(index));
        let last_added = recent(1).map_or(0, |key| entries.count_below(key));
        let is_rising =
            last_added > 0 && last_added < entries.len() && Some(entries.key(last_added - 1)) == recent(2);
        let division = Division {
            shard_bytes: self.shard_bytes,
            must_split,
            added_up_to: is_rising.then_some(last_added + 1),
        };
        let pieces = division.apply(Arc::clone(old.low()), &entries);
        let mut successors = self.refilled(old, &pieces, old.high.clone(), &entries)?;

        // The piece that is being written to gets the old image's room. The others get images if there is more.
        let was_hot = old.image.take().is_some() || old.has_overflowed;
        let busy = pieces.partition_point(|piece| piece.entries.start <= last_added) - 1;
        for index in [busy].into_iter().chain((0..pieces.len()).filter(|&index| index != busy)) {
            if was_hot && (index == busy || self.cache.has_room()) {
                successors[index].image =
                    self.image_of(entries.slice(pieces[index].entries.clone())).unwrap_or(None);
            }
        }
        self.replace(std::slice::from_mut(old), successors);
        Ok(())
    }

    /// Returns `None` if the entries do not fit.
    fn image_of(&self, entries: Slice<'_>) -> Result<Option<Image>> {
        let mut builder = Builder::new(self.cache.buffers.take()?);
        let fits =
            entries.iter().all(|entry| entry.payload.is_none_or(|payload| builder.push(entry.key, payload)));
        Ok(fits.then(|| builder.finish()))
    }
}
