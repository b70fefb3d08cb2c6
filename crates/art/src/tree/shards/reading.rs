//! Lookups and scans. Each holds one latch at a time.

use std::ops::ControlFlow::{self, Break, Continue};

use bytekeel_io::Result;

use super::lens::Shown;
use super::shard::entries_of;
use super::{KeyPoint, Lens};
use crate::radix::{Payload, common_len};
use crate::tree::journal::Journal;
use crate::tree::range::successor;
use crate::tree::runs::KeyHash;
use crate::tree::summary::Summary;
use crate::tree::{Direction, KeyRange, Value};

impl Lens<'_> {
    #[inline]
    pub fn get<T>(self, key: &[u8], mut visit: impl FnMut(Value<'_>) -> Result<T>) -> Result<Option<T>> {
        self.read(KeyPoint::At(key), |shown| shown.get(key, |payload| visit(self.value(payload))))
    }

    /// Shrinks `range` to the part not visited. If `visit` fails at a key, that key stays in the range.
    pub fn scan(
        self,
        range: &mut KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut visit = |key: &[u8], payload: Payload<'_>| visit(key, self.value(payload));
        while !range.is_empty() {
            let bound = direction.start_of(range).map(Vec::from);
            let point = match (direction, bound.as_deref()) {
                (Direction::Forward, Some(start)) => KeyPoint::At(start),
                (_, end) => KeyPoint::Before(end),
            };
            if self.read(point, |shown| shown.scan(range, direction, &mut visit))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Finds the longest stored key that is a prefix of `key`. Returns that key's length, and its value.
    pub fn longest_prefix(self, mut key: &[u8]) -> Result<Option<(usize, Vec<u8>)>> {
        loop {
            let look = |shown: Shown<'_>| {
                let found = shown.longest_prefix(key, |payload| self.value(payload).to_vec())?;
                // The length of the longest prefix of `key` that could lie in an earlier shard.
                Ok((found, shown.shard.low().split_last().map(|(_, front)| common_len(front, key))))
            };
            match self.read(KeyPoint::At(key), look)? {
                (None, Some(len)) => key = &key[..len],
                (found, _) => return Ok(found),
            }
        }
    }

    /// Copies out the entries of the shard that starts at `low`, in key order. This does not count as a use of it.
    pub fn gather(self, low: &[u8]) -> Result<Journal> {
        self.visit(KeyPoint::At(low), |shown| Ok((shown.gather()?, false)))
    }

    /// The same, if the shard's image shows those entries.
    pub fn gather_from_image(self, low: &[u8]) -> Result<Option<Journal>> {
        self.visit(KeyPoint::At(low), |shown| Ok((shown.image().map(|_| shown.gather()).transpose()?, false)))
    }
}

impl Direction {
    /// The bound at which a scan starts. `None` is above all keys.
    fn start_of(self, range: &KeyRange) -> Option<&[u8]> {
        if self == Self::Forward { Some(&range.start) } else { range.end.as_deref() }
    }

    #[inline]
    fn has_left(self, range: &KeyRange, key: &[u8]) -> bool {
        if self == Self::Forward { !range.reaches(key) } else { *key < *range.start }
    }

    fn go_past(self, range: &mut KeyRange, key: &[u8]) {
        if self == Self::Forward { range.start_after(key) } else { range.end_before(key) }
    }

    /// Shrinks the range if the scan ends at this key. A key at which it has failed stays in the range.
    #[inline]
    fn note(
        self,
        outcome: Result<ControlFlow<()>>,
        range: &mut KeyRange,
        key: &[u8],
    ) -> Result<ControlFlow<()>> {
        match (&outcome, self) {
            (Ok(Continue(())), _) => {}
            (Ok(Break(())), _) => self.go_past(range, key),
            (Err(_), Self::Forward) => range.start_at(key),
            (Err(_), Self::Backward) => range.end_at(key),
        }
        outcome
    }
}

impl Shown<'_> {
    #[inline]
    pub fn get<T>(self, key: &[u8], visit: impl FnMut(Payload<'_>) -> Result<T>) -> Result<Option<T>> {
        match self.image() {
            Some(image) => image.get(key).map(visit).transpose(),
            None => self.layers().get(key, KeyHash::of(key), visit),
        }
    }

    /// This shard's part of a scan. Shrinks `range` as `Lens::scan` does.
    #[inline]
    pub fn scan(
        self,
        range: &mut KeyRange,
        direction: Direction,
        visit: &mut impl FnMut(&[u8], Payload<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        if let Some(image) = self.image() {
            let mut walk = match direction {
                Direction::Forward => image.walk_from(&range.start),
                Direction::Backward => image.walk_back(range.end.as_deref()),
            };
            while let Some((key, payload)) = walk.next().filter(|(key, _)| !direction.has_left(range, key)) {
                if direction.note(visit(key, payload), range, key)?.is_break() {
                    return Ok(Break(()));
                }
            }
        } else if self.summary().keys > 0 && self.scan_layers(range, direction, visit)?.is_break() {
            return Ok(Break(()));
        }
        self.pass(range, direction);
        Ok(Continue(()))
    }

    /// Visits this shard's keys in the range, in rising order.
    pub fn for_each(
        self,
        range: &KeyRange,
        mut visit: impl FnMut(&[u8], Payload<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut visit = |key: &[u8], payload: Payload<'_>| visit(key, payload).map(Continue);
        self.scan(&mut range.clone(), Direction::Forward, &mut visit).map(drop)
    }

    /// That of this shard's keys in the range.
    pub fn summarize(self, range: &KeyRange) -> Result<Summary> {
        if self.shard.bounds().lie_within(range.bounds()) {
            return Ok(self.summary());
        }
        let mut total = Summary::default();
        self.for_each(range, |key, payload| {
            total += Summary::of_entry(key, Some(payload));
            Ok(())
        })?;
        Ok(total)
    }

    /// Copies out the entries, in key order.
    pub fn gather(self) -> Result<Journal> {
        match self.image() {
            Some(image) => entries_of(image),
            None if self.summary().keys == 0 => Ok(Journal::default()),
            None => self.layers().gather(self.summary().raw_bytes(), |is_tombstone, _| !is_tombstone),
        }
    }

    /// Shrinks `range` to the part beyond this shard.
    pub(super) fn pass(self, range: &mut KeyRange, direction: Direction) {
        match (direction, &self.shard.high) {
            (Direction::Forward, Some(high)) => range.start_at(high),
            (Direction::Forward, None) => range.clear(),
            (Direction::Backward, _) => range.end_before(self.shard.low()),
        }
    }

    fn scan_layers(
        self,
        range: &mut KeyRange,
        direction: Direction,
        visit: &mut impl FnMut(&[u8], Payload<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut merge = self.layers().merge(direction.start_of(range), direction)?;
        let error = loop {
            match merge.next() {
                Err(error) => break error,
                Ok(Some((key, payload, _))) if !direction.has_left(range, key) => {
                    let Some(payload) = payload else { continue };
                    if direction.note(visit(key, payload), range, key)?.is_break() {
                        return Ok(Break(()));
                    }
                }
                Ok(_) => return Ok(Continue(())),
            }
        };
        merge.last_key().inspect(|key| direction.go_past(range, key));
        Err(error)
    }

    fn longest_prefix<T>(
        self,
        mut key: &[u8],
        visit: impl FnOnce(Payload<'_>) -> Result<T>,
    ) -> Result<Option<(usize, T)>> {
        if let Some(image) = self.image() {
            let found = image.longest_prefix(key).and_then(|len| Some((len, image.get(&key[..len])?)));
            return found.map(|(len, payload)| Ok((len, visit(payload)?))).transpose();
        }
        let mut merge = self.layers().merge(Some(&successor(key)), Direction::Backward)?;
        while let Some((below, payload, _)) = merge.next()? {
            let len = common_len(below, key);
            if len < below.len() {
                // No longer prefix can lie between this key and the one sought.
                key = &key[..len];
                merge.seek(Some(&successor(key)))?;
            } else if let Some(payload) = payload {
                return Ok(Some((len, visit(payload)?)));
            }
        }
        Ok(None)
    }
}
