//! The writes. Each takes its latches, finds out whether it may apply, calls `log`, and applies. Replaying the
//! log runs the same code, with a `log` that does nothing.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result, check_size};

use super::Shards;
use super::latched::Latched;
use super::reading::Step;
use crate::radix::{LINK_BYTES, MAX_INLINE_BYTES, MAX_KEY_BYTES, Payload};
use crate::tree::record::Change;
use crate::tree::storage::Parcel;
use crate::tree::{Direction, KeyRange};

/// A prefix operation copies out this much at a time.
const MAX_TAKEN_BYTES: usize = 256 << 10;
/// A moved entry counts as roughly the log that a put of it would take: this overhead, plus its key and payload.
const MOVE_BYTES: usize = 24;

/// A payload, copied out of its image.
enum Taken {
    Inline(Vec<u8>),
    Link([u8; LINK_BYTES]),
}

impl Shards {
    #[inline]
    pub fn put(&self, key: &[u8], value: &[u8], log: impl FnOnce() -> Result<()>) -> Result<()> {
        if is_large(value) {
            return self.change(&[Change { key, value: Some(value) }], &[], log).map(drop);
        }
        let mut latched = Latched::new(self);
        latched.cover(key)?;
        let index = latched.prepare(key)?;
        latched.commit(false, log, |latched| {
            latched.insert_at(index, key, Payload::Inline(value));
            Ok(())
        })
    }

    /// Both lists must be in key order. Returns false if a check fails.
    #[inline]
    pub fn change(
        &self,
        changes: &[Change<'_>],
        checks: &[Change<'_>],
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        // Large values are written first, so that no latch is held for as long as that takes.
        let mut parcels = Vec::new();
        let mut large =
            changes.iter().rev().filter_map(|change| change.value).filter(|value| is_large(value));
        let outcome = large
            .try_for_each(|value| self.storage.write(value).map(|parcel| parcels.push(parcel)))
            .and_then(|()| self.link_and_change(changes, checks, &mut parcels, log));
        parcels.into_iter().for_each(|unused| self.storage.discard(unused));
        outcome
    }

    pub fn delete(&self, key: &[u8], log: impl FnOnce() -> Result<()>) -> Result<bool> {
        let mut latched = Latched::new(self);
        latched.cover(key)?;
        if latched.get(key)?.is_none() {
            return Ok(false);
        }
        latched.prepare(key)?;
        latched.commit(false, log, |latched| latched.delete(key)).map(|()| true)
    }

    pub fn rename(
        &self,
        from: &[u8],
        to: &[u8],
        may_overwrite: bool,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let mut latched = Latched::new(self);
        [from.min(to), from.max(to)].into_iter().try_for_each(|key| latched.cover(key))?;
        let Some(taken) = latched.get(from)?.map(Taken::of) else { return Ok(false) };
        if latched.get(to)?.is_some() && !may_overwrite {
            return Err(Error::Exists { what: "the new key is there already; pass overwrite to replace it" });
        }
        let apply = |latched: &mut Latched<'_>| {
            latched.remove(from).and_then(|_| latched.insert(to, taken.payload()))
        };
        latched.commit(true, log, apply).map(|()| true)
    }

    /// A shard that lies within the prefix is dropped whole, and read only to find its large values.
    pub fn delete_prefix(&self, prefix: &[u8], log: impl FnOnce() -> Result<()>) -> Result<u64> {
        let (range, mut latched) = (KeyRange::under(prefix), Latched::new(self));
        latched.cover_range(&range)?;
        let (mut count, mut links) = (0, Vec::new());
        for index in 0..latched.guards.len() {
            let shard = &latched.guards[index];
            if shard.lies_within(&range) && shard.summary().links == 0 {
                count += u64::from(shard.summary().keys);
                continue;
            }
            let mut part = range.clone();
            part.start_at(&shard.low);
            latched.load_for(&part.start)?;
            let _ = latched.guards[index].scan(&mut part, Direction::Forward, &mut |_, payload| {
                count += 1;
                links.extend(payload.link());
                Ok(Step::Next)
            })?;
        }
        if count == 0 {
            return Ok(0);
        }
        latched.commit(true, log, |latched| {
            let is_within = |shard: &super::cache::Guard| shard.lies_within(&range);
            if let Some((first, last)) =
                latched.guards.iter().position(is_within).zip(latched.guards.iter().rposition(is_within))
            {
                latched.clear(first..last + 1);
            }
            latched.drain(range.clone(), None, |_, _, _| Ok(()))?;
            links.into_iter().for_each(|link| latched.discard(Some(link)));
            Ok(())
        })?;
        Ok(count)
    }

    pub fn rename_prefix(&self, from: &[u8], to: &[u8], log: impl FnOnce() -> Result<()>) -> Result<u64> {
        let mut latched = Latched::new(self);
        [from.min(to), from.max(to)]
            .into_iter()
            .try_for_each(|key| latched.cover_range(&KeyRange::under(key)))?;
        let exists = Error::Exists { what: "a key starts with the new prefix already" };
        latched.scan(&mut KeyRange::under(to), |_, _| Err(exists.clone()))?;
        let (mut count, mut bytes) = (0, 0);
        latched.scan(&mut KeyRange::under(from), |key, payload| {
            count += 1;
            bytes += (MOVE_BYTES + key.len() + payload.bytes().len()) as u64;
            check_size(key.len() - from.len() + to.len(), MAX_KEY_BYTES).map(|()| Step::Next)
        })?;
        if count == 0 {
            return Ok(0);
        }
        latched.commit(true, log, |latched| {
            latched.drain(KeyRange::under(from), Some(to), |latched, key, payload| {
                latched.insert(&[to, &key[from.len()..]].concat(), payload)
            })
        })?;
        self.moved_bytes.fetch_add(bytes, Relaxed);
        Ok(count)
    }

    /// `parcels` holds the large values in reverse order. Each is popped off as it is linked.
    #[inline]
    fn link_and_change(
        &self,
        changes: &[Change<'_>],
        checks: &[Change<'_>],
        parcels: &mut Vec<Parcel>,
        log: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let (mut latched, mut unlatched) = (Latched::new(self), checks.iter().peekable());
        for change in changes {
            while let Some(check) = unlatched.next_if(|check| check.key < change.key) {
                latched.cover(check.key)?;
            }
            latched.cover(change.key)?;
        }
        unlatched.try_for_each(|check| latched.cover(check.key))?;
        for check in checks {
            let holds = match (latched.get(check.key)?, check.value) {
                (Some(found), Some(expected)) => self.value(found).equals(expected)?,
                (found, expected) => found.is_none() && expected.is_none(),
            };
            if !holds {
                return Ok(false);
            }
        }
        if changes.is_empty() {
            return Ok(true);
        }
        // Prepare in reverse order, so that the images needed first are loaded last and are still in the cache.
        changes.iter().rev().try_for_each(|change| latched.prepare(change.key).map(drop))?;
        let apply = |latched: &mut Latched<'_>| {
            changes.iter().try_for_each(|&Change { key, value }| match value {
                Some(value) if !is_large(value) => latched.insert(key, Payload::Inline(value)),
                Some(_) => latched.insert(key, Payload::Link(parcels.pop().expect("its parcel").to_bytes())),
                None => latched.delete(key),
            })
        };
        latched.commit(changes.len() > 1, log, apply).map(|()| true)
    }
}

impl Latched<'_> {
    fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.remove(key).map(|link| self.discard(link))
    }

