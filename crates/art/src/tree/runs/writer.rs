//! Writes runs into packs, many in one append. The indexes of those runs lie together at its end, so that one read of
//! the device fetches many.

use std::sync::Arc;

use bytekeel_io::{Error, Result};

use super::encoder::Encoder;
use super::index::IndexBuilder;
use super::{Indexes, Place, Run, Sizes};
use crate::tree::archive::SavedShard;
use crate::tree::dividing::{Division, Piece};
use crate::tree::fields::Salt;
use crate::tree::journal::{Journal, Slice};
use crate::tree::packs::{Packs, Stream};
use crate::tree::range::Fence;

pub struct RunWriter<'a> {
    packs: &'a Packs,
    indexes: &'a Indexes,
    stream: Stream,
    blocks: Vec<u8>,
    index: IndexBuilder,
    index_bytes: Vec<u8>,
    /// Each run that is not yet written, and where it starts in `blocks` and in `index_bytes`.
    waiting: Vec<(Arc<Run>, usize, usize)>,
}

impl<'a> RunWriter<'a> {
    pub fn new(packs: &'a Packs, indexes: &'a Indexes, stream: Stream) -> Self {
        let (blocks, index, index_bytes, waiting) = Default::default();
        Self { packs, indexes, stream, blocks, index, index_bytes, waiting }
    }

    /// The entries must be in key order. Returns `None` if there are none. The run cannot be read before `flush`.
    pub fn write(&mut self, entries: Slice<'_>, keeps_index: bool) -> Result<Option<Arc<Run>>> {
        if entries.is_empty() {
            return Ok(None);
        }
        let bytes = entries.raw_bytes() as usize;
        if (self.blocks.len() + bytes) as u64 > self.packs.append_bytes() {
            self.flush()?;
        }
        self.blocks.try_reserve(bytes).map_err(|_| Error::OutOfMemory { bytes })?;
        let (serial, start, index_start) =
            (self.packs.take_serial(), self.blocks.len(), self.index_bytes.len());
        let mut encoder =
            Encoder::new(&mut self.blocks, &mut self.index, serial, self.indexes.full_block_bytes);
        entries.iter().for_each(|entry| encoder.push(entry.key, entry.hash, entry.payload));
        let (index, sizes) = encoder.finish();
        index.append_to(&mut self.index_bytes);
        Salt::of(serial, sizes.blocks.into()).append_checksum(&mut self.index_bytes, index_start);
        let run =
            Run::unplaced(serial, Sizes { index: (self.index_bytes.len() - index_start) as u32, ..sizes });
        if keeps_index {
            self.indexes.admit(&run, index);
        }
        self.waiting.push((Arc::clone(&run), start, index_start));
        Ok(Some(run))
    }

    /// Writes live entries in key order, as the only runs of as many shards as they need. The first starts at `low`.
    pub fn write_shards(
        &mut self,
        division: Division,
        low: Fence,
        entries: &Journal,
        keeps_indexes: bool,
    ) -> Result<Vec<Arc<SavedShard>>> {
        let save = |Piece { low, entries: part }| {
            let part = entries.slice(part);
            let runs = self.write(part, keeps_indexes)?.into_iter().collect();
            Ok(Arc::new(SavedShard { low, runs, summary: part.effect() }))
        };
        division.apply(low, entries).into_iter().map(save).collect()
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let indexes_at = self.blocks.len();
        self.blocks.append(&mut self.index_bytes);
        let (pack, offset) = self.packs.append(self.stream, &self.blocks)?;
        for (run, start, index_start) in self.waiting.drain(..) {
            let [blocks_at, index_at] = [start, indexes_at + index_start].map(|at| offset + at as u64);
            let _ = run.place.set(Place { pack: Arc::clone(&pack), blocks_at, index_at });
        }
        self.blocks.clear();
        Ok(())
    }
}
