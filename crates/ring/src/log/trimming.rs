//! Removing old segments: on request, and by the options for retention.

use std::sync::atomic::Ordering::Release;

use bytekeel_io::{Access, Error};

use super::Log;
use super::segments::name_of;
use super::writer::Writer;
use crate::error::Result;

impl Log {
    /// Removes the segments that lie wholly before the address, and the records that start in them.
    ///
    /// # Errors
    /// `Storage`, where a write or sync fails or has failed, or the log is read-only or closed.
    pub fn trim(&self, before: u64) -> Result<()> {
        let writer = self.writer()?;
        let _turn = writer.is_open.lock();
        writer.ring.check().and_then(|()| writer.ring.refresh())?;
        if before > self.durable() && writer.options.auto_flush {
            writer.flush(false)?;
        }
        self.trim_durable(writer, before)
    }

    /// If another program has deleted the oldest segments, moves the log's start past them. Returns by how much.
    ///
    /// # Errors
    /// `Storage`, where a read, write or sync fails.
    pub fn skip_deleted(&self) -> Result<u64> {
        // In this order, so that a segment which is missing from the list was there before it was made.
        let (boundary, oldest) = (self.boundary(), self.segments.lens()?.into_keys().next());
        // A trim in another process moves the start before it removes anything.
        self.refresh()?;
        let (start, kept) = (self.start(), oldest.unwrap_or(boundary).min(boundary));
        if kept <= start {
            return Ok(0);
        }
        let first = self.first_frame_kept(kept, u64::MAX)?.min(boundary);
        match self.writer() {
            Ok(writer) => {
                writer.ring.save_start(first).and_then(|()| Ok(self.segments.remove(0..kept)?))?
            }
            Err(_) => _ = self.extent.start.fetch_max(first, Release),
        }
        Ok(first - start)
    }

    /// Trims what the options do not ask to keep. A failure has either stopped the log, or is tried again later. The
    /// caller must hold the lock on `is_open`.
    pub(super) fn retain(&self, writer: &Writer) {
        let _ = writer.ring.refresh();
        let oldest = self.segments.holding(self.start()).filter(|_| writer.options.skips_deleted);
        if let Some(Err(Error::NotFound { .. })) =
            oldest.map(|it| self.segments.folder.open(&name_of(it), Access::Read))
        {
            let _ = self.skip_deleted();
        }
        let mut before = self.segments.holding(self.limit_by_size(writer).max(self.start())).unwrap_or(0);
        let is_old = |start: u64| {
            let age =
                || self.segments.folder.open(&name_of(start), Access::Read).ok()?.modified()?.elapsed().ok();
            writer.options.retain_for.is_some_and(|most| age().is_some_and(|age| age >= most))
        };
        while self.segments.start_after(before) <= writer.ring.boundary() && is_old(before) {
            before = self.segments.start_after(before);
        }
        if before > self.start() {
            let _ = self.trim_durable(writer, before);
        }
    }

    /// The start of the record that holds the oldest byte to keep.
    fn limit_by_size(&self, writer: &Writer) -> u64 {
        let oldest =
            writer.options.retain_bytes.map_or(0, |bytes| self.durable().saturating_sub(bytes.max(1)));
        let known = &mut *writer.retained.lock();
        // Finding it reads the whole record, so do that only when it may free a segment.
        if self.segments.holding(oldest).is_some_and(|start| start > self.start()) && oldest >= known.end {
            *known = self.frame_around(oldest).unwrap_or(oldest..oldest);
        }
        known.start
    }

    fn trim_durable(&self, writer: &Writer, before: u64) -> Result<()> {
        let before = before.min(writer.ring.boundary());
        if let Some(kept) = self.segments.holding(before).filter(|&kept| kept > self.start()) {
            match self.first_frame_kept(kept, before) {
                // Another process has trimmed further meanwhile.
                Err(crate::Error::Trimmed { .. }) => {}
                first => writer.ring.save_start(first?)?,
            }
        }
        Ok(self.segments.remove_before(self.start())?)
    }
}
