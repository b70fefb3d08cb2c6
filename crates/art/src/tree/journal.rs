//! A journal: entries in memory, in the order in which they came. It is only appended to, so a length of it stands for
//! a point in time. A journal also serves to carry entries that have been gathered in key order.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Error, Result};
use parking_lot::Mutex;

use super::Direction;
use super::runs::KeyHash;
use super::summary::{ENTRY_BYTES, Summary, value_len};
use crate::radix::{LINK_BYTES, Payload};

/// An entry starts with its key's length (u16), its payload's tag (u16), and the length of the value that it displaced
/// (u32), whose top bit marks a blind write. The tag of an inline value is its length.
const HEADER_BYTES: usize = 8;
const LINK: u16 = u16::MAX - 1;
const TOMBSTONE: u16 = u16::MAX;
const NOTHING_DISPLACED: u32 = u32::MAX >> 1;
const MAX_EXPECTED_BYTES: usize = 32 << 10;

#[derive(Default)]
pub struct Journal {
    bytes: Vec<u8>,
    starts: Vec<u32>,
    hashes: Vec<KeyHash>,
    /// The first so many entries by key, and then by age. It is made when a scan needs it.
    order: Mutex<Option<Arc<Vec<u32>>>>,
    /// The entries and bytes that it makes room for when it first grows.
    expected: (usize, usize),
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub hash: KeyHash,
    /// `None` for a tombstone.
    pub payload: Option<Payload<'a>>,
    pub displaced_len: Option<usize>,
    /// Set if the key was not looked up. `displaced_len` is then a guess.
    pub is_blind: bool,
}

/// Some neighbouring entries of a journal.
#[derive(Clone, Copy)]
pub struct Slice<'a> {
    journal: &'a Journal,
    start: usize,
    end: usize,
}

/// The newest entry of each key, in key order.
pub struct JournalCursor<'a> {
    journal: &'a Journal,
    /// Later entries are passed over.
    len: usize,
    order: Arc<Vec<u32>>,
    direction: Direction,
    /// The part of `order` that is not yet passed.
    unread: Range<usize>,
    entry: Option<Entry<'a>>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn new(key: &'a [u8], payload: Option<Payload<'a>>) -> Self {
        Self { key, hash: KeyHash::of(key), payload, displaced_len: None, is_blind: false }
    }

    #[inline]
    pub fn payload_len(&self) -> usize {
        self.payload.map_or(0, |payload| payload.bytes().len())
    }

    /// The entry that deletes this one.
    pub fn tombstone(self) -> Self {
        Self { payload: None, displaced_len: self.payload.map(|payload| value_len(payload.into())), ..self }
    }

    /// What this entry changed.
    #[inline]
    pub fn effect(&self) -> Summary {
        let blind_writes = self.is_blind.into();
        Summary::of_entry(self.key, self.payload) - Summary::of(self.key.len(), self.displaced_len)
            + Summary { keys: blind_writes, blind_writes, ..Summary::default() }
    }
}

impl Journal {
    #[inline]
    pub fn len(&self) -> usize {
        self.starts.len()
    }

    #[inline]
    pub fn raw_bytes(&self) -> u64 {
        (self.bytes.len() + (ENTRY_BYTES - HEADER_BYTES) * self.len()) as u64
    }

