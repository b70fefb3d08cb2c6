//! Reading frames from the segments and the ring alike, with every checksum checked.

use std::ops::Range;

use super::Log;
use super::frame::{Frame, HEADER_BYTES, MAX_SPAN};
use super::scanner::Scanner;
use crate::error::{Error, Result};

/// A record within the bytes that [`Log::read_batch`] filled.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The record's address.
    pub address: u64,
    /// Where to resume after it.
    pub next: u64,
    /// Where its data lies in those bytes.
    pub data: Range<usize>,
}

/// Where [`Log::read_batch`] stopped.
#[derive(Clone, Copy, Debug)]
pub struct Batch {
    /// Where the next batch starts.
    pub next: u64,
    /// The smallest target with which the next batch makes progress.
    pub wanted_bytes: usize,
}

impl Log {
    /// The size of target that [`Log::read_batch`] needs for the record at `address`; `None` if no record starts there.
    ///
    /// # Errors
    /// `Storage`, with `Corrupt` or `Io`.
    pub fn room_for(&self, address: u64) -> Result<Option<usize>> {
        if address >= self.end() {
            self.refresh()?;
        }
        if !address.is_multiple_of(HEADER_BYTES as u64) || address >= self.end() {
            return Ok(None);
        }
        let find = || match self.header_at(address)? {
            Some(record @ Frame::Record { .. }) => Ok(Some(record.span(address))),
            Some(Frame::Commit { .. }) => Ok(None),
            None => self.end_of_frame_around(address).map(|_| None),
        };
        match self.looking_twice(address, find) {
            Err(Error::Trimmed { .. }) => Ok(None),
            outcome => outcome,
        }
    }

    /// The first address at or after `address` where reading can start. An address past the log's end is not changed.
    ///
    /// # Errors
    /// `Trimmed`; or `Storage`, with `Corrupt` or `Io`.
    pub fn seek(&self, address: u64) -> Result<u64> {
        self.looking_twice(address, || {
            if address >= self.end() {
                return Ok(address);
            }
            let aligned = address.next_multiple_of(HEADER_BYTES as u64);
            let is_boundary = aligned == self.end() || self.header_at(aligned)?.is_some();
            if is_boundary { Ok(aligned) } else { self.end_of_frame_around(aligned) }
        })
    }

    /// Fills `target` from the start of the range, and visits each record that fits in it whole.
    ///
    /// The range must start at an address from [`Log::seek`] or an earlier batch, and end at one from [`Log::durable`]
    /// or [`Log::end`]. A batch stops short of damage. The batch that starts at the damage gives the error.
    ///
    /// # Errors
    /// `Trimmed`; or `Storage`, with `Corrupt`, `Stopped`, `Closed` or `Io`.
    pub fn read_batch(
        &self,
        range: Range<u64>,
        target: &mut [u8],
        mut visit: impl FnMut(Entry),
    ) -> Result<Batch> {
        let len = range.end.min(self.end()).saturating_sub(range.start).min(target.len() as u64) as usize;
        let (target, salt) = (&mut target[..len], self.salt);
        if range.end > self.end() {
            self.check()?;
        }
        self.looking_twice(range.start, || {
            self.read_at(range.start, target)?;
            let mut at = 0;
            loop {
                let (address, rest) = (range.start + at as u64, &target[at..]);
                let stop = |wanted_bytes| Ok(Batch { next: address, wanted_bytes });
                if rest.len() < HEADER_BYTES {
                    return stop(HEADER_BYTES);
                }
                let frame = salt.parse(address, rest).map(|frame| (frame, frame.span(address)));
                match frame.filter(|(_, span)| address + *span as u64 <= range.end) {
                    Some((_, span)) if span > rest.len() => return stop(span),
                    Some((frame, span)) if frame.is_intact(&rest[..span]) => {
                        if let Frame::Record { len } = frame {
                            let data = at + HEADER_BYTES..at + HEADER_BYTES + len;
                            visit(Entry { address, next: address + span as u64, data });
                        }
                        at += span;
                    }
                    _ if at > 0 => return stop(HEADER_BYTES),
                    _ => return Err(self.segments.damage_at(address).into()),
                }
            }
        })
    }

