//! The layout of nodes.
//!
//! A node is a header, a body and a path, in that order. A *label* is the key byte that leads from a node to one child.
//! The *path* is the bytes, after that label, that all keys under the child share.
//!
//! A leaf's body is its payload. An inner node's body is its labels and then its slots.

use std::hint::select_unpredictable as select;
use std::num::NonZeroU16;
use std::ops::Range;

use super::search::{self, WINDOW_BYTES};
use super::{LINK_BYTES, Payload, common_len};
use crate::store::MAX_BLOB_BYTES;

/// Nodes start at multiples of this, so that 16 bits can address a whole image.
pub const ALIGNMENT: usize = 8;
const _: () = assert!(MAX_BLOB_BYTES == ALIGNMENT << u16::BITS);

/// A node's header is its kind, a zero byte, and then the u16 fields at the offsets below.
pub const PATH_LEN_AT: usize = 2;
/// In a leaf, the length of the payload. In an inner node, the number of labelled children.
pub const COUNT_AT: usize = 4;
pub const LEAF_HEADER_BYTES: usize = 6;
/// The slot for an inner node's *own leaf*: the leaf of the key that ends at that node.
const OWN_AT: usize = 6;
pub const INNER_HEADER_BYTES: usize = 8;
pub const SLOT_BYTES: usize = 2;
const CACHE_LINE_BYTES: usize = 64;

/// Indexed by kind. These are statics because array literals would be built on the stack at each use.
static CAPACITIES: [u16; 7] = [0, 0, 0, 4, 16, 48, 256];
static LABEL_BYTES: [u16; 7] = [0, 0, 0, 4, 16, 256, 0];

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum Kind {
    Leaf = 1,
    /// A leaf whose value is kept elsewhere.
    LinkLeaf = 2,
    /// Labels in rising order, each with the slot of the same index.
    Node4 = 3,
    Node16 = 4,
    /// A byte for each label: 0 if the label is absent, or else the index of its slot plus one.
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

/// A view of one node. Its image must have passed [`super::Radix::adopt`], or been built here.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    image: &'a [u8],
    pub start: usize,
    pub kind: Kind,
}

impl Kind {
    #[inline(always)]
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

    /// The smallest kind that has room for this many children.
    #[inline(always)]
    pub fn holding(children: usize) -> Self {
        match children {
            0..=4 => Self::Node4,
            5..=16 => Self::Node16,
            17..=48 => Self::Node48,
            _ => Self::Node256,
        }
    }

    #[inline(always)]
    pub const fn capacity(self) -> usize {
        CAPACITIES[self as usize] as usize
    }

    #[inline(always)]
    pub const fn label_bytes(self) -> usize {
        LABEL_BYTES[self as usize] as usize
    }

    /// The size of an inner node of this kind, without its path.
    #[inline(always)]
    pub const fn fixed_bytes(self) -> usize {
        INNER_HEADER_BYTES + self.label_bytes() + self.capacity() * SLOT_BYTES
    }
}

impl NodeRef {
    #[inline(always)]
    pub fn at(offset: usize) -> Self {
        Self(u16::try_from(offset / ALIGNMENT).ok().and_then(NonZeroU16::new).expect("an offset in an image"))
    }

    #[inline(always)]
    pub fn offset(self) -> usize {
        usize::from(self.0.get()) * ALIGNMENT
    }

    /// Fetches the node's first cache lines together. Only a node's header tells where its path lies, so without this
    /// the processor would wait for the header and then again for the path.
    #[inline(always)]
    pub fn prefetch(self, image: &[u8]) {
        for line in 0..3 {
            search::prefetch(image, self.offset() + line * CACHE_LINE_BYTES);
        }
    }
}

impl Slot {
    #[inline(always)]
    pub fn get(self, image: &[u8]) -> Option<NodeRef> {
        NonZeroU16::new(read_u16(image, self.0) as u16).map(NodeRef)
    }

    #[inline(always)]
    pub fn set(self, image: &mut [u8], node: Option<NodeRef>) {
        write_u16(image, self.0, node.map_or(0, |node| node.0.get().into()));
    }
}

impl<'a> Node<'a> {
    #[inline(always)]
    pub fn at(image: &'a [u8], node: NodeRef) -> Self {
        let start = node.offset();
        Self { image, start, kind: Kind::of(image[start]).expect("a checked node") }
    }

    #[inline(always)]
    pub fn is_leaf(self) -> bool {
        matches!(self.kind, Kind::Leaf | Kind::LinkLeaf)
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        read_u16(self.image, self.start + COUNT_AT)
    }

    #[inline(always)]
    pub fn path_range(self) -> Range<usize> {
        let fixed_bytes = select(self.is_leaf(), LEAF_HEADER_BYTES + self.count(), self.kind.fixed_bytes());
        let start = self.start + fixed_bytes;
        start..start + self.path_len()
    }

