//! Reading trees. Entries cross in batches. One call gathers a batch and returns its length, and the next copies it
//! into a Buffer that JavaScript has made.

use std::ops::ControlFlow;

use bytekeel_art::{Direction, KeyRange, Level, Listing, Result, Tree};
use bytekeel_io::Error;
use napi_derive::napi;

use super::{OpenTree, Scope};
use crate::runtime::{Id, Outcome};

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

/// A scan's batch ends once it has this many bytes. Buffers over four times this size are freed between calls.
const BATCH_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Output {
    ends: Vec<[u32; 2]>,
    keys: Vec<u8>,
    values: Vec<u8>,
    is_last: bool,
    /// Kept between calls only to reuse its memory.
    listing: Listing,
}

/// Returns the value's size, or -1 if the key is missing. A target that is too small is left alone.
#[inline]
pub fn get(scope: &Scope, tree: Id, key: &[u8], target: &mut [u8]) -> Outcome<i64> {
    let size_plus_one = |tree: &Tree| {
        let size = tree.get_with(key, |value| {
            target
                .get_mut(..value.len())
                .map_or(Ok(()), |room| value.copy_to(room))
                .map(|()| value.len() as u64)
        });
        size.map(|size| size.map_or(0, |size| size + 1))
    };
    Ok(super::call(scope, tree, size_plus_one)? - 1)
}

/// If the scan fails after some entries, the batch has those entries. The next batch meets the failure again.
pub fn scan(
    scope: &mut Scope,
    tree: Id,
    mut range: KeyRange,
    direction: Direction,
    (most, has_values): (usize, bool),
) -> Outcome<i64> {
    gather(scope, tree, |tree, output| {
        let outcome = tree.scan(&mut range, direction, |key, value| {
            let start = output.values.len();
            if has_values {
                grow(&mut output.values, value.len())?;
                value.copy_to(&mut output.values[start..]).inspect_err(|_| output.values.truncate(start))?;
            }
            output.push(key, output.values.len());
            let is_full = output.ends.len() >= most || output.keys.len() + output.values.len() >= BATCH_BYTES;
            Ok(if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        output.is_last = range.is_empty();
        if output.ends.is_empty() { outcome } else { Ok(()) }
    })
}

pub fn list(scope: &mut Scope, tree: Id, level: Level<'_>) -> Outcome<i64> {
    gather(scope, tree, |tree, Output { ends, keys, listing, .. }| {
        tree.list(level, listing)?;
        keys.try_reserve(listing.key_bytes().len())
            .map_err(|_| Error::OutOfMemory { bytes: listing.key_bytes().len() })?;
        keys.extend_from_slice(listing.key_bytes());
        let mut end = 0;
        ends.extend(listing.items().map(|item| {
            end += item.key.len() as u32;
            [end, item.is_prefix.into()]
        }));
        Ok(())
    })
}

pub fn longest_prefix(scope: &mut Scope, tree: Id, key: &[u8]) -> Outcome<i64> {
    gather(scope, tree, |tree, output| {
        if let Some((len, value)) = tree.longest_prefix(key)? {
            output.push(&key[..len], value.len());
            output.values = value;
        }
        Ok(())
    })
}

/// Copies the gathered batch out. The target must have at least the length that the gathering call returned.
pub fn take_batch(scope: &mut Scope, tree: Id, target: &mut [u8]) -> Outcome<i64> {
    let output = &mut scope.tree(tree)?.output;
    let flags = u32::from(output.keys.is_ascii()) * HAS_ASCII_KEYS + u32::from(output.is_last) * IS_LAST;
    let (words, rest) = target.split_at_mut(output.word_bytes());
    let numbers = [output.ends.len() as u32, flags].into_iter().chain(output.ends.iter().flatten().copied());
    words.as_chunks_mut().0.iter_mut().zip(numbers).for_each(|(word, number)| *word = number.to_ne_bytes());
    let (keys, values) = rest.split_at_mut(output.keys.len());
    keys.copy_from_slice(&output.keys);
    values[..output.values.len()].copy_from_slice(&output.values);
    output.clear();
    Ok(0)
}

/// Returns the length of the batch.
fn gather(scope: &mut Scope, tree: Id, fill: impl FnOnce(&Tree, &mut Output) -> Result<()>) -> Outcome<i64> {
    let OpenTree { share, output, .. } = scope.tree(tree)?;
    output.clear();
    share.call(|tree| fill(tree, output)).inspect_err(|_| output.clear())?;
    Ok((output.word_bytes() + output.keys.len() + output.values.len()) as i64)
}

#[inline]
fn grow(bytes: &mut Vec<u8>, more: usize) -> Result<()> {
    bytes.try_reserve(more).map_err(|_| Error::OutOfMemory { bytes: more })?;
    bytes.resize(bytes.len() + more, 0);
    Ok(())
}

impl Output {
    #[inline]
    fn push(&mut self, key: &[u8], second_word: usize) {
        self.keys.extend_from_slice(key);
        self.ends.push([self.keys.len() as u32, second_word as u32]);
    }

    fn word_bytes(&self) -> usize {
        BATCH_HEAD_WORDS as usize * size_of::<u32>() + size_of_val(&self.ends[..])
    }

    fn clear(&mut self) {
        if self.keys.capacity().max(self.values.capacity()).max(self.listing.key_bytes().len())
            > 4 * BATCH_BYTES
        {
            *self = Self::default();
        }
        self.ends.clear();
        self.keys.clear();
        self.values.clear();
    }
}
