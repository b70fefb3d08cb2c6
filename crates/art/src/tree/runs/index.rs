//! A run's index: where each block lies, which keys it may hold, and a filter of all the run's keys.
//!
//! It is stored as the number of blocks (u32); for each block, where it ends and where its fence ends (u32 each); the
//! fences; and the filter. A block's *fence* is above all keys before the block, and above none in it.

use std::ops::Range;

use sbbf_rs_safe::Filter;
use twox_hash::XxHash3_64;

use crate::radix::common_len;
use crate::tree::range::head_of;

/// With this many bits, about one absent key in 200 passes a filter.
const FILTER_BITS_PER_KEY: usize = 12;
const CACHE_LINE_BYTES: usize = 64;
/// Enough for the heads of a full shard.
const MAX_WARMED_LINES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub struct KeyHash(u32);

pub struct Index {
    filter: Filter,
    /// For each block, where it ends in the run and where its fence ends in `fences`.
    ends: Box<[[u32; 2]]>,
    fences: Box<[u8]>,
    /// How many bytes all fences but the first share, and four bytes of each fence from there on. A search compares
    /// these, since they lie closer together than the fences.
    shared_len: usize,
    heads: Box<[u32]>,
}

/// It can be used again after `finish`, which saves growing its lists for each small run.
#[derive(Default)]
pub struct IndexBuilder {
    ends: Vec<[u32; 2]>,
    fences: Vec<u8>,
    hashes: Vec<KeyHash>,
}

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(XxHash3_64::oneshot(key) as u32)
    }

    /// The filter takes its bucket from the upper half, and its bits from the lower.
    #[inline]
    fn widened(self) -> u64 {
        u64::from(self.0).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }
}

impl IndexBuilder {
    #[inline]
    pub fn add_key(&mut self, hash: KeyHash) {
        self.hashes.push(hash);
    }

    pub fn start_block(&mut self, fence: &[u8]) {
        self.fences.extend_from_slice(fence);
    }

    pub fn end_block(&mut self, end: usize) {
        self.ends.push([end as u32, self.fences.len() as u32]);
    }

    pub fn finish(&mut self) -> Index {
        let mut filter = Filter::new(FILTER_BITS_PER_KEY, self.hashes.len());
        self.hashes.drain(..).for_each(|hash| _ = filter.insert_hash(hash.widened()));
        Index::of(filter, self.ends.drain(..).collect(), self.fences.drain(..).collect()).with_heads()
    }
}

impl Index {
    fn of(filter: Filter, ends: Box<[[u32; 2]]>, fences: Box<[u8]>) -> Self {
        Self { filter, ends, fences, shared_len: 0, heads: Box::default() }
    }

    fn with_heads(self) -> Self {
        let last = self.blocks() - 1;
        let shared_len = common_len(self.fence(last.min(1)), self.fence(last));
        let heads = (1..=last).map(|block| short_head_of(&self.fence(block)[shared_len..])).collect();
        Self { shared_len, heads, ..self }
    }

    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let numbers = [self.ends.len() as u32].into_iter().chain(self.ends.as_flattened().iter().copied());
        bytes.extend(numbers.flat_map(u32::to_le_bytes));
        bytes.extend_from_slice(&self.fences);
        bytes.extend_from_slice(self.filter.as_bytes());
    }

    /// Returns `None` unless the blocks are in order, and fill `block_bytes` exactly.
    pub fn decode(bytes: &[u8], block_bytes: u32) -> Option<Self> {
        let (count, rest) = bytes.split_first_chunk()?;
        let (ends, rest) =
            rest.split_at_checked(u32::from_le_bytes(*count) as usize * size_of::<[u32; 2]>())?;
        let ends = ends.as_chunks().0.as_chunks().0.iter().map(|pair: &[_; 2]| pair.map(u32::from_le_bytes));
        let ends: Box<[[u32; 2]]> = ends.collect();
        let (&[_, first_fence_end], &[last_end, last_fence_end]) = ends.first().zip(ends.last())?;
        let (fences, filter) = rest.split_at_checked(last_fence_end as usize)?;
        let index = Self::of(Filter::from_bytes(filter)?, ends, fences.into());
        let is_sound = (first_fence_end, last_end) == (0, block_bytes)
            && index.ends.is_sorted_by(|left, right| left[0] < right[0] && left[1] < right[1])
            && (0..index.blocks()).map(|block| index.fence(block)).is_sorted_by(|left, right| left < right);
        is_sound.then(|| index.with_heads())
    }

    pub fn memory_bytes(&self) -> usize {
        self.filter.as_bytes().len()
            + size_of_val(&*self.ends)
            + size_of_val(&*self.heads)
            + self.fences.len()
    }

    #[inline]
    pub fn may_hold(&self, hash: KeyHash) -> bool {
        self.filter.contains_hash(hash.widened())
    }

    /// Loads what `block_of` will need into the processor's cache. These loads overlap, and a search's do not.
    #[inline]
    pub fn warm_up(&self) {
        let heads = self.heads.iter().step_by(CACHE_LINE_BYTES / size_of::<u32>()).take(MAX_WARMED_LINES);
        let ends =
            self.ends.iter().step_by(CACHE_LINE_BYTES / size_of::<[u32; 2]>()).take(2 * MAX_WARMED_LINES);
        let first = self.fences.first().map_or(0, |&byte| byte.into());
        std::hint::black_box(heads.chain(ends.map(|pair| &pair[0])).fold(first, |all: u32, word| all ^ word));
    }

    pub fn blocks(&self) -> usize {
        self.ends.len()
    }

    /// The only block that can hold the key.
    #[inline]
    pub fn block_of(&self, key: &[u8]) -> usize {
        // The first fence is empty, so these are the first bytes of the second.
        let shared = &self.fences[..self.shared_len];
        if common_len(shared, key) < shared.len() {
            return if key < shared { 0 } else { self.heads.len() };
        }
        let head = short_head_of(&key[shared.len()..]);
        let mut block = self.heads.partition_point(|&other| other < head);
        let mut span = 1 + self.heads[block..].iter().take_while(|&&other| other == head).count();
        while span > 1 {
            let half = span / 2;
            block += if self.fence(block + half) <= key { half } else { 0 };
            span -= half;
        }
        block
    }

    #[inline]
    pub fn fence(&self, block: usize) -> &[u8] {
        &self.fences[self.part(block..block + 1, 1)]
    }

    /// Where some blocks lie in the run.
    #[inline]
    pub fn bytes_of(&self, blocks: Range<usize>) -> Range<usize> {
        self.part(blocks, 0)
    }

    #[inline]
    fn part(&self, blocks: Range<usize>, column: usize) -> Range<usize> {
        let start_of =
            |block: usize| block.checked_sub(1).map_or(0, |before| self.ends[before][column] as usize);
        start_of(blocks.start)..start_of(blocks.end)
    }
}

#[inline]
fn short_head_of(bytes: &[u8]) -> u32 {
    (head_of(bytes) >> 32) as u32
}
