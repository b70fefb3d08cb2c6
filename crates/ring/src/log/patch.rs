//! A patch: a range of the log that is read from somewhere other than the segments.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Error, File, Result, try_zeros};

#[derive(Clone)]
pub struct Patch {
    pub range: Range<u64>,
    pub source: Source,
}

#[derive(Clone)]
pub enum Source {
    Bytes(Arc<[u8]>),
    /// The ring file, from this offset on.
    File(Arc<dyn File>, u64),
    /// The bytes are durable, but cannot be found. They read as zeros.
    Lost(Error),
}

impl Patch {
    pub fn of_bytes(address: u64, bytes: Arc<[u8]>) -> Self {
        Self { range: address..address + bytes.len() as u64, source: Source::Bytes(bytes) }
    }

    /// The part that lies in the range, unless that is empty.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let range = self.overlap(range)?;
        let skipped = range.start - self.range.start;
        let source = match &self.source {
            Source::Bytes(bytes) => Source::Bytes(bytes[skipped as usize..].into()),
            Source::File(file, offset) => Source::File(Arc::clone(file), offset + skipped),
            lost @ Source::Lost(_) => lost.clone(),
        };
        Some(Self { range, source })
    }

    /// All its bytes.
    pub fn read(&self) -> Result<Vec<u8>> {
        let mut bytes = try_zeros((self.range.end - self.range.start) as usize)?;
        self.apply(self.range.start, &mut bytes).map(|()| bytes)
    }

    fn overlap(&self, range: &Range<u64>) -> Option<Range<u64>> {
        Some(self.range.start.max(range.start)..self.range.end.min(range.end)).filter(|it| !it.is_empty())
    }

    /// `target` stands for the bytes from `address` on. This overwrites those that the patch has.
    pub fn apply(&self, address: u64, target: &mut [u8]) -> Result<()> {
        let Some(Range { start, end }) = self.overlap(&(address..address + target.len() as u64)) else {
            return Ok(());
        };
        let (target, skipped) =
            (&mut target[(start - address) as usize..(end - address) as usize], start - self.range.start);
        match &self.source {
            Source::Bytes(bytes) => target.copy_from_slice(&bytes[skipped as usize..][..target.len()]),
            Source::File(file, offset) => {
                let count = file.read_leniently_at(offset + skipped, target)?;
                target[count..].fill(0);
            }
            Source::Lost(_) => target.fill(0),
        }
        Ok(())
    }
}
