//! The segments that are being written: creating them, claiming room ahead of the writes, and syncing them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytekeel_io::{Access, AlignedBuffer, Error, File, Folder, Result};
use parking_lot::Mutex;

use super::frame::{BLOCK, HEADER_BYTES};
use super::segments::{Segments, name_of};
use super::{LogOptions, meta};

/// A write up to this size costs less than its sync. Such writes get zeros written ahead of them, since a sync is
/// faster into blocks that were written before.
const SMALL_WRITE_BYTES: usize = 64 << 10;
const MAX_ZEROED_AHEAD: usize = 1 << 20;
const LEAST_STEP_BYTES: u64 = 64 << 10;
const MAX_STEP_BYTES: u64 = 64 << 20;
/// While more segments than this are open, each is synced and closed as soon as it is full, ahead of the commit.
const MAX_OPEN_SEGMENTS: usize = 8;

pub struct Space {
    segments: Arc<Segments>,
    segment_bytes: u64,
    /// Where the log ended when it was opened. The more has been written since, the more room is made ahead.
    opened_at: u64,
    is_direct: bool,
    zeros: AlignedBuffer,
    open: Mutex<Open>,
    /// All before this address has its room on the disk. It rises only under the lock on `open`.
    claimed: AtomicU64,
    /// The first failure of any sync. The system reports a failure to only one caller, so syncs run under this lock.
    synced: Mutex<Result<()>>,
}

#[derive(Default)]
struct Open {
    /// The oldest first. The newest stays open until there is a next one.
    segments: VecDeque<Segment>,
    next_start: u64,
    synced: u64,
    has_new_names: bool,
    is_closed: bool,
    /// No write, of records or of zeros, has been started past this address.
    touched: u64,
    /// The small writes since the last large one. In a stream of large writes, each commit adds one or two small ones.
    /// Those are not worth writing zeros for.
    small_writes: u64,
}

/// A file, and the addresses that it is for.
#[derive(Clone)]
pub struct Segment {
    pub file: Arc<dyn File>,
    pub start: u64,
    pub end: u64,
    unwritten_bytes: u64,
}

/// What one process that writes the segments leaves for the next.
#[derive(Clone, Copy, Default)]
pub struct Tail {
    /// Where the first segment starts that is still to be written. It is the newest, unless room was claimed past its end.
    pub oldest: u64,
    /// The addresses that the newest segment is for. If there are none, the next segment starts there.
    pub start: u64,
    pub end: u64,
    pub touched: u64,
    pub claimed: u64,
}

impl Segment {
    /// One that was still empty may have been removed and made again by another process.
    fn is_surely_at(&self, start: u64) -> bool {
        self.start == start && self.unwritten_bytes < self.end - start
    }
}

impl Open {
    fn close_synced(&mut self) {
        self.segments.retain(|segment| segment.end > self.synced || segment.end == self.next_start);
    }
}

impl Space {
    /// Continues the last segment, unless it has already reached the options' size, which may differ between openings.
    pub fn new(segments: Arc<Segments>, end: u64, options: &LogOptions) -> Result<Self> {
        let space = Self::detached(segments, end, options)?;
        space.resume(space.tail_at(end, 0), end).map(|()| space)
    }

    /// Call `resume` before it is used.
    pub fn detached(segments: Arc<Segments>, opened_at: u64, options: &LogOptions) -> Result<Self> {
        let (segment_bytes, is_direct, (open, claimed)) =
            (options.segment_bytes(), options.direct, Default::default());
        let (zeros, synced) = (AlignedBuffer::new(MAX_ZEROED_AHEAD)?, Ok(()).into());
        Ok(Self { segments, segment_bytes, opened_at, is_direct, zeros, open, claimed, synced })
    }

    /// Finds out whether direct I/O is allowed, since there may be no segment to try it on yet.
    pub fn probe_direct(folder: &dyn Folder, options: &LogOptions) -> Result<()> {
        if options.direct {
            folder.open(meta::NAME, Access::Read).map(|file| file.bypass_cache())
        } else {
            Ok(())
        }
    }

    /// The tail of segments that are written this far. The last one's file reaches to `file_end`.
    pub fn tail_at(&self, written: u64, file_end: u64) -> Tail {
        let last =
            self.segments.holding(u64::MAX).map(|start| (start, file_end.max(start + self.segment_bytes)));
        let (start, end) = last.filter(|&(_, end)| end > written).unwrap_or((written, written));
        let oldest = self.segments.holding(written).filter(|_| start > written).unwrap_or(start);
        Tail { oldest, start, end, touched: written, claimed: written }
    }