    /// Removes the keys of a range, and passes each to `receive`. Keys that start with `spared` stay, because a
    /// rename may be moving keys to that prefix.
    fn drain(
        &mut self,
        mut range: KeyRange,
        spared: Option<&[u8]>,
        mut receive: impl FnMut(&mut Self, &[u8], Payload<'_>) -> Result<()>,
    ) -> Result<()> {
        while !range.is_empty() {
            let (mut taken, mut bytes) = (Vec::new(), 0);
            self.scan(&mut range, |key, payload| {
                if let Some(spared) = spared.filter(|spared| key.starts_with(spared)) {
                    return Ok(Step::Skip(spared.len()));
                }
                taken.push((key.to_vec(), Taken::of(payload)));
                bytes += key.len() + payload.bytes().len();
                Ok(if bytes < MAX_TAKEN_BYTES { Step::Next } else { Step::Stop })
            })?;
            // Remove them all before inserting any. Otherwise a small cache would swap two images for each key.
            taken.iter().try_for_each(|(key, _)| self.remove(key).map(drop))?;
            taken.iter().try_for_each(|(key, taken)| receive(self, key, taken.payload()))?;
        }
        Ok(())
    }
}

impl Taken {
    fn of(payload: Payload<'_>) -> Self {
        payload.link().map_or_else(|| Self::Inline(payload.bytes().into()), Self::Link)
    }

    fn payload(&self) -> Payload<'_> {
        match self {
            Self::Inline(bytes) => Payload::Inline(bytes),
            Self::Link(link) => Payload::Link(*link),
        }
    }
}

#[inline]
fn is_large(value: &[u8]) -> bool {
    value.len() > MAX_INLINE_BYTES
}
