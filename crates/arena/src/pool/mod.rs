//! An arena's chunks and channels as one opener sees them. This file finds, makes and drops a chunk.

mod cache;
mod channel_object;
mod channels;
mod kinds;
mod limits;
mod maintenance;
mod placement;
mod replies;
mod scan;
mod sizing;
mod sweep;
#[cfg(test)]
mod tests;
mod topics;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Clock, Door, Doorbells, Listeners, Mapping, Memory, Moment};
use cache::Cache;

use crate::backing::Backing;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::format::Part;
use crate::handle::Handle;
use crate::protocol::chunk::{self, Chunk, Fill, Usage};
use crate::protocol::table::{ChunkEntry, Limit, Phase};
use crate::stats::Counters;
pub(crate) use channel_object::{
    Gauge, MappedChannel, NAP_WORD, Shape, WAITERS_HINT, WAKERS_CORE, format_channel, is_channel,
};
use channels::ChannelCache;
pub(crate) use kinds::{Kind, name_hash, unmarked};
pub(crate) use placement::Placed;

pub(crate) struct Pool {
    pub control: Control,
    pub backing: Backing,
    pub clock: Clock,
    pub counters: Counters,
    pub doorbells: Doorbells<Arc<Mapping>>,
    pub door: Door,
    cache: Cache,
    channels: ChannelCache,
    freed_when_pruned: AtomicU64,
    last_sweep_ms: AtomicU64,
}

/// A chunk, mapped into this process for as long as this lives.
pub(crate) struct Mapped {
    chunk: Chunk<Mapping>,
    entry: ChunkEntry,
}

impl Mapped {
    /// Its slot in the chunk table.
    #[inline]
    pub fn slot(&self) -> u16 {
        self.entry.slot as u16
    }
}

impl Deref for Mapped {
    type Target = Chunk<Mapping>;

    fn deref(&self) -> &Chunk<Mapping> {
        &self.chunk
    }
}

impl Pool {
    pub fn new(control: Control, backing: Backing) -> Self {
        Self {
            doorbells: control.doorbells(),
            door: Door::of(backing.member()),
            control,
            backing,
            clock: Clock::default(),
            counters: Counters::default(),
            cache: Cache::new(),
            channels: ChannelCache::default(),
            freed_when_pruned: 0.into(),
            last_sweep_ms: 0.into(),
        }
    }

    /// Finds a chunk by id. The chunk may have been retired since; the protocol's own checks detect that.
    #[inline]
    pub fn find(&self, id: u32) -> Result<Option<Arc<Mapped>>> {
        match self.cache.get(id) {
            Some(chunk) => Ok(Some(chunk)),
            None => self.find_in_table(id),
        }
    }

    /// Like `find`, for a caller that need not keep the chunk.
    #[inline]
    pub fn borrow(&self, id: u32) -> Result<cache::Borrowed> {
        self.cache.borrow_recent(id).map_or_else(|| self.find(id).map(cache::Borrowed::from_inner), Ok)
    }

    #[inline]
    pub fn with_chunk<T>(&self, id: u32, work: impl FnOnce(&Mapped) -> Option<T>) -> Result<Option<T>> {
        Ok(self.borrow(id)?.as_deref().and_then(work))
    }

    #[cold]
    fn find_in_table(&self, id: u32) -> Result<Option<Arc<Mapped>>> {
        match self.control.table().entries().find(|entry| entry.id == id && entry.phase == Phase::Live) {
            Some(entry) => self.open(entry),
            None => Ok(None),
        }
    }

    /// Opens an entry's chunk. First finishes creating or discarding it, if that was left half done.
    pub fn open(&self, entry: ChunkEntry) -> Result<Option<Arc<Mapped>>> {
        match entry.phase {
            Phase::Live => self.map(entry),
            Phase::Forming if entry.may_use_headroom => self.finish_forming(entry, self.bound()),
            Phase::Forming => self.finish_forming(entry, self.limit()),
            Phase::Failed => {
                self.discard(&entry);
                Ok(None)
            }
        }
    }

    /// Reads a chunk's usage for an onlooker. Finishes nothing that was left half done, and keeps no mapping.
    pub fn glance_at(&self, entry: &ChunkEntry) -> Result<Option<Usage>> {
        if entry.phase != Phase::Live {
            return Ok(None);
        }
        let memory = self.backing.map_chunk(entry.id, object_bytes(entry.capacity), false)?;
        let chunk = memory.map(|memory| Chunk::new(memory, entry.id, entry.capacity, self.control.key()));
        Ok(chunk.filter(Chunk::is_ours).and_then(|chunk| chunk.usage()))
    }

    /// Whether the handle could be of a blob that has gone. Once its chunk is reused, one can only guess.
    pub fn may_have_issued(&self, handle: &Handle) -> Result<bool> {
        Ok(match self.find(handle.page_id)? {
            _ if !self.control.has_issued(handle.page_id, handle.generation) => false,
            Some(chunk) => chunk.may_have_issued(handle),
            None => true,
        })
    }

    /// Whether a blob born then is within its TTL.
    #[inline]
    pub fn is_alive(&self, born_ms: u64, lately: Moment) -> bool {
        self.clock.is_alive(born_ms, self.control.settings().ttl_ms, lately)
    }

