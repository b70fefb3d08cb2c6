//! A ring that only this process writes: staging records, and committing them in groups.
//!
//! Commits run one at a time. A padded one adds a commit frame after its records, waits for the writes, and syncs the
//! segments. A small one writes the overhang to a side instead, and syncs that. Either then publishes the mark, and
//! only then confirms. Any failure on the way stops the ring for good.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI64, AtomicU64};

use bytekeel_io::{File, Queue, Turns};
use parking_lot::Mutex;

use super::flusher::SegmentFlusher;
use super::frame::{self, Salt};
use super::meta::{self, Mark, Meta};
use super::orders::Orders;
use super::patch::Patch;
use super::segments::Segments;
use super::space::Space;
use super::staging::{Exposure, Staging};
use super::writer::{Ring, check_addresses_left};
use super::{LogOptions, LogStats, recovery, ring_file, sides};
use crate::error::{Error, Result};
use crate::platform::Memory;
use crate::ring::{FlushRing, WhenFull};

const HAS_SEGMENT: i64 = i64::MIN / 2;

pub struct OwnRing {
    ring: FlushRing,
    queue: Arc<Queue>,
    options: LogOptions,
    discarded_bytes: u64,
    salt: Salt,
    start: AtomicU64,
    durable: AtomicU64,
    segments: Arc<Segments>,
    boundary: AtomicU64,
    end_at_maintenance: AtomicU64,
    /// What may still be staged before a buffer is full. It is `HAS_SEGMENT` once there is a segment to write one to.
    room_without_segment: AtomicI64,
    exposure: Exposure,
    meta_file: Arc<dyn File>,
    space: Arc<Space>,
    turns: Turns,
    /// Held for the length of a commit.
    meta: Mutex<Meta>,
}

impl OwnRing {
    /// The caller must hold the folder's lock. Options, memory and the queue come first, so that refusing one changes
    /// no file.
    pub fn open(segments: &Arc<Segments>, orders: &Arc<Orders>, options: LogOptions) -> Result<Self> {
        let folder = &*segments.folder;
        let ring_bytes = options.check()?;
        let memory = Memory::new(if options.auto_flush { 2 * ring_bytes } else { ring_bytes })?;
        let queue = Arc::new(folder.queue(options.backend)?);
        let mut meta = Meta::open_or_create(folder)?;
        // Before the opening number rises. Otherwise a reader could take this opening for one that has ended.
        meta.file().set_present(true);
        let recovered = recovery::recover(segments, &mut meta, options.skips_deleted)?;
        let (mark, meta_file, exposure) = (meta.mark(), meta.file(), Exposure::default());
        segments.close_files();
        let memory = match options.auto_flush {
            true => memory.kept_by(Box::new(Staging::new(&segments.folder, mark, &options, &exposure))),
            false => memory,
        };
        Space::probe_direct(folder, &options)?;
        let space = Arc::new(Space::new(Arc::clone(segments), mark.boundary, &options)?);
        let flusher = SegmentFlusher {
            space: Arc::clone(&space),
            queue: Arc::clone(&queue),
            orders: options.auto_flush.then(|| Arc::clone(orders)),
        };
        let ring = options.ring().start_address(mark.boundary).build_on(memory, Box::new(flusher));
        if let Some(overhang) = recovered.overhang {
            let bytes = overhang.read()?;
            ring.stream_or(bytes.len(), WhenFull::Flush)?.write(&bytes, |_| ())?;
            segments.set_patches(vec![overhang]);
        }
        Ok(Self {
            ring,
            queue,
            options,
            discarded_bytes: recovered.discarded_bytes,
            salt: mark.salt,
            start: mark.start.into(),
            durable: mark.durable.into(),
            segments: Arc::clone(segments),
            boundary: mark.boundary.into(),
            end_at_maintenance: AtomicU64::default(),
            room_without_segment: (options.buffer_bytes as i64
                - (mark.boundary % options.buffer_bytes as u64 + (mark.durable - mark.boundary)) as i64)
                .into(),
            exposure,
            meta_file,
            space,
            turns: Turns::default(),
            meta: Mutex::new(meta),
        })
    }

    /// Stops the log if a file that it writes has been deleted.
    fn check_named(&self) -> Result<()> {
        let named = self.segments.folder.check_holds(meta::NAME, &*self.meta_file);
        self.or_stop(named.and_then(|()| self.space.check_named()))
    }

    /// A lack of descriptors only refuses the call, where a failed write would stop the log.
    #[cold]
    fn begin_segments(&self) -> Result<()> {
        self.ring.check()?;
        match self.space.begin() {
            Err(error) if error.is_lack_of_descriptors() => Err(error.into()),
            outcome => self.or_stop(outcome).map(|()| self.room_without_segment.store(HAS_SEGMENT, Release)),
        }
    }

    /// Returns false, having done nothing, if a padded commit suits better. Without automatic flushing it always does,
    /// since a flush must then leave the whole ring free.
    fn commit_small(&self, meta: &mut Meta) -> Result<bool> {
        let (boundary, end, buffer_bytes) =
            (meta.mark().boundary, self.ring.end(), self.options.buffer_bytes as u64);
        // A full buffer is on its way to a segment, and may be reused before it is copied.
        let is_in_one_buffer = boundary / buffer_bytes == end / buffer_bytes;
        if !(sides::suit(boundary..end) && is_in_one_buffer && self.options.auto_flush && meta.has_sides()) {
            return Ok(false);
        }
        self.ring.check()?;
        let mut overhang = vec![0; (end - boundary) as usize];
        if self.ring.read_staged(boundary, &mut overhang)? > 0 {
            return Ok(false);
        }
        self.or_stop(meta.commit_overhang(&overhang))?;
        self.segments.set_patches(vec![Patch::of_bytes(boundary, overhang.into())]);
        self.durable.store(end, Release);
        Ok(true)
    }

