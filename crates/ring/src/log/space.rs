//! The segments that are being written: creating them, making room ahead of the writes, and syncing them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytekeel_io::{Access, AlignedBuffer, BLOCK_BYTES, File, Result};
use parking_lot::Mutex;

use super::segments::{Segments, name_of};

/// A write up to this size costs less than its sync. Such writes get zeros written ahead of them, since a sync is
/// faster into blocks that were written before.
const SMALL_WRITE_BYTES: usize = 64 << 10;
const MAX_ZEROED_AHEAD: usize = 1 << 20;
/// Large writes get room allocated ahead of them, since they run side by side only within the file's length.
const MAX_ALLOCATED_AHEAD: u64 = 64 << 20;
/// Room is allocated in multiples of this, so that writes which are aligned in the file are aligned on the device too.
const ALLOCATION_UNIT: u64 = 2 << 20;
/// While more segments than this are open, each is synced and closed as soon as it is full, ahead of the commit.
const MAX_OPEN_SEGMENTS: usize = 8;

pub struct Space {
    segments: Arc<Segments>,
    segment_bytes: u64,
    /// Segments start at this address, and every `segment_bytes` after it.
    origin: u64,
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
    by_start: BTreeMap<u64, Segment>,
    has_new_names: bool,
    /// The small writes since the last large one. In a stream of large writes, each commit adds one or two small ones.
    /// Those are not worth writing zeros for.
    small_writes: u64,
}

struct Segment {
    file: Arc<dyn File>,
    unwritten_bytes: u64,
    /// No write, of records or of zeros, has been started past this offset.
    touched: u64,
    allocated: u64,
}

/// Where the first bytes of a write go.
pub struct Destination {
    pub file: Arc<dyn File>,
    pub offset: u64,
    pub len: usize,
}

impl Space {
    /// Continues the last segment, unless it has already reached `segment_bytes`, which may differ between openings.
    pub fn new(segments: Arc<Segments>, end: u64, segment_bytes: u64, is_direct: bool) -> Result<Self> {
        let origin = segments.holding(end).filter(|start| end - start < segment_bytes).unwrap_or(end);
        let mut space = Self {
            segments,
            segment_bytes,
            origin,
            opened_at: end,
            is_direct,
            zeros: AlignedBuffer::new(MAX_ZEROED_AHEAD)?,
            open: Mutex::default(),
            claimed: end.into(),
            synced: Mutex::new(Ok(())),
        };
        if origin < end {
            let segment = space.open_segment(origin, Access::Write, end - origin)?;
            space.open.get_mut().by_start.insert(origin, segment);
        }
        Ok(space)
    }

    /// Readies the segment that holds the address. Writes may come in any order.
    pub fn prepare(&self, address: u64, len: usize) -> Result<Destination> {
        let start = self.start_of(address);
        let (offset, end) = (address - start, self.segment_bytes.min(address - start + len as u64));
        let open = &mut *self.open.lock();
        let most_ahead = (address - self.opened_at).min(self.segment_bytes - end);
        open.small_writes = if len <= SMALL_WRITE_BYTES { open.small_writes + 1 } else { 0 };
        let (small_writes, segment) = (open.small_writes, self.segment_at(open, start)?);
        if end > segment.touched && small_writes > 2 {
            // The zeros cannot overwrite a record: they lie past all earlier writes, and the lock holds later ones
            // back. They start under this write, so that they never take the last room on the disk ahead of it.
            let (from, ahead) = (offset.max(segment.touched), most_ahead.min(self.spare_bytes()));
            if ahead > 0 {
                let zeros = &self.zeros[..MAX_ZEROED_AHEAD.min((end - from + ahead) as usize)];
                segment.touched = from + zeros.len() as u64;
                segment
                    .file
                    .write_at(from, zeros)
                    .or_else(|error| if error.is_lack_of_space() { Ok(()) } else { Err(error) })?;
            }
        } else if small_writes == 0 && end > segment.allocated.max(segment.touched) {
            let from = segment.allocated;
            segment.allocated = (end + most_ahead.min(MAX_ALLOCATED_AHEAD))
                .next_multiple_of(ALLOCATION_UNIT)
                .min(self.segment_bytes);
            if segment.allocated - from <= self.spare_bytes() {
                segment.file.allocate(from, segment.allocated - from);
            }
        }
        segment.touched = segment.touched.max(end);
        Ok(Destination { file: Arc::clone(&segment.file), offset, len: (end - offset) as usize })
    }

