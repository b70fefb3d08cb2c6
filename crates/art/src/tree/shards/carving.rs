//! The writes of whole ranges. A small range is changed key by key. A large one is *carved* out: the shards inside it
//! are dropped unread, and those at its edges are replaced by what is left of them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result, check_size};

use super::Shards;
use super::latched::{Applying, Latched, Origin, ValueChanges};
use crate::radix::MAX_KEY_BYTES;
use crate::tree::KeyRange;
use crate::tree::archive::SavedShard;
use crate::tree::dividing::{Division, fence_between};
use crate::tree::journal::{Entry, Journal};
use crate::tree::packs::Stream;
use crate::tree::patience::Patience;
use crate::tree::range::Fence;
use crate::tree::runs::RunWriter;
use crate::tree::summary::Summary;

/// The new keys of a rename: their range, and the shards that hold them.
type Filling<'a> = (&'a KeyRange, Vec<Arc<SavedShard>>);

impl Shards {
    /// Only for a caller is the number that it returns exact. A replay must not read shards that the writer dropped unread.
    pub fn delete_range(
        &self,
        range: &KeyRange,
        (origin, patience): (Origin, Patience),
        log: impl FnOnce() -> Result<()>,
    ) -> Result<u64> {
        if range.is_empty() {
            return Ok(0);
        }
        let (mut latched, mut values) = (Latched::new(self, patience), ValueChanges::default());
        latched.cover_range(range)?;
        (origin == Origin::Caller).then(|| latched.recount(range)).transpose()?;
        let total = latched.summarize(range)?;
        if total.keys == 0 {
            return Ok(0);
        } else if total.is_exact() && self.is_small(total) {
            let doomed = latched.copy(range, |key| Ok(key.into()))?;
            doomed.all().iter().for_each(|entry| values.drop_if_linked(entry.payload.map(Into::into)));
            let tombstones: Vec<_> = doomed.all().iter().map(Entry::tombstone).collect();
            return latched.commit(&tombstones, values, log).map(|()| doomed.len() as u64);
        }
        patience.check()?;
        for shown in latched.shown_within(range).filter(|shown| shown.summary().links > 0) {
            shown.for_each(range, |_, payload| {
                values.drop_if_linked(Some(payload.into()));
                Ok(())
            })?;
        }
        latched.carve(range, None, (values, total), log).map(|()| total.keys as u64)
    }

    pub fn rename_prefix(
        &self,
        from: &[u8],
        to: &[u8],
        patience: Patience,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<u64> {
        let (old, new, mut latched) =
            (KeyRange::under(from), KeyRange::under(to), Latched::new(self, patience));
        let in_order = if from <= to { [&old, &new] } else { [&new, &old] };
        in_order.into_iter().try_for_each(|range| latched.cover_range(range))?;
        let exists = Error::Exists { what: "a key with the new prefix already exists" };
        latched.shown_within(&new).try_for_each(|shown| shown.for_each(&new, |_, _| Err(exists.clone())))?;
        let rename = |key: &[u8]| {
            check_size(key.len() - from.len() + to.len(), MAX_KEY_BYTES)
                .map(|()| [to, &key[from.len()..]].concat())
        };
        let total = latched.recount(&old).and_then(|()| latched.summarize(&old))?;
        let moved = Summary { bytes: total.bytes + total.keys * to.len() as i64, ..total };
        if total.keys == 0 {
            return Ok(0);
        } else if self.is_small(moved) {
            let (leaving, arriving) =
                (latched.copy(&old, |key| Ok(key.into()))?, latched.copy(&old, rename)?);
            let entries: Vec<_> =
                leaving.all().iter().map(Entry::tombstone).chain(arriving.all().iter()).collect();
            latched.commit(&entries, ValueChanges::default(), log)?;
        } else {
            patience.check()?;
            let filling = latched.write_renamed(&old, to.into(), rename)?;
            let shed = Summary { linked_bytes: 0, ..total };
            latched.carve(&old, Some((&new, filling)), (ValueChanges::default(), shed), log)?;
        }
        self.since_cut.moved_bytes.fetch_add(moved.raw_bytes(), Relaxed);
        Ok(total.keys as u64)
    }

    /// Carving rewrites up to two shards, so it pays only for a fair part of one.
    fn is_small(&self, total: Summary) -> bool {
        total.raw_bytes() <= self.shard_bytes as u64 / 4
    }
}

impl Latched<'_> {
    /// Makes the summaries of the shards inside the range exact.
    fn recount(&mut self, range: &KeyRange) -> Result<()> {
        for shard in &mut self.guards {
            if !shard.summary.is_exact() && shard.bounds().lie_within(range.bounds()) {
                self.patience.check()?;
                let exact = self.shards.show(shard, self.patience).layers().summarize()?;
                self.shards.correct(shard, exact);
            }
        }
        Ok(())
    }

