//! The layout of nodes.
//!
//! Each is a head, a body, and its path: the bytes that all keys below it share, after the label that led to
//! it. A leaf's body is its payload. An inner node's is its labels and then its slots.

use std::num::NonZeroU16;
use std::ops::Range;

use super::{LINK_BYTES, Payload, common_len, search};
use crate::store::MAX_BLOB_BYTES;

/// Nodes start at multiples of this, which lets 16 bits reach all of a blob.
pub const ALIGNMENT: usize = 8;
const _: () = assert!(MAX_BLOB_BYTES == ALIGNMENT << u16::BITS);

/// The head is the kind, a zero, and then these u16.
pub const PATH_LEN_AT: usize = 2;
/// A leaf's payload bytes; an inner node's children.
pub const COUNT_AT: usize = 4;
pub const LEAF_HEAD_BYTES: usize = 6;
/// The slot for the leaf of the key that ends at an inner node.
const OWN_AT: usize = 6;
pub const INNER_HEAD_BYTES: usize = 8;
pub const SLOT_BYTES: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Kind {
    Leaf = 1,
    /// A leaf whose value is kept elsewhere.
    LinkLeaf = 2,
    /// Labels in rising order, each with the slot of the same index.
    Node4 = 3,
    Node16 = 4,
    /// For each label, 0 or one more than the index of its slot.
    Node48 = 5,
    /// A slot for each label.
    Node256 = 6,
}

/// Where a node starts, in units of [`ALIGNMENT`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeRef(NonZeroU16);

/// The offset of a u16 that is a [`NodeRef`], or 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot(pub usize);

/// A view of one node. Its blob must have passed [`super::Radix::adopt`], or been built here.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    blob: &'a [u8],
    pub start: usize,
    pub kind: Kind,
}

impl Kind {
    #[inline]
    pub fn of(byte: u8) -> Option<Self> {
        Some(match byte {
            1 => Self::Leaf,
            2 => Self::LinkLeaf,
            3 => Self::Node4,
            4 => Self::Node16,
            5 => Self::Node48,
            6 => Self::Node256,
            _ => return None,
        })
    }

    /// The smallest that has room for so many children.
    #[inline]
    pub fn holding(children: usize) -> Self {
        match children {
            0..=4 => Self::Node4,
            5..=16 => Self::Node16,
            17..=48 => Self::Node48,
            _ => Self::Node256,
        }
    }

    #[inline]
    pub const fn capacity(self) -> usize {
        [0, 0, 0, 4, 16, 48, 256][self as usize]
    }

    #[inline]
    pub const fn label_bytes(self) -> usize {
        [0, 0, 0, 4, 16, 256, 0][self as usize]
    }

    /// Of an inner node, all but its path.
    #[inline]
    pub const fn fixed_bytes(self) -> usize {
        INNER_HEAD_BYTES + self.label_bytes() + self.capacity() * SLOT_BYTES
    }
}

impl NodeRef {
    #[inline]
    pub fn at(offset: usize) -> Self {
        Self(u16::try_from(offset / ALIGNMENT).ok().and_then(NonZeroU16::new).expect("an offset in a blob"))
    }

    #[inline]
    pub fn offset(self) -> usize {
        usize::from(self.0.get()) * ALIGNMENT
    }
}

impl Slot {
    #[inline]
    pub fn get(self, blob: &[u8]) -> Option<NodeRef> {
        NonZeroU16::new(read_u16(blob, self.0) as u16).map(NodeRef)
    }

    #[inline]
    pub fn set(self, blob: &mut [u8], node: Option<NodeRef>) {
        write_u16(blob, self.0, node.map_or(0, |node| node.0.get().into()));
    }
}

impl<'a> Node<'a> {
    #[inline]
    pub fn at(blob: &'a [u8], node: NodeRef) -> Self {
        let start = node.offset();
        Self { blob, start, kind: Kind::of(blob[start]).expect("a checked node") }
    }

    #[inline]
    pub fn is_leaf(self) -> bool {
        matches!(self.kind, Kind::Leaf | Kind::LinkLeaf)
    }

