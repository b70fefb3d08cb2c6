//! Finding room for an entry. The writer that finds none makes some: from garbage and expired entries if it can, from
//! new memory next, and only then from live entries.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::cleaning::Job;
use super::reading::Found;
use super::scan::SegmentScan;
use super::seats::{PINS, Tally};
use super::segments::{Claim, Queue};
use super::{Alarms, Host, Opener};
use crate::error::{Error, Result};
use crate::layout::{BYTES_PER_ENTRY, CLAIMED_AT, OPENINGS_AT};

/// Memory is claimed at least this much at a time.
const GROWTH_BYTES: usize = 256 << 10;
/// Probation gives up its oldest segment while it has more than this share of them.
const PROBATION_SHARE: usize = 8;
/// Rather than evict, a segment is compacted if this share of it is garbage, or has just been found expired.
const GARBAGE_SHARE: usize = 8;
const EXPIRED_SHARE: usize = 32;
/// These bound the time of one write. After so many sweeps it evicts, after so many cleanings it takes room in either
/// queue, and after so many evictions it spares nothing.
const MAX_SWEEPS: usize = 8;
const USUAL_CLEANINGS: usize = 1;
const MAX_GENTLE_EVICTIONS: usize = 64;
/// How often an essential write pauses for other openers before it is refused. It must outlast a turn of a busy scheduler.
const MAX_PAUSES: usize = 200;
/// A scan is no snapshot, so it can miss an opener at work.
const LEAST_PAUSES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// A new key, or a longer value where nothing may be evicted.
    Growth,
    /// A cache that refuses growth keeps some room for this, so that a rate limit goes on counting.
    NewCounter,
    /// It keeps the last of its room for this: locks, counters, and inline values that are no longer.
    Essential,
}

/// What one write has done so far.
#[derive(Default)]
struct Effort {
    sweeps: usize,
    /// Whether a sweep has found much that had expired.
    has_found_expired: bool,
    has_seen_pins: bool,
    cleanings: usize,
    evictions: usize,
    /// As of the last scan.
    live_bytes: usize,
    /// The segments that could not be cleaned for lack of a free one. Another may have less that must be kept.
    stuck: Vec<usize>,
    /// Why no more memory could be claimed.
    shortage: Option<Error>,
}

impl<H: Host> Opener<H> {
    /// `None` if `old`, the entry to be replaced, has to be looked up again.
    #[inline(always)]
    pub(super) fn claim(&self, span: usize, need: Need, old: Option<&Found>) -> Result<Option<Claim>> {
        let queue = match need {
            Need::Growth => Queue::Probation,
            Need::NewCounter => Queue::Counters,
            Need::Essential => Queue::Main,
        };
        if let Some(claim) = self.claim_whole(queue, span) {
            return Ok(Some(claim));
        }
        let claim = self.make_room(span, need, queue)?;
        // Making room may have moved the old entry. To waste the room would be to need the same move again, for ever.
        let is_given_back = old.is_some_and(|old| !self.is_still_there(old)) && self.give_back(claim, span);
        Ok((!is_given_back).then_some(claim))
    }

    pub(super) fn openings(&self) -> u64 {
        self.word(OPENINGS_AT).load(Relaxed)
    }

    #[inline(always)]
    fn claim_whole(&self, queue: Queue, span: usize) -> Option<Claim> {
        self.claim_in_head(queue, |room| if span <= room { span } else { 0 }).map(|(claim, _)| claim)
    }

    #[cold]
    fn make_room(&self, span: usize, need: Need, queue: Queue) -> Result<Claim> {
        let mut effort = Effort::default();
        let mut outcome = self.make_room_with(span, need, queue, &mut effort);
        // The room for essential writes may all be in the hands of openers that the scheduler has set aside.
        for pauses in 0..MAX_PAUSES {
            let is_refused = matches!(outcome, Err(Error::Full)) && need == Need::Essential;
            if !is_refused || pauses >= LEAST_PAUSES && !self.is_contended(&effort) {
                break;
            }
            self.host.pause();
            effort = Effort::default();
            outcome = self.make_room_with(span, need, queue, &mut effort);
        }
        // What has expired counts until it is swept, so the cache is only judged when a sweep finds little.
        if !self.evicts && !effort.has_found_expired && self.is_nearly_full(effort.live_bytes) {
            self.alarms.update(|alarms| Alarms { is_nearly_full: true, ..alarms });
        }
        outcome
    }

    fn is_contended(&self, effort: &Effort) -> bool {
        effort.has_seen_pins || !self.pinned(&PINS).is_empty()
    }

    fn is_nearly_full(&self, live_bytes: usize) -> bool {
        let room = (self.layout.segments - self.reserve_for(Need::Growth)) * self.layout.segment_bytes;
        let entries = self.total(Tally::Added).wrapping_sub(self.total(Tally::Removed)) as i64;
        live_bytes > room / 5 * 4 || entries > (self.layout.bytes() / BYTES_PER_ENTRY / 5 * 4) as i64
    }

