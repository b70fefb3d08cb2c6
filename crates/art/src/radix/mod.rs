//! The adaptive radix tree within one blob. Nodes point by offset, so it goes to disk and back as it is.
//!
//! Nothing here recurses: keys that extend each other make a tree 8,192 levels deep.

mod builder;
mod check;
mod edit;
mod node;
mod search;
mod walk;

use std::ops::DerefMut;

pub use self::builder::Builder;
use self::node::{Node, NodeRef, Slot};
use crate::store::MAX_BLOB_BYTES;

/// The longest key: 8,192 bytes.
pub const MAX_KEY_BYTES: usize = 8192;
/// The most that a leaf holds.
pub const MAX_INLINE_BYTES: usize = 32 << 10;
/// The length of a [`Payload`] that names a value kept elsewhere.
pub const LINK_BYTES: usize = 16;

/// The last byte is the version.
const MAGIC: [u8; 6] = *b"BKART\x01";
const ROOT: Slot = Slot(MAGIC.len());
const HEADER_BYTES: usize = 8;

/// Room for one blob: [`MAX_BLOB_BYTES`], holding anything at first.
pub trait Memory: DerefMut<Target = [u8]> {}

impl<M: DerefMut<Target = [u8]>> Memory for M {}

/// Nodes are laid one after another. Those that are replaced stay as garbage until the blob is built anew.
pub struct Radix<M> {
    memory: M,
    used_bytes: usize,
    summary: Summary,
}

/// What is known of a blob without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Summary {
    pub keys: u32,
    /// Of the keys, those whose payload is a link.
    pub links: u32,
    /// Of all the nodes that are not garbage.
    pub live_bytes: u32,
}

/// What a leaf holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Payload<'a> {
    Inline(&'a [u8]),
    Link([u8; LINK_BYTES]),
}

impl<M: Memory> Radix<M> {
    pub fn new(mut memory: M) -> Self {
        memory[..HEADER_BYTES].fill(0);
        memory[..MAGIC.len()].copy_from_slice(&MAGIC);
        Self { memory, used_bytes: HEADER_BYTES, summary: Summary::default() }
    }

    /// The same, garbage and all, in other memory.
    pub fn copy_to(&self, mut memory: M) -> Self {
        memory[..self.used_bytes].copy_from_slice(self.bytes());
        Self { memory, ..*self }
    }

    /// All that has to be stored.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.memory[..self.used_bytes]
    }

    pub fn summary(&self) -> Summary {
        self.summary
    }

    pub fn garbage_bytes(&self) -> usize {
        self.used_bytes - HEADER_BYTES - self.summary.live_bytes as usize
    }

    /// Whether one insertion or removal of any size is sure to fit.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.used_bytes + edit::MAX_GROWTH_BYTES <= MAX_BLOB_BYTES
    }

    #[inline]
    pub fn get(&self, mut key: &[u8]) -> Option<Payload<'_>> {
        let bytes = self.bytes();
        let mut node = Node::at(bytes, ROOT.get(bytes)?);
        loop {
            key = node.strip_path(key)?;
            node = match key.split_first() {
                None if node.is_leaf() => return Some(node.payload()),
                None => Node::at(bytes, node.own_slot().get(bytes)?),
                Some((&label, rest)) => {
                    key = rest;
                    Node::at(bytes, node.slot_of(label)?.get(bytes)?)
                }
            };
        }
    }

    /// The length of the longest key here that this one starts with.
    pub fn longest_prefix(&self, key: &[u8]) -> Option<usize> {
        let (bytes, mut longest) = (self.bytes(), None);
        let mut next = ROOT.get(bytes).map(|root| (Node::at(bytes, root), key));
        while let Some((node, rest)) = next.and_then(|(node, rest)| Some((node, node.strip_path(rest)?))) {
            if node.is_leaf() || node.own_slot().get(bytes).is_some() {
                longest = Some(key.len() - rest.len());
            }
            next = rest
                .split_first()
                .and_then(|(&label, rest)| Some((Node::at(bytes, node.slot_of(label)?.get(bytes)?), rest)));
        }
        longest
    }

    /// Whether the key comes right after the one whose leaf was made last.
    pub fn follows_last_added(&self, key: &[u8]) -> bool {
        // Only its path and padding follow that leaf's value.
        let end = self.bytes().as_ptr_range().end.addr();
        match self.walk_back(Some(key)).next() {
            Some((before, Payload::Inline(value))) => {
                end - value.as_ptr_range().end.addr() < before.len() + 8
            }
            _ => false,
        }
    }

    #[inline]
    fn node(&self, at: NodeRef) -> Node<'_> {
        Node::at(self.bytes(), at)
    }
}

impl Payload<'_> {
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Inline(bytes) => bytes,
            Self::Link(link) => link,
        }
    }

    #[inline]
    pub fn link(self) -> Option<[u8; LINK_BYTES]> {
        match self {
            Self::Inline(_) => None,
            Self::Link(link) => Some(link),
        }
    }
}

/// The number of bytes that both start with.
#[inline]
pub fn common_len(first: &[u8], second: &[u8]) -> usize {
    let (first_words, second_words) = (first.as_chunks::<8>().0, second.as_chunks::<8>().0);
    let mut len = 0;
    for (first, second) in first_words.iter().zip(second_words) {
        match u64::from_le_bytes(*first) ^ u64::from_le_bytes(*second) {
            0 => len += 8,
            difference => return len + difference.trailing_zeros() as usize / 8,
        }
    }
    len + first[len..].iter().zip(&second[len..]).take_while(|(first, second)| first == second).count()
}

#[cfg(test)]
mod tests;
