//! Ranges of keys. A half-open range can express every kind of bound, because the next possible key after any key is
//! that key plus a zero byte.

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
}

pub fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub fn end_of_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
