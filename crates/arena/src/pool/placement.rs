//! Which chunk a new blob goes to: the active one, then a warm spare, then a fresh one, then any with room.
//!
//! Fresh memory costs fifty times a copy into warm pages, and cached pages are faster again. So while readers
//! keep up, appends stay in the first megabytes of two chunks, however large those are.

use std::sync::Arc;

use bytekeel_shm::Moment;

use super::{Mapped, Pool};
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::protocol::age::Audience;
use crate::protocol::blob;
use crate::protocol::chunk::{self, Claim, Rewind};
use crate::protocol::table::{ChunkEntry, Limit, Phase};
use crate::settings::MAX_BLOB_BYTES;

/// A drained chunk is rewound once it is filled this far.
const REWIND_BYTES: u32 = 256 << 10;
/// At each multiple of this offset, appends switch from an undrained chunk to the previous chunk, if that is drained.
const SWAP_BYTES: u32 = 2 << 20;
/// Each failed attempt means that a rival succeeded, so this is reached only in theory.
const MAX_ATTEMPTS: usize = 1000;

pub(crate) struct Placed {
    pub chunk: Arc<Mapped>,
    pub claim: Claim,
    /// Whether the chunk was made for this claim, so that its pages are still untouched.
    pub is_fresh: bool,
}

#[derive(Clone, Copy)]
struct Request {
    size: u32,
    purpose: Purpose,
    now: Moment,
    limit: Limit,
}

impl Pool {
    #[inline]
    pub fn place_blob(&self, size: usize, now: Moment) -> Result<Placed> {
        self.place(size, Purpose::Blob, self.limit(), now)
    }

    #[inline]
    pub fn place(&self, size: usize, purpose: Purpose, limit: Limit, now: Moment) -> Result<Placed> {
        let request = Request { size: self.check_size(size)?, purpose, now, limit };
        match self.place_in_active(request)? {
            Some(placed) => Ok(placed),
            None => self.place_elsewhere(request),
        }
    }

    /// Finds room to move a held message to, so that it stops pinning its chunk. It takes no other chunk's loose end.
    pub fn place_held(&self, size: u32, now: Moment) -> Option<Placed> {
        let request = Request { size, purpose: Purpose::Headroom, now, limit: self.bound() };
        let capacity = || self.capacity_for(size, Purpose::Headroom);
        (self.place_in_active(request).ok()?)
            .or_else(|| self.place_in_spare(request, capacity()).ok()?)
            .or_else(|| self.place_in_new(request, capacity()).ok()?)
    }

    /// Refuses a size that no amount of waiting would make room for.
    #[inline]
    pub fn check_size(&self, size: usize) -> Result<u32> {
        let settings = self.control.settings();
        if size <= (settings.chunk_size as usize).min(MAX_BLOB_BYTES) {
            return Ok(size as u32);
        }
        let overhead =
            (self.control.layout().bytes() + chunk::HEADER_BYTES) as u64 + u64::from(blob::HEADER_BYTES);
        let within_limit = (u64::from(settings.max_chunks) * u64::from(settings.chunk_size)) & !7;
        let within_memory = self.backing.total_bytes().saturating_sub(overhead);
        let most = MAX_BLOB_BYTES.min(within_limit.min(within_memory) as usize);
        if size <= most { Ok(size as u32) } else { Err(Error::TooLarge { size, most }) }
    }

    /// Whether this claim takes its chunk over the threshold, with no other chunk ready to follow.
    #[inline]
    pub fn wants_prefetch(&self, placed: &Placed) -> bool {
        let threshold =
            (f64::from(placed.chunk.capacity()) * self.control.settings().prefetch_threshold) as u32;
        placed.claim.start() < threshold.max(1)
            && threshold <= placed.claim.end()
            && placed.chunk.capacity() == self.standard_capacity()
            && !self.has_spare()
    }

    /// Makes a spare chunk where there is none, and the limit allows it.
    pub fn prefetch(&self) -> Option<Arc<Mapped>> {
        if self.has_spare() { None } else { self.grow(self.standard_capacity(), self.limit()).ok()? }
    }

    #[inline]
    fn place_in_active(&self, request: Request) -> Result<Option<Placed>> {
        let span = blob::span(request.size);
        if span > self.standard_capacity() {
            return Ok(None);
        }
        let Some(active) = self.find(self.control.active_id(request.purpose))? else { return Ok(None) };
        if request.purpose == Purpose::Blob
            && let used @ 1.. = active.used()
            && used / SWAP_BYTES != used.saturating_add(span) / SWAP_BYTES
            && !active.is_drained()
            && let Some(previous) = self.find(self.control.previous_id())?
            && let Some(placed) = self.claim_and_activate(previous, request, Rewind::OrRefuse)
        {
            return Ok(Some(placed));
        }
        Ok(self.claim_in(active, request, Rewind::Past(REWIND_BYTES)))
    }

