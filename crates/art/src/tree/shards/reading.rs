//! Lookups and scans. Each holds one latch at a time.

use std::ops::ControlFlow;

use bytekeel_io::Result;

use super::Shards;
use super::shard::{KeyPoint, Shard};
use crate::radix::{Payload, common_len};
use crate::tree::{Direction, KeyRange, Value};

/// How a scan goes on after a key.
pub enum Step {
    Next,
    /// Skips all keys that share this many bytes with the current one. For forward scans only.
    Skip(usize),
    Stop,
}

impl Shards {
    #[inline]
    pub fn get<T>(&self, key: &[u8], visit: impl FnOnce(Value<'_>) -> Result<T>) -> Result<Option<T>> {
        let look = |shard: &Shard| {
            shard
                .nodes()
                .and_then(|nodes| nodes.get(key))
                .map(|payload| visit(self.value(payload)))
                .transpose()
        };
        self.read(KeyPoint::At(key), |_| true, look)
    }

    /// Shrinks `range` to the part not visited. If `visit` fails at a key, that key stays in the range.
    pub fn scan(
        &self,
        range: &mut KeyRange,
        direction: Direction,
        mut visit: impl FnMut(&[u8], Value<'_>) -> Result<Step>,
    ) -> Result<()> {
        let mut visit = |key: &[u8], payload: Payload<'_>| visit(key, self.value(payload));
        while !range.is_empty() {
            let bound =
                if direction == Direction::Forward { Some(range.start.clone()) } else { range.end.clone() };
            let point = match (direction, bound.as_deref()) {
                (Direction::Forward, Some(start)) => KeyPoint::At(start),
                (_, end) => KeyPoint::Before(end),
            };
            if self.read(point, |_| true, |shard| shard.scan(range, direction, &mut visit))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Reads only the images at the two ends of the range.
    pub fn count(&self, mut range: KeyRange) -> Result<u64> {
        let mut count = 0;
        while !range.is_empty() {
            let rest = range.clone();
            let add = |shard: &Shard| {
                if shard.lies_within(&rest) {
                    count += u64::from(shard.summary().keys);
                    shard.pass(&mut range, Direction::Forward);
                    return Ok(());
                }
                let mut add_one = |_: &[u8], _: Payload<'_>| {
                    count += 1;
                    Ok(Step::Next)
                };
                shard.scan(&mut range, Direction::Forward, &mut add_one).map(drop)
            };
            self.read(KeyPoint::At(&rest.start), |shard| !shard.lies_within(&rest), add)?;
        }
        Ok(count)
    }

    /// Finds the longest stored key that is a prefix of `key`. Returns that key's length, and its value.
    pub fn longest_prefix(&self, mut key: &[u8]) -> Result<Option<(usize, Vec<u8>)>> {
        loop {
            let look = |shard: &Shard| {
                let found = |nodes: &'_ super::shard::Nodes| {
                    let len = nodes.longest_prefix(key)?;
                    Some(self.value(nodes.get(&key[..len])?).to_vec().map(|value| (len, value)))
                };
                // The length of the longest prefix of `key` that could lie in an earlier shard.
                let earlier = shard.low.split_last().map(|(_, front)| common_len(front, key));
                Ok((shard.nodes().and_then(found).transpose()?, earlier))
            };
            match self.read(KeyPoint::At(key), |_| true, look)? {
                (None, Some(len)) => key = &key[..len],
                (found, _) => return Ok(found),
            }
        }
    }

    #[inline]
    pub(super) fn value<'a>(&'a self, payload: Payload<'a>) -> Value<'a> {
        Value { payload, storage: &self.storage }
    }
}

impl Shard {
    /// This shard's part of a scan. A forward range must start in this shard, and a backward range must end in it.
    #[inline]
    pub fn scan(
        &self,
        range: &mut KeyRange,
        direction: Direction,
        visit: &mut impl FnMut(&[u8], Payload<'_>) -> Result<Step>,
    ) -> Result<ControlFlow<()>> {
        let is_forward = direction == Direction::Forward;
        let mut walk = self.nodes().map(|nodes| match direction {
            Direction::Forward => nodes.walk_from(&range.start),
            Direction::Backward => nodes.walk_back(range.end.as_deref()),
        });
        while let Some(walk) = &mut walk
            && let Some((key, payload)) = walk.next()
        {
            if !if is_forward { range.reaches(key) } else { *key >= *range.start } {
                break;
            }
            match visit(key, payload) {
                Ok(Step::Next) => {}
                Ok(Step::Skip(len)) => {
                    if self.high.as_ref().is_some_and(|high| high.starts_with(&key[..len])) {
                        range.start_past(&key[..len]);
                    }
                    walk.skip(len);
                }
                Ok(Step::Stop) => {
                    if is_forward {
                        range.start_after(key)
                    } else {
                        range.end_before(key)
                    }
                    return Ok(ControlFlow::Break(()));
                }
                Err(error) => {
                    if is_forward {
                        range.start_at(key)
                    } else {
                        range.end_at(key)
                    }
                    return Err(error);
                }
            }
        }
        self.pass(range, direction);
        Ok(ControlFlow::Continue(()))
    }

    /// Shrinks `range` to the part beyond this shard.
    pub fn pass(&self, range: &mut KeyRange, direction: Direction) {
        match (direction, &self.high) {
            (Direction::Forward, Some(high)) => range.start_at(high),
            (Direction::Forward, None) => range.clear(),
            (Direction::Backward, _) => range.end_before(&self.low),
        }
    }
}
