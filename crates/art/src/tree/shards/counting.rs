//! Keeps the count of keys exact for those who ask, without a read for each overwrite.
//!
//! A write must read a block to learn whether its key is new. A *blind* write leaves that out, and its shard must be
//! *recounted* before its count is given: read whole, which costs as much as some dozens of those reads. So writes go
//! blind only once that many for each shard have been made with nobody asking.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytekeel_io::Result;

use super::shard::Shard;
use super::{KeyPoint, Lens, Shards};
use crate::tree::range::Fence;
use crate::tree::summary::Summary;
use crate::tree::{Direction, KeyRange};

const READS_PER_SHARD: u64 = 32;
/// The allowance of reads grows fourfold with each question that finds the writes blind, so that a program which keeps
/// asking soon waits for no recount.
const MAX_GROWTHS: u32 = 8;
const KEY_BITS: u32 = 40;

/// The sum of some shards' keys and, above `KEY_BITS`, how many of those counts are not exact. It is one word, so that
/// the two are read at one instant. A difference of two wraps around.
#[derive(Clone, Copy, Default)]
pub struct KeyCount(u64);

#[derive(Default)]
pub struct Counter {
    total: AtomicU64,
    shards: AtomicU64,
    /// The overwrites that have read a block since the last question.
    reads: AtomicU64,
    growths: AtomicU32,
}

impl KeyCount {
    #[inline]
    pub fn of(summary: Summary) -> Self {
        Self((summary.keys as u64).wrapping_add(u64::from(!summary.is_exact()) << KEY_BITS))
    }

    pub fn sum<'a>(shards: impl Iterator<Item = &'a Shard>) -> Self {
        Self(shards.fold(0, |sum, shard| sum.wrapping_add(Self::of(shard.summary).0)))
    }

    #[inline]
    pub fn exact(self) -> Option<u64> {
        (self.0 >> KEY_BITS == 0).then_some(self.0)
    }
}

impl Counter {
    #[inline]
    pub fn total(&self) -> KeyCount {
        KeyCount(self.total.load(Relaxed))
    }

    /// Call while the latches of the shards that have changed are held.
    #[inline]
    pub fn change(&self, before: KeyCount, after: KeyCount) {
        if before.0 != after.0 {
            self.total.fetch_add(after.0.wrapping_sub(before.0), Relaxed);
        }
    }

    pub fn shards(&self) -> u64 {
        self.shards.load(Relaxed)
    }

    pub fn change_shards(&self, before: usize, after: usize) {
        self.shards.fetch_add(after.wrapping_sub(before) as u64, Relaxed);
    }

    #[inline]
    pub fn allows_blind_writes(&self) -> bool {
        self.reads.load(Relaxed) >= (READS_PER_SHARD * self.shards()) << (2 * self.growths.load(Relaxed))
    }

    #[inline]
    pub fn note_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    #[inline]
    fn note_question(&self) {
        if self.allows_blind_writes() {
            self.growths.store(MAX_GROWTHS.min(self.growths.load(Relaxed) + 1), Relaxed);
        }
        self.restart();
    }

    #[inline]
    pub fn restart(&self) {
        self.reads.store(0, Relaxed);
    }
}

impl Shards {
    /// Gives a shard the exact summary of its keys as they are now.
    pub(super) fn correct(&self, shard: &mut Shard, exact: Summary) {
        let before = std::mem::replace(&mut shard.summary, exact);
        if shard.replaced_in.is_none() {
            self.counter.change(KeyCount::of(before), KeyCount::of(exact));
            self.since_cut
                .shed_bytes
                .fetch_add(before.raw_bytes().saturating_sub(exact.raw_bytes()), Relaxed);
        }
    }

    /// The lower bounds of the shards that need a recount.
    pub fn inexact(&self) -> Vec<Fence> {
        if self.counter.total().exact().is_some() {
            return Vec::new();
        }
        let directory = self.directory.read().clone();
        let shards = directory.latches().map(|latch| latch.read());
        shards.filter(|shard| !shard.summary.is_exact()).map(|shard| Arc::clone(shard.low())).collect()
    }
}

impl Lens<'_> {
    #[inline]
    pub fn key_count(self) -> Result<u64> {
        let counter = &self.shards.counter;
        counter.note_question();
        let known = || match self.snapshot {
            Some(snapshot) => snapshot.keys.exact().or(snapshot.recounted_keys.get().copied()),
            None => counter.total().exact(),
        };
        if let Some(keys) = known() {
            return Ok(keys);
        }
        let keys = self.summarize(KeyRange::default())?.keys as u64;
        self.snapshot.inspect(|snapshot| _ = snapshot.recounted_keys.set(keys));
        Ok(known().unwrap_or(keys))
    }

    /// Reads the keys of the shards at the two ends of the range, and of those that need a recount.
    pub fn summarize(self, mut range: KeyRange) -> Result<Summary> {
        let mut total = Summary::default();
        while !range.is_empty() {
            let rest = range.clone();
            let point = KeyPoint::At(&rest.start);
            let known = self.visit(point, |shown| {
                let is_whole = shown.shard.bounds().lie_within(rest.bounds());
                if is_whole {
                    self.shards.counter.note_question();
                    if !shown.summary().is_exact() {
                        return Ok((None, false));
                    }
                }
                shown.pass(&mut range, Direction::Forward);
                Ok((Some(shown.summarize(&rest)?), !is_whole))
            })?;
            match known {
                Some(summary) => total += summary,
                None => self.recount(&rest.start)?,
            }
        }
        Ok(total)
    }

    /// Makes the summary of the key's shard exact, unless a write replaces that shard first.
    pub fn recount(self, key: &[u8]) -> Result<()> {
        let latch = self.latch_of(KeyPoint::At(key));
        let shard = &mut *self.patience.hold(&latch)?;
        let change = self.snapshot.and_then(|snapshot| shard.first_change_after(snapshot.epoch));
        let shown = self.shards.show(shard, self.patience).as_before(change);
        if shown.summary().is_exact() || (shard.replaced_in.is_some() && self.snapshot.is_none()) {
            return Ok(());
        }
        let exact = shown.layers().summarize()?;
        match change {
            Some(change) => shard.history[change].1.summary = exact,
            None => self.shards.correct(shard, exact),
        }
        Ok(())
    }
}