    #[inline(never)]
    fn place_elsewhere(&self, request: Request) -> Result<Placed> {
        for _ in 0..MAX_ATTEMPTS {
            if self.is_spent(request.limit, request.size) {
                if self.sweep_if_due(request.now) > 0 {
                    continue;
                }
                break;
            }
            let capacity = self.capacity_for(request.size, request.purpose);
            if let Some(placed) = self.place_in_spare(request, capacity)? {
                return Ok(placed);
            }
            self.sweep_if_due(request.now);
            // A rival may have moved on to a new chunk meanwhile.
            if let Some(placed) = self.place_in_active(request)? {
                return Ok(placed);
            }
            let placed = match self.place_in_new(request, capacity) {
                Err(refusal) if refusal.is_lack_of_room() => {
                    self.place_at_limit(request, capacity, refusal)?
                }
                Err(Error::Deleted) => Some(self.place_anywhere(request, |_| true)?.ok_or(Error::Deleted)?),
                placed => placed?,
            };
            if let Some(placed) = placed {
                return Ok(placed);
            }
        }
        Err(self.full())
    }

    /// Looks for room after `refusal` of a new chunk of this capacity. Returns `None` if another try is worthwhile.
    #[cold]
    fn place_at_limit(&self, request: Request, capacity: u32, refusal: Error) -> Result<Option<Placed>> {
        let Request { size, purpose, limit, .. } = request;
        if let Some(placed) =
            self.place_anywhere(request, |found| self.suits(found, size, capacity, purpose))?
        {
            return Ok(Some(placed));
        }
        let remainder = |eighths| {
            self.remaining_capacity(size, eighths, limit).filter(|_| matches!(refusal, Error::Full { .. }))
        };
        // Under a tight limit, blobs and messages would otherwise keep freeing each other's chunks.
        if let Some(most) =
            remainder(7).filter(|&most| purpose == Purpose::Blob && self.suits(most, size, capacity, purpose))
        {
            return self.place_in_new(request, most);
        }
        if self.make_room(capacity, limit, &refusal) {
            return Ok(None);
        }
        match (self.place_anywhere(request, |found| found <= self.standard_capacity())?, remainder(8)) {
            (None, Some(rest)) => self.place_in_new(request, rest),
            (None, None) => Err(refusal),
            (placed, _) => Ok(placed),
        }
    }

    /// Takes the lowest slot, so that spares which are not needed stay idle and decay.
    fn place_in_spare(&self, request: Request, wanted: u32) -> Result<Option<Placed>> {
        let table = self.control.table();
        let suits = |entry: &ChunkEntry| self.suits(entry.capacity, request.size, wanted, request.purpose);
        for entry in table.entries().filter(|entry| may_be_spare(entry) && suits(entry)) {
            let Some(chunk) = self.open(entry)? else { continue };
            table.mark_spare(&entry, false);
            if let Some(placed) = self.claim_and_activate(chunk, request, Rewind::OrRefuse) {
                return Ok(Some(placed));
            }
        }
        Ok(None)
    }

    fn place_in_new(&self, request: Request, capacity: u32) -> Result<Option<Placed>> {
        let Some(chunk) = self.grow(capacity, request.limit)? else { return Ok(None) };
        if request.purpose != Purpose::Blob {
            // It is about to be filled, and one call is cheaper than a fault for each page.
            chunk.memory().populate(0..chunk.memory().size());
        }
        // Growing is slow, and the blob's life should not be spent on it.
        let placed =
            self.claim_and_activate(chunk, Request { now: self.clock.now(), ..request }, Rewind::Past(0));
        Ok(placed.map(|placed| Placed { is_fresh: true, ..placed }))
    }

    /// Tries every chunk that fits, ignoring the hints, and so uses the room left at the ends of chunks.
    fn place_anywhere(&self, request: Request, is_fit: impl Fn(u32) -> bool) -> Result<Option<Placed>> {
        let is_candidate =
            |entry: &ChunkEntry| entry.capacity >= blob::span(request.size) && is_fit(entry.capacity);
        for entry in self.control.table().entries().filter(is_candidate) {
            let placed =
                self.open(entry)?.and_then(|chunk| self.claim_and_activate(chunk, request, Rewind::Past(0)));
            if placed.is_some() {
                return Ok(placed);
            }
        }
        Ok(None)
    }

    #[inline]
    fn claim_in(&self, chunk: Arc<Mapped>, request: Request, rewind: Rewind) -> Option<Placed> {
        let audience = if request.purpose == Purpose::Blob { Audience::Programs } else { Audience::Channels };
        let claim =
            chunk.claim(request.size, request.now, rewind, audience, || self.control.take_generation())?;
        Some(Placed { chunk, claim, is_fresh: false })
    }

    fn claim_and_activate(&self, chunk: Arc<Mapped>, request: Request, rewind: Rewind) -> Option<Placed> {
        let placed = self.claim_in(chunk, request, rewind)?;
        let capacity = placed.chunk.capacity();
        let is_for_one_message = request.purpose != Purpose::Blob && capacity / 2 < blob::span(request.size);
        let is_for_many = capacity == self.standard_capacity()
            || capacity < self.standard_capacity() && !is_for_one_message;
        if is_for_many {
            self.control.activate(request.purpose, placed.chunk.id());
        }
        Some(placed)
    }

    #[cold]
    fn has_spare(&self) -> bool {
        let is_ready = |entry: ChunkEntry| {
            entry.phase == Phase::Forming
                || self.open(entry).is_ok_and(|chunk| chunk.is_some_and(|chunk| chunk.is_drained()))
        };
        let is_standard = |entry: &ChunkEntry| entry.capacity == self.standard_capacity();
        self.control.table().entries().filter(|entry| may_be_spare(entry) && is_standard(entry)).any(is_ready)
    }
}

fn may_be_spare(entry: &ChunkEntry) -> bool {
    entry.spare || entry.phase == Phase::Forming
}