    fn commit_padded(&self, meta: &mut Meta) -> Result<()> {
        self.begin_segments()?;
        let mut sealed = self.ring.seal_for_trailer()?;
        let padding = sealed.padding();
        self.salt.write_commit(padding.address(), meta.mark().boundary, false, padding);
        let end = sealed.flush()?;
        self.or_stop(self.space.sync(end).and_then(|()| meta.publish(end, self.options.mark_stride())))?;
        self.segments.set_patches(Vec::new());
        self.durable.store(end, Release);
        self.boundary.store(end, Release);
        Ok(())
    }

    fn or_stop(&self, outcome: bytekeel_io::Result<()>) -> Result<()> {
        outcome
            .map_err(|error| Error::from(error.into_stop()))
            .inspect_err(|error| self.ring.stop(error.clone()))
    }
}

impl Ring for OwnRing {
    fn stage(
        &self,
        records: &[&[u8]],
        span: usize,
        when_full: WhenFull,
        addresses: &mut [u64],
    ) -> Result<()> {
        check_addresses_left(self.durable())?;
        let (room, may_write) =
            (&self.room_without_segment, self.options.auto_flush || when_full == WhenFull::Flush);
        if room.load(Acquire) > HAS_SEGMENT
            && room.fetch_sub(span as i64, Acquire) <= span as i64
            && may_write
        {
            self.begin_segments()?;
        }
        let mut stream = self.ring.stream_or(span, when_full)?;
        let mut next = stream.address();
        for (data, address) in records.iter().zip(addresses) {
            self.salt.write_record(&mut stream, next, data)?;
            (*address, next) = (next, next + frame::record_span(data.len()) as u64);
        }
        stream.finish_in_order()
    }

    fn is_exposed(&self) -> bool {
        self.exposure.load(Acquire) > self.durable()
    }

    fn commit(&self, wanted: u64, must_pad: bool) -> Result<()> {
        self.ring.check()?;
        let reached = if must_pad { &self.boundary } else { &self.durable };
        let Some(_turn) = self.turns.take_unless(|| reached.load(Acquire) >= wanted) else { return Ok(()) };
        let meta = &mut *self.meta.lock();
        if !must_pad && self.commit_small(meta)? { Ok(()) } else { self.commit_padded(meta) }
    }

    fn save_start(&self, start: u64) -> Result<()> {
        let mut meta = self.meta.lock();
        self.ring.check()?;
        let mark = Mark { start: start.max(meta.mark().start), ..meta.mark() };
        self.or_stop(meta.save(mark)).map(|()| self.start.store(mark.start, Release))
    }

    fn read_staged(&self, address: u64, target: &mut [u8]) -> Result<usize> {
        let is_durable = address + target.len() as u64 <= self.durable();
        if is_durable { Ok(target.len()) } else { self.ring.read_staged(address, target) }
    }

    fn claim(&self, until: u64) -> Result<()> {
        Ok(self.space.claim(until)?)
    }

    fn claimed(&self) -> u64 {
        self.space.claimed()
    }

    fn maintain(&self) -> Result<()> {
        let end = self.ring.end();
        if self.end_at_maintenance.swap(end, Relaxed) == end {
            self.ring.rest();
        }
        self.check_named().and_then(|()| self.ring.check())
    }

    fn close(&self, spent: Option<u64>) -> Result<()> {
        let is_spent = spent
            .is_some_and(|end| [self.boundary(), self.end()] == [end; 2] && self.save_start(end).is_ok());
        // On a full disk the overhang stays on its side, where it is just as durable.
        let committed = self.commit(self.end(), false).and_then(|()| match self.end() {
            end if self.boundary() < end && self.space.has_room_to_pad(end) => self.commit(end, true),
            _ => Ok(()),
        });
        let (named, mut meta) = (self.check_named(), self.meta.lock());
        let (mark, was_running) = (meta.mark(), self.ring.check().is_ok());
        self.ring.stop(bytekeel_io::Error::Closed.into());
        self.queue.shut_down();
        self.space.close(was_running.then_some(mark.boundary));
        let is_whole = self.ring.end() <= mark.durable;
        if is_whole && self.options.auto_flush {
            // A failure is harmless: the file has nothing past the mark.
            let _ = self.segments.folder.remove(ring_file::NAME);
        }
        let saved = if was_running { meta.save(mark) } else { Ok(()) };
        self.meta_file.set_present(false);
        if is_spent && named.is_ok() && saved.is_ok() && mark.durable == mark.start {
            self.segments.remove_all();
        }
        named.and(saved.map_err(Error::from)).and(if is_whole {
            Ok(())
        } else {
            committed.and(self.ring.check())
        })
    }

    fn check(&self) -> Result<()> {
        self.ring.check()
    }

    fn salt(&self) -> Salt {
        self.salt
    }

    fn start(&self) -> u64 {
        self.start.load(Acquire)
    }

    fn boundary(&self) -> u64 {
        self.boundary.load(Acquire)
    }

    fn durable(&self) -> u64 {
        self.durable.load(Acquire)
    }

    fn end(&self) -> u64 {
        self.ring.end()
    }

    fn stats(&self) -> LogStats {
        let is_direct = self.options.direct && self.segments.folder.allows_direct();
        LogStats {
            backend: self.queue.backend(),
            is_direct,
            discarded_bytes: self.discarded_bytes,
            buffers: self.ring.buffers(),
        }
    }
}
