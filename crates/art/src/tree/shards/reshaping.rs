//! Images that fill up are compacted or split, and sparse ones are merged. No key changes, so nothing is logged.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::Result;

use super::cache::Guard;
use super::latched::Latched;
use super::shard::{KeyPoint, Nodes, Shard};
use super::{Listed, Shards, index_of};
use crate::radix::{Builder, common_len};
use crate::tree::catalog::CatalogEntry;

impl Latched<'_> {
    /// Returns the index of the key's shard, ready for one change of any size.
    #[inline]
    pub fn prepare(&mut self, key: &[u8]) -> Result<usize> {
        let limit = self.shards.image_bytes;
        loop {
            let index = self.load_for(key)?;
            let (shard, nodes) = (&self.guards[index], self.nodes(index));
            let (live_bytes, can_split) = (nodes.summary().live_bytes as usize, nodes.summary().keys > 1);
            let is_full = !nodes.has_room() || (nodes.bytes().len() > limit && can_split);
            if is_full && can_split && live_bytes > limit / 4 * 3 {
                self.split(index, key)?;
            } else if is_full || nodes.garbage_bytes() > live_bytes.max(limit / 8) {
                self.rebuild(index..index + 1)?;
            } else if shard.is_shared() {
                self.unshare(index)?;
            } else {
                return Ok(index);
            }
        }
    }

    /// Drops the keys of adjacent shards, unread, and leaves one shard in their place.
    pub fn clear(&mut self, indexes: Range<usize>) {
        let keys: i64 =
            self.guards[indexes.clone()].iter().map(|shard| i64::from(shard.summary().keys)).sum();
        (self.added_keys, self.has_shrunk) = (self.added_keys - keys, true);
        self.empty(indexes.start);
        self.absorb(indexes);
    }

    /// Releases the latches, and then merges the shards that are sparse. The write is already done, so a failure is
    /// ignored: it only leaves them sparse.
    pub fn merge_sparse(self) {
        let shards = self.shards;
        let is_sparse = |shard: &&Guard| shard.summary().live_bytes as usize <= shards.merged_bytes() / 2;
        let sparse: Vec<_> = self.guards.iter().filter(is_sparse).map(|shard| shard.low.clone()).collect();
        drop(self);
        for key in sparse {
            while let Ok(true) = shards.merge_beside(&key) {}
        }
    }

    /// Stops sharing the image with a checkpoint. Copying the image lets the write go on at once. If the cache has no
    /// room for a copy, this writes the image out for the checkpoint instead.
    #[cold]
    fn unshare(&mut self, index: usize) -> Result<()> {
        let Shards { cache, storage, .. } = self.shards;
        if !cache.has_room(1) {
            return self.guards[index].thaw(storage);
        }
        let copy = self.nodes(index).copy_to(cache.buffers.take()?);
        self.guards[index].replace(copy, storage);
        Ok(())
    }

    /// Splits a shard, usually in the middle. If keys are being added in order, it splits near `coming`, the next
    /// key. The left shard then stays full, since no more keys are coming to it.
    #[cold]
    fn split(&mut self, index: usize, coming: &[u8]) -> Result<()> {
        let Shards { cache, storage, directory, .. } = self.shards;
        self.ready_to_rebuild(index)?;
        self.make_room(&[index])?;
        let (nodes, summary) = (self.nodes(index), self.nodes(index).summary());
        let (least_eighths, most_eighths) = if nodes.follows_last_added(coming) { (2, 7) } else { (4, 4) };
        let (mut left, mut right) =
            (Builder::new(cache.buffers.take()?), Builder::new(cache.buffers.take()?));
        let (mut walk, mut fence, mut seen) = (nodes.walk_from(&[]), None, 0);
        while let Some((key, payload)) = walk.next() {
            seen += 1;
            let eighths = left.used_bytes() * 8 / summary.live_bytes as usize;
            let is_left_done = || eighths >= most_eighths || (eighths >= least_eighths && key >= coming);
            if fence.is_none() && seen > 1 && (is_left_done() || seen == summary.keys) {
                fence = Some(Box::<[u8]>::from(&key[..=common_len(left.key(), key)]));
            }
            if fence.is_none() { &mut left } else { &mut right }.push(key, payload);
        }
        let (left, right, low) = (left.finish(), right.finish(), fence.expect("two keys"));

        let mut sibling =
            Shard::new(CatalogEntry { low, ..CatalogEntry::default() }, self.guards[index].high.take());
        sibling.replace(right, storage);
        self.guards[index].high = Some(sibling.low.clone());
        self.guards[index].replace(left, storage);
        let listed = Listed::of(sibling);
        self.guards.insert(index + 1, listed.latch.write_arc());
        cache.admit(&listed.latch);
        let mut directory = directory.write();
        let after = index_of(&directory, KeyPoint::At(&listed.low));
        directory.insert(after + 1, listed);
        Ok(())
    }

    /// Rebuilds the first of these shards from the keys of them all. Their images must be in memory.
    #[cold]
    fn rebuild(&mut self, indexes: Range<usize>) -> Result<()> {
        self.ready_to_rebuild(indexes.start)?;
        let mut builder = Builder::new(self.shards.cache.buffers.take()?);
        for mut walk in indexes.clone().map(|index| self.nodes(index).walk_from(&[])) {
            while let Some((key, payload)) = walk.next() {
                builder.push(key, payload);
            }
        }
        let nodes = builder.finish();
        self.guards[indexes.start].replace(nodes, &self.shards.storage);
        Ok(())
    }

    /// A rebuild frees the old image only if no checkpoint needs it. So if the cache is full, write that image out
    /// first.
    fn ready_to_rebuild(&mut self, index: usize) -> Result<()> {
        if self.shards.cache.has_room(1) { Ok(()) } else { self.guards[index].thaw(&self.shards.storage) }
    }

    fn merge_pair(&mut self) -> Result<()> {
        if self.guards[1].summary().keys > 0 {
            for index in 0..2 {
                if self.guards[index].nodes().is_none() {
                    self.make_room(&[0, 1])?;
                    self.load(index)?;
                }
            }
            self.rebuild(0..2)?;
        } else if self.guards[0].is_on_disk_only() {
            // Load the left image to check it. If it were damaged, the range that it takes over would become
            // unreadable too.
            self.make_room(&[0])?;
            self.load(0)?;
        }
        self.absorb(0..2);
        Ok(())
    }

    /// The first shard takes over the ranges of the others. Their keys are dropped.
    fn absorb(&mut self, indexes: Range<usize>) {
        let merged_away = indexes.start + 1..indexes.end;
        for index in merged_away.clone() {
            self.empty(index);
            self.guards[index].is_merged_away = true;
            self.guards[indexes.start].high = self.guards[index].high.take();
        }
        let mut directory = self.shards.directory.write();
        let first = index_of(&directory, KeyPoint::At(&self.guards[indexes.start].low));
        directory.drain(first + 1..first + indexes.len());
        drop(directory);
        self.guards.drain(merged_away);
    }

    fn empty(&mut self, index: usize) {
        if self.guards[index].nodes().is_some() {
            self.shards.cache.forget(Guard::rwlock(&self.guards[index]));
        }
        self.guards[index].clear(&self.shards.storage);
    }

    #[inline]
    fn nodes(&self, index: usize) -> &Nodes {
        self.guards[index].nodes().expect("an image in memory")
    }
}

