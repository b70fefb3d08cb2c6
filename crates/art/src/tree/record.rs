//! Writes, as the log holds them. A record is one or more operations, which apply together.
//!
//! An operation is its code (u8), the lengths of its two operands (u16 and u32), and then the operands.

use bytekeel_io::{Error, Result, check_size};
use bytekeel_ring::MAX_RECORD_BYTES;

use super::KeyRange;
use crate::radix::MAX_KEY_BYTES;

/// The largest value: 64 MiB.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

const HEADER_BYTES: usize = 7;

#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    Change(Change<'a>),
    Rename {
        from: &'a [u8],
        to: &'a [u8],
    },
    DeletePrefix(&'a [u8]),
    RenamePrefix {
        from: &'a [u8],
        to: &'a [u8],
    },
    /// An empty `end` stands for none.
    DeleteRange {
        start: &'a [u8],
        end: &'a [u8],
    },
}

/// A put or, without a value, a delete.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

/// Puts and deletes that apply in order, and either all or not at all. A batch holds up to 256 MiB, counting its
/// keys, its values and 7 more bytes for each change.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(super) record: Vec<u8>,
    /// Encoded like `record`. Each check is stored as the put or delete that would change nothing if the check holds.
    pub(super) checks: Vec<u8>,
}

impl Batch {
    /// The size of its changes, as they count toward the limit.
    pub fn bytes(&self) -> usize {
        self.record.len()
    }

    /// Adds a put or, without a value, a delete. After an error, the batch is unchanged.
    ///
    /// # Errors
    /// `TooLarge` for the key, the value or the size of the batch; `OutOfMemory`.
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        Operation::Change(Change { key, value }).append_to(&mut self.record)
    }

    /// Adds a condition: the key must hold this value or, for `None`, be absent. Conditions are tested before any
    /// change of the batch is applied.
    ///
    /// # Errors
    /// `TooLarge` for the key, the value or the size of the batch; `OutOfMemory`.
    pub fn check(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        Operation::Change(Change { key, value }).append_to(&mut self.checks)
    }
}

impl Change<'_> {
    /// What it takes in a record. Fails if the key or the value is too large.
    pub fn record_bytes(self) -> Result<usize> {
        let value = self.value.unwrap_or_default();
        check_operands(1, self.key, value).map(|()| HEADER_BYTES + self.key.len() + value.len())
    }
}

impl<'a> Operation<'a> {
    #[inline]
    pub fn only_deletes(self) -> bool {
        matches!(
            self,
            Self::Change(Change { value: None, .. }) | Self::DeletePrefix(_) | Self::DeleteRange { .. }
        )
    }

    #[inline]
    pub fn append_to(self, record: &mut Vec<u8>) -> Result<()> {
        let (code, first, second) = match self {
            Self::Change(Change { key, value: Some(value) }) => (1, key, value),
            Self::Change(Change { key, value: None }) => (2, key, &[][..]),
            Self::Rename { from, to } => (3, from, to),
            Self::DeletePrefix(prefix) => (4, prefix, &[][..]),
            Self::RenamePrefix { from, to } => (5, from, to),
            Self::DeleteRange { start, end } => (6, start, end),
        };
        let bytes = HEADER_BYTES + first.len() + second.len();
        check_operands(code, first, second)?;
        check_size(record.len() + bytes, MAX_RECORD_BYTES)?;
        record.try_reserve(bytes).map_err(|_| Error::OutOfMemory { bytes })?;
        let ([a, b], [c, d, e, f]) =
            ((first.len() as u16).to_le_bytes(), (second.len() as u32).to_le_bytes());
        [&[code, a, b, c, d, e, f], first, second]
            .into_iter()
            .for_each(|part| record.extend_from_slice(part));
        Ok(())
    }

    /// Takes the first operation off the record. Returns `None` at the record's end, or if the bytes are malformed.
    #[inline]
    pub fn take_from(record: &mut &'a [u8]) -> Option<Self> {
        let (&[code, a, b, c, d, e, f], rest) = record.split_first_chunk::<HEADER_BYTES>()?;
        let (first, rest) = rest.split_at_checked(u16::from_le_bytes([a, b]).into())?;
        let (second, rest) = rest.split_at_checked(u32::from_le_bytes([c, d, e, f]) as usize)?;
        check_operands(code, first, second).ok()?;
        let operation = match (code, second) {
            (1, _) => Self::Change(Change { key: first, value: Some(second) }),
            (2, []) => Self::Change(Change { key: first, value: None }),
            (3, _) => Self::Rename { from: first, to: second },
            (4, []) => Self::DeletePrefix(first),
            (5, _) => Self::RenamePrefix { from: first, to: second },
            (6, _) => Self::DeleteRange { start: first, end: second },
            _ => return None,
        };
        *record = rest;
        Some(operation)
    }
}

/// The operands of a record that has one operation. The record must come from `append_to`, since it is not checked.
#[inline]
pub fn operands_of(record: &[u8]) -> [&[u8]; 2] {
    record[HEADER_BYTES..].split_at(u16::from_le_bytes([record[1], record[2]]).into()).into()
}

/// The keys that an [`Operation::DeleteRange`] deletes.
pub fn range_of(start: &[u8], end: &[u8]) -> KeyRange {
    KeyRange { start: start.into(), end: (!end.is_empty()).then(|| end.into()) }
}

/// The puts and deletes in a record that `append_to` made.
pub fn changes_in(mut record: &[u8]) -> impl Iterator<Item = Change<'_>> {
    std::iter::from_fn(move || match Operation::take_from(&mut record)? {
        Operation::Change(change) => Some(change),
        _ => None,
    })
}

/// Keeps only the last change of each key, and sorts the changes by key.
pub fn settle(changes: &mut Vec<Change<'_>>) {
    changes.reverse();
    changes.sort_by_key(|change| change.key);
    changes.dedup_by_key(|change| change.key);
}

#[inline]
fn check_key(key: &[u8]) -> Result<()> {
    check_size(key.len(), MAX_KEY_BYTES)
}

#[inline]
fn check_operands(code: u8, first: &[u8], second: &[u8]) -> Result<()> {
    check_key(first)?;
    check_size(second.len(), if code == 1 { MAX_VALUE_BYTES } else { MAX_KEY_BYTES })
}