    /// Goes on from a tail. All before its segments must be durable.
    pub fn resume(&self, Tail { oldest, start, end, touched, claimed }: Tail, written: u64) -> Result<()> {
        let open = &mut *self.open.lock();
        let (known, mut from) = (std::mem::take(&mut open.segments), oldest);
        (open.next_start, open.touched) = (end, touched);
        self.claimed.store(claimed, SeqCst);
        if oldest < start {
            self.segments.list()?;
        }
        while from < end {
            let until = if from < start { self.segments.start_after(from).min(start) } else { end };
            let kept = known.iter().find(|segment| segment.is_surely_at(from));
            let file =
                kept.map_or_else(|| self.open_file(from, Access::Write), |it| Ok(Arc::clone(&it.file)))?;
            let unwritten_bytes = until - written.max(from);
            open.segments.push_back(Segment { file, start: from, end: until, unwritten_bytes });
            from = until;
        }
        Ok(())
    }

    /// Syncs all that the next process could not: the older segments, and the names.
    pub fn hand_over(&self) -> Result<Tail> {
        let open = &mut *self.open.lock();
        while open.segments.len() > 1 && open.segments[0].unwritten_bytes == 0 {
            open.segments.pop_front().map_or(Ok(()), |segment| self.sync_file(&*segment.file))?;
        }
        if std::mem::take(&mut open.has_new_names) {
            self.segments.folder.sync()?;
        }
        let [oldest, start] =
            [open.segments.front(), open.segments.back()].map(|it| it.map_or(open.next_start, |it| it.start));
        Ok(Tail { oldest, start, end: open.next_start, touched: open.touched, claimed: self.claimed() })
    }

    pub fn has_kept_open(&self, start: u64) -> bool {
        self.open.lock().segments.iter().any(|segment| segment.is_surely_at(start))
    }

    pub fn bypasses_cache(&self) -> bool {
        self.is_direct && self.segments.folder.allows_direct()
    }

    /// Closes the files, until the next `resume`.
    pub fn detach(&self) {
        self.open.lock().segments.clear();
    }

    pub fn has_room_to_pad(&self, end: u64) -> bool {
        !self.claim(end + HEADER_BYTES as u64).is_err_and(|error| error.is_lack_of_space())
    }

    /// Opens the first segment, if there is none. From then on, no write fails for lack of a descriptor.
    pub fn begin(&self) -> Result<()> {
        let open = &mut *self.open.lock();
        if open.segments.is_empty() && !open.is_closed { self.open_next(open) } else { Ok(()) }
    }

