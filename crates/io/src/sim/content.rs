//! One simulated file: what reads see, what the disk holds, and the changes between the two.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::sparse::Sparse;
use crate::aligned::{AlignedBuffer, BLOCK_BYTES};
use crate::error::Result;

pub const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub struct Content {
    pub cached: Sparse,
    durable: Sparse,
    unsynced: Vec<Change>,
    /// The memory that processes have mapped. It may be ahead of `cached`.
    mapped: Option<Arc<AlignedBuffer>>,
}

pub enum Change {
    Write { offset: usize, bytes: Vec<u8>, may_garble: bool },
    Punch(Range<usize>),
    Resize(usize),
}

impl Content {
    /// A change through a call ends all mappings' tie to the file.
    pub fn change(&mut self, change: Change) {
        self.absorb();
        self.mapped = None;
        change.apply(&mut self.cached);
        self.unsynced.push(change);
    }

    pub fn map(&mut self) -> Result<Arc<AlignedBuffer>> {
        if self.mapped.is_none() {
            let mut memory = AlignedBuffer::new(self.cached.len())?;
            self.cached.read(0, &mut memory);
            self.mapped = Some(Arc::new(memory));
        }
        Ok(Arc::clone(self.mapped.as_ref().expect("a mapping")))
    }

    /// Takes each block that has been stored to as a write, as the kernel may at any time.
    pub fn absorb(&mut self) {
        let mut known = [0; BLOCK_BYTES];
        for (index, block) in self.mapped.iter().flat_map(|memory| memory.chunks(BLOCK_BYTES)).enumerate() {
            let (offset, len) = (index * BLOCK_BYTES, self.cached.read(index * BLOCK_BYTES, &mut known));
            if known[..len] != *block {
                self.cached.write(offset, block);
                self.unsynced.push(Change::Write { offset, bytes: block.into(), may_garble: true });
            }
        }
    }

    pub fn sync(&mut self) {
        self.absorb();
        self.unsynced.drain(..).for_each(|change| change.apply(&mut self.durable));
    }

    /// A failed sync. As on Linux, the pages count as clean afterwards, whether or not they reached the disk.
    pub fn fail_to_sync(&mut self, rng: &mut Rng) {
        for change in self.unsynced.drain(..) {
            match change {
                Change::Write { .. } | Change::Punch(_) => change.apply_unreliably(&mut self.durable, rng),
                Change::Resize(_) => change.apply(&mut self.durable),
            }
        }
        self.durable.resize(self.cached.len());
    }

    pub fn evict_cache(&mut self, offset: usize) {
        let mut truth = self.durable.clone();
        self.unsynced.iter().for_each(|change| change.apply(&mut truth));
        let mut kept = vec![0; offset.min(self.cached.len())];
        self.cached.read(0, &mut kept);
        truth.write(0, &kept);
        self.cached = truth;
    }

    pub fn lose_power(&mut self, rng: &mut Rng) {
        self.absorb();
        self.mapped = None;
        if rng.bool() {
            rng.shuffle(&mut self.unsynced);
        }
        self.unsynced.drain(..).for_each(|change| change.apply_unreliably(&mut self.durable, rng));
        self.cached.clone_from(&self.durable);
    }
}

impl Change {
    fn apply(&self, file: &mut Sparse) {
        match self {
            Self::Write { offset, bytes, .. } => file.write(*offset, bytes),
            Self::Punch(range) => file.zero(range.clone()),
            Self::Resize(len) => file.resize(*len),
        }
    }

    fn apply_unreliably(&self, file: &mut Sparse, rng: &mut Rng) {
        match (rng.u8(..4), self) {
            (0, _) => {}
            (1, Self::Write { offset, bytes, may_garble }) => tear(file, *offset, bytes, *may_garble, rng),
            (1, Self::Punch(range)) => file.zero(range.start..rng.usize(range.clone())),
            _ => self.apply(file),
        }
    }
}

/// Applies a write, but loses some of its sectors. With `may_garble`, one block that it touches may become all noise.
fn tear(file: &mut Sparse, offset: usize, bytes: &[u8], may_garble: bool, rng: &mut Rng) {
    let (end, losses_in_256) = (offset + bytes.len(), rng.u8(1..));
    for sector in (offset / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES)).filter(|_| rng.u8(..) >= losses_in_256)
    {
        let (from, to) = (offset.max(sector * SECTOR_BYTES), end.min((sector + 1) * SECTOR_BYTES));
        file.write(from, &bytes[from - offset..to - offset]);
    }
    if may_garble && rng.bool() {
        let start = rng.usize(offset..offset + bytes.len()) / BLOCK_BYTES * BLOCK_BYTES;
        let mut noise = vec![0; BLOCK_BYTES.min(file.len().saturating_sub(start))];
        rng.fill(&mut noise);
        file.write(start.min(file.len()), &noise);
    }
}
