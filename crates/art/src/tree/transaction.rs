//! Transactions. One has the turn for writing, and keeps its changes aside until it applies them as one batch.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::ControlFlow::{self, Continue};
use std::sync::Arc;

use bytekeel_io::{Result, check_size, try_copy};
use bytekeel_ring::MAX_RECORD_BYTES;

use super::checkpoint::Intent;
use super::gaps::Gaps;
use super::patience::Patience::Waits;
use super::record::{Change, Operation};
use super::shards::Origin;
use super::turns::WriteTurn;
use super::{Direction, KeyRange, Tree, Value, View};
use crate::radix::Payload;

/// Reads and writes with no other writer's between them. Dropping it changes nothing.
///
/// # Examples
/// ```
/// use bytekeel_art::{Tree, TreeOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
/// let mut transaction = tree.begin()?;
/// transaction.put(b"a", b"1")?;
/// assert!(transaction.contains(b"a")? && !tree.contains(b"a")?);
/// transaction.commit()?;
/// assert!(tree.contains(b"a")?);
/// # Ok::<(), bytekeel_art::Error>(())
/// ```
pub struct Transaction {
    view: View,
    /// `None` deletes the key.
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// What those take in the log.
    record_bytes: usize,
    gaps: RefCell<Gaps>,
    _turn: WriteTurn,
}

impl Tree {
    /// For a thread that is about to hand a write to another, which would wait for this one's transaction.
    ///
    /// # Errors
    /// `Reentered` where this thread has one open.
    pub fn check_outside_transaction(&self) -> Result<()> {
        self.engine.writers.check_outside()
    }

    /// Waits for the turn. Until the transaction ends, other threads and processes wait with their writes, and this
    /// thread's are refused. Reads go on.
    ///
    /// # Errors
    /// `Reentered` where this thread has one open; `Timeout`; `ReadOnly`; `Closed`; `Stopped`.
    pub fn begin(&self) -> Result<Transaction> {
        let engine = &self.engine;
        engine.check_writable()?;
        let _turn = engine.take_write_turn(Intent::Delete, Waits)?;
        engine.writers.set_transaction(true);
        if !engine.options.shared {
            // This waits for the writes that have begun without the turn.
            drop(engine.gate.write());
        }
        Ok(Transaction {
            view: View::of(Arc::clone(engine)),
            changes: BTreeMap::new(),
            record_bytes: 0,
            gaps: RefCell::default(),
            _turn,
        })
    }
}

impl Transaction {
    /// As [`View::get_with`], with the changes so far.
    ///
    /// # Errors
    /// Those of [`View::get_with`].
    #[inline]
    pub fn get_with<T>(&self, key: &[u8], visit: impl FnMut(Value<'_>) -> Result<T>) -> Result<Option<T>> {
        match self.changes.get(key) {
            Some(value) => value.as_deref().map(|bytes| self.lend(bytes)).map(visit).transpose(),
            None => self.view.get_with(key, visit),
        }
    }

    /// As [`View::contains`], with the changes so far.
    ///
    /// # Errors
    /// Those of [`View::get`].
    pub fn contains(&self, key: &[u8]) -> Result<bool> {
        self.get_with(key, |_| Ok(())).map(|found| found.is_some())
    }

    /// As [`View::scan`], with the changes so far.
    ///
    /// # Errors
    /// Those of [`View::scan`].
    pub fn scan(
        &self,
        range: &mut KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if range.is_empty() || self.changes.is_empty() {
            return self.view.scan(range, direction, visit);
        }
        let (mut gap, mut is_bounded) = (range.clone(), false);
        self.gaps.borrow().pass_over(range, direction);
        let outcome = self.scan_merged(range, direction, |key, value| {
            if !std::mem::replace(&mut is_bounded, true) {
                if direction == Direction::Forward { gap.end_before(key) } else { gap.start_after(key) }
            }
            visit(key, value)
        });
        if outcome.is_ok() && !gap.is_empty() {
            self.gaps.borrow_mut().add(gap);
        }
        outcome
    }

    fn scan_merged(
        &self,
        range: &mut KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let (is_forward, mut stored) = (direction == Direction::Forward, range.clone());
        let bounds = (Included(&range.start[..]), range.end.as_deref().map_or(Unbounded, Excluded));
        let mut within = self.changes.range::<[u8], _>(bounds);
        let mut changes =
            std::iter::from_fn(|| if is_forward { within.next() } else { within.next_back() }).peekable();
        let (mut last_key, mut has_stopped) = (None::<Vec<u8>>, false);
        let mut give = |key: &[u8], value: Value<'_>| {
            visit(key, value).inspect(|_| key.clone_into(last_key.get_or_insert_default()))
        };
        // Gives the changes up to a stored entry, and then that entry, unless it is changed.
        let mut merge = |entry: Option<(&[u8], Value<'_>)>| {
            let is_due = |key: &[u8]| entry.is_none_or(|(it, _)| key == it || (key < it) == is_forward);
            while let Some((key, value)) = changes.next_if(|(key, _)| is_due(key)) {
                let flow = value.as_deref().map_or(Ok(Continue(())), |bytes| give(key, self.lend(bytes)))?;
                if flow.is_break() || entry.is_some_and(|(it, _)| it == key) {
                    return Ok(flow);
                }
            }
            entry.map_or(Ok(Continue(())), |(key, value)| give(key, value))
        };
        let mut outcome = self.view.scan(&mut stored, direction, |key, value| {
            merge(Some((key, value))).inspect(|flow| has_stopped = flow.is_break())
        });
        if outcome.is_ok() && !has_stopped {
            outcome = merge(None).map(|flow| has_stopped = flow.is_break());
        }
        match last_key {
            _ if outcome.is_ok() && !has_stopped => range.clear(),
            Some(key) if is_forward => range.start_after(&key),
            Some(key) => range.end_before(&key),
            None => {}
        }
        outcome
    }

