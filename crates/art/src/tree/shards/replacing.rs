//! Putting new shards in the place of old ones. An old shard keeps its keys, for the snapshots that have it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::Result;

use super::counting::KeyCount;
use super::shard::{Guard, Latch, Shard};
use super::{Directory, Shards};
use crate::tree::archive::{Edition, SavedShard};
use crate::tree::journal::Journal;
use crate::tree::range::Fence;
use crate::tree::values::LargeValue;

impl Shards {
    /// Replaces all the shards with the edition's, without reading their runs. No write may be running.
    pub fn reset(&self, edition: &Edition) {
        let old: Directory = self.directory.read().clone();
        let mut guards: Vec<Guard> = old.latches().map(Latch::write_arc).collect();
        self.replace(&mut guards, self.clean(edition.shards.iter().cloned(), None));
        self.since_cut.shed_before.store(self.packs.next_serial(), Relaxed);
        *self.values.write() = edition.values.clone();
    }

    /// Replaces some neighbouring shards with what a checkpoint has saved of them, as of the end of `epoch`. Later
    /// changes go to the new shards' journals. If a write has replaced one of them meanwhile, this does nothing.
    pub fn install(&self, latches: &[Arc<Latch>], saved: &[Arc<SavedShard>], epoch: u64) -> Result<()> {
        let mut guards: Vec<Guard> = latches.iter().map(Latch::write_arc).collect();
        if guards.iter().any(|old| old.replaced_in.is_some()) {
            return Ok(());
        }
        // A replica's snapshot has locked only the packs of its own time, so the new runs cannot stand in for an image.
        let has_snapshots = self.packs.has_private_stream() && self.epochs.are_several_held();
        if guards.len() > 1 || saved.len() > 1 || has_snapshots {
            guards.iter_mut().try_for_each(|old| old.fill_journal())?;
        }
        let mut journals: Vec<Journal> = saved.iter().map(|_| Journal::default()).collect();
        let is_one_for_one = guards.len() == 1 && saved.len() == 1;
        if is_one_for_one {
            journals[0].expect_as_much_as(guards[0].journal.slice(0..guards[0].depth_in(epoch).entries));
        }
        for old in &guards {
            for entry in old.journal.slice(old.depth_in(epoch).entries..old.journal.len()).iter() {
                journals[saved[1..].partition_point(|shard| *shard.low <= *entry.key)].try_push(entry)?;
            }
        }
        let last_high = guards[guards.len() - 1].high.clone();
        let highs = saved[1..].iter().map(|shard| Some(Arc::clone(&shard.low))).chain([last_high]);
        let succeed = |((saved, high), journal)| {
            let mut shard = Shard::new(Arc::clone(saved), high, journal, &self.cache);
            shard.heat = self.cache.inherit(&guards[0].heat, is_one_for_one);
            shard
        };
        let mut successors: Vec<_> = saved.iter().zip(highs).zip(journals).map(succeed).collect();
        if is_one_for_one {
            // A bare shard has not changed since the cut. So the new runs can stand in for its image.
            if guards[0].bare_in.take().is_some() {
                guards[0].runs.clone_from(&saved[0].runs);
            }
            successors[0].image = guards[0].image.take();
            // It may have been recounted since the cut.
            if guards[0].summary.is_exact() {
                successors[0].summary = guards[0].summary;
            }
        }
        self.replace(&mut guards, successors);
        Ok(())
    }

    /// Notes where a checkpoint has moved some large values. Those that were dropped meanwhile stay dropped.
    pub fn install_values(&self, moved: Vec<(u64, LargeValue)>) {
        for (serial, value) in moved {
            self.values.write().get_mut_cow(&serial).into_iter().for_each(|old| *old = value.clone());
        }
    }

    /// Neighbouring shards with empty journals. The last reaches up to `high`.
    pub(super) fn clean(
        &self,
        saved: impl IntoIterator<Item = Arc<SavedShard>>,
        high: Option<Fence>,
    ) -> Vec<Shard> {
        let (mut saved, mut shards) = (saved.into_iter().peekable(), Vec::new());
        while let Some(this) = saved.next() {
            let high = saved.peek().map_or(high.clone(), |next| Some(Arc::clone(&next.low)));
            shards.push(Shard::new(this, high, Journal::default(), &self.cache));
        }
        shards
    }

    /// The successors must cover the same keys as the old shards. Others see all of them appear at once.
    pub(super) fn replace(&self, old: &mut [Guard], successors: Vec<Shard>) {
        debug_assert!(old.is_empty() || edges_of(old.iter().map(|it| &**it)) == edges_of(successors.iter()));
        self.counter.change(KeyCount::sum(old.iter().map(|it| &**it)), KeyCount::sum(successors.iter()));
        self.counter.change_shards(old.len(), successors.len());
        let list = |shard: Shard| {
            debug_assert!(shard.is_consistent());
            let (low, has_image) = (Arc::clone(shard.low()), shard.image.is_some());
            let latch = Arc::new(Latch::new(shard));
            has_image.then(|| self.cache.admit(&latch));
            (low, latch)
        };
        let successors: Vec<_> = successors.into_iter().map(list).collect();
        let mut directory = self.directory.write();
        old.iter().for_each(|old| directory.remove(old.low()));
        successors.into_iter().for_each(|(low, latch)| directory.insert(low, latch));
        drop(directory);
        // The epoch is read last. So any snapshot that has the old shards has an earlier one.
        let epoch = self.epochs.current();
        for old in old {
            (old.replaced_in, old.image) = (Some(epoch), None);
            debug_assert!(old.bare_in.is_none());
            old.recharge();
            if old.journal.len() > 0 {
                self.epochs.retire(Guard::rwlock(old));
            }
        }
    }
}

/// Where the keys that some shards cover begin and end. A fence between two of them comes twice, and drops out.
fn edges_of<'a>(shards: impl Iterator<Item = &'a Shard>) -> BTreeSet<Option<Fence>> {
    let fences = shards.flat_map(|shard| [Some(Arc::clone(shard.low())), shard.high.clone()]);
    fences.fold(BTreeSet::new(), |edges, fence| &edges ^ &[fence].into())
}
