//! Insertion and removal, with nodes that grow, shrink and collapse. Check [`Radix::has_room_for`] before each change.

use super::node::{
    ALIGNMENT, COUNT_AT, INNER_HEADER_BYTES, Kind, LEAF_HEADER_BYTES, NodeRef, PATH_LEN_AT, SLOT_BYTES, Slot,
    write_u16,
};
use super::{Displaced, MAX_INLINE_BYTES, Memory, Payload, ROOT, Radix, search};

/// The most that one change adds to an image, paths aside: a leaf, plus either an inner node or a strip. The paths of
/// the new nodes are parts of one key, so together they are no longer than that key.
pub const MAX_GROWTH_BYTES: usize = LEAF_HEADER_BYTES + MAX_INLINE_BYTES + MAX_STRIP_BYTES + 2 * ALIGNMENT;
const MAX_STRIP_BYTES: usize = 4096;
const _: () = assert!(Kind::Node256.fixed_bytes() <= MAX_STRIP_BYTES);

impl<M: Memory> Radix<M> {
    pub fn insert(&mut self, key: &[u8], payload: Payload<'_>) -> Option<Displaced> {
        self.longest_key = self.longest_key.max(key.len());
        let (mut slot, mut depth) = (ROOT, 0);
        if let Some((node, start, holder)) = self.descend(key) {
            let (mut at, shared) = (NodeRef::at(node.start), node.shared_len(key, start));
            (slot, depth) = (holder, start + shared);
            if shared < node.path_len() || (node.is_leaf() && depth < key.len()) {
                at = self.fork(at, &key[start..depth]);
                slot.set(&mut self.memory, Some(at));
            }
            let node = self.node(at);
            match key.get(depth) {
                _ if node.is_leaf() => depth = start,
                None => slot = node.own_slot(),
                Some(&label) => {
                    if node.count() == node.kind.capacity() {
                        at = self.resize(slot, at, Kind::holding(node.count() + 1));
                    }
                    (slot, depth) = (self.add_label(at, label), depth + 1);
                }
            }
        }
        if let Some(leaf) = slot.get(self.bytes()) {
            return Some(self.replace_leaf(slot, leaf, &key[depth..], payload));
        }
        let leaf = self.new_leaf(&key[depth..], payload);
        slot.set(&mut self.memory, Some(leaf));
        None
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Displaced> {
        // `parent` is the parent's slot, the parent, and the leaf's label in it. A parent's own leaf has no label.
        let (mut slot, mut depth, mut parent) = (ROOT, 0, None);
        let leaf = loop {
            let at = slot.get(self.bytes())?;
            let node = self.node(at);
            depth = node.pass(key, depth)?;
            let label = key.get(depth).copied();
            if node.is_leaf() {
                break label.is_none().then_some(at)?;
            }
            parent = Some((slot, at, label));
            depth += usize::from(label.is_some());
            slot = label.map_or(Some(node.own_slot()), |label| node.slot_of(label))?;
        };
        let displaced = self.drop_leaf(leaf);
        slot.set(&mut self.memory, None);
        if let Some((slot, at, label)) = parent {
            label.inspect(|&label| self.remove_label(at, label));
            self.shrink(slot, at);
        }
        Some(displaced)
    }

    pub(super) fn new_leaf(&mut self, path: &[u8], payload: Payload<'_>) -> NodeRef {
        let (bytes, is_link) = (payload.bytes(), payload.link().is_some());
        let kind = if is_link { Kind::LinkLeaf } else { Kind::Leaf };
        let (at, leaf) = self.allocate(kind, LEAF_HEADER_BYTES + bytes.len(), path.len());
        write_u16(leaf, COUNT_AT, bytes.len());
        let (body, own_path) = leaf[LEAF_HEADER_BYTES..].split_at_mut(bytes.len());
        body.copy_from_slice(bytes);
        own_path.copy_from_slice(path);
        self.new_leaves = [self.new_leaves[1], Some(at)];
        self.totals.keys += 1;
        self.totals.links += u32::from(is_link);
        at
    }

    pub(super) fn new_inner(&mut self, kind: Kind, path: &[u8]) -> NodeRef {
        let (at, inner) = self.allocate(kind, kind.fixed_bytes(), path.len());
        inner[COUNT_AT..kind.fixed_bytes()].fill(0);
        inner[kind.fixed_bytes()..].copy_from_slice(path);
        at
    }

    /// Adds the child under a new label or, with no label, as the parent's own leaf. The parent must have room.
    pub(super) fn attach(&mut self, parent: NodeRef, label: Option<u8>, child: NodeRef) {
        let slot = match label {
            Some(label) => self.add_label(parent, label),
            None => self.node(parent).own_slot(),
        };
        slot.set(&mut self.memory, Some(child));
    }

    /// Allocates a node, and writes its kind and path length. Zeroes the padding, which may hold bytes of an earlier
    /// image.
    #[inline]
    fn allocate(&mut self, kind: Kind, fixed_bytes: usize, path_len: usize) -> (NodeRef, &mut [u8]) {
        let (len, size) = (fixed_bytes + path_len, (fixed_bytes + path_len).next_multiple_of(ALIGNMENT));
        let start = if kind.capacity() > 0 { self.take_from_strip(size) } else { self.take(size) };
        self.totals.live_bytes += size as u32;
        let node = &mut self.memory[start..start + size];
        node[size - ALIGNMENT..].fill(0);
        node[..PATH_LEN_AT].copy_from_slice(&[kind as u8, 0]);
        write_u16(node, PATH_LEN_AT, path_len);
        (NodeRef::at(start), &mut node[..len])
    }

    #[inline]
    fn take(&mut self, size: usize) -> usize {
        self.used_bytes += size;
        // Prefetch the memory that the next leaf will take.
        search::prefetch(&self.memory, self.used_bytes + size);
        self.used_bytes - size
    }

    /// Takes room for an inner node from the strip, or starts a new strip. To limit waste, a strip is at most 1/32 of the
    /// image so far. A node starts a strip only if it takes at most 1/16 of it, so little of the old strip is left over.
    #[inline]
    fn take_from_strip(&mut self, size: usize) -> usize {
        if size > self.strip.len() {
            let strip_bytes = (self.used_bytes / 32).min(MAX_STRIP_BYTES) / ALIGNMENT * ALIGNMENT;
            if size > strip_bytes / 16 {
                return self.take(size);
            }
            self.strip = self.take(strip_bytes)..self.used_bytes;
            self.memory[self.strip.clone()].fill(0);
        }
        self.strip.start += size;
        self.strip.start - size
    }

    fn drop_node(&mut self, at: NodeRef) {
        self.totals.live_bytes -= self.node(at).size_bytes() as u32;
    }

    fn drop_leaf(&mut self, at: NodeRef) -> Displaced {
        let displaced = self.node(at).payload().into();
        self.drop_node(at);
        self.totals.keys -= 1;
        self.totals.links -= u32::from(matches!(displaced, Displaced::Link(_)));
        displaced
    }

    fn replace_leaf(&mut self, slot: Slot, at: NodeRef, path: &[u8], payload: Payload<'_>) -> Displaced {
        if let (Payload::Inline(old), Payload::Inline(new)) = (self.node(at).payload(), payload)
            && old.len() == new.len()
        {
            self.memory[at.offset() + LEAF_HEADER_BYTES..][..new.len()].copy_from_slice(new);
            return Displaced::Inline { len: new.len() };
        }
        let (displaced, leaf) = (self.drop_leaf(at), self.new_leaf(path, payload));
        slot.set(&mut self.memory, Some(leaf));
        displaced
    }

    /// Gives the node a new parent, and returns that parent. `shared` is the start of the node's path, and becomes
    /// the parent's path.
    fn fork(&mut self, at: NodeRef, shared: &[u8]) -> NodeRef {
        let (path, label) = (self.node(at).path_range(), self.node(at).path().get(shared.len()).copied());
        let kept = (path.start + shared.len() + 1).min(path.end)..path.end;
        self.drop_node(at);
        write_u16(&mut self.memory, at.offset() + PATH_LEN_AT, kept.len());
        self.memory.copy_within(kept, path.start);
        self.totals.live_bytes += self.node(at).size_bytes() as u32;
        let fork = self.new_inner(Kind::Node4, shared);
        self.attach(fork, label, at);
        fork
    }

    /// Adds the label to the node. Returns the label's slot, which is empty.
    fn add_label(&mut self, at: NodeRef, label: u8) -> Slot {
        let node = self.node(at);
        let (labels, count, position) =
            (node.start + INNER_HEADER_BYTES, node.count(), node.position_of(label));
        let mut slot = node.slot(position);
        if node.is_dense() {
            let end = node.slot(count);
            if position < count {
                self.memory.copy_within(labels + position..labels + count, labels + position + 1);
                self.memory.copy_within(slot.0..end.0, slot.0 + SLOT_BYTES);
            }
            self.memory[labels + position] = label;
            slot.set(&mut self.memory, None);
        } else if node.kind == Kind::Node48 {
            let is_free = |&index: &usize| node.slot(index).get(self.bytes()).is_none();
            let index = (count..node.kind.capacity()).chain(0..count).find(is_free).expect("a free slot");
            slot = node.slot(index);
            self.memory[labels + position] = index as u8 + 1;
        }
        write_u16(&mut self.memory, at.offset() + COUNT_AT, count + 1);
        slot
    }

    /// Removes the label from the node. The caller must have emptied the label's slot.
    fn remove_label(&mut self, at: NodeRef, label: u8) {
        let node = self.node(at);
        let (labels, count, position) =
            (node.start + INNER_HEADER_BYTES, node.count(), node.position_of(label));
        if node.is_dense() {
            let (slot, end) = (node.slot(position), node.slot(count));
            self.memory.copy_within(labels + position + 1..labels + count, labels + position);
            self.memory.copy_within(slot.0 + SLOT_BYTES..end.0, slot.0);
        } else if node.kind == Kind::Node48 {
            self.memory[labels + position] = 0;
        }
        write_u16(&mut self.memory, at.offset() + COUNT_AT, count - 1);
    }

    /// Call after a removal from this node. A node with one child left is joined with that child. Any other node
    /// changes to a smaller kind only once that kind would have a quarter to spare.
    fn shrink(&mut self, slot: Slot, at: NodeRef) {
        let node = self.node(at);
        let (own, fitting) = (node.own_slot().get(self.bytes()), Kind::holding(node.count() * 4 / 3));
        if node.count() + usize::from(own.is_some()) == 1 {
            let child = node.children().next().map(|(label, child)| (Some(label), child));
            let (label, successor) = child.or(own.map(|own| (None, own))).expect("one child");
            let joined = self.join(at, label, successor);
            slot.set(&mut self.memory, Some(joined));
        } else if fitting.capacity() < node.kind.capacity() {
            self.resize(slot, at, fitting);
        }
    }

    /// Replaces a parent and its only child with one node.
    fn join(&mut self, parent: NodeRef, label: Option<u8>, child: NodeRef) -> NodeRef {
        let (front, back) = (self.node(parent).path_range(), self.node(child).path_range());
        let path_len = front.len() + label.as_slice().len() + back.len();
        let (joined, _) = self.allocate(self.node(child).kind, back.start - child.offset(), path_len);
        let path = joined.offset() + back.start - child.offset();
        self.memory.copy_within(child.offset() + COUNT_AT..back.start, joined.offset() + COUNT_AT);
        self.memory.copy_within(back.clone(), path + path_len - back.len());
        self.memory[path + front.len()..][..label.as_slice().len()].copy_from_slice(label.as_slice());
        self.memory.copy_within(front, path);
        self.drop_node(parent);
        self.drop_node(child);
        joined
    }

    fn resize(&mut self, slot: Slot, old: NodeRef, kind: Kind) -> NodeRef {
        let path = self.node(old).path_range();
        let (new, inner) = self.allocate(kind, kind.fixed_bytes(), path.len());
        inner[COUNT_AT..kind.fixed_bytes()].fill(0);
        self.memory.copy_within(path, new.offset() + kind.fixed_bytes());
        if let Some(own) = self.node(old).own_slot().get(self.bytes()) {
            self.attach(new, None, own);
        }
        for position in self.node(old).positions() {
            if let Some((label, child)) = self.node(old).child_at(position) {
                self.attach(new, Some(label), child);
            }
        }
        self.drop_node(old);
        slot.set(&mut self.memory, Some(new));
        new
    }
}
