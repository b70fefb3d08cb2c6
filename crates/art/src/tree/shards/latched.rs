//! The shards that one write holds, from before it is logged until it is applied.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};
use smallvec::SmallVec;

use super::Shards;
use super::cache::Guard;
use super::reading::Step;
use super::shard::KeyPoint;
use crate::radix::{LINK_BYTES, Payload};
use crate::tree::storage::Parcel;
use crate::tree::{Direction, KeyRange};

pub struct Latched<'a> {
    pub shards: &'a Shards,
    /// The latched shards, in key order. A latch does not keep an image in memory, so there may be more of them than
    /// the cache holds.
    pub guards: SmallVec<[Guard; 2]>,
    pub added_keys: i64,
    pub has_shrunk: bool,
    /// Set while a logged write is being applied, with the error if it has failed. Dropping the latches while this is
    /// set marks the shards as broken.
    unfinished: Option<Option<Error>>,
}

impl<'a> Latched<'a> {
    #[inline]
    pub fn new(shards: &'a Shards) -> Self {
        Self { shards, guards: SmallVec::new(), added_keys: 0, has_shrunk: false, unfinished: None }
    }

    /// Latches the key's shard. Across calls, keys and the starts of ranges must come in rising order.
    #[inline]
    pub fn cover(&mut self, key: &[u8]) -> Result<()> {
        let point = KeyPoint::At(key);
        while !self.guards.last().is_some_and(|last| last.holds(point)) {
            let shard = self.shards.latch_of(point).write_arc();
            if shard.holds(point) {
                shard.enter()?;
                self.guards.push(shard);
            }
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

    pub fn get(&mut self, key: &[u8]) -> Result<Option<Payload<'_>>> {
        let index = self.load_for(key)?;
        Ok(self.guards[index].nodes().and_then(|nodes| nodes.get(key)))
    }

    /// Visits the keys of a range whose shards are latched. Shrinks `range` to the part not visited.
    pub fn scan(
        &mut self,
        range: &mut KeyRange,
        mut visit: impl FnMut(&[u8], Payload<'_>) -> Result<Step>,
    ) -> Result<()> {
        while !range.is_empty() {
            let index = self.load_for(&range.start)?;
            if self.guards[index].scan(range, Direction::Forward, &mut visit)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Logs the write, applies it, and releases the latches. Make every check that can refuse the write before this
    /// call. Once the write is logged, a failure leaves the shards broken, and only a replay of the log mends them.
    #[inline]
    pub fn commit(
        mut self,
        is_compound: bool,
        log: impl FnOnce() -> Result<()>,
        apply: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let shards = self.shards;
        log()?;
        if is_compound {
            shards.compound_writes.fetch_add(1, Relaxed);
        }
        self.unfinished = Some(None);
        apply(&mut self).inspect_err(|error| self.unfinished = Some(Some(error.clone())))?;
        self.unfinished = None;
        shards.keys.fetch_add(self.added_keys as u64, Relaxed);
        if self.has_shrunk {
            self.merge_sparse();
        }
        Ok(())
    }

    /// Inserts the key, and discards the value that it replaces.
    #[inline]
    pub fn insert(&mut self, key: &[u8], payload: Payload<'_>) -> Result<()> {
        self.prepare(key).map(|index| self.insert_at(index, key, payload))
    }

    /// Like `insert`, given the index that `prepare` has just returned.
    #[inline]
    pub fn insert_at(&mut self, index: usize, key: &[u8], payload: Payload<'_>) {
        let nodes = self.guards[index].change(&self.shards.storage);
        let live_bytes = nodes.summary().live_bytes;
        let displaced = nodes.insert(key, payload);
        self.has_shrunk |= nodes.summary().live_bytes < live_bytes;
        self.added_keys += i64::from(displaced.is_none());
        self.discard(displaced.flatten());
    }

    /// Removes the key, and returns its link if it had one. The linked value is not discarded.
    pub fn remove(&mut self, key: &[u8]) -> Result<Option<[u8; LINK_BYTES]>> {
        if self.get(key)?.is_none() {
            return Ok(None);
        }
        let index = self.prepare(key)?;
        (self.added_keys, self.has_shrunk) = (self.added_keys - 1, true);
        Ok(self.guards[index].change(&self.shards.storage).remove(key).flatten())
    }

    #[inline]
    pub fn discard(&self, link: Option<[u8; LINK_BYTES]>) {
        link.into_iter().for_each(|link| self.shards.storage.discard(Parcel::from_bytes(link)));
    }

    /// Returns the index of the key's shard, with its image in memory.
    #[inline]
    pub fn load_for(&mut self, key: &[u8]) -> Result<usize> {
        let index = self.guards[1..].partition_point(|shard| *shard.low <= *key);
        if self.guards[index].nodes().is_none() {
            self.make_room(&[index])?;
            self.load(index)?;
        }
        Ok(index)
    }

    pub fn load(&mut self, index: usize) -> Result<()> {
        let latch = Guard::rwlock(&self.guards[index]).clone();
        self.shards.cache.load(&latch, &mut self.guards[index], &self.shards.storage)
    }

    /// Makes room for one more image. If the cache can evict nothing else, evicts this write's own images, except
    /// those in `in_use`.
    pub fn make_room(&mut self, in_use: &[usize]) -> Result<()> {
        let Shards { cache, storage, .. } = self.shards;
        while !cache.make_room(1, storage)? {
            let is_idle = |index: &usize| !in_use.contains(index) && self.guards[*index].nodes().is_some();
            let Some(idle) = (0..self.guards.len()).find(is_idle) else { break };
            cache.unload(&mut self.guards[idle], storage)?;
            cache.forget(Guard::rwlock(&self.guards[idle]));
        }
        Ok(())
    }
}

impl Drop for Latched<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(failure) = self.unfinished.take() {
            let error = failure.unwrap_or(Error::Closed).into_stop();
            self.guards.iter_mut().for_each(|shard| shard.broken_by = Some(error.clone()));
            let _ = self.shards.broken_by.set(error);
        }
    }
}
