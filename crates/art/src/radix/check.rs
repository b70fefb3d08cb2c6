//! Format 1 stored images as they are. This checks the whole of such an image, so that other code can trust its offsets.

use super::node::{ALIGNMENT, INNER_HEADER_BYTES, Kind, Node, NodeRef};
use super::{HEADER_BYTES, LINK_BYTES, MAGIC, MAX_INLINE_BYTES, MAX_KEY_BYTES, Memory, ROOT, Radix, Totals};

/// One bit for each place where a node can start.
struct Claimed(Vec<u64>);

impl<M: Memory> Radix<M> {
    /// Takes over memory whose first `used_bytes` are a stored image. Returns `None` unless those bytes are a tree of
    /// well-formed nodes that do not overlap.
    pub fn adopt(memory: M, used_bytes: usize) -> Option<Self> {
        let totals = totals_of(memory.get(..used_bytes)?)?;
        Some(Self {
            memory,
            used_bytes,
            strip: 0..0,
            longest_key: MAX_KEY_BYTES,
            new_leaves: [None; 2],
            totals,
        })
    }
}

fn totals_of(image: &[u8]) -> Option<Totals> {
    require(
        image.len() >= HEADER_BYTES && image.len().is_multiple_of(ALIGNMENT) && image.starts_with(&MAGIC),
    )?;
    let (mut totals, mut claimed) =
        (Totals::default(), Claimed(vec![0; image.len().div_ceil(64 * ALIGNMENT)]));
    let mut unchecked: Vec<(NodeRef, usize)> = ROOT.get(image).map(|root| (root, 0)).into_iter().collect();
    while let Some((at, depth)) = unchecked.pop() {
        let node = node_within(image, at)?;
        let depth = depth + node.path().len();
        require(depth <= MAX_KEY_BYTES && claimed.take(node))?;
        totals.live_bytes += node.size_bytes() as u32;
        if node.is_leaf() {
            let is_link = node.kind == Kind::LinkLeaf;
            require(if is_link { node.count() == LINK_BYTES } else { node.count() <= MAX_INLINE_BYTES })?;
            totals.keys += 1;
            totals.links += u32::from(is_link);
            continue;
        }
        require(has_sound_labels(image, node))?;
        let before = unchecked.len();
        unchecked.extend(node.children().map(|(_, child)| (child, depth + 1)));
        require(unchecked.len() - before == node.count())?;
        if let Some(own) = node.own_slot().get(image) {
            require(node_within(image, own).is_some_and(|own| own.is_leaf() && own.path().is_empty()))?;
            unchecked.push((own, depth));
        }
        require(unchecked.len() - before >= 2)?;
    }
    Some(totals)
}

fn node_within(image: &[u8], at: NodeRef) -> Option<Node<'_>> {
    Kind::of(*image.get(at.offset())?)?;
    Some(Node::at(image, at)).filter(|node| node.start + node.size_bytes() <= image.len())
}

fn has_sound_labels(image: &[u8], node: Node<'_>) -> bool {
    let (labels, capacity) =
        (&image[node.start + INNER_HEADER_BYTES..][..node.kind.label_bytes()], node.kind.capacity());
    match node.kind {
        Kind::Node48 => {
            let taken = (0..capacity).filter(|&index| node.slot(index).get(image).is_some()).count();
            taken == node.count()
                && labels.iter().filter(|&&index| index > 0).count() == taken
                && labels.iter().all(|&index| usize::from(index) <= capacity)
        }
        Kind::Node256 => true,
        _ => labels.get(..node.count()).is_some_and(|labels| labels.is_sorted_by(|low, high| low < high)),
    }
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}

impl Claimed {
    /// Marks the node's bytes as taken. Returns false if they overlap another node.
    fn take(&mut self, node: Node<'_>) -> bool {
        let (mut from, mut is_free) = (node.start / ALIGNMENT, true);
        let to = from + node.size_bytes() / ALIGNMENT;
        while from < to {
            let count = (to - from).min(64 - from % 64);
            let bits = u64::MAX >> (64 - count) << (from % 64);
            is_free &= self.0[from / 64] & bits == 0;
            self.0[from / 64] |= bits;
            from += count;
        }
        is_free
    }
}
