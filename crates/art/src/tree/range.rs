//! Ranges of keys. A half-open range can express every kind of bound, because the next possible key after any key is
//! that key plus a zero byte.

use std::sync::Arc;

use crate::radix::MAX_KEY_BYTES;

/// Where one shard ends and the next starts.
pub type Fence = Arc<[u8]>;

/// A [`KeyRange`] that borrows its bounds.
#[derive(Clone, Copy)]
pub struct Bounds<'a> {
    pub low: &'a [u8],
    pub high: Option<&'a [u8]>,
}

/// The keys from `start` up to, but not including, `end`. The default range has all keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyRange {
    /// The least key that may be in it.
    pub start: Vec<u8>,
    /// The least key past it, if there is one.
    pub end: Option<Vec<u8>>,
}

/// The order of a scan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// From the least key.
    Forward,
    /// From the greatest.
    Backward,
}

impl KeyRange {
    /// The keys that start with these bytes.
    pub fn under(prefix: &[u8]) -> Self {
        Self { start: prefix.into(), end: end_of_prefix(prefix) }
    }

    /// Whether no key can be in it.
    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| *end <= self.start)
    }

    /// Leaves out the keys below this one.
    pub fn start_at(&mut self, key: &[u8]) {
        if key > &self.start[..] {
            key.clone_into(&mut self.start);
        }
    }

    /// Leaves out this key, and those below.
    pub fn start_after(&mut self, key: &[u8]) {
        self.start_at(&successor(key));
    }

    /// Leaves out the keys that start with these bytes, and those below.
    pub fn start_past(&mut self, prefix: &[u8]) {
        match end_of_prefix(prefix) {
            Some(end) => self.start_at(&end),
            None => self.clear(),
        }
    }

    /// Leaves out this key, and those above.
    pub fn end_before(&mut self, key: &[u8]) {
        if self.reaches(key) {
            self.end = Some(key.into());
        }
    }

    /// Leaves out the keys above this one.
    pub fn end_at(&mut self, key: &[u8]) {
        self.end_before(&successor(key));
    }

    /// Makes the range empty.
    pub fn clear(&mut self) {
        self.end = Some(Vec::new());
    }

    #[inline]
    pub(super) fn reaches(&self, key: &[u8]) -> bool {
        self.end.as_deref().is_none_or(|end| key < end)
    }

    pub(super) fn only(key: &[u8]) -> Self {
        Self { start: key.into(), end: Some(successor(key)) }
    }

    pub(super) fn bounds(&self) -> Bounds<'_> {
        Bounds { low: &self.start, high: self.end.as_deref() }
    }

    /// The same keys, between bounds that are no longer than a key.
    pub(super) fn shortened(&self) -> Self {
        let shorten = |bound: &Vec<u8>| match bound.len() > MAX_KEY_BYTES {
            true => end_of_prefix(&bound[..MAX_KEY_BYTES]),
            false => Some(bound.clone()),
        };
        match shorten(&self.start) {
            Some(start) => Self { start, end: self.end.as_ref().and_then(shorten) },
            None => Self { start: Vec::new(), end: Some(Vec::new()) },
        }
    }

    /// The part that lies within the bounds.
    pub(super) fn within(&self, bounds: Bounds<'_>) -> Self {
        let mut part = self.clone();
        part.start_at(bounds.low);
        bounds.high.inspect(|high| part.end_before(high));
        part
    }

    /// The parts that lie below and above another range, which must not be empty.
    pub(super) fn around(&self, other: &Self) -> impl Iterator<Item = Self> + use<> {
        let below = self.within(Bounds { low: &[], high: Some(&other.start) });
        let above = other.end.as_deref().map(|low| self.within(Bounds { low, high: None }));
        [below].into_iter().chain(above).filter(|part| !part.is_empty())
    }
}

impl Bounds<'_> {
    #[inline]
    pub fn contain(self, key: &[u8]) -> bool {
        self.low <= key && self.high.is_none_or(|high| key < high)
    }

    pub fn lie_within(self, other: Bounds<'_>) -> bool {
        other.low <= self.low && other.high.is_none_or(|end| self.high.is_some_and(|high| high <= end))
    }

    pub fn to_range(self) -> KeyRange {
        KeyRange { start: self.low.into(), end: self.high.map(Vec::from) }
    }
}

pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub fn end_of_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// A key's first eight bytes, filled up with zeros. Of two keys, the lesser never has the greater head.
#[inline]
pub fn head_of(key: &[u8]) -> u64 {
    let padded = || std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(padded))
}