    /// Readies the segment that holds the address. Writes may come in any order.
    pub fn prepare(&self, address: u64, len: usize) -> Result<Segment> {
        let open = &mut *self.open.lock();
        let segment = match (self.segment_at(open, address), open.segments.back_mut()) {
            // A write that failed would stop the log, so the newest segment grows instead.
            (Err(error), Some(newest)) if error.is_lack_of_descriptors() => {
                open.next_start = (address + len as u64).next_multiple_of(LEAST_STEP_BYTES);
                newest.unwritten_bytes +=
                    open.next_start - std::mem::replace(&mut newest.end, open.next_start);
                newest.clone()
            }
            (segment, _) => segment?,
        };
        let end = segment.end.min(address + len as u64);
        open.small_writes = if len <= SMALL_WRITE_BYTES { open.small_writes + 1 } else { 0 };
        if end > open.touched && open.small_writes > 2 {
            // The zeros cannot overwrite a record: they lie past all earlier writes, and the lock holds later ones
            // back. They start under this write, so that they never take the last room on the disk ahead of it.
            let ahead = (address - self.opened_at).min(segment.end - end).min(self.spare_bytes());
            let from = address.max(open.touched);
            if ahead > 0 {
                let zeros = &self.zeros[..MAX_ZEROED_AHEAD.min((end - from + ahead) as usize)];
                open.touched = from + zeros.len() as u64;
                let outcome = segment.file.write_at(from - segment.start, zeros);
                outcome.or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })?;
            }
        } else if open.small_writes == 0 && end > open.touched {
            // Large writes run side by side only within the file's length. If this fails, the write will tell.
            let _ = self.claim_in(open, end);
        }
        open.touched = open.touched.max(end);
        Ok(segment)
    }

    pub fn claimed(&self) -> u64 {
        self.claimed.load(SeqCst)
    }

    /// Takes the disk space for all before this address, so that no other program can.
    pub fn claim(&self, until: u64) -> Result<()> {
        self.claim_in(&mut self.open.lock(), until)
    }

    /// Notes that a write to a prepared segment is complete.
    pub fn finish(&self, address: u64, len: usize) -> Result<()> {
        let segments = &mut self.open.lock().segments;
        let Some(index) = segments.iter().position(|it| (it.start..it.end).contains(&address)) else {
            return Ok(());
        };
        segments[index].unwritten_bytes -= len as u64;
        if segments[index].unwritten_bytes == 0 && segments.len() > MAX_OPEN_SEGMENTS.max(index + 1) {
            self.sync_file(&*segments[index].file)?;
            segments.remove(index);
        }
        Ok(())
    }

    /// Makes everything before `end` durable. The writes up to there must be complete.
    pub fn sync(&self, end: u64) -> Result<()> {
        let mut open = self.open.lock();
        let written: Vec<_> = open.segments.iter().filter(|it| it.start < end).cloned().collect();
        let has_new_names = std::mem::take(&mut open.has_new_names);
        open.synced = end;
        open.close_synced();
        self.claimed.fetch_max(end, SeqCst);
        drop(open);
        written.iter().try_for_each(|segment| self.sync_file(&*segment.file))?;
        if has_new_names { self.segments.folder.sync() } else { Ok(()) }
    }

    /// Fails if another program has deleted a segment that is being written.
    pub fn check_named(&self) -> Result<()> {
        let open = self.open.lock();
        open.segments
            .iter()
            .try_for_each(|it| self.segments.folder.check_holds(&name_of(it.start), &*it.file))
    }

    /// Closes the files. Given an `end`, it also cuts off the room past it. A failed cut leaves only harmless zeros.
    pub fn close(&self, end: Option<u64>) {
        let open = &mut *self.open.lock();
        open.is_closed = true;
        for Segment { file, start, .. } in open.segments.drain(..) {
            let _ = match end {
                Some(end) if end > start => file.size().and_then(|len| file.set_len(len.min(end - start))),
                Some(_) => self.segments.remove(start..start + 1),
                None => Ok(()),
            };
        }
    }

    /// Each step is a power of two, so that writes which are aligned in the file are aligned on the device too.
    fn claim_in(&self, open: &mut Open, until: u64) -> Result<()> {
        while self.claimed() < until {
            let Segment { file, start, end, .. } = self.segment_at(open, self.claimed())?;
            let from = self.claimed().max(start);
            let step =
                (until - self.opened_at).clamp(LEAST_STEP_BYTES, MAX_STEP_BYTES).min(self.spare_bytes());
            // A claim may set the file's length, and must not cut off a write that is under way.
            let len = (until.max(open.touched).max(from + 1) - start)
                .next_multiple_of(1 << step.max(BLOCK).ilog2())
                .min(end - start);
            // Some file systems only lengthen the file, and would not tell of a full disk.
            if len.saturating_sub(file.allocated_bytes()?.max(from - start))
                > self.segments.folder.free_bytes()
            {
                return Err(Error::disk_full(file.path()));
            }
            file.claim(from - start, start + len - from)?;
            self.claimed.store(start + len, SeqCst);
        }
        Ok(())
    }

    fn sync_file(&self, file: &dyn File) -> Result<()> {
        let mut synced = self.synced.lock();
        if synced.is_ok() {
            *synced = file.sync();
        }
        synced.clone()
    }

    /// The first open segment that ends past the address. This creates it, and those before it, if need be.
    fn segment_at(&self, open: &mut Open, address: u64) -> Result<Segment> {
        loop {
            match open.segments.iter().find(|segment| segment.end > address) {
                Some(segment) => return Ok(segment.clone()),
                None => self.open_next(open)?,
            }
        }
    }

    fn open_next(&self, open: &mut Open) -> Result<()> {
        let (start, end) = (open.next_start, open.next_start + self.segment_bytes);
        let file = self.open_file(start, Access::Create)?;
        open.segments.push_back(Segment { file, start, end, unwritten_bytes: end - start });
        (open.next_start, open.has_new_names) = (end, true);
        open.close_synced();
        Ok(())
    }

    fn open_file(&self, start: u64, access: Access) -> Result<Arc<dyn File>> {
        let file = self.segments.folder.open(&name_of(start), access)?;
        if self.is_direct {
            file.bypass_cache();
        }
        self.segments.add(start);
        Ok(file)
    }

    /// Room made ahead of the writes only speeds them up. So it must leave most of the free space to those who need it.
    fn spare_bytes(&self) -> u64 {
        self.segments.folder.free_bytes() / 64 / BLOCK * BLOCK
    }
}
