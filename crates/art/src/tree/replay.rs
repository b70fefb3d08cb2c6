//! Applies the log's records to the shards: for a writer as it opens, and for a replica as it catches up.

use std::ops::Range;

use bytekeel_io::{Error, Result, try_zeros};

use super::opening::log_damage;
use super::patience::Patience::Waits;
use super::record::{Change, Operation, range_of, settle};
use super::shards::Origin;
use super::{KeyRange, TreeEngine, from_log};

/// The puts and deletes in this much log are applied as one batch, in key order. A small cache takes less at a
/// time.
const MAX_BATCH_BYTES: u64 = 8 << 20;

impl TreeEngine {
    pub(super) fn replay(&self, addresses: Range<u64>, origin: Origin) -> Result<()> {
        self.replay_judging(addresses, origin, true, |address, _| {
            Err(log_damage(&*self.folder, address, "the log record there is not a valid tree operation"))
        })
    }

    /// Replays records that the watches have not been told of.
    pub(super) fn replay_news(&self, addresses: Range<u64>) -> Result<()> {
        self.replay(addresses.clone(), Origin::Log).map(|()| self.tell_watches_of(addresses))
    }

    /// Tells the watches of records, or that anything may have changed if those are gone.
    pub(super) fn tell_watches_of(&self, addresses: Range<u64>) {
        let tell = |records: &[(u64, &[u8])]| {
            self.watches.note(records.iter().map(|&(_, record)| record));
            Ok(())
        };
        if self.watches.are_any() && self.read_log(addresses, tell).is_err() {
            self.watches.note_everything();
        }
    }

    /// Replays the log, and calls `misfit` with the address of whatever it does not apply. `misfit` gets the
    /// operation if this tree cannot have logged it, or `None` if the bytes are not an operation.
    ///
    /// If `is_unbroken` is false, earlier writes were lost. Renames and prefix operations depend on earlier writes,
    /// so they all go to `misfit` too.
    pub(super) fn replay_judging(
        &self,
        addresses: Range<u64>,
        origin: Origin,
        is_unbroken: bool,
        mut misfit: impl FnMut(u64, Option<Operation<'_>>) -> Result<()>,
    ) -> Result<()> {
        self.read_log(addresses, |records| {
            let mut changes = Vec::new();
            for &(address, mut record) in records {
                while let Some(operation) = Operation::take_from(&mut record) {
                    let may_apply = is_unbroken || matches!(operation, Operation::Change(_));
                    match if may_apply { self.apply(operation, &mut changes, origin) } else { Ok(false) } {
                        Ok(true) => {}
                        Ok(false) | Err(Error::Exists { .. } | Error::TooLarge { .. }) => {
                            misfit(address, Some(operation))?
                        }
                        Err(error) => return Err(error),
                    }
                }
                if !record.is_empty() {
                    misfit(address, None)?;
                }
            }
            self.apply_changes(&mut changes, origin)
        })
    }

    /// Visits the records a batch at a time, each with its address.
    pub(super) fn read_log(
        &self,
        mut unread: Range<u64>,
        mut visit: impl FnMut(&[(u64, &[u8])]) -> Result<()>,
    ) -> Result<()> {
        let (batch_bytes, mut wanted_bytes) =
            (MAX_BATCH_BYTES.min(self.shards.cache.most_bytes as u64 / 8), 0);
        while !unread.is_empty() {
            let mut bytes = try_zeros(batch_bytes.max(wanted_bytes).min(unread.end - unread.start) as usize)?;
            let mut entries = Vec::new();
            let batch = self.log.read_batch(unread.clone(), &mut bytes, |entry| entries.push(entry));
            let batch = batch.map_err(|error| match error {
                bytekeel_ring::Error::Trimmed { address, .. } => self.log_mismatch(address),
                error => from_log(error),
            })?;
            if batch.next == unread.start && batch.wanted_bytes <= bytes.len() {
                return Err(self.log_mismatch(unread.start));
            }
            visit(&entries.into_iter().map(|entry| (entry.address, &bytes[entry.data])).collect::<Vec<_>>())?;
            (unread.start, wanted_bytes) = (batch.next, batch.wanted_bytes as u64);
        }
        Ok(())
    }

    /// Checks that the log continues from a checkpoint's address.
    pub(super) fn check_log_covers(&self, address: u64) -> Result<()> {
        let is_covered =
            (self.log.start()..=self.log.durable()).contains(&address) && address.is_multiple_of(8);
        if is_covered { Ok(()) } else { Err(self.log_mismatch(address)) }
    }

    fn log_mismatch(&self, address: u64) -> Error {
        log_damage(
            &*self.folder,
            address,
            "the log does not continue from the last checkpoint, which ends there",
        )
    }

    /// Returns false for a rename that finds no key, since a writer never logs such a rename.
    fn apply<'a>(
        &self,
        operation: Operation<'a>,
        changes: &mut Vec<Change<'a>>,
        origin: Origin,
    ) -> Result<bool> {
        if !matches!(operation, Operation::Change(_)) {
            self.apply_changes(changes, origin)?;
        }
        match operation {
            Operation::Change(change) => changes.push(change),
            Operation::Rename { from, to } => return self.shards.rename(from, to, true, Waits, logged),
            Operation::DeletePrefix(prefix) => {
                _ = self.shards.delete_range(&KeyRange::under(prefix), (origin, Waits), logged)?
            }
            Operation::DeleteRange { start, end } => {
                _ = self.shards.delete_range(&range_of(start, end), (origin, Waits), logged)?
            }
            Operation::RenamePrefix { from, to } => {
                return Ok(self.shards.rename_prefix(from, to, Waits, logged)? > 0);
            }
        }
        Ok(true)
    }

    fn apply_changes(&self, changes: &mut Vec<Change<'_>>, origin: Origin) -> Result<()> {
        let apply_sorted = || {
            let mut sorted = changes.clone();
            settle(&mut sorted);
            self.shards.change(&sorted, &[], (origin, Waits), logged)
        };
        // A replica of a shared tree has images of the shards that are written most, and gains nothing by sorting. And
        // out of their order, the changes may need a block that the writer did not.
        if self.options.shared || apply_sorted().is_err() {
            changes.iter().try_for_each(|&change| match change.value {
                Some(value) => self.shards.put(change.key, value, (origin, Waits), logged),
                None => self.shards.change(&[change], &[], (origin, Waits), logged).map(drop),
            })?;
        }
        changes.clear();
        if self.shards.cache.journals.bytes() < self.shards.cache.most_bytes / 3 {
            return Ok(());
        }
        // On a full disk the journals stay in memory, so that the tree still opens.
        self.save_interim().or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })
    }
}

pub(super) fn logged() -> Result<()> {
    Ok(())
}
