//! The quick way for a put into a hot shard.
//!
//! A shard that has just been split must be saved whole anyway. So it can be *bare*: its image is the only copy of its
//! keys, and it has no journal. Only a put can leave it so, and only while no snapshot has it. Anything else first fills
//! its journal from the image.

use std::sync::Arc;

use bytekeel_io::Result;

use super::Shards;
use super::counting::KeyCount;
use super::latched::{Applying, ValueChanges};
use super::shard::{Guard, Image, Shard};
use crate::radix::{Builder, Payload};
use crate::tree::archive::SavedShard;
use crate::tree::dividing::{fence_between, scattered_half};
use crate::tree::journal::{Entry, Journal};
use crate::tree::patience::Patience;
use crate::tree::range::Fence;
use crate::tree::summary::{Summary, value_len};

/// One side of a split.
struct Half {
    image: Image,
    summary: Summary,
}

impl Shards {
    /// The image must have room. It tells what a change displaces as it is changed, which saves a lookup.
    #[inline]
    pub(super) fn put_hot(
        &self,
        mut shard: Guard,
        key: &[u8],
        value: &[u8],
        patience: Patience,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (payload, epoch) = (Some(Payload::Inline(value)), self.epochs.current());
        match shard.bare_in {
            Some(earlier) if earlier != epoch && self.epochs.are_any_held() => shard.fill_journal()?,
            Some(_) => shard.bare_in = Some(epoch),
            None => {}
        }
        if shard.bare_in.is_none() {
            shard.reserve(1, key.len() + value.len())?;
        }
        log()?;

        let (applying, displaced) = (Applying(self), shard.edit_image(key, payload));
        let (displaced_len, mut values) = (displaced.map(value_len), ValueChanges::default());
        let (shed, before) = (Summary::of(key.len(), displaced_len), KeyCount::of(shard.summary));
        if shard.bare_in.is_some() {
            shard.summary += Summary::of_entry(key, payload) - shed;
            shard.recharge();
        } else {
            shard.record(Entry { displaced_len, ..Entry::new(key, payload) }, epoch);
        }
        values.drop_if_linked(displaced);
        self.change_values(values);
        self.counter.change(before, KeyCount::of(shard.summary));
        self.count_write(shed.data_bytes(), false);
        drop(applying);

        self.cache.note_hot_use(&shard.heat);
        if self.needs_reshaping(&shard) && self.split_bare(&mut shard, key, epoch).is_none() {
            // Without memory for this, the shard stays full, and the next put to it is refused.
            let has_journal = shard.fill_journal().is_ok();
            self.release(shard, has_journal, patience);
        } else {
            self.release(shard, false, patience);
        }
        Ok(())
    }

    /// Splits a crowded image into two bare shards, if the cache has room. `added` is the key that was just put.
    #[cold]
    fn split_bare(&self, old: &mut Guard, added: &[u8], epoch: u64) -> Option<()> {
        let image = old.image.as_ref().filter(|image| self.is_crowded(image) && self.cache.has_room())?;
        let (low, halves) = self.halve(image, added)?;
        let bounds = [(Arc::clone(old.low()), Some(Arc::clone(&low))), (low, old.high.clone())];
        let succeed = |(Half { image, summary }, (low, high))| {
            let mut shard = Shard::new(SavedShard::empty(low), high, Journal::default(), &self.cache);
            (shard.image, shard.summary, shard.bare_in) = (Some(image), summary, Some(epoch));
            shard.heat = self.cache.inherit(&old.heat, false);
            shard.recharge();
            shard
        };
        let successors = halves.into_iter().zip(bounds).map(succeed).collect();
        // If it is bare, it has just been changed, so no snapshot has it.
        old.bare_in = None;
        self.replace(std::slice::from_mut(old), successors);
        Some(())
    }

    /// Returns the fence between the halves too.
    fn halve(&self, image: &Image, added: &[u8]) -> Option<(Fence, [Half; 2])> {
        let (keys, total) = (image.totals().keys, image.totals().live_bytes as usize);
        let (least, most) = match image.has_added_in_order(added) {
            true => (total / 4, (total / 8 * 7).min(self.shard_bytes / 16 * 13)),
            false => (usize::MAX, scattered_half(total, added)),
        };
        let start =
            || self.cache.buffers.take().ok().map(|memory| (Builder::new(memory), Summary::default()));
        let (mut left, mut right, mut fence) = (start()?, start()?, None);
        let mut walk = image.walk_from(&[]);
        while let Some((key, payload)) = walk.next() {
            if fence.is_none() && left.1.keys > 0 {
                let used = left.0.used_bytes();
                let is_left_done =
                    used >= most || (used >= least && key > added) || left.1.keys + 1 == keys.into();
                fence = is_left_done.then(|| fence_between(left.0.last_key(), key));
            }
            let (builder, summary) = if fence.is_none() { &mut left } else { &mut right };
            builder.push(key, payload).then(|| *summary += Summary::of_entry(key, Some(payload)))?;
        }
        Some((fence?, [left, right].map(|(builder, summary)| Half { image: builder.finish(), summary })))
    }
}
