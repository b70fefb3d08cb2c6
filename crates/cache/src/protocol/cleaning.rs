//! Emptying a segment, by moving or removing each of its live entries. Each step is one swap from the entry's old place.
//! So a step cannot undo a write that came first, and another opener can start over if this one dies.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Atomic, Memory};

use super::entry::{HEADER_BYTES, Header, Space};
use super::index::tag_of;
use super::seats::Pin;
use super::segments::{Field, Phase, Queue, Status};
use super::slot::{Slot, State};
use super::writing::Cause;
use super::{Host, NEVER, Opener};

/// Each header says where the next is. A walk guesses that entries are alike, and fetches this many ahead.
const WALK_AHEAD: usize = 12;
/// In a longer entry, the processor sees for itself where a copy is going.
const MAX_PREFETCHED_BYTES: usize = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    /// Keeps every live entry.
    Compact,
    /// Keeps those that have been used since they were last spared.
    Evict,
    /// Keeps only what may never be evicted.
    Purge,
}

/// A live entry of a pinned segment.
#[derive(Clone, Copy)]
pub struct Resident {
    pub at: usize,
    pub slot: Slot,
    pub header: Header,
    pub expiry: u64,
}

impl<H: Host> Opener<H> {
    /// Removes what has expired or is forsaken, and counts the garbage anew. Returns the bytes that it has removed.
    pub(super) fn sweep(&self, segment: usize, status: Status) -> usize {
        let swept = self.seize_segment(segment, status).map_or(0, |status| {
            // First, so that an order that comes meanwhile stands. If this opener dies, its pin brings another.
            self.field(segment, Field::SweepAt).modify(|_| Some(NEVER));
            let (residents, removed_bytes) = self.residents(segment, status);
            let live_bytes: usize = residents.iter().map(|it| it.header.span()).sum();
            self.field(segment, Field::Garbage).raise_to(status.used().saturating_sub(live_bytes) as u64);
            let next = residents.iter().map(|it| it.expiry).min().unwrap_or(NEVER);
            self.note_expiry(segment, next);
            removed_bytes
        });
        self.unpin(Pin::Cleaning);
        swept
    }

    /// Returns whether the segment is drained.
    pub(super) fn clean(&self, segment: usize, status: Status, job: Job) -> bool {
        let is_drained = status.phase() == Phase::Drained
            || self.seize_segment(segment, status).is_some_and(|status| {
                self.drain(segment, status, job)
                    && self
                        .field(segment, Field::Status)
                        .replace(status.0, status.with(Phase::Drained).0)
                        .is_ok()
            });
        self.unpin(Pin::Cleaning);
        self.free(segment);
        is_drained
    }

    /// Pins and seals the segment. `None` if it has had another turn, or a writer may still publish an entry in it.
    fn seize_segment(&self, segment: usize, seen: Status) -> Option<Status> {
        self.pin(Pin::Cleaning, segment);
        let is_in_use = |status: Status| {
            status.cycle() == seen.cycle() && matches!(status.phase(), Phase::Open | Phase::Sealed)
        };
        let seal = |word| is_in_use(Status(word)).then(|| Status(word).with(Phase::Sealed).0);
        let status = Status(self.field(segment, Field::Status).modify(seal)?).with(Phase::Sealed);
        (!self.pinned(&[Pin::Writing]).contains(&segment)).then_some(status)
    }

    fn drain(&self, segment: usize, status: Status, job: Job) -> bool {
        let is_on_probation = self.field(segment, Field::Birth).load(Relaxed) & 1 == Queue::Probation as u64;
        let cause = if is_on_probation { Cause::Rejected } else { Cause::Evicted };
        let (mut spared, _) = self.residents(segment, status);
        spared.retain(|it| {
            job == Job::Compact || (job == Job::Evict && it.slot.uses() > 0) || !self.evict(it, cause)
        });
        let uses_after = |uses: u64| match job {
            Job::Compact => uses,
            _ if is_on_probation => 0,
            _ => uses.saturating_sub(1),
        };
        let span_of = |residents: &[Resident]| residents.iter().map(|it| it.header.span()).sum::<usize>();
        let count_within = |room: usize| {
            let ends = spared
                .iter()
                .scan(0, |end, it| Some(std::mem::replace(end, *end + it.header.span()) + it.header.span()));
            ends.take_while(|&end| end <= room).count()
        };
        // The walk has fetched only their headers.
        for it in spared.iter().filter(|it| it.header.span() <= MAX_PREFETCHED_BYTES) {
            (64..it.header.span() + 64)
                .step_by(64)
                .for_each(|at| self.memory.prefetch_to_read(it.slot.offset() + at));
        }
        let mut rest = &spared[..];
        if !rest.is_empty()
            && let Some((claim, len)) =
                self.claim_in_head(Queue::Main, |room| span_of(&spared[..count_within(room)]))
        {
            let first;
            (first, rest) = spared.split_at(count_within(len));
            self.move_first(first, claim, uses_after);
        }
        if rest.is_empty() {
            return true;
        }
        // All the rest is claimed at once. So whoever gets a free segment is sure to give one back.
        match self.free_segments().find_map(|other| self.open_alone(other, Queue::Main, span_of(rest))) {
            Some(claim) => self.move_rest(rest, claim, uses_after),
            None => return job != Job::Compact && rest.iter().all(|it| self.evict(it, cause)),
        }
        true
    }