    #[inline(always)]
    pub fn path(self) -> &'a [u8] {
        &self.image[self.path_range()]
    }

    #[inline(always)]
    pub fn path_len(self) -> usize {
        read_u16(self.image, self.start + PATH_LEN_AT)
    }

    /// The number of bytes of this node's path that match the key, starting at `depth` in the key.
    #[inline(always)]
    pub fn shared_len(self, key: &[u8], depth: usize) -> usize {
        // A window must not run past the key's end. So both windows start early there, and the extra bytes are
        // shifted out of the result.
        let early = (depth + WINDOW_BYTES).saturating_sub(key.len());
        let window = |bytes: &'_ [u8], at: usize| bytes.get(at.wrapping_sub(early)..)?.first_chunk().copied();
        if let (Some(ours), Some(theirs)) = (window(self.image, self.path_range().start), window(key, depth))
        {
            let differences = u64::from(search::differences(&ours, &theirs)) | 1 << WINDOW_BYTES;
            let shared = self.path_len().min((differences >> early).trailing_zeros() as usize);
            if shared < WINDOW_BYTES {
                return shared;
            }
        }
        common_len(self.path(), &key[depth..])
    }

    /// The depth after this node's path, or `None` if the key does not match the whole path.
    #[inline(always)]
    pub fn pass(self, key: &[u8], depth: usize) -> Option<usize> {
        (self.shared_len(key, depth) >= self.path_len()).then(|| depth + self.path_len())
    }

    /// Appends this node's path to the key. Where it can, it copies a whole window and cuts off the excess, because a
    /// copy of fixed length is faster.
    #[inline(always)]
    pub fn append_path(self, key: &mut Vec<u8>) {
        let (path, len) = (self.path_range(), key.len() + self.path_len());
        match self.image[path.start..].first_chunk::<WINDOW_BYTES>() {
            Some(window) if path.len() <= WINDOW_BYTES => key.extend_from_slice(window),
            _ => key.extend_from_slice(self.path()),
        }
        key.truncate(len);
    }

    #[inline(always)]
    pub fn size_bytes(self) -> usize {
        (self.path_range().end - self.start).next_multiple_of(ALIGNMENT)
    }

    #[inline(always)]
    pub fn payload(self) -> Payload<'a> {
        let bytes = &self.image[self.start + LEAF_HEADER_BYTES..][..self.count()];
        match bytes.first_chunk::<LINK_BYTES>() {
            Some(link) if self.kind == Kind::LinkLeaf => Payload::Link(*link),
            _ => Payload::Inline(bytes),
        }
    }

    #[inline(always)]
    pub fn own_slot(self) -> Slot {
        Slot(self.start + OWN_AT)
    }

    /// The slot of this inner node's child with that label. A `Node256` has a slot for every label, so that slot may
    /// be empty. All kinds take the same steps, to avoid branching on the kind.
    #[inline(always)]
    pub fn slot_of(self, label: u8) -> Option<Slot> {
        let (labels, is_indexed) =
            (&self.image[self.start + INNER_HEADER_BYTES..], self.kind == Kind::Node48);
        // Even a `Node4` has 16 bytes here, with its slots and its padding.
        let searched = search::first_of_16(labels.first_chunk()?, label);
        let indexed = usize::from(labels[select(is_indexed, label.into(), 0)]).wrapping_sub(1);
        let index = select(self.is_dense(), searched, select(is_indexed, indexed, label.into()));
        (index < self.positions().end).then(|| self.slot(index))
    }

    #[inline(always)]
    pub fn child(self, label: u8) -> Option<NodeRef> {
        self.slot_of(label)?.get(self.image)
    }

    #[inline(always)]
    pub fn slot(self, index: usize) -> Slot {
        Slot(self.start + INNER_HEADER_BYTES + self.kind.label_bytes() + index * SLOT_BYTES)
    }

    /// Whether a position is an index into the node's sorted labels. In the other kinds, a position is the label
    /// itself.
    #[inline(always)]
    pub fn is_dense(self) -> bool {
        matches!(self.kind, Kind::Node4 | Kind::Node16)
    }

    /// The positions at which children may be, in the order of their labels. Some positions may be empty.
    #[inline(always)]
    pub fn positions(self) -> Range<usize> {
        0..select(self.is_dense(), self.count(), 256)
    }

    /// The first position whose label is not below this one.
    #[inline(always)]
    pub fn position_of(self, label: u8) -> usize {
        if self.is_dense() {
            self.labels().iter().filter(|&&other| other < label).count()
        } else {
            label.into()
        }
    }

    #[inline(always)]
    pub fn child_at(self, position: usize) -> Option<(u8, NodeRef)> {
        if self.is_dense() {
            Some((*self.labels().get(position)?, self.slot(position).get(self.image)?))
        } else if self.kind == Kind::Node48 {
            let index = usize::from(self.image[self.start + INNER_HEADER_BYTES + position]).checked_sub(1)?;
            Some((position as u8, self.slot(index).get(self.image)?))
        } else {
            Some((position as u8, self.slot(position).get(self.image)?))
        }
    }

    /// Prefetches the children, so that a walk waits for memory once and not for each child in turn.
    #[inline(always)]
    pub fn prefetch_children(self) {
        for index in 0..self.count().min(Kind::Node48.capacity()) {
            self.slot(index).get(self.image).inspect(|child| child.prefetch(self.image));
        }
    }

    pub fn children(self) -> impl Iterator<Item = (u8, NodeRef)> {
        self.positions().filter_map(move |position| self.child_at(position))
    }

    #[inline(always)]
    fn labels(self) -> &'a [u8] {
        &self.image[self.start + INNER_HEADER_BYTES..][..self.count()]
    }
}

#[inline(always)]
fn read_u16(image: &[u8], offset: usize) -> usize {
    u16::from_le_bytes(*image[offset..].first_chunk().expect("a field in the image")).into()
}

#[inline(always)]
pub fn write_u16(image: &mut [u8], offset: usize, value: usize) {
    image[offset..][..2].copy_from_slice(&(value as u16).to_le_bytes());
}