    /// Adds the key, or replaces its value. All the changes together may take as much as a [`super::Batch`].
    ///
    /// # Errors
    /// `TooLarge`; `OutOfMemory`. The transaction is then unchanged.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(Change { key, value: Some(value) })
    }

    /// Deletes the key. Returns false if there is no such key.
    ///
    /// # Errors
    /// Those of [`Self::put`] and of [`Self::contains`].
    pub fn delete(&mut self, key: &[u8]) -> Result<bool> {
        let change = Change { key, value: None };
        let is_there = change.record_bytes().and_then(|_| self.contains(key))?;
        is_there.then(|| self.set(change)).transpose().map(|_| is_there)
    }

    /// Applies the changes, all or none.
    ///
    /// # Errors
    /// Those of [`Tree::put`].
    pub fn commit(self) -> Result<()> {
        self.commit_with(Intent::of)
    }

    /// For changes that delete more than they store. On a full disk they go on, as deletes do.
    ///
    /// # Errors
    /// Those of [`Tree::delete`].
    pub fn commit_as_deletion(self) -> Result<()> {
        self.commit_with(|_| Intent::Delete)
    }

    fn commit_with(self, intent: impl FnOnce(&[Change<'_>]) -> Intent) -> Result<()> {
        let changes: Vec<_> =
            self.changes.iter().map(|(key, value)| Change { key, value: value.as_deref() }).collect();
        if changes.is_empty() {
            return Ok(());
        }
        let mut record = Vec::new();
        changes.iter().try_for_each(|&change| Operation::Change(change).append_to(&mut record))?;
        self.view
            .engine
            .write_if_free(&record, intent(&changes), Waits, true, |shards, log| {
                shards.change(&changes, &[], (Origin::Caller, Waits), log)
            })
            .map(drop)
    }

    fn set(&mut self, change @ Change { key, value }: Change<'_>) -> Result<()> {
        let replaced = self.changes.get(key).map(|old| Change { key, value: old.as_deref() }.record_bytes());
        let record_bytes = self.record_bytes + change.record_bytes()? - replaced.transpose()?.unwrap_or(0);
        check_size(record_bytes, MAX_RECORD_BYTES)?;
        self.changes.insert(try_copy(key)?, value.map(try_copy).transpose()?);
        self.record_bytes = record_bytes;
        if value.is_some() {
            self.gaps.get_mut().note_put(key)
        } else {
            self.gaps.get_mut().note_delete(key)
        }
        Ok(())
    }

    fn lend<'a>(&'a self, bytes: &'a [u8]) -> Value<'a> {
        Value { payload: Payload::Inline(bytes), lens: self.view.engine.shards.now(Waits) }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.view.engine.writers.set_transaction(false);
    }
}
