//! The keys of one image in order, in either direction, from any bound.

use std::cmp::Ordering;
use std::ops::Range;

use super::node::{Node, NodeRef};
use super::{Memory, Payload, ROOT, Radix};

pub struct Walk<'a> {
    image: &'a [u8],
    is_reverse: bool,
    key: Vec<u8>,
    /// A leaf to return before anything in `open`. While it is set, `key` is that leaf's key.
    ready: Option<NodeRef>,
    open: Vec<Branch>,
    /// How much of `key` has been searched for the delimiter without a match.
    searched_len: usize,
}

/// The children of one inner node that the walk has yet to visit.
struct Branch {
    node: NodeRef,
    /// The number of key bytes that come before this node's labels.
    depth: u16,
    own: Option<NodeRef>,
    positions: Range<u16>,
}

impl<M: Memory> Radix<M> {
    /// Walks the keys from `start` on.
    pub fn walk_from(&self, start: &[u8]) -> Walk<'_> {
        self.walk_within(start, 0)
    }

    /// Walks the keys from `start` on that share their first `shared_len` bytes with it.
    pub fn walk_within(&self, start: &[u8], shared_len: usize) -> Walk<'_> {
        Walk::new(self.bytes(), false, Some(start), shared_len)
    }

    /// Walks backward over the keys before `end`, or over all keys if there is no `end`.
    pub fn walk_back(&self, end: Option<&[u8]>) -> Walk<'_> {
        Walk::new(self.bytes(), true, end, 0)
    }
}

impl<'a> Walk<'a> {
    fn new(image: &'a [u8], is_reverse: bool, bound: Option<&[u8]>, shared_len: usize) -> Self {
        let (key, open) = (Vec::with_capacity(256), Vec::with_capacity(32));
        let mut walk = Self { image, is_reverse, key, ready: None, open, searched_len: 0 };
        match (ROOT.get(image), bound) {
            (Some(root), Some(bound)) => walk.seek(root, bound, shared_len),
            (Some(root), None) => walk.ready = walk.enter(root),
            (None, _) => {}
        }
        walk
    }

    #[inline]
    pub fn next(&mut self) -> Option<(&[u8], Payload<'a>)> {
        let mut leaf = self.ready.take();
        while leaf.is_none() {
            leaf = self.step()?;
        }
        Some((&self.key, Node::at(self.image, leaf?).payload()))
    }

    /// The next key of a forward walk. If the key has the delimiter at or after `from`, it is shortened to end with
    /// the delimiter and returned with `true`. The walk then skips all other keys that start with the shortened key.
    #[inline]
    pub fn next_rolled_up(&mut self, from: usize, delimiter: &[u8]) -> Option<(&[u8], bool)> {
        loop {
            let leaf = self.ready.take().map_or_else(|| self.step(), |leaf| Some(Some(leaf)))?;
            let start = from.max((self.searched_len + 1).saturating_sub(delimiter.len()));
            if let Some(len) = self.key.get(start..).and_then(|rest| Some(start + end_of(delimiter, rest)?)) {
                self.skip(len);
                return Some((&self.key[..len], true));
            }
            self.searched_len = self.key.len();
            if leaf.is_some() {
                return Some((&self.key, false));
            }
        }
    }

    /// Skips all further keys that share `shared_len` bytes with the last key, without visiting their nodes.
    #[inline]
    pub fn skip(&mut self, shared_len: usize) {
        while self.open.pop_if(|branch| usize::from(branch.depth) >= shared_len).is_some() {}
    }

    /// Enters the next node. Returns `None` at the end of the walk, and `Some(None)` if the node is not a leaf.
    #[inline(always)]
    fn step(&mut self) -> Option<Option<NodeRef>> {
        loop {
            let branch = self.open.last_mut()?;
            if let Some((label, child)) = branch.next(self.image, self.is_reverse) {
                self.key.truncate(branch.depth.into());
                self.searched_len = self.searched_len.min(self.key.len());
                label.into_iter().for_each(|label| self.key.push(label));
                return Some(self.enter(child));
            }
            self.open.pop();
        }
    }

    #[inline(always)]
    fn enter(&mut self, at: NodeRef) -> Option<NodeRef> {
        let node = Node::at(self.image, at);
        node.append_path(&mut self.key);
        if node.is_leaf() {
            return Some(at);
        }
        node.prefetch_children();
        self.open.push(Branch::new(at, self.key.len(), node.own_slot().get(self.image), node.positions()));
        None
    }

    /// Opens the nodes on the way to the bound. Each keeps only its children on the side that the walk will visit.
    /// Nodes at a depth less than `least_depth` are not opened.
    fn seek(&mut self, mut at: NodeRef, bound: &[u8], least_depth: usize) {
        self.key.extend_from_slice(bound);
        let mut depth = 0;
        loop {
            let node = Node::at(self.image, at);
            let shared = node.shared_len(bound, depth);
            if node.is_leaf() || shared < node.path_len() || depth + shared == bound.len() {
                let is_below = node.path().get(shared).cmp(&bound.get(depth + shared)) == Ordering::Less;
                if is_below == self.is_reverse && depth + shared >= least_depth {
                    self.key.truncate(depth);
                    self.ready = self.enter(at);
                }
                return;
            }
            depth += node.path_len();
            let child = node.child(bound[depth]).inspect(|child| child.prefetch(self.image));
            if depth >= least_depth {
                let position = node.position_of(bound[depth]);
                self.open.push(if self.is_reverse {
                    Branch::new(at, depth, node.own_slot().get(self.image), 0..position)
                } else {
                    Branch::new(
                        at,
                        depth,
                        None,
                        position + usize::from(child.is_some())..node.positions().end,
                    )
                });
            }
            let Some(child) = child else { return };
            (at, depth) = (child, depth + 1);
        }
    }
}

impl Branch {
    #[inline(always)]
    fn new(node: NodeRef, depth: usize, own: Option<NodeRef>, positions: Range<usize>) -> Self {
        Self { node, depth: depth as u16, own, positions: positions.start as u16..positions.end as u16 }
    }

    #[inline(always)]
    fn next(&mut self, image: &[u8], is_reverse: bool) -> Option<(Option<u8>, NodeRef)> {
        if !is_reverse && let Some(own) = self.own.take() {
            return Some((None, own));
        }
        let node = Node::at(image, self.node);
        while let Some(position) = if is_reverse { self.positions.next_back() } else { self.positions.next() }
        {
            if let Some((label, child)) = node.child_at(position.into()) {
                return Some((Some(label), child));
            }
        }
        self.own.take().map(|own| (None, own))
    }
}

/// The offset just past the first delimiter in `bytes`. An empty delimiter never matches.
#[inline]
pub fn end_of(delimiter: &[u8], bytes: &[u8]) -> Option<usize> {
    let (first, rest) = delimiter.split_first()?;
    let is_match =
        |&at: &usize| bytes[at] == *first && (rest.is_empty() || bytes[at + 1..].starts_with(rest));
    (0..bytes.len()).find(is_match).map(|at| at + delimiter.len())
}
