//! Finding and checking frames through a small window, however large they are.

use std::ops::Range;

use bytekeel_io::Checksum;

use super::frame::{BLOCK, Frame, HEADER_BYTES, Salt};
use crate::error::Result;

const WINDOW_BYTES: u64 = 64 << 10;
const WORD: u64 = HEADER_BYTES as u64;

pub struct Scanner<R> {
    salt: Salt,
    read_at: R,
    /// Nothing at or past this address is read. It is a multiple of the frames' alignment.
    limit: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl<R: Fn(u64, &mut [u8]) -> Result<()>> Scanner<R> {
    pub fn new(salt: Salt, limit: u64, read_at: R) -> Self {
        Self { salt, read_at, limit, window: Vec::new(), window_start: 0 }
    }

    /// The frame that starts at `address`, and its end. `None` unless the whole frame is intact.
    pub fn frame_at(&mut self, address: u64) -> Result<Option<(Frame, u64)>> {
        let Some(frame) = self.salt.parse(address, self.bytes_from(address)?) else { return Ok(None) };
        let end = address + frame.span(address) as u64;
        if end > self.limit {
            return Ok(None);
        }
        if let Some(bytes) = self.bytes_from(address)?.get(..frame.span(address)) {
            return Ok(frame.is_intact(bytes).then_some((frame, end)));
        }
        // This frame runs past the window, so it is a record: a commit stays within a block, and windows end on blocks.
        let (mut checksum, mut next) = (Checksum::default(), address);
        while next < end {
            let bytes = self.bytes_from(next)?;
            let part = &bytes[..bytes.len().min((end - next) as usize)];
            checksum.update(part);
            next += part.len() as u64;
        }
        Ok(checksum.has_ended_well().then_some((frame, end)))
    }

    /// The start of the first intact frame that starts in the range.
    pub fn first_in(&mut self, range: Range<u64>) -> Result<Option<u64>> {
        for candidate in range.step_by(HEADER_BYTES) {
            if self.frame_at(candidate)?.is_some() {
                return Ok(Some(candidate));
            }
        }
        Ok(None)
    }

    /// The last intact frame that starts in the range.
    pub fn last_in(&mut self, range: Range<u64>) -> Result<Option<Range<u64>>> {
        for candidate in (range.start / WORD..range.end / WORD).rev().map(|word| word * WORD) {
            if let Some((_, end)) = self.frame_at(candidate)? {
                return Ok(Some(candidate..end));
            }
        }
        Ok(None)
    }

    /// The bytes from `address` to the end of its window. Windows are aligned, so they suit backward scans too.
    pub fn bytes_from(&mut self, address: u64) -> Result<&[u8]> {
        const { assert!(WINDOW_BYTES.is_multiple_of(BLOCK)) };
        if address >= self.limit {
            return Ok(&[]);
        }
        if !(self.window_start..self.window_start + self.window.len() as u64).contains(&address) {
            self.window_start = address - address % WINDOW_BYTES;
            self.window.resize(WINDOW_BYTES.min(self.limit - self.window_start) as usize, 0);
            (self.read_at)(self.window_start, &mut self.window)?;
        }
        Ok(&self.window[(address - self.window_start) as usize..])
    }
}