    #[inline]
    pub fn count(self) -> usize {
        read_u16(self.blob, self.start + COUNT_AT)
    }

    #[inline]
    pub fn path_range(self) -> Range<usize> {
        let fixed_bytes =
            if self.is_leaf() { LEAF_HEAD_BYTES + self.count() } else { self.kind.fixed_bytes() };
        let start = self.start + fixed_bytes;
        start..start + read_u16(self.blob, self.start + PATH_LEN_AT)
    }

    #[inline]
    pub fn path(self) -> &'a [u8] {
        &self.blob[self.path_range()]
    }

    /// What is left of the key after this node's path, if it starts with that.
    #[inline]
    pub fn strip_path(self, key: &[u8]) -> Option<&[u8]> {
        let path = self.path();
        // Paths are mostly a few bytes, for which a call of memcmp costs more than the comparison.
        (common_len(path, key) == path.len()).then(|| &key[path.len()..])
    }

    #[inline]
    pub fn size_bytes(self) -> usize {
        (self.path_range().end - self.start).next_multiple_of(ALIGNMENT)
    }

    #[inline]
    pub fn payload(self) -> Payload<'a> {
        let bytes = &self.blob[self.start + LEAF_HEAD_BYTES..][..self.count()];
        match bytes.first_chunk::<LINK_BYTES>() {
            Some(link) if self.kind == Kind::LinkLeaf => Payload::Link(*link),
            _ => Payload::Inline(bytes),
        }
    }

    #[inline]
    pub fn own_slot(self) -> Slot {
        Slot(self.start + OWN_AT)
    }

    /// Where the child with that label is, or in a `Node256` would be.
    #[inline]
    pub fn slot_of(self, label: u8) -> Option<Slot> {
        let labels = || &self.blob[self.start + INNER_HEAD_BYTES..];
        let index = match self.kind {
            Kind::Leaf | Kind::LinkLeaf => return None,
            Kind::Node4 => search::among_4(*labels().first_chunk()?, self.count(), label)?,
            Kind::Node16 => search::among_16(labels().first_chunk()?, self.count(), label)?,
            Kind::Node48 => usize::from(labels()[usize::from(label)]).checked_sub(1)?,
            Kind::Node256 => label.into(),
        };
        Some(self.slot(index))
    }

    #[inline]
    pub fn slot(self, index: usize) -> Slot {
        Slot(self.start + INNER_HEAD_BYTES + self.kind.label_bytes() + index * SLOT_BYTES)
    }

    /// Whether positions are indexes of labels, and not the labels themselves.
    #[inline]
    pub fn is_dense(self) -> bool {
        matches!(self.kind, Kind::Node4 | Kind::Node16)
    }

    /// Children are in order by position, and not each position has one.
    #[inline]
    pub fn positions(self) -> Range<usize> {
        0..if self.is_dense() { self.count() } else { 256 }
    }

    /// The first position whose label is not below this one.
    #[inline]
    pub fn position_of(self, label: u8) -> usize {
        if self.is_dense() {
            self.labels().iter().filter(|&&other| other < label).count()
        } else {
            label.into()
        }
    }

    #[inline]
    pub fn child_at(self, position: usize) -> Option<(u8, NodeRef)> {
        if self.is_dense() {
            Some((*self.labels().get(position)?, self.slot(position).get(self.blob)?))
        } else {
            Some((position as u8, self.slot_of(position as u8)?.get(self.blob)?))
        }
    }

    pub fn children(self) -> impl Iterator<Item = (u8, NodeRef)> {
        self.positions().filter_map(move |position| self.child_at(position))
    }

    #[inline]
    fn labels(self) -> &'a [u8] {
        &self.blob[self.start + INNER_HEAD_BYTES..][..self.count()]
    }
}

#[inline]
fn read_u16(blob: &[u8], offset: usize) -> usize {
    u16::from_le_bytes(*blob[offset..].first_chunk().expect("a field in the blob")).into()
}

#[inline]
pub fn write_u16(blob: &mut [u8], offset: usize, value: usize) {
    blob[offset..][..2].copy_from_slice(&(value as u16).to_le_bytes());
}