    pub fn claimed(&self) -> u64 {
        self.claimed.load(SeqCst)
    }

    /// Takes the disk space for all before this address, so that no other program can.
    pub fn claim(&self, until: u64) -> Result<()> {
        let (until, open) = (until.next_multiple_of(BLOCK_BYTES as u64), &mut *self.open.lock());
        while self.claimed() < until {
            let start = self.start_of(self.claimed());
            let end = self.segment_bytes.min(until - start);
            let is_finished =
                self.segments.holding(start) == Some(start) && !open.by_start.contains_key(&start);
            if !is_finished {
                let (from, segment) = (self.claimed() - start, self.segment_at(open, start)?);
                // A claim may set the file's length, and must not cut off a write that is under way.
                segment.file.claim(from, end.max(segment.touched) - from)?;
                // Some file systems only lengthen the file.
                if segment.file.allocated_bytes()? < end {
                    break;
                }
            }
            self.claimed.store(start + end, SeqCst);
        }
        Ok(())
    }

    /// Notes that a write to a `Destination` is complete.
    pub fn finish(&self, address: u64, len: usize) -> Result<()> {
        let (start, mut open) = (self.start_of(address), self.open.lock());
        let is_crowded = open.by_start.len() > MAX_OPEN_SEGMENTS;
        let Some(segment) = open.by_start.get_mut(&start) else { return Ok(()) };
        segment.unwritten_bytes -= len as u64;
        if segment.unwritten_bytes == 0 && is_crowded {
            self.sync_file(&*segment.file)?;
            open.by_start.remove(&start);
        }
        Ok(())
    }

    /// Makes everything before `end` durable. The writes up to there must be complete.
    pub fn sync(&self, end: u64) -> Result<()> {
        let mut open = self.open.lock();
        let files: Vec<_> =
            open.by_start.range(..end).map(|(_, segment)| Arc::clone(&segment.file)).collect();
        let has_new_names = std::mem::take(&mut open.has_new_names);
        open.by_start.retain(|start, _| start + self.segment_bytes > end);
        self.claimed.fetch_max(end, SeqCst);
        drop(open);
        files.iter().try_for_each(|file| self.sync_file(&**file))?;
        if has_new_names { self.segments.folder.sync() } else { Ok(()) }
    }

    /// Closes the files. Given an `end`, it also cuts off the room past it. A failed cut leaves only harmless zeros.
    pub fn close(&self, end: Option<u64>) {
        for (start, segment) in std::mem::take(&mut self.open.lock().by_start) {
            if let Some(len) =
                end.map(|end| end.saturating_sub(start)).filter(|&len| len < self.segment_bytes)
            {
                let _ = segment.file.set_len(len);
            }
        }
    }

    fn sync_file(&self, file: &dyn File) -> Result<()> {
        let mut synced = self.synced.lock();
        if synced.is_ok() {
            *synced = file.sync();
        }
        synced.clone()
    }

    /// Creates the segment if it is not open.
    fn segment_at<'a>(&self, open: &'a mut Open, start: u64) -> Result<&'a mut Segment> {
        Ok(match open.by_start.entry(start) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                open.has_new_names = true;
                let segment = entry.insert(self.open_segment(start, Access::Create, 0)?);
                self.segments.add(start);
                segment
            }
        })
    }

    fn open_segment(&self, start: u64, access: Access, len: u64) -> Result<Segment> {
        let file = self.segments.folder.open(&name_of(start), access)?;
        if self.is_direct {
            file.bypass_cache();
        }
        Ok(Segment { file, unwritten_bytes: self.segment_bytes - len, touched: len, allocated: len })
    }

    /// Room made ahead of the writes only speeds them up. So it must leave most of the free space to those who need it.
    fn spare_bytes(&self) -> u64 {
        self.segments.folder.free_bytes() / 64 / BLOCK_BYTES as u64 * BLOCK_BYTES as u64
    }

    fn start_of(&self, address: u64) -> u64 {
        address - (address - self.origin) % self.segment_bytes
    }
}