    /// Returns false for what may not be evicted: a lock, or a fragment of a value that is still being written.
    fn evict(&self, resident: &Resident, cause: Cause) -> bool {
        match resident.header.space() {
            Space::User => {}
            Space::Locks | Space::Loads => return false,
            Space::Fragments => loop {
                match self.owner_of(resident.slot.offset(), resident.header) {
                    (true, _) => return false,
                    (_, Some(owner)) => _ = self.try_remove(&owner, cause),
                    (_, None) => break,
                }
            },
        }
        self.remove_resident(resident, cause);
        true
    }

    fn remove_resident(&self, resident: &Resident, cause: Cause) {
        // If the swap fails, a writer has taken the entry out already.
        self.unlink(resident.at, resident.slot, resident.header, cause);
    }

    /// The entries that are to stay, and the bytes of those that this has removed as expired or forsaken.
    fn residents(&self, segment: usize, status: Status) -> (Vec<Resident>, usize) {
        let (mut residents, mut removed_bytes, now) = (Vec::new(), 0, self.host.now());
        for resident in self.indexed_entries(segment, status) {
            let (Resident { at, slot, header, .. }, offset) = (resident, resident.slot.offset());
            if slot.state() == State::Tentative {
                // Its writer is dead, since nobody has this segment pinned for writing.
                self.swap(at, slot, |_| Slot::EMPTY);
            } else if resident.expiry <= now || self.is_forsaken(offset, header) {
                self.remove_resident(&resident, Cause::Expired);
                removed_bytes += header.span();
            } else {
                residents.push(resident);
            }
        }
        (residents, removed_bytes)
    }

    /// The entries that a slot points to, in their order.
    pub(super) fn indexed_entries(&self, segment: usize, status: Status) -> impl Iterator<Item = Resident> {
        self.walk(segment, status).into_iter().filter_map(|(offset, header, hash)| {
            let tag = tag_of(hash, header.space());
            let is_it = |&(_, slot): &(usize, Slot)| {
                slot.offset() == offset && (slot.is(tag, State::Live) || slot.is(tag, State::Tentative))
            };
            let with_slot = |at| (at, self.slot_at(at));
            let likeliest = self.home_matches(hash, tag).map(with_slot).find(is_it);
            let (at, slot) = likeliest.or_else(|| self.slots_of(hash).map(with_slot).find(is_it))?;
            Some(Resident { at, slot, header, expiry: self.word(offset + 8).load(Relaxed) })
        })
    }

    /// The offset, header and hash of each entry that is not known to be garbage.
    fn walk(&self, segment: usize, status: Status) -> Vec<(usize, Header, u64)> {
        let mut offset = self.layout.start_of(segment);
        let end = offset + status.used().min(self.layout.segment_bytes);
        let (mut entries, mut key) = (Vec::new(), Vec::new());
        while offset + HEADER_BYTES <= end {
            let header = Header(self.word(offset).load(Relaxed));
            if self.stamp(header, offset, status.cycle()).0 != header.0 || offset + header.span() > end {
                // A writer died here, before it had written its header.
                offset += 8;
                continue;
            }
            if !header.is_retired() {
                self.read_key(offset, header, &mut key);
                let hash = self.sought(header.space(), &key).hash;
                self.prefetch_buckets(hash);
                entries.push((offset, header, hash));
            }
            offset += header.span();
            self.memory.prefetch_to_read(offset + WALK_AHEAD * header.span());
        }
        entries
    }
}
