//! The adaptive radix tree of one shard. Its nodes lie in one piece of memory, its *image*, and point to each other by
//! offset.
//!
//! Nothing here recurses, because keys that extend each other can make a tree 65,535 levels deep.

mod builder;
mod check;
mod edit;
mod node;
mod search;
mod walk;

use std::ops::{DerefMut, Range};

pub use self::builder::Builder;
use self::node::{Node, NodeRef, Slot};
pub use self::walk::end_of;
use crate::store::MAX_BLOB_BYTES;

/// The longest key: 65,535 bytes.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;
/// The largest value that a leaf holds inline.
pub const MAX_INLINE_BYTES: usize = 32 << 10;
/// The length of a [`Payload`] that names a value kept elsewhere.
pub const LINK_BYTES: usize = 16;

/// The last byte is the version.
const MAGIC: [u8; 6] = *b"BKART\x01";
const ROOT: Slot = Slot(MAGIC.len());
const HEADER_BYTES: usize = 8;

/// Room for one image. It is [`MAX_BLOB_BYTES`] long, and need not be zeroed.
pub trait Memory: DerefMut<Target = [u8]> {}

impl<M: DerefMut<Target = [u8]>> Memory for M {}

/// A tree whose nodes are laid one after another. A replaced node stays as garbage until the image is rebuilt.
pub struct Radix<M> {
    memory: M,
    used_bytes: usize,
    /// The strip: room set aside for the next inner nodes. Keeping inner nodes together lets those of a whole tree fit
    /// in the processor's cache.
    strip: Range<usize>,
    /// No key that the image has held was longer than this.
    longest_key: usize,
    /// The two leaves that were made last, the older first.
    new_leaves: [Option<NodeRef>; 2],
    totals: Totals,
}

/// The totals of an image's nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub keys: u32,
    /// The number of keys whose payload is a link.
    pub links: u32,
    /// The total size of the nodes that are not garbage.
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
        Self {
            memory,
            used_bytes: HEADER_BYTES,
            strip: 0..0,
            longest_key: 0,
            new_leaves: [None; 2],
            totals: Totals::default(),
        }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.memory[..self.used_bytes]
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn garbage_bytes(&self) -> usize {
        self.used_bytes - HEADER_BYTES - self.strip.len() - self.totals.live_bytes as usize
    }

    /// Whether an insertion or a removal of a key of this length is sure to fit.
    #[inline]
    pub fn has_room_for(&self, key_len: usize) -> bool {
        self.used_bytes + edit::MAX_GROWTH_BYTES + self.longest_key.max(key_len) <= MAX_BLOB_BYTES
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Payload<'_>> {
        self.descend(key).and_then(|(node, depth, _)| self.payload_at(node, depth, key))
    }

    /// Looks each key up in its image. Every descent takes one step before any takes the next, so that their misses of
    /// the processor's cache overlap.
    #[inline]
    pub fn get_each<'a, const N: usize>(lookups: &[(&'a Self, &[u8])]) -> [Option<Payload<'a>>; N] {
        let (mut found, mut open, mut count) = ([None; N], [(0, None, 0); N], lookups.len());
        for (index, (radix, _)) in lookups.iter().enumerate() {
            open[index] = (index, ROOT.get(radix.bytes()), 0);
        }
        while count > 0 {
            for at in 0..std::mem::take(&mut count) {
                let (index, Some(node), depth) = open[at] else { continue };
                let ((radix, key), node) = (lookups[index], lookups[index].0.node(node));
                match radix.step(node, depth, key) {
                    Some((child, depth, _)) => {
                        (open[count], count) = ((index, Some(child), depth), count + 1)
                    }
                    None => found[index] = radix.payload_at(node, depth, key),
                }
            }
        }
        found
    }

    /// The length of the longest stored key that is a prefix of `key`.
    pub fn longest_prefix(&self, key: &[u8]) -> Option<usize> {
        let (mut next, mut longest) = (ROOT.get(self.bytes()).map(|root| (self.node(root), 0)), None);
        while let Some((node, depth)) = next.and_then(|(node, depth)| Some((node, node.pass(key, depth)?))) {
            if node.is_leaf() {
                return Some(depth);
            }
            longest = node.own_slot().get(self.bytes()).map_or(longest, |_| Some(depth));
            next = key.get(depth).and_then(|&label| Some((self.node(node.child(label)?), depth + 1)));
        }
        longest
    }

    /// Whether `key`, which was added last, sorts directly after the key added before it. Always false if that key
    /// holds a link.
    pub fn has_added_in_order(&self, key: &[u8]) -> bool {
        let earlier = self.new_leaves[0].map(|leaf| self.node(leaf).payload());
        match (self.walk_back(Some(key)).next(), earlier) {
            (Some((_, Payload::Inline(before))), Some(Payload::Inline(earlier))) => {
                std::ptr::eq(before, earlier)
            }
            _ => false,
        }
    }

    /// Follows the key down as far as it goes. Returns the last node reached, the depth at which that node's path
    /// starts, and the slot that holds the node.
    #[inline]
    fn descend(&self, key: &[u8]) -> Option<(Node<'_>, usize, Slot)> {
        let (image, mut depth, mut slot) = (self.bytes(), 0, ROOT);
        let mut node = Node::at(image, slot.get(image)?);
        while let Some((child, child_depth, child_slot)) = self.step(node, depth, key) {
            (node, depth, slot) = (Node::at(image, child), child_depth, child_slot);
        }
        Some((node, depth, slot))
    }

    /// The child that the key leads to, the depth at which its path starts, and its slot. The child is prefetched.
    #[inline(always)]
    fn step(&self, node: Node<'_>, depth: usize, key: &[u8]) -> Option<(NodeRef, usize, Slot)> {
        if node.is_leaf() {
            return None;
        }
        let end = node.pass(key, depth)?;
        let slot = node.slot_of(*key.get(end)?)?;
        let child = slot.get(self.bytes())?;
        child.prefetch(self.bytes());
        Some((child, end + 1, slot))
    }

    /// `node` is the last of the key's descent.
    #[inline(always)]
    fn payload_at<'a>(&'a self, node: Node<'a>, depth: usize, key: &[u8]) -> Option<Payload<'a>> {
        match (node.pass(key, depth)? == key.len(), node.is_leaf()) {
            (true, true) => Some(node.payload()),
            (true, false) => Some(self.node(node.own_slot().get(self.bytes())?).payload()),
            (false, _) => None,
        }
    }

    #[inline]
    fn node(&self, at: NodeRef) -> Node<'_> {
        Node::at(self.bytes(), at)
    }
}

/// A value that a change replaced or removed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Displaced {
    Inline { len: usize },
    Link([u8; LINK_BYTES]),
}

impl From<Payload<'_>> for Displaced {
    #[inline]
    fn from(payload: Payload<'_>) -> Self {
        match payload {
            Payload::Inline(bytes) => Self::Inline { len: bytes.len() },
            Payload::Link(link) => Self::Link(link),
        }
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

/// The length of the two slices' common prefix.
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
