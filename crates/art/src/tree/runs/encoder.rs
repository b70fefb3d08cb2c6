//! Turns entries in key order into a run's blocks and index.

use super::block::{self, MAX_ENTRIES, MAX_EXPANDED_BYTES};
use super::index::{Index, IndexBuilder, KeyHash};
use super::{Sizes, weight_of};
use crate::radix::{Payload, common_len};
use crate::tree::fields::Salt;
use crate::tree::summary::ENTRY_BYTES;

pub struct Encoder<'a> {
    /// The run is appended to this, from `run_start` on.
    out: &'a mut Vec<u8>,
    run_start: usize,
    serial: u64,
    full_block_bytes: usize,
    index: &'a mut IndexBuilder,
    last_key: Vec<u8>,
    block: Option<OpenBlock>,
    sizes: Sizes,
}

struct OpenBlock {
    start: usize,
    /// The first key does not count toward a block's size, or long keys could never share their prefixes.
    full_at: usize,
    entries: usize,
    expanded_bytes: usize,
}

impl<'a> Encoder<'a> {
    pub fn new(
        out: &'a mut Vec<u8>,
        index: &'a mut IndexBuilder,
        serial: u64,
        full_block_bytes: usize,
    ) -> Self {
        let (last_key, block, sizes) = Default::default();
        Self { run_start: out.len(), out, serial, full_block_bytes, index, last_key, block, sizes }
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], hash: KeyHash, payload: Option<Payload<'_>>) {
        let (shared, payload_len) =
            (common_len(&self.last_key, key), payload.map_or(0, |it| it.bytes().len()));
        let is_full = |block: &OpenBlock| {
            self.out.len() + key.len() - shared + payload_len > block.full_at
                || block.entries == MAX_ENTRIES
                || block.expanded_bytes >= MAX_EXPANDED_BYTES
        };
        if self.block.as_ref().is_some_and(is_full) {
            self.end_block();
            self.index.start_block(&key[..=shared]);
        }
        let (start, full_at) = (self.out.len(), self.out.len() + key.len() + self.full_block_bytes);
        let block = self.block.get_or_insert(OpenBlock { start, full_at, entries: 0, expanded_bytes: 0 });
        block::push(self.out, if block.entries == 0 { 0 } else { shared }, key, payload);
        block.entries += 1;
        block.expanded_bytes += key.len();
        self.index.add_key(hash);
        self.sizes.raw += (ENTRY_BYTES + key.len() + payload_len) as u64;
        self.sizes.weight += weight_of(key.len(), shared, payload_len) as u64;
        self.last_key.truncate(shared);
        self.last_key.extend_from_slice(&key[shared..]);
    }

    /// There must have been an entry. The index's own size is left for whoever stores it.
    pub fn finish(mut self) -> (Index, Sizes) {
        self.end_block();
        (self.index.finish(), Sizes { blocks: (self.out.len() - self.run_start) as u32, ..self.sizes })
    }

    fn end_block(&mut self) {
        let start = self.block.take().expect("an entry").start;
        Salt::of(self.serial, (start - self.run_start) as u64).append_checksum(self.out, start);
        self.index.end_block(self.out.len() - self.run_start);
    }
}