impl Shards {
    /// Two images are merged only if together they hold at most this much. It is far below the size at which a shard
    /// splits, and leaves room for all the nodes along the seam to grow.
    fn merged_bytes(&self) -> usize {
        self.image_bytes / 8 * 3
    }

    fn may_merge(&self, left: &Shard, right: &Shard) -> bool {
        let [left, right] = [left, right].map(|shard| shard.summary().live_bytes as usize);
        right == 0 || left + right <= self.merged_bytes()
    }

    /// Merges the key's shard with a neighbour, if neither is latched and they are small enough. Returns whether it
    /// did.
    fn merge_beside(&self, key: &[u8]) -> Result<bool> {
        let directory = self.directory.read();
        let index = index_of(&directory, KeyPoint::At(key));
        let seems_fit = |pair: &&[Listed]| match (pair[0].latch.try_read(), pair[1].latch.try_read()) {
            (Some(left), Some(right)) => self.may_merge(&left, &right),
            _ => false,
        };
        let Some(pair) =
            directory[index.saturating_sub(1)..].windows(2).take(1 + index.min(1)).find(seems_fit)
        else {
            return Ok(false);
        };
        let latches = [0, 1].map(|side| Arc::clone(&pair[side].latch));
        drop(directory);
        let mut latched = Latched::new(self);
        for latch in latches {
            let Some(shard) = latch.try_write_arc().filter(|shard| !shard.is_merged_away) else {
                return Ok(false);
            };
            shard.enter()?;
            latched.guards.push(shard);
        }
        let (left, right) = (&latched.guards[0], &latched.guards[1]);
        let is_fit = left.high.as_ref() == Some(&right.low) && self.may_merge(left, right);
        if is_fit { latched.merge_pair().map(|()| true) } else { Ok(false) }
    }
}
