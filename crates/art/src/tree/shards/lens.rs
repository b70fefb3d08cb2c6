//! How a read gets at the shards: as they are now, or as they were in one snapshot.

use std::sync::Arc;

use bytekeel_io::Result;

use super::shard::{Depth, Image, Latch, Shard};
use super::{KeyPoint, Shards, Snapshot};
use crate::radix::Payload;
use crate::tree::Value;
use crate::tree::layers::Layers;
use crate::tree::patience::Patience;
use crate::tree::runs::Indexes;
use crate::tree::summary::Summary;
use crate::tree::values::Link;

#[derive(Clone, Copy)]
pub struct Lens<'a> {
    pub(super) shards: &'a Shards,
    pub(super) snapshot: Option<&'a Snapshot>,
    pub(super) patience: Patience,
}

/// One latched shard, as a lens shows it.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    pub shard: &'a Shard,
    /// `None` if the shard is shown as it is now.
    past: Option<&'a Depth>,
    indexes: &'a Indexes,
    patience: Patience,
}

impl<'a> Lens<'a> {
    /// Unless the lens has a snapshot, the latch of the value's key must be held. Otherwise the value might be dropped.
    pub fn read_linked(self, link: Link, target: &mut [u8]) -> Result<()> {
        let value = match self.snapshot {
            Some(snapshot) => snapshot.values.get(&link.serial).cloned(),
            None => self.shards.values.read().get(&link.serial).cloned(),
        };
        let value =
            value.filter(|value| value.len == link.len).ok_or_else(|| Link::dangling(&self.shards.packs))?;
        value.read(link.serial, target, self.patience)
    }

    #[inline]
    pub(super) fn value<'b>(self, payload: Payload<'b>) -> Value<'b>
    where
        'a: 'b,
    {
        Value { payload, lens: self }
    }

    #[inline]
    pub(super) fn latch_of(self, point: KeyPoint<'_>) -> Arc<Latch> {
        match self.snapshot {
            Some(snapshot) => Arc::clone(snapshot.directory.latch_of(point)),
            None => Arc::clone(self.shards.directory.read().latch_of(point)),
        }
    }

    /// Lends the point's shard to `visit`, which returns its outcome and whether it has used the shard's keys.
    #[inline]
    pub(super) fn visit<T>(
        self,
        point: KeyPoint<'_>,
        visit: impl FnOnce(Shown<'_>) -> Result<(T, bool)>,
    ) -> Result<T> {
        let cache = &self.shards.cache;
        loop {
            let latch = self.latch_of(point);
            let shard = self.patience.share(&latch)?;
            if shard.replaced_in.is_some() && self.snapshot.is_none() {
                continue;
            }
            let past = self.snapshot.and_then(|snapshot| shard.past_depth(snapshot.epoch));
            let (outcome, is_used) = visit(Shown {
                shard: &shard,
                past: past.as_ref(),
                indexes: &cache.indexes,
                patience: self.patience,
            })?;
            if is_used && shard.image.is_some() {
                cache.note_hot_use(&shard.heat);
            } else if is_used {
                let is_warm = shard.summary.keys > 0 && cache.note_cold_use(&shard.heat);
                drop(shard);
                if let Some(mut shard) = is_warm.then(|| latch.try_write_arc()).flatten() {
                    self.shards.promote(&mut shard, self.patience);
                }
                cache.trim();
            }
            return Ok(outcome);
        }
    }

    /// Lends the point's shard to `read`.
    #[inline]
    pub(super) fn read<T>(self, point: KeyPoint<'_>, read: impl FnOnce(Shown<'_>) -> Result<T>) -> Result<T> {
        self.visit(point, |shown| read(shown).map(|outcome| (outcome, true)))
    }
}

impl<'a> Shown<'a> {
    /// `change` is an index into the shard's history.
    pub(super) fn as_before(self, change: Option<usize>) -> Self {
        Self { past: change.map(|change| &self.shard.history[change].1), ..self }
    }

    /// The image, if there is one and the shard has not changed since the lens's snapshot.
    #[inline]
    pub fn image(self) -> Option<&'a Image> {
        self.shard.image.as_ref().filter(|_| self.past.is_none())
    }

    #[inline]
    pub fn layers(self) -> Layers<'a> {
        let (Self { shard, indexes, patience, .. }, depth) = (self, self.past.copied());
        let Depth { runs, entries, .. } = depth.unwrap_or_else(|| shard.depth());
        Layers {
            journal: &shard.journal,
            entries,
            runs: &shard.runs[..runs],
            bounds: shard.bounds(),
            indexes,
            patience,
        }
    }

    #[inline]
    pub fn summary(self) -> Summary {
        self.past.map_or(self.shard.summary, |depth| depth.summary)
    }
}

impl Shards {
    /// Shows a shard whose latch the caller holds, as it is now.
    #[inline]
    pub(super) fn show<'a>(&'a self, shard: &'a Shard, patience: Patience) -> Shown<'a> {
        Shown { shard, past: None, indexes: &self.cache.indexes, patience }
    }
}
