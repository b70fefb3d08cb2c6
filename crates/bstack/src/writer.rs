//! Changing the file: a run of pushes, or a run of pops, in one commit. The header's length is the commit point.

use std::sync::OnceLock;

use bytekeel_io::{Error, File, Result, check_size, try_zeros};
use parking_lot::RwLock;

use crate::header::{self, HEADER_BYTES};
use crate::queue::{Call, Promise};
use crate::stack::MAX_POP_BYTES;

/// Smaller pushes are joined into writes of about this size.
const JOINED_BYTES: usize = 256 << 10;

/// The right to change the file, which one thread has at a time.
pub struct Writer<'a> {
    pub file: &'a dyn File,
    /// Reads hold this lock, so the bytes below the length cannot be popped while they are being read.
    pub len: &'a RwLock<u64>,
    pub atomic_push: bool,
    pub stop: &'a OnceLock<Error>,
}

impl Writer<'_> {
    pub fn carry_out(&self, calls: Vec<Call>) {
        let (mut pushes, mut pops) = (Vec::new(), Vec::new());
        for call in calls {
            match call {
                Call::Push(data, promise) => {
                    self.pop_run(std::mem::take(&mut pops));
                    pushes.push((data, promise));
                }
                Call::Pop(count, promise) => {
                    self.push_run(std::mem::take(&mut pushes));
                    pops.push((count, promise));
                }
            }
        }
        self.push_run(pushes);
        self.pop_run(pops);
    }

    /// Commits the pushes together, and returns the offset of the first. After a failure, none of them is in the stack.
    pub fn push<'b>(&self, pushes: impl Iterator<Item = &'b [u8]>) -> Result<u64> {
        self.check()?;
        let start = *self.len.read();
        let commit = || {
            let end = self.write_payload(start, pushes)?;
            if end > start {
                if self.atomic_push {
                    self.sync()?;
                }
                self.commit_len(end)?;
            }
            Ok(start)
        };
        commit().inspect_err(|_| self.roll_back(start))
    }

    /// If the run fails, as on a full disk, each push is tried again alone. So one push cannot make the others fail.
    fn push_run(&self, pushes: Vec<(Vec<u8>, Promise<u64>)>) {
        if pushes.is_empty() {
            return;
        }
        let (is_alone, mut next) = (pushes.len() == 1, self.push(pushes.iter().map(|(data, _)| &data[..])));
        for (data, promise) in pushes {
            promise.keep(match &mut next {
                Ok(offset) => Ok(std::mem::replace(offset, *offset + data.len() as u64)),
                Err(error) if is_alone => Err(error.clone()),
                Err(_) => self.push(std::iter::once(&data[..])),
            });
        }
    }

    fn pop_run(&self, pops: Vec<(usize, Promise<Vec<u8>>)>) {
        if pops.is_empty() {
            return;
        }
        let old_len = *self.len.read();
        let mut len = old_len;
        let mut take = |count: usize| {
            self.check()?;
            let too_many = Error::OutOfBounds { start: i128::from(len) - count as i128, end: len, len };
            let start = len.checked_sub(count as u64).ok_or(too_many)?;
            check_size(count, MAX_POP_BYTES)?;
            let mut bytes = try_zeros(count)?;
            self.file.read_exact_at(HEADER_BYTES + start, &mut bytes)?;
            len = start;
            Ok(bytes)
        };
        let taken: Vec<Result<_>> = pops.iter().map(|(count, _)| take(*count)).collect();
        let mut committed = Ok(());
        if len < old_len {
            // Truncate only once the lower length is durable, so that a failed pop loses nothing. If the truncation
            // fails or is lost in a crash, the next open repeats it.
            committed = self.commit_len(len).inspect_err(|_| self.roll_back(old_len));
            let _ = committed.as_ref().map(|()| self.file.set_len(HEADER_BYTES + len));
        }
        for ((_, promise), bytes) in pops.into_iter().zip(taken) {
            promise.keep(bytes.and_then(|bytes| committed.clone().map(|()| bytes)));
        }
    }

    fn write_payload<'b>(&self, start: u64, pushes: impl Iterator<Item = &'b [u8]>) -> Result<u64> {
        let (mut end, mut joined) = (start, Vec::new());
        let mut write = |bytes: &[u8]| {
            end += bytes.len() as u64;
            self.file.write_at(HEADER_BYTES + end - bytes.len() as u64, bytes)
        };
        for data in pushes {
            if joined.len() + data.len() > JOINED_BYTES {
                write(&joined)?;
                joined.clear();
            }
            if data.len() > JOINED_BYTES { write(data)? } else { joined.extend_from_slice(data) }
        }
        write(&joined)?;
        Ok(end)
    }

    fn commit_len(&self, len: u64) -> Result<()> {
        header::write_len(self.file, len)?;
        self.sync()?;
        *self.len.write() = len;
        Ok(())
    }

    /// Restores the old length. This is tried even after a failed sync, since rewriting the header gives the disk
    /// another chance.
    fn roll_back(&self, len: u64) {
        let outcome = header::write_len(self.file, len)
            .and_then(|()| self.file.set_len(HEADER_BYTES + len))
            .and_then(|()| self.file.sync());
        if let Err(error) = outcome {
            self.stop.get_or_init(|| error.into_stop());
        }
    }

    fn sync(&self) -> Result<()> {
        self.file.sync().map_err(|error| self.stop.get_or_init(|| error.into_stop()).clone())
    }

    fn check(&self) -> Result<()> {
        self.stop.get().cloned().map_or(Ok(()), Err)
    }
}
