//! Entries cross to JavaScript in batches.

use std::ops::ControlFlow;

use bytekeel_art::{Direction, KeyRange, Level, Listing, Result, Transaction, Value, View};
use bytekeel_io::{Error, check_size, try_zeros};
use napi_derive::napi;

/// A batch holds u32 words, then all its keys, then all its values. The first two words are the number of entries and
/// the flags.
///
/// Each entry then has two words: where its key ends among the keys, and where its value ends among the values. In a
/// listing, the second is instead 1 for a prefix and 0 for a key.
#[napi]
pub const BATCH_HEAD_WORDS: u32 = 2;
/// The flag for a batch whose keys are all ASCII.
#[napi]
pub const HAS_ASCII_KEYS: u32 = 1;
/// The flag for a batch that ends its scan.
#[napi]
pub const IS_LAST: u32 = 2;
/// A scan's batch is no larger, unless it has a single entry. Buffers over four times this size are freed between
/// calls.
#[napi]
pub const BATCH_BYTES: u32 = 64 << 10;

/// The most values that one job looks up.
const MAX_LOOKED_UP_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct Output {
    ends: Vec<[u32; 2]>,
    keys: Vec<u8>,
    values: Vec<u8>,
    is_last: bool,
    /// Kept between calls only to reuse its memory.
    listing: Listing,
}

pub struct Scan {
    pub range: KeyRange,
    pub direction: Direction,
    pub most: usize,
    pub has_values: bool,
}

pub trait Scans {
    /// As `View::scan`.
    fn scan_with(&self, range: &mut KeyRange, direction: Direction, visit: impl Visit) -> Result<()>;
}

pub trait Visit: FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>> {}

impl<F: FnMut(&[u8], Value<'_>) -> Result<ControlFlow<()>>> Visit for F {}

impl Scans for View {
    #[inline]
    fn scan_with(&self, range: &mut KeyRange, direction: Direction, visit: impl Visit) -> Result<()> {
        self.scan(range, direction, visit)
    }
}

impl Scans for Transaction {
    fn scan_with(&self, range: &mut KeyRange, direction: Direction, visit: impl Visit) -> Result<()> {
        self.scan(range, direction, visit)
    }
}

impl Output {
    pub fn of_keys(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Self> {
        let mut output = Self::default();
        keys.into_iter().try_for_each(|key| output.push(key.as_ref(), None)).map(|()| output)
    }

    /// If the scan fails after some entries, the batch has those entries. The next batch meets the failure again.
    pub fn scan(
        &mut self,
        view: &impl Scans,
        Scan { mut range, direction, most, has_values }: Scan,
    ) -> Result<()> {
        let mut has_left_one = false;
        let outcome = view.scan_with(&mut range, direction, |key, value| {
            let bytes = size_of::<[u32; 2]>() + key.len() + if has_values { value.len() } else { 0 };
            has_left_one = self.len() + bytes > BATCH_BYTES as usize && !self.ends.is_empty();
            if !has_left_one {
                self.push(key, has_values.then_some(value))?;
            }
            Ok(if has_left_one || self.ends.len() >= most {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            })
        });
        self.is_last = range.is_empty() && !has_left_one;
        if self.ends.is_empty() { outcome } else { Ok(()) }
    }

    /// Adds an entry for each key that is found. In place of the key, it has the key's position as a u32.
    pub fn look_up(&mut self, view: &View, keys: &[Box<[u8]>], has_values: bool) -> Result<()> {
        for (position, key) in keys.iter().enumerate() {
            view.get_with(key, |value| {
                self.push(&(position as u32).to_le_bytes(), has_values.then_some(value))
            })?;
            check_size(self.values.len(), MAX_LOOKED_UP_BYTES)?;
        }
        Ok(())
    }

    pub fn list(&mut self, view: &View, level: Level<'_>) -> Result<()> {
        let Self { ends, keys, listing, .. } = self;
        view.list(level, listing)?;
        keys.try_reserve(listing.key_bytes().len())
            .map_err(|_| Error::OutOfMemory { bytes: listing.key_bytes().len() })?;
        keys.extend_from_slice(listing.key_bytes());
        let mut end = 0;
        ends.extend(listing.items().map(|item| {
            end += item.key.len() as u32;
            [end, item.is_prefix.into()]
        }));
        Ok(())
    }

    pub fn longest_prefix(&mut self, view: &View, key: &[u8]) -> Result<()> {
        if let Some((len, value)) = view.longest_prefix(key)? {
            self.values = value;
            self.push(&key[..len], None)?;
        }
        Ok(())
    }

    /// The length of the batch.
    #[inline]
    pub fn len(&self) -> usize {
        self.word_bytes() + self.keys.len() + self.values.len()
    }

    /// The target must be at least as long as the batch.
    pub fn copy_to(&self, target: &mut [u8]) {
        let flags = u32::from(self.keys.is_ascii()) * HAS_ASCII_KEYS + u32::from(self.is_last) * IS_LAST;
        let (words, rest) = target.split_at_mut(self.word_bytes());
        let numbers = [self.ends.len() as u32, flags].into_iter().chain(self.ends.iter().flatten().copied());
        words
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(numbers)
            .for_each(|(word, number)| *word = number.to_ne_bytes());
        let (keys, values) = rest.split_at_mut(self.keys.len());
        keys.copy_from_slice(&self.keys);
        values[..self.values.len()].copy_from_slice(&self.values);
    }

    pub fn to_vec(&self) -> Result<Vec<u8>> {
        let mut bytes = try_zeros(self.len())?;
        self.copy_to(&mut bytes);
        Ok(bytes)
    }

    pub fn clear(&mut self) {
        if self.keys.capacity().max(self.values.capacity()).max(self.listing.key_bytes().len())
            > 4 * BATCH_BYTES as usize
        {
            *self = Self::default();
        }
        self.ends.clear();
        self.keys.clear();
        self.values.clear();
    }

    #[inline]
    fn push(&mut self, key: &[u8], value: Option<Value<'_>>) -> Result<()> {
        if let Some(value) = value {
            let (start, bytes) = (self.values.len(), value.len());
            self.values.try_reserve(bytes).map_err(|_| Error::OutOfMemory { bytes })?;
            self.values.resize(start + bytes, 0);
            value.copy_to(&mut self.values[start..]).inspect_err(|_| self.values.truncate(start))?;
        }
        self.keys.extend_from_slice(key);
        self.ends.push([self.keys.len() as u32, self.values.len() as u32]);
        Ok(())
    }

    #[inline]
    fn word_bytes(&self) -> usize {
        BATCH_HEAD_WORDS as usize * size_of::<u32>() + size_of_val(&self.ends[..])
    }
}
