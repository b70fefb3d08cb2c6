//! Long values. Each is split into fragments, which are entries of their own, and can be moved one by one.
//!
//! The fragments are written first. The key's own entry then names them by an id that is never used again. A fragment
//! is garbage unless that entry is in the index, or a live opener says that it is still splitting that value.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::entry::{Draft, HEADER_BYTES, Header, Kind, Space};
use super::index::tag_of;
use super::reading::Found;
use super::room::Need;
use super::seats::Tally;
use super::writing::Cause;
use super::{Host, NEVER, Opener};
use crate::error::Result;

/// A fragment's key is the id, the hash of its owner's key, and its own number.
const KEY_BYTES: usize = 24;

/// The value of an entry of the kind `Split`.
#[derive(Clone, Copy, PartialEq)]
pub struct Split {
    pub id: u64,
    pub owner_hash: u64,
    pub len: usize,
}

impl Split {
    pub fn to_bytes(self) -> [u8; 24] {
        bytes_of([self.id, self.owner_hash, self.len as u64])
    }

    fn key_of(self, number: usize) -> [u8; KEY_BYTES] {
        bytes_of([self.id, self.owner_hash, number as u64])
    }
}

fn bytes_of(words: [u64; 3]) -> [u8; 24] {
    std::array::from_fn(|index| words[index / 8].to_le_bytes()[index % 8])
}

impl<H: Host> Opener<H> {
    /// The caller must check that this is sound. Whatever it reads, the length is one that a value could have.
    pub(super) fn split_at(&self, offset: usize, header: Header) -> Split {
        let [id, owner_hash, len] = self.value_words(offset, header);
        Split { id, owner_hash, len: (len as usize).min(self.layout.bytes()) }
    }

    /// Writes the fragments, and lets `publish` name them. Removes them again unless that returns true.
    pub(super) fn with_fragments(
        &mut self,
        owner_hash: u64,
        value: &[u8],
        need: Need,
        publish: impl FnOnce(&mut Self, Split) -> Result<bool>,
    ) -> Result<bool> {
        let id = self.count(Tally::Splits) << 20 | self.seat_at as u64;
        let split = Split { id, owner_hash, len: value.len() };
        self.set_splitting(id);
        let written = value.chunks(self.fragment_bytes()).enumerate().try_for_each(|(number, value)| {
            let key = split.key_of(number);
            let sought = self.sought(Space::Fragments, &key);
            loop {
                let old = self.find(&sought)?;
                if self.try_put(
                    &sought,
                    old.as_ref(),
                    &Draft { kind: Kind::Fragment, value, expiry: NEVER, need: Some(need) },
                )? {
                    return Ok(());
                }
            }
        });
        let outcome = written.and_then(|()| publish(self, split));
        if !matches!(outcome, Ok(true)) {
            self.remove_fragments(split);
        }
        self.set_splitting(0);
        outcome
    }

    /// Fills a target of the value's length. Returns false if a fragment has gone, and so the value too.
    pub(super) fn read_fragments(&self, split: Split, target: &mut [u8]) -> Result<bool> {
        for (number, part) in target.chunks_mut(self.fragment_bytes()).enumerate() {
            loop {
                let found = self.find(&self.sought(Space::Fragments, &split.key_of(number)))?;
                let Some(found) = found.filter(|it| it.header.value_len() == part.len()) else {
                    return Ok(false);
                };
                if self.copy_value(&found, part) {
                    self.note_use(&found);
                    break;
                }
            }
        }
        Ok(true)
    }

    /// Runs a swap that takes a pinned entry out of the index. If it succeeds, this removes the entry's fragments, unless
    /// its successor names them too.
    #[inline]
    pub(super) fn dropping_fragments(
        &self,
        offset: usize,
        header: Header,
        successor: Option<&[u8]>,
        swap: impl FnOnce() -> bool,
    ) -> bool {
        let split = (header.kind() == Kind::Split).then(|| self.split_at(offset, header));
        let Some(split) = split.filter(|split| successor != Some(&split.to_bytes())) else { return swap() };
        // Any id shows whoever tidies this seat that fragments may be left. That of a value being written must stay.
        let before = self.splitting();
        self.set_splitting(before.max(1));
        let is_swapped = swap();
        if is_swapped {
            self.remove_fragments(split);
        }
        self.set_splitting(before);
        is_swapped
    }

    /// For a fragment: whether its value is still being written, or else the entry that names it.
    pub(super) fn owner_of(&self, offset: usize, header: Header) -> (bool, Option<Found>) {
        if header.key_len() != KEY_BYTES {
            return (false, None);
        }
        let [id, hash] = [0, 8].map(|at| self.word(offset + HEADER_BYTES + at).load(Relaxed));
        // In this order: a writer publishes the owner before it stops splitting.
        if self.is_splitting(id) {
            return (true, None);
        }
        let is_owner = |it: &Found| {
            it.header.kind() == Kind::Split && self.split_at(it.slot.offset(), it.header).id == id
        };
        (false, self.find_by((hash, tag_of(hash, Space::User)), 1, is_owner).ok().flatten())
    }

    fn remove_fragments(&self, split: Split) {
        for number in 0..split.len.div_ceil(self.fragment_bytes()) {
            while let Ok(Some(found)) = self.find(&self.sought(Space::Fragments, &split.key_of(number)))
                && found.header.kind() == Kind::Fragment
                && !self.try_remove(&found, Cause::Deleted)
            {}
        }
    }

    /// Whole fragments fill a segment exactly.
    fn fragment_bytes(&self) -> usize {
        self.layout.max_inline_bytes - HEADER_BYTES - KEY_BYTES
    }
}
