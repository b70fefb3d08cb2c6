//! The keys of one blob in order, in either direction, from any bound.

use std::cmp::Ordering;
use std::ops::Range;

use super::node::{Node, NodeRef};
use super::{Memory, Payload, ROOT, Radix, common_len};

pub struct Walk<'a> {
    blob: &'a [u8],
    is_reverse: bool,
    key: Vec<u8>,
    /// A leaf that comes before all that is open. `key` is its key.
    ready: Option<Payload<'a>>,
    open: Vec<Branch<'a>>,
}

/// What is still to come of one inner node.
struct Branch<'a> {
    node: Node<'a>,
    /// The length of the key up to its labels.
    depth: usize,
    own: Option<NodeRef>,
    positions: Range<usize>,
}

impl<M: Memory> Radix<M> {
    /// The keys from this one on.
    pub fn walk_from(&self, start: &[u8]) -> Walk<'_> {
        Walk::new(self.bytes(), false, Some(start))
    }

    /// The keys before this one, or all, from the last backward.
    pub fn walk_back(&self, end: Option<&[u8]>) -> Walk<'_> {
        Walk::new(self.bytes(), true, end)
    }
}

impl<'a> Walk<'a> {
    fn new(blob: &'a [u8], is_reverse: bool, bound: Option<&[u8]>) -> Self {
        let (key, open) = (Vec::with_capacity(256), Vec::with_capacity(24));
        let mut walk = Self { blob, is_reverse, key, ready: None, open };
        match (ROOT.get(blob), bound) {
            (Some(root), Some(bound)) => walk.seek(root, bound),
            (Some(root), None) => walk.ready = walk.enter(root),
            (None, _) => {}
        }
        walk
    }

    #[inline]
    pub fn next(&mut self) -> Option<(&[u8], Payload<'a>)> {
        let mut payload = self.ready.take();
        while payload.is_none() {
            let branch = self.open.last_mut()?;
            self.key.truncate(branch.depth);
            match branch.next(self.is_reverse) {
                Some((label, child)) => {
                    self.key.extend(label);
                    payload = self.enter(child);
                }
                None => drop(self.open.pop()),
            }
        }
        Some((&self.key, payload?))
    }

    /// Passes over all further keys that share so many bytes with the last, without visiting their nodes.
    #[inline]
    pub fn skip(&mut self, shared_len: usize) {
        while self.open.pop_if(|branch| branch.depth >= shared_len).is_some() {}
    }

    #[inline]
    fn enter(&mut self, at: NodeRef) -> Option<Payload<'a>> {
        let node = Node::at(self.blob, at);
        self.key.extend_from_slice(node.path());
        if node.is_leaf() {
            return Some(node.payload());
        }
        let own = node.own_slot().get(self.blob);
        self.open.push(Branch { node, depth: self.key.len(), own, positions: node.positions() });
        None
    }

    /// Opens the nodes on the way to the bound, each with only what lies on the wanted side of it.
    fn seek(&mut self, mut at: NodeRef, mut bound: &[u8]) {
        loop {
            let node = Node::at(self.blob, at);
            let shared = common_len(node.path(), bound);
            if node.is_leaf() || shared < node.path().len() || shared == bound.len() {
                let is_below = node.path().get(shared).cmp(&bound.get(shared)) == Ordering::Less;
                self.ready = if is_below == self.is_reverse { self.enter(at) } else { None };
                return;
            }
            self.enter(at);
            let (label, position) = (bound[shared], node.position_of(bound[shared]));
            let child = node.child_at(position).filter(|(found, _)| *found == label);
            let branch = self.open.last_mut().expect("the node just entered");
            if self.is_reverse {
                branch.positions.end = position;
            } else {
                (branch.own, branch.positions.start) = (None, position + usize::from(child.is_some()));
            }
            let Some((_, child)) = child else { return };
            self.key.push(label);
            (at, bound) = (child, &bound[shared + 1..]);
        }
    }
}

impl Branch<'_> {
    #[inline]
    fn next(&mut self, is_reverse: bool) -> Option<(Option<u8>, NodeRef)> {
        let child_at = |position| self.node.child_at(position).map(|(label, child)| (Some(label), child));
        let mut own = || self.own.take().map(|own| (None, own));
        if is_reverse {
            self.positions.by_ref().rev().find_map(child_at).or_else(own)
        } else {
            own().or_else(|| self.positions.find_map(child_at))
        }
    }
}
