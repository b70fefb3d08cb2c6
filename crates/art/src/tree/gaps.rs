//! Ranges in which a transaction knows that no key is left. Without them, taking the first key of a queue again and again
//! would pass over all that it has taken before.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use super::range::successor;
use super::{Direction, KeyRange};

/// Their ends by their starts. No two overlap or touch.
#[derive(Default)]
pub struct Gaps(BTreeMap<Vec<u8>, Option<Vec<u8>>>);

impl Gaps {
    /// If a scan of the range would begin within a gap, makes it begin past that.
    pub fn pass_over(&self, range: &mut KeyRange, direction: Direction) {
        let bound = match direction {
            Direction::Forward => Included(&range.start[..]),
            Direction::Backward => range.end.as_deref().map_or(Unbounded, Excluded),
        };
        match (direction, self.0.range::<[u8], _>((Unbounded, bound)).next_back()) {
            (_, None) => {}
            (Direction::Forward, Some((_, Some(end)))) => range.start_at(end),
            (Direction::Forward, Some((_, None))) => range.clear(),
            (Direction::Backward, Some((start, end))) => {
                let reaches_it =
                    end.as_ref().is_none_or(|end| range.end.as_ref().is_some_and(|it| it <= end));
                reaches_it.then(|| range.end_before(start));
            }
        }
    }

    pub fn add(&mut self, KeyRange { mut start, mut end }: KeyRange) {
        while let Some((other, other_end)) =
            self.0.range::<[u8], _>((Unbounded, end.as_deref().map_or(Unbounded, Included))).next_back()
            && other_end.as_ref().is_none_or(|other_end| *other_end >= start)
        {
            let other = other.clone();
            end = end.zip(self.0.remove(&other).flatten()).map(|(one, other)| one.max(other));
            start = start.min(other);
        }
        self.0.insert(start, end);
    }

    pub fn note_delete(&mut self, key: &[u8]) {
        // A transaction that does not scan has no use for them.
        if !self.0.is_empty() {
            self.add(KeyRange::only(key));
        }
    }

    pub fn note_put(&mut self, key: &[u8]) {
        let around = self.0.range_mut::<[u8], _>((Unbounded, Included(key))).next_back();
        let Some((start, end)) = around.filter(|(_, end)| end.as_deref().is_none_or(|end| key < end)) else {
            return;
        };
        let (end, after) = (end.replace(key.into()), successor(key));
        if start == key {
            self.0.remove(key);
        }
        if end.as_ref() != Some(&after) {
            self.0.insert(after, end);
        }
    }
}