    /// If the chunk is drained, tells writers in every process that they can reuse it.
    #[inline]
    pub fn announce(&self, chunk: &Mapped, fill: Fill) {
        if fill == Fill::Drained {
            self.control.table().mark_spare(&chunk.entry, true);
            self.room_listeners().ring_all();
        }
    }

    /// Releases messages of one chunk and generation, whose handles no program has seen.
    pub fn release_private(&self, run: &[Handle], now: Moment) {
        let release =
            |chunk: &Mapped| Some(chunk.release_private(run, now)).map(|fill| self.announce(chunk, fill));
        let _ = run.first().map(|first| self.with_chunk(first.page_id, release));
    }

    #[inline]
    pub fn room_listeners(&self) -> Listeners<'_, Arc<Mapping>> {
        let (memory, offset) = self.control.room_listeners();
        Listeners { word: memory.u64_at(offset), doorbells: &self.doorbells }
    }

    /// Makes a chunk. `None` where a rival got in the way, which is worth another try.
    fn grow(&self, capacity: u32, limit: Limit) -> Result<Option<Arc<Mapped>>> {
        let table = self.control.table();
        self.measure_shortfall();
        if !table.has_room_for(capacity, limit) {
            return Err(self.full());
        }
        // Create the object before its entry. Helpers then only ever open the object, so a stalled helper cannot
        // bring back a chunk that was unlinked.
        let id = self.control.take_chunk_id();
        if !self.backing.create(Part::Chunk(id), object_bytes(capacity), self.control.settings().mode)? {
            return Ok(None);
        }
        match table.admit(id, capacity, limit) {
            Some(entry) => self.finish_forming(entry, limit),
            None => {
                self.backing.unlink(Part::Chunk(id));
                Ok(None)
            }
        }
    }

    fn finish_forming(&self, entry: ChunkEntry, limit: Limit) -> Result<Option<Arc<Mapped>>> {
        let table = self.control.table();
        let formed = if table.is_within(limit) { self.map(entry) } else { Ok(None) };
        if let Ok(Some(_)) = formed {
            if table.settle(&entry, Phase::Live) {
                self.control.chunks_allocated().fetch_add(1, Relaxed);
            }
        } else if table.settle(&entry, Phase::Failed) {
            self.discard(&entry);
        }
        let is_live = table.get(entry.slot).is_some_and(|now| now.id == entry.id && now.phase == Phase::Live);
        if is_live {
            return self.map(ChunkEntry { phase: Phase::Live, ..entry });
        }
        self.cache.forget(entry.id);
        formed.map(|_| None)
    }

    fn map(&self, entry: ChunkEntry) -> Result<Option<Arc<Mapped>>> {
        if let Some(chunk) = self.cache.get(entry.id) {
            return Ok(Some(chunk));
        }
        // A busy loop runs no timer, so unmap here the chunks that others have freed.
        self.forget_newly_freed();
        let forming = entry.phase == Phase::Forming;
        let memory = self.backing.map_chunk(entry.id, object_bytes(entry.capacity), forming)?;
        let chunk = memory.map(|memory| Chunk::new(memory, entry.id, entry.capacity, self.control.key()));
        if let Some(chunk) = chunk.as_ref().filter(|_| forming) {
            chunk.format(self.control.take_generation(), self.clock.now());
        }
        match chunk.filter(Chunk::is_ours) {
            Some(chunk) => Ok(Some(self.cache.insert(Mapped { chunk, entry }))),
            None if forming => Ok(None),
            None => {
                // The object is gone: its retirer is about to vacate the slot, or it was deleted from outside.
                self.vacate(&entry);
                Ok(None)
            }
        }
    }

    /// Gives back the memory of a chunk that is retired or has failed. Of racing callers, only one gets true.
    fn discard(&self, entry: &ChunkEntry) -> bool {
        let freed = self.backing.unlink(Part::Chunk(entry.id)) && self.vacate(entry);
        self.cache.forget(entry.id);
        freed
    }

    fn vacate(&self, entry: &ChunkEntry) -> bool {
        let vacated = self.control.table().vacate(entry);
        if vacated {
            self.control.chunks_freed().fetch_add((entry.phase == Phase::Live).into(), Relaxed);
            self.room_listeners().ring_all();
        }
        vacated
    }

    /// Unmaps chunks that others have freed. Their memory goes back only once every process has done so.
    pub fn forget_newly_freed(&self) {
        let freed = self.control.chunks_freed().load(Relaxed);
        if self.freed_when_pruned.swap(freed, Relaxed) != freed {
            self.forget_freed();
        }
    }

    fn forget_freed(&self) {
        let table = self.control.table();
        self.cache.retain(|chunk| table.get(chunk.entry.slot).is_some_and(|entry| entry.id == chunk.id()));
    }

    pub fn full(&self) -> Error {
        let shared_bytes = self.backing.name().map(|_| self.backing.total_bytes());
        Error::Full {
            limit: self.control.table().slots.min(self.control.settings().max_chunks),
            shared_bytes,
        }
    }
}

fn object_bytes(capacity: u32) -> usize {
    chunk::HEADER_BYTES + capacity as usize
}
