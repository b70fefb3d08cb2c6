//! A block: a few entries in key order, and their checksum. It is the least that is read from a run.
//!
//! An entry is three numbers and two strings: how many bytes its key shares with the key before, the length of the
//! rest, and a tag; then the rest of the key, and the payload.

use std::cmp::Ordering;
use std::ops::Range;

use crate::radix::{LINK_BYTES, MAX_INLINE_BYTES, MAX_KEY_BYTES, Payload, common_len};
use crate::tree::fields::{Fields, push_number};
use crate::tree::values::Link;

/// Limits the time to search a block of tiny entries.
pub const MAX_ENTRIES: usize = 128;
/// Limits the memory for a block's keys once they are expanded. A block ends as soon as they reach this.
pub const MAX_EXPANDED_BYTES: usize = 1 << 20;

const LIKELY_KEY_BYTES: usize = 1000;

const TOMBSTONE: u64 = 0;
const LINK: u64 = 1;
/// The tag of an inline value is this plus its length.
const INLINE: u64 = 2;

/// Bytes that are no block.
#[derive(Debug)]
pub struct Malformed;

/// A block with its keys expanded.
#[derive(Default)]
pub struct Decoded {
    keys: Vec<u8>,
    entries: Vec<Located>,
}

struct Located {
    key: Range<u32>,
    tag: u32,
    /// Where the payload starts in the block.
    payload_at: u32,
}

struct Entry<'a> {
    shared: usize,
    rest: &'a [u8],
    tag: u64,
    payload: &'a [u8],
}

/// A payload of `None` is a *tombstone*: it hides the key in all older runs.
#[inline]
pub fn push(block: &mut Vec<u8>, shared: usize, key: &[u8], payload: Option<Payload<'_>>) {
    let tag = match payload {
        None => TOMBSTONE,
        Some(Payload::Link(_)) => LINK,
        Some(Payload::Inline(bytes)) => INLINE + bytes.len() as u64,
    };
    [shared as u64, (key.len() - shared) as u64, tag]
        .into_iter()
        .for_each(|number| push_number(block, number));
    block.extend_from_slice(&key[shared..]);
    block.extend_from_slice(payload.as_ref().map_or(&[], Payload::bytes));
}

/// Looks for a key without expanding the others. The inner `None` is a tombstone.
#[inline]
pub fn find<'a>(block: &'a [u8], key: &[u8]) -> Result<Option<Option<Payload<'a>>>, Malformed> {
    // `matched` is how much of `key` the entry before has. That entry is less than `key`.
    let (mut fields, mut matched) = (Fields(block), 0);
    while !fields.0.is_empty() {
        let Entry { shared, rest, tag, payload } = take_entry(&mut fields).ok_or(Malformed)?;
        match shared.cmp(&matched) {
            Ordering::Greater => continue,
            Ordering::Less => break,
            Ordering::Equal => {}
        }
        let more = common_len(rest, &key[matched..]);
        matched += more;
        match rest.get(more).cmp(&key.get(matched)) {
            Ordering::Less => {}
            Ordering::Equal => return Ok(Some(payload_of(tag, payload))),
            Ordering::Greater => break,
        }
    }
    Ok(None)
}

impl Decoded {
    /// Checks that the block has entries, in rising order, each sharing all that it can with the one before.
    pub fn decode(&mut self, block: &[u8]) -> Result<(), Malformed> {
        self.keys.clear();
        self.entries.clear();
        // Growing in small steps is slow.
        self.keys.reserve(block.len().min(LIKELY_KEY_BYTES));
        self.entries.reserve(MAX_ENTRIES / 4);
        let (mut fields, mut last) = (Fields(block), 0..0);
        while !fields.0.is_empty() {
            let Entry { shared, rest, tag, payload } = take_entry(&mut fields).ok_or(Malformed)?;
            let is_in_order = shared <= last.len()
                && (self.entries.is_empty() || rest.first() > self.keys[last.clone()].get(shared));
            if !is_in_order || self.entries.len() == MAX_ENTRIES || self.keys.len() >= MAX_EXPANDED_BYTES {
                return Err(Malformed);
            }
            self.keys.extend_from_within(last.start..last.start + shared);
            self.keys.extend_from_slice(rest);
            last = last.end..self.keys.len();
            let payload_at = (block.len() - fields.0.len() - payload.len()) as u32;
            self.entries.push(Located {
                key: last.start as u32..last.end as u32,
                tag: tag as u32,
                payload_at,
            });
        }
        if self.entries.is_empty() { Err(Malformed) } else { Ok(()) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        self.key_of(&self.entries[index])
    }

    /// `block` must start with the bytes that were decoded.
    #[inline]
    pub fn payload<'a>(&self, index: usize, block: &'a [u8]) -> Option<Payload<'a>> {
        let Located { tag, payload_at, .. } = self.entries[index];
        payload_of(tag.into(), &block[payload_at as usize..][..payload_len(tag.into())])
    }

    /// The number of keys that are less than `bound`.
    pub fn count_below(&self, bound: &[u8]) -> usize {
        self.entries.partition_point(|entry| self.key_of(entry) < bound)
    }

    #[inline]
    fn key_of(&self, entry: &Located) -> &[u8] {
        &self.keys[entry.key.start as usize..entry.key.end as usize]
    }
}

#[inline(always)]
fn take_entry<'a>(fields: &mut Fields<'a>) -> Option<Entry<'a>> {
    let shared = fields.number_to(MAX_KEY_BYTES as u64)?;
    let rest_len = fields.number_to(MAX_KEY_BYTES as u64 - shared)?;
    let tag = fields.number_to(INLINE + MAX_INLINE_BYTES as u64)?;
    let (rest, payload) = (fields.bytes(rest_len as usize)?, fields.bytes(payload_len(tag))?);
    let is_sound = tag != LINK || Link::from_bytes(payload.try_into().ok()?).is_sound();
    is_sound.then_some(Entry { shared: shared as usize, rest, tag, payload })
}

#[inline(always)]
fn payload_len(tag: u64) -> usize {
    if tag == LINK { LINK_BYTES } else { tag.saturating_sub(INLINE) as usize }
}

#[inline(always)]
fn payload_of(tag: u64, bytes: &[u8]) -> Option<Payload<'_>> {
    match tag {
        TOMBSTONE => None,
        LINK => bytes.try_into().ok().map(Payload::Link),
        _ => Some(Payload::Inline(bytes)),
    }
}