    /// This counts the order too, whether or not it is made yet.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        self.bytes.capacity() + 3 * size_of::<u32>() * self.starts.capacity()
    }

    /// A shard that is written to again will likely get about as much as before. Growing in small steps is slow.
    pub fn expect_as_much_as(&mut self, earlier: Slice<'_>) {
        let (entries, bytes) = (earlier.end - earlier.start, earlier.bytes().len());
        let share = bytes.div_ceil(MAX_EXPECTED_BYTES).max(1);
        self.expected = (entries / share * 3 / 2, bytes / share);
    }

    /// Makes room for some entries, whose keys and payloads have `bytes` in all.
    #[inline]
    pub fn reserve(&mut self, entries: usize, bytes: usize) -> Result<()> {
        let bytes = bytes + entries * HEADER_BYTES;
        let has_room = self.bytes.capacity() - self.bytes.len() >= bytes
            && self.starts.capacity() - self.len() >= entries;
        if has_room { Ok(()) } else { self.grow(entries, bytes) }
    }

    /// Call `reserve` first.
    #[inline]
    pub fn push(&mut self, Entry { key, hash, payload, displaced_len, is_blind }: Entry<'_>) {
        let tag = match payload {
            None => TOMBSTONE,
            Some(Payload::Link(_)) => LINK,
            Some(Payload::Inline(bytes)) => bytes.len() as u16,
        };
        let displaced = displaced_len.map_or(NOTHING_DISPLACED, |len| len as u32) | u32::from(is_blind) << 31;
        let header = key.len() as u64 | u64::from(tag) << 16 | u64::from(displaced) << 32;
        self.starts.push(self.bytes.len() as u32);
        self.hashes.push(hash);
        self.bytes.extend_from_slice(&header.to_le_bytes());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(payload.as_ref().map_or(&[], Payload::bytes));
    }

    #[inline]
    pub fn try_push(&mut self, entry: Entry<'_>) -> Result<()> {
        self.reserve(1, entry.key.len() + entry.payload_len()).map(|()| self.push(entry))
    }

    #[inline]
    pub fn entry(&self, index: usize) -> Entry<'_> {
        let (header, rest) = split_header(&self.bytes[self.starts[index] as usize..]);
        let (key, rest) = rest.split_at((header as u16).into());
        let payload = match (header >> 16) as u16 {
            TOMBSTONE => None,
            LINK => rest.first_chunk::<LINK_BYTES>().copied().map(Payload::Link),
            len => Some(Payload::Inline(&rest[..len.into()])),
        };
        let displaced =
            Some((header >> 32) as u32 & NOTHING_DISPLACED).filter(|&len| len != NOTHING_DISPLACED);
        Entry {
            key,
            hash: self.hashes[index],
            payload,
            displaced_len: displaced.map(|len| len as usize),
            is_blind: header >> 63 == 1,
        }
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        key_in(&self.bytes[self.starts[index] as usize..])
    }

    pub fn slice(&self, Range { start, end }: Range<usize>) -> Slice<'_> {
        Slice { journal: self, start, end }
    }

    pub fn all(&self) -> Slice<'_> {
        self.slice(0..self.len())
    }

    /// The number of entries whose keys are less than `bound`, in a journal that is in key order.
    pub fn count_below(&self, bound: &[u8]) -> usize {
        self.starts.partition_point(|&start| key_in(&self.bytes[start as usize..]) < bound)
    }

    /// The key's newest entry among the first `len`.
    #[inline]
    pub fn find(&self, len: usize, key: &[u8], hash: KeyHash) -> Option<Entry<'_>> {
        // Testing a whole chunk without a branch lets the compiler compare many hashes at once.
        const CHUNK: usize = 32;
        let has_hash = |chunk: &[KeyHash]| chunk.iter().fold(false, |found, &other| found | (other == hash));
        let chunks = self.hashes[..len].chunks(CHUNK).enumerate().rev().filter(|(_, chunk)| has_hash(chunk));
        let mut indexes = chunks.flat_map(|(at, chunk)| (at * CHUNK..at * CHUNK + chunk.len()).rev());
        indexes
            .find(|&index| self.hashes[index] == hash && self.key(index) == key)
            .map(|index| self.entry(index))
    }

    /// A cursor over the first `len` entries. Call `seek` first.
    pub fn cursor(&self, len: usize, direction: Direction) -> JournalCursor<'_> {
        JournalCursor { journal: self, len, order: self.order_of(len), direction, unread: 0..0, entry: None }
    }

    fn order_of(&self, len: usize) -> Arc<Vec<u32>> {
        let mut order = self.order.lock();
        let order = order.get_or_insert_default();
        if order.len() < len {
            let mut newer: Vec<(&[u8], u32)> =
                (order.len()..len).map(|index| (self.key(index), index as u32)).collect();
            newer.sort_by_key(|&(key, _)| key);
            let (mut merged, mut older) = (Vec::with_capacity(len), &order[..]);
            for (key, index) in newer {
                let (before, after) =
                    older.split_at(older.partition_point(|&old| self.key(old as usize) <= key));
                merged.extend_from_slice(before);
                merged.push(index);
                older = after;
            }
            merged.extend_from_slice(older);
            *order = Arc::new(merged);
        }
        Arc::clone(order)
    }

    /// Grows by a quarter, since a journal's spare room counts toward the cache too.
    #[cold]
    fn grow(&mut self, entries: usize, bytes: usize) -> Result<()> {
        fn grow<T>(list: &mut Vec<T>, more: usize) -> bool {
            list.capacity() - list.len() >= more || list.try_reserve_exact(more.max(list.len() / 4)).is_ok()
        }
        let (expected_entries, expected_bytes) = std::mem::take(&mut self.expected);
        let (entries, bytes) = (entries.max(expected_entries), bytes.max(expected_bytes));
        let has_grown = u32::try_from(self.bytes.len() + bytes).is_ok()
            && grow(&mut self.bytes, bytes)
            && grow(&mut self.hashes, entries)
            && grow(&mut self.starts, entries);
        if has_grown { Ok(()) } else { Err(Error::OutOfMemory { bytes }) }
    }
}

