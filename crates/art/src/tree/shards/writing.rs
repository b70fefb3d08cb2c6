//! The writes of single keys. Each takes its latches, finds out whether it may apply, calls `log`, and applies.
//! Replaying the log runs the same code, with a `log` that does nothing.

use bytekeel_io::{Error, Result};
use smallvec::SmallVec;

use super::Shards;
use super::latched::{Latched, Origin, ValueChanges};
use crate::radix::{MAX_INLINE_BYTES, Payload};
use crate::tree::journal::{Entry, Journal};
use crate::tree::packs::Stream;
use crate::tree::patience::Patience;
use crate::tree::record::Change;
use crate::tree::values::{LargeValue, Link};

impl Shards {
    #[inline]
    pub fn put(
        &self,
        key: &[u8],
        value: &[u8],
        (origin, patience): (Origin, Patience),
        log: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        if is_large(value) {
            return self
                .change(&[Change { key, value: Some(value) }], &[], (origin, patience), log)
                .map(drop);
        }
        let mut shard = self.latch(key, patience)?;
        if shard.image_with_room(key).is_some() {
            return self.put_hot(shard, key, value, patience, log);
        }
        let (mut latched, mut values) = (Latched::of(self, origin, patience), ValueChanges::default());
        latched.add(shard)?;
        let entry = latched.entry_for_any(key, Some(Payload::Inline(value)), &mut values)?;
        latched.commit(&[entry], values, log)
    }

    /// Both lists must be in key order, and no key may be changed twice. Returns false if a check fails.
    pub fn change(
        &self,
        changes: &[Change<'_>],
        checks: &[Change<'_>],
        (origin, patience): (Origin, Patience),
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let (mut latched, mut unlatched) = (Latched::of(self, origin, patience), checks.iter().peekable());
        for change in changes {
            while let Some(check) = unlatched.next_if(|check| check.key < change.key) {
                latched.cover(check.key)?;
            }
            latched.cover(change.key)?;
        }
        unlatched.try_for_each(|check| latched.cover(check.key))?;
        for &Change { key, value: expected } in checks {
            let is_expected = |found: Payload<'_>| {
                expected.map_or(Ok(false), |it| self.now(patience).value(found).equals(it))
            };
            if !latched.get(key, is_expected)?.unwrap_or(expected.is_none()) {
                return Ok(false);
            }
        }
        if changes.is_empty() {
            return Ok(true);
        }
        let (mut entries, mut values) = (SmallVec::<[_; 2]>::new(), ValueChanges::default());
        entries.try_reserve(changes.len()).map_err(|_| Error::OutOfMemory { bytes: size_of_val(changes) })?;
        for &Change { key, value } in changes {
            let payload = match value {
                Some(value) if is_large(value) => {
                    patience.check()?;
                    let serial = self.packs.take_serial();
                    values
                        .added
                        .push((serial, LargeValue::write(&self.packs, Stream::Incoming, serial, value)?));
                    Some(Payload::Link(Link { serial, len: value.len() as u64 }.to_bytes()))
                }
                value => value.map(Payload::Inline),
            };
            let entry = latched.entry_for_any(key, payload, &mut values)?;
            entries.extend((payload.is_some() || entry.displaced_len.is_some()).then_some(entry));
        }
        latched.commit(&entries, values, log).map(|()| true)
    }

    pub fn delete(&self, key: &[u8], patience: Patience, log: impl FnOnce() -> Result<()>) -> Result<bool> {
        let (mut latched, mut values) = (Latched::new(self, patience), ValueChanges::default());
        latched.cover(key)?;
        let entry = latched.entry_for(key, None, &mut values)?;
        if entry.displaced_len.is_none() {
            Ok(false)
        } else {
            latched.commit(&[entry], values, log).map(|()| true)
        }
    }

    pub fn rename(
        &self,
        from: &[u8],
        to: &[u8],
        may_overwrite: bool,
        patience: Patience,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let (mut latched, mut copy, mut values) =
            (Latched::new(self, patience), Journal::default(), ValueChanges::default());
        [from.min(to), from.max(to)].into_iter().try_for_each(|key| latched.cover(key))?;
        if latched.get(from, |payload| copy.try_push(Entry::new(from, Some(payload))))?.is_none() {
            return Ok(false);
        }
        let arrival = latched.entry_for(to, copy.entry(0).payload, &mut values)?;
        if arrival.displaced_len.is_some() && !may_overwrite {
            return Err(Error::Exists { what: "the new key already exists; pass overwrite to replace it" });
        }
        if from == to {
            return Ok(true);
        }
        latched.commit(&[copy.entry(0).tombstone(), arrival], values, log).map(|()| true)
    }
}

#[inline]
fn is_large(value: &[u8]) -> bool {
    value.len() > MAX_INLINE_BYTES
}
