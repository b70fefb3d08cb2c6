//! A shard's keys without its image: a journal over some runs. Where several of them have a key, the newest counts.

use std::cmp::Ordering;
use std::sync::Arc;

use bytekeel_io::Result;

use super::Direction;
use super::journal::{Entry, Journal, JournalCursor};
use super::patience::Patience;
use super::range::Bounds;
use super::runs::{Indexes, KeyHash, Run, RunCursor, SIEVED_RUNS};
use super::summary::Summary;
use crate::radix::Payload;

const LIKELY_ENTRY_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct Layers<'a> {
    pub journal: &'a Journal,
    /// How many of the journal's entries count.
    pub entries: usize,
    /// The oldest first.
    pub runs: &'a [Arc<Run>],
    pub bounds: Bounds<'a>,
    pub indexes: &'a Indexes,
    pub patience: Patience,
}

/// The newest entry of each key, in key order. Tombstones are among them.
pub struct Merge<'a> {
    /// The oldest first, so the journal is the last.
    sources: Vec<Source<'a>>,
    /// The sources that have entries left, by the order in which those come.
    queue: Vec<usize>,
    direction: Direction,
    /// The key that was returned last, if there is one since the last seek.
    last_key: Vec<u8>,
    has_last: bool,
}

/// A key, its payload unless it is deleted, and the number of the layer that they came from.
pub type Merged<'a> = (&'a [u8], Option<Payload<'a>>, usize);

enum Source<'a> {
    Run(RunCursor<'a>),
    Journal(JournalCursor<'a>),
}

impl<'a> Layers<'a> {
    /// With all of the journal, for a thread that may wait.
    pub fn of(journal: &'a Journal, runs: &'a [Arc<Run>], bounds: Bounds<'a>, indexes: &'a Indexes) -> Self {
        Self { journal, entries: journal.len(), runs, bounds, indexes, patience: Patience::Waits }
    }

    #[inline]
    pub fn get<T>(
        self,
        key: &[u8],
        hash: KeyHash,
        mut visit: impl FnMut(Payload<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(entry) = self.journal.find(self.entries, key, hash) {
            return entry.payload.map(visit).transpose();
        }
        for runs in self.runs.rchunks(SIEVED_RUNS) {
            let passed = Run::sieve(runs, hash);
            for (_, run) in runs.iter().enumerate().rev().filter(|(index, _)| passed >> index & 1 == 1) {
                if let Some(found) = run.find((key, hash), self.indexes, self.patience, |payload| {
                    payload.map(&mut visit).transpose()
                })? {
                    return Ok(found);
                }
            }
        }
        Ok(None)
    }

    /// Whether a run's filter lets the key pass. This reads no block.
    #[inline]
    pub fn may_have_saved(self, hash: KeyHash) -> Result<bool> {
        for run in self.runs {
            if run.may_hold(hash, self.indexes, self.patience)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads all the entries.
    pub fn summarize(self) -> Result<Summary> {
        let (mut total, mut merge) = (Summary::default(), self.open(Some(&[]), Direction::Forward, true)?);
        while let Some((key, payload, _)) = merge.next()? {
            total += Summary::of_entry(key, payload);
        }
        Ok(total)
    }

    /// Starts at the first key from `bound` on or, backward, at the last key before it. `None` is above all keys.
    pub fn merge(self, bound: Option<&[u8]>, direction: Direction) -> Result<Merge<'a>> {
        self.open(bound, direction, false)
    }

    /// Copies out the entries that `keeps` picks, in key order. It is told whether an entry is a tombstone, and the
    /// number of its layer.
    pub fn gather(self, expected_bytes: u64, keeps: impl Fn(bool, usize) -> bool) -> Result<Journal> {
        let (mut gathered, mut merge) = (Journal::default(), self.open(Some(&[]), Direction::Forward, true)?);
        let most_bytes =
            self.journal.raw_bytes() + self.runs.iter().map(|run| run.stored_bytes()).sum::<u64>();
        let bytes = expected_bytes.min(most_bytes).min(16 << 20) as usize;
        gathered.reserve(self.entries.max(bytes / LIKELY_ENTRY_BYTES), bytes)?;
        while let Some((key, payload, layer)) = merge.next()? {
            if keeps(payload.is_none(), layer) {
                gathered.try_push(Entry::new(key, payload))?;
            }
        }
        Ok(gathered)
    }

    fn open(self, bound: Option<&[u8]>, direction: Direction, is_thorough: bool) -> Result<Merge<'a>> {
        let open = |run| RunCursor::new(run, self, direction, is_thorough).map(Source::Run);
        let mut sources = self.runs.iter().map(open).collect::<Result<Vec<_>>>()?;
        sources.extend(
            (self.entries > 0).then(|| Source::Journal(self.journal.cursor(self.entries, direction))),
        );
        let mut merge =
            Merge { sources, queue: Vec::new(), direction, last_key: Vec::new(), has_last: false };
        merge.seek(bound).map(|()| merge)
    }
}

impl Merge<'_> {
    pub fn seek(&mut self, bound: Option<&[u8]>) -> Result<()> {
        self.queue.clear();
        self.has_last = false;
        for layer in 0..self.sources.len() {
            self.sources[layer].seek(bound)?;
            self.queue.insert(0, layer);
            self.requeue_first();
        }
        Ok(())
    }

    /// After an error, only `last_key` may be called.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Merged<'_>>> {
        let mut is_passed = self.has_last;
        while is_passed && let Some(&layer) = self.queue.first() {
            self.sources[layer].advance()?;
            self.requeue_first();
            let is_twin = |&next: &usize| next != layer && self.sources[next].key() == Some(&self.last_key);
            is_passed = self.queue.first().is_some_and(is_twin);
        }
        let Some((source, layer)) = self.queue.first().map(|&layer| (&self.sources[layer], layer)) else {
            return Ok(None);
        };
        source.key().unwrap_or_default().clone_into(&mut self.last_key);
        self.has_last = true;
        Ok(Some((&self.last_key, source.payload(), layer)))
    }

    pub fn last_key(&self) -> Option<&[u8]> {
        self.has_last.then_some(&self.last_key)
    }

    /// Moves the first source of the queue to where its key belongs.
    #[inline]
    fn requeue_first(&mut self) {
        let layer = self.queue[0];
        let Some(key) = self.sources[layer].key() else {
            self.queue.remove(0);
            return;
        };
        let is_ahead = |&other: &usize| match self.sources[other].key().cmp(&Some(key)) {
            Ordering::Equal => other > layer,
            order => (order == Ordering::Less) == (self.direction == Direction::Forward),
        };
        let ahead = self.queue[1..].iter().take_while(|other| is_ahead(other)).count();
        (0..ahead).for_each(|at| self.queue.swap(at, at + 1));
    }
}

impl Source<'_> {
    fn seek(&mut self, bound: Option<&[u8]>) -> Result<()> {
        match self {
            Self::Run(cursor) => return cursor.seek(bound),
            Self::Journal(cursor) => cursor.seek(bound),
        }
        Ok(())
    }

    #[inline]
    fn advance(&mut self) -> Result<()> {
        match self {
            Self::Run(cursor) => return cursor.advance(),
            Self::Journal(cursor) => cursor.advance(),
        }
        Ok(())
    }

    #[inline]
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Run(cursor) => cursor.key(),
            Self::Journal(cursor) => cursor.entry().map(|entry| entry.key),
        }
    }

    #[inline]
    fn payload(&self) -> Option<Payload<'_>> {
        match self {
            Self::Run(cursor) => cursor.payload(),
            Self::Journal(cursor) => cursor.entry()?.payload,
        }
    }
}