    fn make_room_with(&self, span: usize, need: Need, queue: Queue, effort: &mut Effort) -> Result<Claim> {
        let reserve = self.reserve_for(need);
        let in_either = || self.claim_whole(queue, span).or_else(|| self.claim_whole(Queue::Main, span));
        // A death can use up some of the reserve. It is made whole before any other room is handed out.
        let take = |free_count: usize, free: Option<usize>, effort: &Effort| match free {
            _ if free_count < reserve => None,
            Some(free) if free_count > reserve => {
                self.claim_whole(queue, span).or_else(|| self.open(free, queue, span))
            }
            _ if effort.cleanings >= USUAL_CLEANINGS => in_either(),
            _ => self.claim_whole(queue, span),
        };
        self.reap();
        for _ in 0..4 * self.layout.segments + 64 {
            if effort.cleanings > 0 {
                // That has most likely made room, and counting is much quicker than a scan.
                let mut free = self.free_segments();
                let first = free.next();
                if let Some(claim) = take(usize::from(first.is_some()) + free.count(), first, effort) {
                    return Ok(claim);
                }
            }
            let scan = self.scan_segments(span, &effort.stuck);
            effort.live_bytes = scan.live_bytes;
            effort.has_seen_pins |= scan.has_pinned_garbage;
            if scan.free_count > 0 && !effort.stuck.is_empty() {
                effort.stuck.clear();
                continue;
            }
            let is_whole = scan.free_count >= reserve;
            if let Some(claim) = take(scan.free_count, scan.free, effort) {
                return Ok(claim);
            } else if scan.free_count <= reserve && !self.work(&scan, span, need, effort) {
                let last = if is_whole || need == Need::Essential { in_either() } else { None };
                // The room that was kept for essential writes may be under another opener's pins. The reserve lends some meanwhile.
                let may_borrow = need == Need::Essential && scan.has_pinned_garbage && scan.free_count > 1;
                let loan = scan.free.filter(|_| may_borrow);
                if let Some(claim) = last.or_else(|| self.open(loan?, queue, span)) {
                    return Ok(claim);
                } else if !self.has_changed_since(&scan) {
                    return Err(effort.shortage.take().unwrap_or(Error::Full));
                }
            }
        }
        Err(Error::Full)
    }

    /// Takes one step towards more room. Returns false if there is none to take.
    fn work(&self, scan: &SegmentScan, span: usize, need: Need, effort: &mut Effort) -> bool {
        let segment_bytes = self.layout.segment_bytes;
        let emptiest_with =
            |least: usize| scan.emptiest.filter(|&(live, ..)| segment_bytes - live as usize >= least);
        let can_grow = scan.claimed < self.layout.segments && effort.shortage.is_none();
        // While there is memory left to claim, only a segment that is nearly all garbage is worth cleaning.
        let worthwhile = if can_grow { segment_bytes / 4 * 3 } else { segment_bytes / GARBAGE_SHARE };
        let overdue = scan.most_overdue.filter(|_| !self.evicts || effort.sweeps < MAX_SWEEPS);
        let has_room_to_move = scan.free_count > 0 || !can_grow;
        if let Some((_, segment, status)) = emptiest_with(worthwhile).filter(|_| has_room_to_move)
            && self.clean(segment, status, Job::Compact)
        {
            effort.cleanings += 1;
        } else if let Some((_, segment, status)) = overdue.filter(|_| !can_grow || effort.sweeps == 0) {
            effort.sweeps += 1;
            let has_found_expired = self.sweep(segment, status) >= segment_bytes / EXPIRED_SHARE;
            effort.has_found_expired |= has_found_expired;
            if has_found_expired && !can_grow {
                effort.cleanings += usize::from(self.clean(segment, status, Job::Compact));
            }
        } else if can_grow {
            effort.shortage = self.grow(scan.claimed).err();
        } else if self.evicts {
            let is_long = scan.on_probation * PROBATION_SHARE > scan.claimed;
            let [probation, main] = scan.oldest;
            let Some((_, segment, status)) = (if is_long { probation.or(main) } else { main.or(probation) })
            else {
                return false;
            };
            let job = if effort.evictions < MAX_GENTLE_EVICTIONS { Job::Evict } else { Job::Purge };
            if !self.clean(segment, status, job) && scan.free_count == 0 {
                effort.stuck.push(segment);
            }
            (effort.cleanings, effort.evictions) = (effort.cleanings + 1, effort.evictions + 1);
        } else {
            let least = if need == Need::Essential { 8 } else { span.min(segment_bytes / EXPIRED_SHARE) };
            let Some((_, segment, status)) = emptiest_with(least) else { return false };
            effort.cleanings += USUAL_CLEANINGS;
            return self.clean(segment, status, Job::Compact) || scan.free_count > 0;
        }
        true
    }

    /// The free segments that a write must leave. Each opener that is cleaning may need one for what it spares.
    fn reserve_for(&self, need: Need) -> usize {
        let for_cleaning = (self.layout.segments / 128).max(3).min(self.layout.segments / 3);
        let for_essentials = (self.layout.segments / 64).max(2).min(self.layout.segments / 5);
        // A cache of version 1 may have been filled without that room, and must still take values.
        let for_counters = if self.layout.has_overflow {
            self.layout.segments.div_ceil(32).min(self.layout.segments / 16)
        } else {
            0
        };
        match need {
            Need::Growth if !self.evicts => for_cleaning + for_essentials + for_counters,
            Need::NewCounter => for_cleaning + for_essentials,
            _ => for_cleaning,
        }
    }

    fn grow(&self, claimed: usize) -> Result<()> {
        let wanted = self.layout.segments.min(claimed + (GROWTH_BYTES / self.layout.segment_bytes).max(1));
        self.host.claim(self.layout.bytes_of(claimed..wanted))?;
        self.word(CLAIMED_AT).raise_to(wanted as u64);
        Ok(())
    }
}
