//! Filling a new cache with the entries of one that nobody has open.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::entry::{Draft, Kind, Space};
use super::room::Need;
use super::seats::Tally;
use super::segments::{Field, Phase};
use super::{Condition, Host, Opener};
use crate::error::{Error, Result};

impl<H: Host> Opener<H> {
    /// Returns how many entries have not fitted. The source is only read.
    pub fn fill_from(&mut self, source: &Self, max_value_bytes: usize) -> Result<u64> {
        // The entries that are most worth keeping come first, so the later ones must not evict them.
        let need = std::mem::take(&mut self.evicts).then_some(Need::Essential);
        self.take_seat()?;
        for tally in [Tally::Hits, Tally::Misses, Tally::Evictions, Tally::Expirations] {
            self.set_tally(tally, source.total(tally));
        }
        let (mut key, mut value, mut dropped) = (Vec::new(), Vec::new(), 0);
        // A refusal takes a scan, so a size that has been refused is not tried again. Counters have room of their own.
        let mut too_large = [usize::MAX; 2];
        for segment in source.segments_by_worth() {
            for resident in source.indexed_entries(segment, source.status(segment)) {
                let Some(kind) = source.read_whole(resident.at, &mut key, &mut value)? else { continue };
                let (size, too_large) =
                    (key.len() + value.len(), &mut too_large[usize::from(kind == Kind::Counter)]);
                let draft = &Draft { kind, value: &value, expiry: resident.expiry, need };
                let outcome = match size < *too_large && value.len() <= max_value_bytes {
                    true => self.put_draft(&self.sought(Space::User, &key), draft, Condition::Always),
                    false => Ok(false),
                };
                dropped += u64::from(!matches!(outcome, Ok(true)));
                match outcome {
                    Err(Error::Full) => *too_large = size,
                    Err(Error::IndexFull) | Ok(_) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        self.leave_seat();
        Ok(dropped)
    }

    /// The main the queue first, and in each queue the newest.
    fn segments_by_worth(&self) -> Vec<usize> {
        let is_in_use =
            |&segment: &usize| matches!(self.status(segment).phase(), Phase::Open | Phase::Sealed);
        let mut segments: Vec<usize> = (0..self.claimed()).filter(is_in_use).collect();
        segments
            .sort_by_key(|&segment| Reverse(self.field(segment, Field::Birth).load(Relaxed).rotate_right(1)));
        segments
    }

    /// Gives the kind to write it with, if the slot has a user's entry that has not expired.
    fn read_whole(&self, at: usize, key: &mut Vec<u8>, value: &mut Vec<u8>) -> Result<Option<Kind>> {
        let found = self.examine(at, |found| self.read_key(found.slot.offset(), found.header, key))?;
        let Some((found, ())) = found.filter(|(it, ())| it.slot.is_counted() && !self.has_expired(it.expiry))
        else {
            return Ok(None);
        };
        let len = self.read(&found, &mut [])?.unwrap_or(0);
        value.clear();
        value.try_reserve(len).map_err(|_| Error::OutOfMemory { bytes: len })?;
        value.resize(len, 0);
        let kind = if found.header.kind() == Kind::Counter { Kind::Counter } else { Kind::Value };
        Ok(self.read(&found, value)?.map(|_| kind))
    }
}
