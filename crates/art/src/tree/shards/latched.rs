//! The shards that one write holds, from before it is logged until it is applied.
//!
//! All that can fail comes before the write is logged: reading what it displaces, and making room in the journals.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};
use smallvec::SmallVec;

use super::counting::KeyCount;
use super::lens::Shown;
use super::shard::Guard;
use super::{KeyPoint, Shards};
use crate::radix::{Displaced, Payload};
use crate::tree::KeyRange;
use crate::tree::journal::Entry;
use crate::tree::patience::Patience;
use crate::tree::summary::{Summary, value_len};
use crate::tree::values::{LargeValue, Link};

pub struct Latched<'a> {
    pub shards: &'a Shards,
    pub patience: Patience,
    /// In key order.
    pub guards: SmallVec<[Guard; 2]>,
    origin: Origin,
    /// The indexes of those that should ask for an image once the write is done.
    warm: Vec<usize>,
}

/// Where a write comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Caller,
    /// It must not fail at a block that cannot be read, since the writer may never have read that.
    Log,
    /// The same, and the replica has applied it before. It will get its images and counts back, so it needs no read.
    LogAgain,
}

/// What a write does to the table of large values.
#[derive(Default)]
pub struct ValueChanges {
    pub added: Vec<(u64, LargeValue)>,
    pub dropped: Vec<u64>,
}

/// Marks the shards as broken if it is dropped by a panic.
pub struct Applying<'a>(pub &'a Shards);

impl Shards {
    /// Latches the key's shard for a write.
    #[inline]
    pub(super) fn latch(&self, key: &[u8], patience: Patience) -> Result<Guard> {
        loop {
            let latch = self.now(patience).latch_of(KeyPoint::At(key));
            let wait = || patience.take(|| latch.write_arc(), |most| latch.try_write_arc_for(most));
            let shard = latch.try_write_arc().map_or_else(wait, Ok)?;
            if shard.replaced_in.is_none() {
                // The last write could not reshape it without waiting. So this one must be able to.
                if shard.image.is_none() && self.needs_reshaping(&shard) {
                    patience.check()?;
                }
                return Ok(shard);
            }
        }
    }

    /// Call while the write's latches are held.
    #[inline]
    pub(super) fn count_write(&self, shed_bytes: u64, is_compound: bool) {
        for (counter, change) in
            [(&self.since_cut.shed_bytes, shed_bytes), (&self.compound_writes, is_compound.into())]
        {
            if change != 0 {
                counter.fetch_add(change, Relaxed);
            }
        }
    }

    /// Call while the latches of the values' keys are held.
    #[inline]
    pub(super) fn change_values(&self, ValueChanges { added, dropped }: ValueChanges) {
        if !added.is_empty() || !dropped.is_empty() {
            let mut values = self.values.write();
            added.into_iter().for_each(|(serial, value)| drop(values.insert_cow(serial, value)));
            dropped.iter().for_each(|serial| drop(values.remove_cow(serial)));
        }
    }
}

impl<'a> Latched<'a> {
    #[inline]
    pub fn new(shards: &'a Shards, patience: Patience) -> Self {
        Self::of(shards, Origin::Caller, patience)
    }

    #[inline]
    pub fn of(shards: &'a Shards, origin: Origin, patience: Patience) -> Self {
        Self { shards, patience, guards: SmallVec::new(), origin, warm: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, mut shard: Guard) -> Result<()> {
        debug_assert!(
            self.guards.last().is_none_or(|last| last.low() < shard.low()),
            "latches are taken in order"
        );
        shard.fill_journal().map(|()| self.guards.push(shard))
    }

    /// Latches the key's shard. Across calls, keys and the starts of ranges must come in rising order.
    #[inline]
    pub fn cover(&mut self, key: &[u8]) -> Result<()> {
        if self.guards.last().is_none_or(|last| last.high.as_deref().is_some_and(|high| key >= high)) {
            self.add(self.shards.latch(key, self.patience)?)?;
        }
        Ok(())
    }

    pub fn cover_range(&mut self, range: &KeyRange) -> Result<()> {
        self.cover(&range.start)?;
        while let Some(next) =
            self.guards.last().and_then(|last| last.high.clone()).filter(|high| range.reaches(high))
        {
            self.cover(&next)?;
        }
        Ok(())
    }

    /// The latched shards that have a part of the range.
    pub fn shown_within(&self, range: &KeyRange) -> impl Iterator<Item = Shown<'_>> {
        let from_start = self.guards[self.index_of(&range.start)..].iter();
        from_start
            .take_while(|shard| range.reaches(shard.low()))
            .map(|shard| self.shards.show(shard, self.patience))
    }

