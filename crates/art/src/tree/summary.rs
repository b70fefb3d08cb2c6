//! What is known of some entries without reading them.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub};

use super::values::Link;
use crate::radix::{Displaced, MAX_INLINE_BYTES, Payload};

/// About what an image spends on an entry, besides its key and payload.
pub const ENTRY_BYTES: usize = 20;

/// The fields are signed, so that a summary can also stand for a change.
///
/// A *blind* write has not read what it replaces, and counts as if its key had been absent. While a summary has any,
/// `keys` is only an upper bound, and `bytes` an estimate. So 0 keys always means none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Summary {
    pub keys: i64,
    /// The number of large values.
    pub links: i64,
    /// The *raw size*: that of the keys and payloads, plus `ENTRY_BYTES` for each.
    pub bytes: i64,
    /// The size of the large values.
    pub linked_bytes: i64,
    pub blind_writes: i64,
}

impl Summary {
    #[inline]
    pub fn of(key_len: usize, value_len: Option<usize>) -> Self {
        let Some(value_len) = value_len else { return Self::default() };
        let is_large = value_len > MAX_INLINE_BYTES;
        let (payload_len, linked_len) = if is_large { (Link::BYTES, value_len) } else { (value_len, 0) };
        let bytes = (ENTRY_BYTES + key_len + payload_len) as i64;
        Self { keys: 1, links: is_large.into(), bytes, linked_bytes: linked_len as i64, blind_writes: 0 }
    }

    #[inline]
    pub fn of_entry(key: &[u8], payload: Option<Payload<'_>>) -> Self {
        Self::of(key.len(), payload.map(|payload| value_len(payload.into())))
    }

    #[inline]
    pub fn is_exact(self) -> bool {
        self.blind_writes == 0
    }

    /// The length of the value that a blind write is taken to replace: that of an average entry.
    #[inline]
    pub fn likely_value_len(self, key_len: usize) -> usize {
        let entry_bytes = self.raw_bytes() / (self.keys - self.blind_writes).max(1) as u64;
        (entry_bytes as usize).saturating_sub(ENTRY_BYTES + key_len).min(MAX_INLINE_BYTES)
    }

    pub fn raw_bytes(self) -> u64 {
        self.bytes.max(0) as u64
    }

    /// The size of the keys and values, as users count it.
    pub fn data_bytes(self) -> u64 {
        (self.bytes + self.linked_bytes - self.keys * ENTRY_BYTES as i64 - self.links * Link::BYTES as i64)
            .max(0) as u64
    }
}

#[inline]
pub fn value_len(value: Displaced) -> usize {
    match value {
        Displaced::Inline { len } => len,
        Displaced::Link(link) => Link::from_bytes(link).len as usize,
    }
}

impl Add for Summary {
    type Output = Self;

    #[inline]
    fn add(self, Self { keys, links, bytes, linked_bytes, blind_writes }: Self) -> Self {
        Self {
            keys: self.keys + keys,
            links: self.links + links,
            bytes: self.bytes + bytes,
            linked_bytes: self.linked_bytes + linked_bytes,
            blind_writes: self.blind_writes + blind_writes,
        }
    }
}

impl Sub for Summary {
    type Output = Self;

    #[inline]
    fn sub(self, Self { keys, links, bytes, linked_bytes, blind_writes }: Self) -> Self {
        self.add(Self {
            keys: -keys,
            links: -links,
            bytes: -bytes,
            linked_bytes: -linked_bytes,
            blind_writes: -blind_writes,
        })
    }
}

impl AddAssign for Summary {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Summary {
    fn sum<I: Iterator<Item = Self>>(summaries: I) -> Self {
        summaries.fold(Self::default(), Add::add)
    }
}