    /// Finds the next stretch of the durable log that holds no intact frame. `from` must be a frame's address.
    ///
    /// # Errors
    /// `Storage`, with `Io`.
    pub fn next_damage(&self, from: u64) -> Result<Option<Range<u64>>> {
        let (durable, mut broken_at) = (self.durable(), from);
        let mut scanner = self.scanner(durable);
        while let Some((_, end)) = scanner.frame_at(broken_at)? {
            broken_at = end;
        }
        // Search file by file, since a lost segment leaves a gap of any size.
        let files = self.segments.lens()?.into_iter().map(|(start, len)| start..start + len);
        for Range { start, end } in files.chain(self.segments.patches().iter().map(|it| it.range.clone())) {
            if let Some(intact) = scanner.first_in(start.max(broken_at)..durable.min(end))? {
                return Ok(Some(broken_at..intact));
            }
        }
        Ok((broken_at < durable).then_some(broken_at..durable))
    }

    /// Where the log will start once the segments before `kept` are gone. This skips damage that lies before `before`,
    /// since trimming is how a user gets rid of damage.
    pub(super) fn first_frame_kept(&self, kept: u64, before: u64) -> Result<u64> {
        let durable = self.durable();
        let first = self.scanner(durable).first_in(kept..durable)?.unwrap_or(durable);
        if first > before { self.seek(before) } else { Ok(first) }
    }

    /// The intact frame that covers a durable address.
    pub(super) fn frame_around(&self, address: u64) -> Option<Range<u64>> {
        let starts = self.start().max(address.saturating_sub(MAX_SPAN))..address + HEADER_BYTES as u64;
        self.scanner(self.durable()).last_in(starts).ok()?.filter(|frame| frame.contains(&address))
    }

    /// For an address that holds no header: finds the end of the frame that covers it. If no intact frame covers it,
    /// this reports damage, since the address may be that of a damaged record.
    fn end_of_frame_around(&self, address: u64) -> Result<u64> {
        let earliest = self.start().max(address.saturating_sub(MAX_SPAN));
        match self.scanner(self.end()).last_in(earliest..address)?.map(|frame| frame.end) {
            Some(end) if end > address => Ok(end),
            end => Err(self.segments.damage_at(end.unwrap_or(earliest)).into()),
        }
    }

    /// Runs `read`, and runs it once more if it meets damage. The damage may not be real: the log may have been trimmed
    /// since the read began, or a direct write may have left a stale page in the cache.
    fn looking_twice<T>(&self, address: u64, mut read: impl FnMut() -> Result<T>) -> Result<T> {
        let mut attempt = || match self.start() {
            start if address < start => Err(Error::Trimmed { address, start }),
            _ => read(),
        };
        match attempt() {
            Err(Error::Storage(bytekeel_io::Error::Corrupt { .. })) => {
                self.refresh()?;
                self.segments.each_file(address..self.end().min(address + MAX_SPAN), |file, offset| {
                    file.evict_cache(offset);
                    Ok(())
                })?;
                attempt()
            }
            outcome => outcome,
        }
    }

    fn header_at(&self, address: u64) -> Result<Option<Frame>> {
        let mut header = [0; HEADER_BYTES];
        self.read_at(address, &mut header)?;
        Ok(self.salt.parse(address, &header))
    }

    fn scanner(&self, limit: u64) -> Scanner<impl Fn(u64, &mut [u8]) -> Result<()>> {
        Scanner::new(self.salt, limit, |address, target| self.read_at(address, target))
    }

    fn read_at(&self, address: u64, target: &mut [u8]) -> Result<()> {
        let on_disk =
            self.writer().map_or(Ok(target.len()), |writer| writer.ring.read_staged(address, target))?;
        Ok(self.segments.read_at(address, &mut target[..on_disk])?)
    }
}