    #[inline]
    pub fn get<T>(&mut self, key: &[u8], visit: impl FnMut(Payload<'_>) -> Result<T>) -> Result<Option<T>> {
        let (index, cache) = (self.index_of(key), &self.shards.cache);
        let shard = &self.guards[index];
        let found = self.shards.show(shard, self.patience).get(key, visit)?;
        // The filters answer for a new key about as fast as an image would.
        let would_gain = found.is_some() || shard.runs.is_empty();
        if shard.image.is_some() {
            cache.note_hot_use(&shard.heat);
        } else if would_gain {
            self.note_cold_use(index);
        }
        Ok(found)
    }

    /// Makes the entry for a change of one key, and notes the large value that it replaces.
    #[inline]
    pub fn entry_for<'k>(
        &mut self,
        key: &'k [u8],
        payload: Option<Payload<'k>>,
        values: &mut ValueChanges,
    ) -> Result<Entry<'k>> {
        let displaced = self.get(key, |payload| Ok(payload.into()))?;
        values.drop_if_linked(displaced);
        Ok(Entry { displaced_len: displaced.map(value_len), ..Entry::new(key, payload) })
    }

    /// The same, for a write that need not say what it has replaced. It may be blind, unless that could be a large value.
    #[inline]
    pub fn entry_for_any<'k>(
        &mut self,
        key: &'k [u8],
        payload: Option<Payload<'k>>,
        values: &mut ValueChanges,
    ) -> Result<Entry<'k>> {
        let (index, counter) = (self.index_of(key), &self.shards.counter);
        let shard = &self.guards[index];
        if shard.image.is_some() || shard.runs.is_empty() || shard.summary.links > 0 {
            return self.entry_for(key, payload, values);
        }
        let (entry, summary) = (Entry::new(key, payload), shard.summary);
        let blind =
            || Entry { displaced_len: Some(summary.likely_value_len(key.len())), is_blind: true, ..entry };
        let is_blind = payload.is_some()
            && (self.origin == Origin::LogAgain || counter.allows_blind_writes())
            && shard.journal.find(shard.journal.len(), key, entry.hash).is_none();
        let outcome = if is_blind {
            let may_replace = self.shards.show(shard, self.patience).layers().may_have_saved(entry.hash);
            may_replace.map(|may_replace| if may_replace { blind() } else { entry })
        } else {
            self.entry_for(key, payload, values)
        };
        match outcome {
            Err(_) if self.origin != Origin::Caller => return Ok(blind()),
            Ok(Entry { is_blind: true, .. }) => self.note_cold_use(index),
            Ok(Entry { displaced_len: Some(_), payload: Some(_), .. }) if self.origin != Origin::LogAgain => {
                counter.note_read()
            }
            _ => {}
        }
        outcome
    }

    /// Logs the write, applies it, and releases the latches. No two entries may have the same key.
    #[inline]
    pub fn commit(
        mut self,
        entries: &[Entry<'_>],
        values: ValueChanges,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut needs = SmallVec::<[_; 2]>::from_elem((0, 0), self.guards.len());
        let indexes: SmallVec<[_; 2]> = entries.iter().map(|entry| self.index_of(entry.key)).collect();
        for (entry, &index) in entries.iter().zip(&indexes) {
            needs[index] = (needs[index].0 + 1, needs[index].1 + entry.key.len() + entry.payload_len());
        }
        self.guards
            .iter_mut()
            .zip(needs)
            .try_for_each(|(shard, (count, bytes))| shard.reserve(count, bytes))?;
        log()?;

        let (applying, epoch, mut shed_bytes) = (Applying(self.shards), self.shards.epochs.current(), 0);
        let before = self.key_count();
        for (&entry, index) in entries.iter().zip(indexes) {
            self.guards[index].edit_image(entry.key, entry.payload);
            self.guards[index].record(entry, epoch);
            shed_bytes += Summary::of(entry.key.len(), entry.displaced_len).data_bytes();
        }
        self.shards.change_values(values);
        self.shards.counter.change(before, self.key_count());
        self.shards.count_write(shed_bytes, entries.len() > 1);
        drop(applying);

        for &index in &self.warm {
            self.shards.promote(&mut self.guards[index], self.patience);
        }
        let has_stored = entries.iter().any(|entry| entry.payload.is_some());
        let emptied = self.guards.iter().filter(|shard| shard.summary.keys == 0);
        let emptied: Vec<_> = emptied.map(|shard| Arc::clone(shard.low())).collect();
        self.guards.into_iter().for_each(|shard| self.shards.release(shard, has_stored, self.patience));
        emptied.iter().for_each(|low| self.shards.join_empty(low));
        Ok(())
    }

    #[inline]
    fn key_count(&self) -> KeyCount {
        KeyCount::sum(self.guards.iter().map(|shard| &**shard))
    }

    /// Notes a use of a shard that an image would have served.
    #[inline]
    fn note_cold_use(&mut self, index: usize) {
        if self.origin != Origin::LogAgain
            && self.shards.cache.note_cold_use(&self.guards[index].heat)
            && self.warm.last() != Some(&index)
        {
            self.warm.push(index);
        }
    }

    #[inline]
    fn index_of(&self, key: &[u8]) -> usize {
        self.guards[1..].partition_point(|shard| **shard.low() <= *key)
    }
}

impl ValueChanges {
    #[inline]
    pub fn drop_if_linked(&mut self, displaced: Option<Displaced>) {
        if let Some(Displaced::Link(link)) = displaced {
            self.dropped.push(Link::from_bytes(link).serial);
        }
    }
}

impl Drop for Applying<'_> {
    #[inline]
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.0.broken_by.set(Error::Closed.into_stop());
        }
    }
}
