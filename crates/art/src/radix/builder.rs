//! Builds an image from keys in rising order. The image has no garbage, and each node is of the smallest kind that
//! fits.

use super::node::{Kind, NodeRef};
use super::{Memory, Payload, ROOT, Radix, common_len};
use crate::store::MAX_BLOB_BYTES;

/// Room for two leaves' headers, a new strip, and an open node that grows to the next kind.
const SLACK_BYTES: usize = 8 << 10;

pub struct Builder<'a, M> {
    radix: Radix<M>,
    /// The key of the last entry pushed. Its leaf is not made yet, because the next key decides where it belongs.
    key: Vec<u8>,
    payload: Option<Payload<'a>>,
    /// The inner nodes on the way to the last entry. Each is made only once all its children have been made.
    open: Vec<Open>,
    children: Vec<(Option<u8>, NodeRef)>,
    /// An estimate of the bytes that the open nodes will take. Along a long key, that can be most of an image.
    open_bytes: usize,
}

#[derive(Clone, Copy)]
struct Open {
    /// The number of key bytes that come before this node's labels.
    depth: usize,
    first_child: usize,
}

impl<'a, M: Memory> Builder<'a, M> {
    pub fn new(memory: M) -> Self {
        Self {
            radix: Radix::new(memory),
            key: Vec::new(),
            payload: None,
            open: Vec::new(),
            children: Vec::new(),
            open_bytes: 0,
        }
    }

    /// The bytes used so far. This leaves out the last entry, and the paths of the nodes above it.
    pub fn used_bytes(&self) -> usize {
        self.radix.used_bytes + self.open_bytes
    }

    pub fn last_key(&self) -> &[u8] {
        &self.key
    }

    /// Returns false, and adds nothing, unless the finished image is sure to have room for the entry.
    #[must_use]
    pub fn push(&mut self, key: &[u8], payload: Payload<'a>) -> bool {
        let unplaced_bytes = self.key.len() + self.payload.map_or(0, |last| last.bytes().len());
        let most_bytes = self.used_bytes() + unplaced_bytes + key.len() + payload.bytes().len();
        // Each open node may be padded, and strips waste up to a sixteenth of what they hold.
        if most_bytes + self.open_bytes / 2 + SLACK_BYTES > MAX_BLOB_BYTES {
            return false;
        }
        self.radix.longest_key = self.radix.longest_key.max(key.len());
        let shared = common_len(&self.key, key);
        self.place_last(Some(shared));
        self.key.truncate(shared);
        self.key.extend_from_slice(&key[shared..]);
        self.payload = Some(payload);
        true
    }

    pub fn finish(mut self) -> Radix<M> {
        self.place_last(None);
        self.radix
    }

    /// Makes the last entry's leaf, and each node above it that the next key does not pass through. `shared` is the
    /// length of the two keys' common prefix, or `None` if there is no next key.
    fn place_last(&mut self, shared: Option<usize>) {
        let Some(payload) = self.payload else { return };
        let path_start = self.open_parent(shared, self.key.len());
        let mut node = self.radix.new_leaf(&self.key[path_start..], payload);
        while let Some(&Open { depth, first_child }) = self.open.last() {
            let count = self.children.len() - first_child;
            self.children.push((self.key.get(depth).copied(), node));
            self.open_bytes -= bytes_holding(count);
            if Some(depth) == shared {
                self.open_bytes += bytes_holding(count + 1);
                return;
            }
            self.open.pop();
            let children = &self.children[first_child..];
            let kind = Kind::holding(children.len() - usize::from(children[0].0.is_none()));
            let was_open = self.open.len();
            let path_start = self.open_parent(shared, depth);
            self.open[was_open..].iter_mut().for_each(|parent| parent.first_child = first_child);
            node = self.radix.new_inner(kind, &self.key[path_start..depth]);
            self.children
                .drain(first_child..)
                .for_each(|(label, child)| self.radix.attach(node, label, child));
        }
        ROOT.set(&mut self.radix.memory, Some(node));
    }

    /// Opens a node where the next key branches off, unless one is already open at that depth or deeper. Returns the
    /// depth at which the child's path starts. `end` is the depth at which that path ends.
    fn open_parent(&mut self, shared: Option<usize>, end: usize) -> usize {
        let deepest = self.open.last().map(|open| open.depth);
        if let Some(depth) = shared.filter(|_| shared > deepest) {
            self.open.push(Open { depth, first_child: self.children.len() });
        }
        shared.max(deepest).map_or(0, |depth| end.min(depth + 1))
    }
}

/// The size of an open node that has this many children so far. It allows for one more, which is sure to come.
fn bytes_holding(children: usize) -> usize {
    if children == 0 { 0 } else { Kind::holding(children + 1).fixed_bytes() }
}