    fn summarize(&self, range: &KeyRange) -> Result<Summary> {
        self.shown_within(range).map(|shown| shown.summarize(range)).sum()
    }

    /// Copies out the entries of a range, each under the key that `rename` gives.
    fn copy(&self, range: &KeyRange, rename: impl Fn(&[u8]) -> Result<Vec<u8>>) -> Result<Journal> {
        let mut entries = Journal::default();
        for shown in self.shown_within(range) {
            shown
                .for_each(range, |key, payload| entries.try_push(Entry::new(&rename(key)?, Some(payload))))?;
        }
        Ok(entries)
    }

    /// Writes the renamed entries to runs, one old shard at a time, so that they need not fit in memory.
    fn write_renamed(
        &self,
        range: &KeyRange,
        first_low: Fence,
        rename: impl Fn(&[u8]) -> Result<Vec<u8>>,
    ) -> Result<Vec<Arc<SavedShard>>> {
        let Shards { packs, cache, shard_bytes, .. } = self.shards;
        let mut writer = RunWriter::new(packs, &cache.indexes, Stream::Incoming);
        let (mut saved, mut last_key) = (Vec::new(), None::<Vec<u8>>);
        for shown in self.shown_within(range) {
            let entries = self.copy(&range.within(shown.shard.bounds()), &rename)?;
            let Some(last) = entries.len().checked_sub(1) else { continue };
            let low = (last_key.replace(entries.key(last).into()))
                .map_or_else(|| Arc::clone(&first_low), |before| fence_between(&before, entries.key(0)));
            saved.extend(writer.write_shards(Division::plain(*shard_bytes), low, &entries, false)?);
        }
        writer.flush().map(|()| saved)
    }

    /// Logs the write, and replaces the latched shards. `emptied` is left without keys, but for those of the filling.
    fn carve(
        mut self,
        emptied: &KeyRange,
        filling: Option<Filling<'_>>,
        (values, shed): (ValueChanges, Summary),
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let shards = self.shards;
        let filled = filling.as_ref().map(|&(range, _)| range);
        let unfilled =
            |part: KeyRange| filled.map_or(vec![part.clone()], |filled| part.around(filled).collect());
        let high_of = |range: &KeyRange| range.end.as_deref().map(Fence::from);
        let mut successors = Vec::new();
        for old in &self.guards {
            for kept in old.bounds().to_range().around(emptied).flat_map(unfilled) {
                let (entries, division) =
                    (self.copy(&kept, |key| Ok(key.into()))?, Division::plain(shards.shard_bytes));
                let pieces = division.apply(kept.start[..].into(), &entries);
                successors.extend(shards.refilled(old, &pieces, high_of(&kept), &entries)?);
            }
        }
        for gap in unfilled(emptied.clone()) {
            successors.extend(shards.clean([SavedShard::empty(gap.start[..].into())], high_of(&gap)));
        }
        successors.extend(filling.into_iter().flat_map(|(range, saved)| shards.clean(saved, high_of(range))));
        log()?;

        let _applying = Applying(shards);
        shards.count_write(shed.data_bytes(), true);
        shards.replace(&mut self.guards, successors);
        shards.change_values(values);
        Ok(())
    }
}
