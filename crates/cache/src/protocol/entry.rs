//! An entry: a header, an expiry, a key and a value. Each starts at a multiple of 8.
//!
//! | bits of the header | field |
//! |---|---|
//! | 63 to 34 | a check, which ties it to its offset and to this use of its segment |
//! | 33 | whether the entry is known to have left the index |
//! | 32 to 30 | its kind |
//! | 29 to 17 | the key's length |
//! | 16 to 0 | the value's length |

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Atomic, Memory};

use super::room::Need;
use super::{Host, Opener};

pub const HEADER_BYTES: usize = 16;
const KEY_SHIFT: u32 = 17;
const KIND_SHIFT: u32 = 30;
const RETIRED: u64 = 1 << 33;
const CHECK_MASK: u64 = !0 << 34;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Value,
    /// Its value is decimal digits.
    Counter,
    /// Its value names the fragments of a long one.
    Split,
    Fragment,
    /// A named lock. Its value is the holder's member number, and then the queue of those who wait.
    Lock,
    /// The right to load a key. Its value is the holder's member number, and then the load's number.
    Load,
}

/// Keys in different spaces are different keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Space {
    User,
    Fragments,
    Locks,
    Loads,
}

#[derive(Clone, Copy, Debug)]
pub struct Header(pub u64);

/// An entry that is about to be written.
#[derive(Clone, Copy)]
pub struct Draft<'a> {
    pub kind: Kind,
    pub value: &'a [u8],
    pub expiry: u64,
    /// Unless this is given, it follows from the entry and from what it replaces.
    pub need: Option<Need>,
}

/// The start of a key, in a form that is quick to compare.
pub struct Prefix {
    len: usize,
    /// Each with the mask of its bytes.
    words: Vec<(u64, u64)>,
}

impl Prefix {
    pub fn new(bytes: &[u8]) -> Self {
        let masks = bytes.chunks(8).map(|word| u64::MAX >> (64 - 8 * word.len()));
        Self { len: bytes.len(), words: words_of(bytes).zip(masks).collect() }
    }
}

impl<'a> Draft<'a> {
    #[inline]
    pub fn new(kind: Kind, value: &'a [u8], expiry: u64) -> Self {
        Self { kind, value, expiry, need: None }
    }
}

impl Header {
    #[inline]
    pub fn new(kind: Kind, key_len: usize, value_len: usize) -> Self {
        Self((kind as u64) << KIND_SHIFT | (key_len as u64) << KEY_SHIFT | value_len as u64)
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.0 >> KIND_SHIFT & 7 {
            1 => Kind::Counter,
            2 => Kind::Split,
            3 => Kind::Fragment,
            4 => Kind::Lock,
            5 => Kind::Load,
            _ => Kind::Value,
        }
    }

    #[inline]
    pub fn space(self) -> Space {
        match self.kind() {
            Kind::Value | Kind::Counter | Kind::Split => Space::User,
            Kind::Fragment => Space::Fragments,
            Kind::Lock => Space::Locks,
            Kind::Load => Space::Loads,
        }
    }

    #[inline]
    pub fn key_len(self) -> usize {
        (self.0 as usize & ((1 << KIND_SHIFT) - 1)) >> KEY_SHIFT
    }

    #[inline]
    pub fn value_len(self) -> usize {
        self.0 as usize & ((1 << KEY_SHIFT) - 1)
    }

    /// Where the value starts in the entry.
    #[inline]
    pub fn value_offset(self) -> usize {
        HEADER_BYTES + self.key_len().next_multiple_of(8)
    }

    #[inline]
    pub fn span(self) -> usize {
        self.value_offset() + self.value_len().next_multiple_of(8)
    }

    pub fn is_retired(self) -> bool {
        self.0 & RETIRED != 0
    }

    #[inline]
    pub fn retired(self) -> Self {
        Self(self.0 | RETIRED)
    }
}

impl<H: Host> Opener<H> {
    /// The header with the check for this place. A walk finds entries by it, even after a hole that a dead writer left.
    #[inline]
    pub(super) fn stamp(&self, header: Header, offset: usize, turn: u32) -> Header {
        let fields = header.0 & (RETIRED - 1);
        let mix = |hash: u64, word: u64| {
            let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
            (product >> 64) as u64 ^ product as u64
        };
        let check = [offset as u64, u64::from(turn) << 32 ^ fields].into_iter().fold(self.secret[0], mix);
        Header(check & CHECK_MASK | header.0 & !CHECK_MASK)
    }

    /// The header goes last, so that a walk never finds half an entry.
    #[inline]
    pub(super) fn write_entry(&self, offset: usize, header: Header, key: &[u8], draft: &Draft<'_>) {
        self.word(offset + 8).store(draft.expiry, Relaxed);
        for (index, word) in words_of(key).enumerate() {
            self.word(offset + HEADER_BYTES + 8 * index).store(word, Relaxed);
        }
        self.memory.write(offset + header.value_offset(), draft.value);
        self.word(offset).store(header.0, Relaxed);
    }

    #[inline]
    pub(super) fn has_key(&self, offset: usize, key: &[u8]) -> bool {
        let stored = (offset + HEADER_BYTES..).step_by(8).map(|at| self.word(at).load(Relaxed));
        words_of(key).zip(stored).all(|(word, stored)| word == stored)
    }

    #[inline]
    pub(super) fn has_prefix(&self, offset: usize, header: Header, prefix: &Prefix) -> bool {
        let stored = (offset + HEADER_BYTES..).step_by(8).map(|at| self.word(at).load(Relaxed));
        header.key_len() >= prefix.len
            && prefix.words.iter().zip(stored).all(|(&(word, mask), stored)| word == stored & mask)
    }

    pub(super) fn read_key(&self, offset: usize, header: Header, key: &mut Vec<u8>) {
        key.resize(header.key_len(), 0);
        self.memory.peek(offset + HEADER_BYTES, key);
    }
}

/// The last word is filled with zeros.
#[inline]
fn words_of(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let (whole, rest) = bytes.as_chunks();
    let last = (!rest.is_empty()).then(|| rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    whole.iter().map(|word| u64::from_le_bytes(*word)).chain(last)
}
