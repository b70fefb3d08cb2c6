//! The bytes of a simulated file. Holes take no memory, and clones share their blocks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::aligned::BLOCK_BYTES;

#[derive(Clone, Default)]
pub struct Sparse {
    /// Any bytes past `len` are zero.
    blocks: BTreeMap<usize, Arc<[u8; BLOCK_BYTES]>>,
    len: usize,
}

impl Sparse {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the number of bytes read.
    pub fn read(&self, offset: usize, target: &mut [u8]) -> usize {
        let count = target.len().min(self.len.saturating_sub(offset));
        for (index, in_block, in_whole) in pieces(offset, count) {
            match self.blocks.get(&index) {
                Some(block) => target[in_whole].copy_from_slice(&block[in_block]),
                None => target[in_whole].fill(0),
            }
        }
        count
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.len = self.len.max(offset + bytes.len());
        for (index, in_block, in_whole) in pieces(offset, bytes.len()) {
            let block = self.blocks.entry(index).or_insert_with(|| Arc::new([0; BLOCK_BYTES]));
            Arc::make_mut(block)[in_block].copy_from_slice(&bytes[in_whole]);
        }
    }

    pub fn zero(&mut self, range: Range<usize>) {
        for (index, in_block, _) in pieces(range.start, range.len()) {
            if in_block.len() == BLOCK_BYTES {
                self.blocks.remove(&index);
            } else if let Some(block) = self.blocks.get_mut(&index) {
                Arc::make_mut(block)[in_block].fill(0);
            }
        }
    }

    pub fn resize(&mut self, len: usize) {
        self.zero(len..self.len.next_multiple_of(BLOCK_BYTES));
        self.len = len;
    }
}

/// Splits a run of bytes by block. Gives each block's index, and the piece's range within the block and within the run.
fn pieces(offset: usize, len: usize) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let blocks = offset / BLOCK_BYTES..(offset + len).div_ceil(BLOCK_BYTES);
    blocks.map(move |index| {
        let base = index * BLOCK_BYTES;
        let (from, to) = (offset.max(base), (offset + len).min(base + BLOCK_BYTES));
        (index, from - base..to - base, from - offset..to - offset)
    })
}
