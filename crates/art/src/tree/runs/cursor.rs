//! The entries of one run in order, in either direction, from any bound.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Error, Result};

use super::block::Decoded;
use super::{Loaded, Run};
use crate::radix::Payload;
use crate::tree::layers::Layers;
use crate::tree::patience::Patience;
use crate::tree::range::Bounds;
use crate::tree::{Direction, KeyRange};

/// Each read takes four times as many blocks as the one before, up to this many.
const MAX_WINDOW_BLOCKS: usize = 128;

/// What is left of a damaged run.
pub enum Remnant<'a> {
    Entry(&'a [u8], Option<Payload<'a>>),
    Gap(KeyRange),
}

pub struct RunCursor<'a> {
    run: &'a Run,
    loaded: Arc<Loaded>,
    /// Those of the shard. A key outside them is damage.
    bounds: Bounds<'a>,
    direction: Direction,
    patience: Patience,
    /// The blocks whose bytes are in `buffer`.
    window: Range<usize>,
    buffer: Vec<u8>,
    next_window_blocks: usize,
    /// The block that is decoded, if there is one, and where it starts in `buffer`.
    block: Option<usize>,
    block_at: usize,
    decoded: Decoded,
    /// The position in that block, or `None` at the end of the run.
    entry: Option<usize>,
}

impl<'a> RunCursor<'a> {
    /// Call `seek` first. `is_thorough` says that all entries will be read.
    pub fn new(
        run: &'a Arc<Run>,
        Layers { indexes, bounds, patience, .. }: Layers<'a>,
        direction: Direction,
        is_thorough: bool,
    ) -> Result<Self> {
        let (window, buffer, block, block_at, decoded, entry) = Default::default();
        let (loaded, next_window_blocks) =
            (run.load(indexes, patience)?, if is_thorough { MAX_WINDOW_BLOCKS } else { 1 });
        Ok(Self {
            run,
            loaded,
            bounds,
            direction,
            patience,
            window,
            buffer,
            next_window_blocks,
            block,
            block_at,
            decoded,
            entry,
        })
    }

    /// Goes to the first key from `bound` on or, backward, to the last key before it. `None` is above all keys.
    pub fn seek(&mut self, bound: Option<&[u8]>) -> Result<()> {
        let index = &self.loaded.index;
        let block = bound.map_or(index.blocks() - 1, |bound| index.block_of(bound));
        if self.block.is_some() && !self.window.contains(&block) {
            self.next_window_blocks = 1;
        }
        self.enter(block)?;
        let below = bound.map_or(self.decoded.len(), |bound| self.decoded.count_below(bound));
        self.go_to(if self.direction == Direction::Forward { below } else { below.wrapping_sub(1) })
    }

    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        let step = if self.direction == Direction::Forward { 1 } else { -1 };
        self.entry.map_or(Ok(()), |entry| self.go_to(entry.wrapping_add_signed(step)))
    }

    #[inline]
    pub fn key(&self) -> Option<&[u8]> {
        self.entry.map(|entry| self.decoded.key(entry))
    }

    #[inline]
    pub fn payload(&self) -> Option<Payload<'_>> {
        self.decoded.payload(self.entry?, &self.buffer[self.block_at..])
    }

    /// Visits each entry of every sound block, and the range of keys that each damaged block may have had.
    pub fn salvage(mut self, mut visit: impl FnMut(Remnant<'_>)) -> Result<()> {
        for block in 0..self.loaded.index.blocks() {
            self.next_window_blocks = 1;
            match self.enter(block) {
                Err(Error::Corrupt { .. }) => {
                    visit(Remnant::Gap(self.fences_of(block).to_range().within(self.bounds)))
                }
                entered => {
                    entered?;
                    let bytes = &self.buffer[self.block_at..];
                    (0..self.decoded.len()).for_each(|at| {
                        visit(Remnant::Entry(self.decoded.key(at), self.decoded.payload(at, bytes)))
                    });
                }
            }
        }
        Ok(())
    }

    fn fences_of(&self, block: usize) -> Bounds<'_> {
        let index = &self.loaded.index;
        Bounds { low: index.fence(block), high: (block + 1 < index.blocks()).then(|| index.fence(block + 1)) }
    }

    /// A position just outside the block leads to the next one.
    #[inline]
    fn go_to(&mut self, entry: usize) -> Result<()> {
        self.entry = (entry < self.decoded.len()).then_some(entry);
        if self.entry.is_some() { Ok(()) } else { self.enter_next() }
    }

    fn enter_next(&mut self) -> Result<()> {
        let is_forward = self.direction == Direction::Forward;
        let next = self.block.and_then(|block| block.checked_add_signed(if is_forward { 1 } else { -1 }));
        if let Some(next) = next.filter(|&next| next < self.loaded.index.blocks()) {
            self.enter(next)?;
            self.entry = Some(if is_forward { 0 } else { self.decoded.len() - 1 });
        }
        Ok(())
    }

    fn enter(&mut self, block: usize) -> Result<()> {
        if self.block.take() == Some(block) {
            self.block = Some(block);
            return Ok(());
        }
        let index = &self.loaded.index;
        if !self.window.contains(&block) {
            let count = self.next_window_blocks;
            let window = match self.direction {
                Direction::Forward => block..index.blocks().min(block + count),
                Direction::Backward => (block + 1).saturating_sub(count)..block + 1,
            };
            self.window = 0..0;
            self.run.read_blocks(index.bytes_of(window.clone()), &mut self.buffer, self.patience)?;
            (self.window, self.next_window_blocks) = (window, MAX_WINDOW_BLOCKS.min(4 * count));
        }
        let bytes = index.bytes_of(block..block + 1);
        self.block_at = bytes.start - index.bytes_of(self.window.clone()).start;
        let entries = self.run.check_block(bytes.start, &self.buffer[self.block_at..][..bytes.len()])?;
        let is_sound = self.decoded.decode(entries).is_ok()
            && [0, self.decoded.len() - 1]
                .map(|entry| self.decoded.key(entry))
                .iter()
                .all(|key| self.fences_of(block).contain(key) && self.bounds.contain(key));
        self.block = is_sound.then_some(block);
        if is_sound { Ok(()) } else { Err(self.run.malformed(bytes.start)) }
    }
}