impl<'a> Slice<'a> {
    pub fn is_empty(self) -> bool {
        self.start == self.end
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Entry<'a>> {
        (self.start..self.end).map(move |index| self.journal.entry(index))
    }

    pub fn raw_bytes(self) -> u64 {
        (self.bytes().len() + (ENTRY_BYTES - HEADER_BYTES) * (self.end - self.start)) as u64
    }

    /// What its entries changed.
    pub fn effect(self) -> Summary {
        self.iter().map(|entry| entry.effect()).sum()
    }

    pub fn to_journal(self) -> Result<Journal> {
        let (mut copy, bytes) = (Journal::default(), self.bytes());
        copy.grow(self.end - self.start, bytes.len())?;
        copy.starts
            .extend(self.journal.starts[self.start..self.end].iter().map(|at| at - bytes.start as u32));
        copy.hashes.extend_from_slice(&self.journal.hashes[self.start..self.end]);
        copy.bytes.extend_from_slice(&self.journal.bytes[bytes]);
        Ok(copy)
    }

    fn bytes(self) -> Range<usize> {
        let start_of =
            |index| self.journal.starts.get(index).map_or(self.journal.bytes.len(), |&at: &u32| at as usize);
        start_of(self.start)..start_of(self.end)
    }
}

impl<'a> JournalCursor<'a> {
    /// Goes to the first key from `bound` on or, backward, to the last key before it. `None` is above all keys.
    pub fn seek(&mut self, bound: Option<&[u8]>) {
        let below =
            self.order.partition_point(|&index| bound.is_none_or(|it| self.journal.key(index as usize) < it));
        self.unread = if self.direction == Direction::Forward { below..self.order.len() } else { 0..below };
        self.advance();
    }

    #[inline]
    pub fn advance(&mut self) {
        let (journal, mut newest) = (self.journal, None::<usize>);
        while !self.unread.is_empty() {
            let is_forward = self.direction == Direction::Forward;
            let index = self.order[if is_forward { self.unread.start } else { self.unread.end - 1 }] as usize;
            let is_other = |of: usize| {
                journal.hashes[of] != journal.hashes[index] || journal.key(of) != journal.key(index)
            };
            if newest.is_some_and(is_other) {
                break;
            }
            newest = newest.max(Some(index).filter(|&index| index < self.len));
            let _ = if is_forward { self.unread.next() } else { self.unread.next_back() };
        }
        self.entry = newest.map(|index| journal.entry(index));
    }

    #[inline]
    pub fn entry(&self) -> Option<&Entry<'a>> {
        self.entry.as_ref()
    }
}

#[inline]
fn split_header(entry: &[u8]) -> (u64, &[u8]) {
    let (header, rest) = entry.split_first_chunk().expect("an entry");
    (u64::from_le_bytes(*header), rest)
}

#[inline]
fn key_in(entry: &[u8]) -> &[u8] {
    let (header, rest) = split_header(entry);
    &rest[..(header as u16).into()]
}
