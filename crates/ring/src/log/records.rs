//! Records as owned values, for callers that bring no buffer of their own.

use std::collections::VecDeque;
use std::ops::Range;

use super::Log;
use crate::error::{Error, Result};

const BATCH_BYTES: usize = 64 << 10;

/// One record of a log.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// What [`Log::put`] returned.
    pub address: u64,
    /// Where to resume after it.
    pub next: u64,
    /// What was put.
    pub data: Vec<u8>,
}

/// An iterator over records. It stops where the log ended when the iterator was made, or after an error.
pub struct Records<'a> {
    log: &'a Log,
    unread: Range<u64>,
    wanted_bytes: usize,
    ready: VecDeque<Record>,
}

impl Log {
    /// Reads the record at `address`, even one that is only staged. `None` if no record starts there.
    ///
    /// # Errors
    /// `Storage`, with `Corrupt` or `Io`.
    pub fn read(&self, address: u64) -> Result<Option<Vec<u8>>> {
        let Some(room) = self.room_for(address)? else { return Ok(None) };
        let mut records = Records::new(self, address..self.end());
        match records.read_batch(room) {
            Err(Error::Trimmed { .. }) => Ok(None),
            outcome => outcome.map(|()| records.ready.pop_front().map(|record| record.data)),
        }
    }

    /// Iterates over the records at and after `from`, staged ones too. If some were trimmed, it gives
    /// [`Error::Trimmed`] and does not skip them.
    ///
    /// # Errors
    /// `Trimmed`; or `Storage`, with `Corrupt` or `Io`.
    pub fn records(&self, from: u64) -> Result<Records<'_>> {
        self.refresh()?;
        let end = self.end();
        Ok(Records::new(self, self.seek(from)?..end))
    }
}

impl<'a> Records<'a> {
    fn new(log: &'a Log, unread: Range<u64>) -> Self {
        Self { log, unread, wanted_bytes: 0, ready: VecDeque::new() }
    }

    fn read_batch(&mut self, room: usize) -> Result<()> {
        let (mut bytes, mut entries) = (vec![0; room], Vec::new());
        let batch = self.log.read_batch(self.unread.clone(), &mut bytes, |entry| entries.push(entry))?;
        (self.unread.start, self.wanted_bytes) = (batch.next, batch.wanted_bytes);
        self.ready.extend(entries.into_iter().map(|entry| Record {
            address: entry.address,
            next: entry.next,
            data: bytes[entry.data].into(),
        }));
        Ok(())
    }
}

impl Iterator for Records<'_> {
    type Item = Result<Record>;

    fn next(&mut self) -> Option<Result<Record>> {
        while self.ready.is_empty() && !self.unread.is_empty() {
            if let Err(error) = self.read_batch(self.wanted_bytes.max(BATCH_BYTES)) {
                self.unread.start = self.unread.end;
                return Some(Err(error));
            }
        }
        self.ready.pop_front().map(Ok)
    }
}
