//! One look at all the descriptors, to choose a segment to clean.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::seats::PINS;
use super::segments::{Field, Phase, Queue, Status};
use super::{Host, Opener};

/// A rank, of which the lowest is best; a segment; and its status.
pub type Choice = Option<(u64, usize, Status)>;

/// No segment that it names was pinned.
#[derive(Default)]
pub struct SegmentScan {
    pub claimed: usize,
    total_age: u64,
    /// Whether there is garbage that cannot be cleaned until another opener has moved on.
    pub has_pinned_garbage: bool,
    pub free_count: usize,
    pub free: Option<usize>,
    pub on_probation: usize,
    /// Some of these may have expired.
    pub live_bytes: usize,
    pub emptiest: Choice,
    pub most_overdue: Choice,
    pub oldest: [Choice; 2],
}

impl<H: Host> Opener<H> {
    /// For an entry of this span. It passes over the segments that are `stuck`.
    #[inline(never)]
    pub(super) fn scan_segments(&self, span: usize, stuck: &[usize]) -> SegmentScan {
        let mut scan = SegmentScan { claimed: self.claimed(), ..SegmentScan::default() };
        let (pinned, now) = (self.pinned(&PINS), self.host.now());
        let heads = [Queue::Probation, Queue::Main, Queue::Counters]
            .map(|queue| self.head(queue).map(|(segment, _)| segment));
        let segment_bytes = self.layout.segment_bytes as u64;
        // Cleaning may leave another unused end, so a short one is no garbage. But writers that open segments side by
        // side leave many, and where nothing is evicted those may be all the room that there is.
        let least_end = if self.evicts { segment_bytes / 2 } else { span as u64 };
        // The ranks to beat. Most segments beat none, and the loop must be quick for those.
        let (mut least_live, mut first_sweep, mut first_births) = (u64::MAX, now + 1, [u64::MAX; 2]);
        let (mut total_age, mut on_probation, mut live_bytes) = (0, 0, 0);
        for segment in 0..scan.claimed {
            let status = self.status(segment);
            total_age += status.age();
            if status.phase() == Phase::Free {
                scan.free_count += 1;
                scan.free = scan.free.or(Some(segment));
                continue;
            }
            let load = |field| self.field(segment, field).load(Relaxed);
            let (garbage, sweep_at, birth) = (load(Field::Garbage), load(Field::SweepAt), load(Field::Birth));
            let (queue, used, is_drained) =
                (birth as usize & 1, status.used() as u64, status.phase() == Phase::Drained);
            on_probation += usize::from(queue == Queue::Probation as usize);
            let taken = if used + least_end > segment_bytes { segment_bytes } else { used };
            live_bytes += taken.saturating_sub(garbage) as usize;
            let may_win = taken.saturating_sub(garbage) < least_live
                || sweep_at < first_sweep
                || birth < first_births[queue];
            if !(may_win || is_drained) || pinned.contains(&segment) || stuck.contains(&segment) {
                continue;
            }
            let offer = |choice: &mut Choice, best: &mut u64, rank: u64| {
                if rank < *best {
                    (*choice, *best) = (Some((rank, segment, status)), rank);
                }
            };
            let is_head = status.phase() == Phase::Open && heads.contains(&Some(segment));
            let live = if is_head { segment_bytes } else { taken }.saturating_sub(garbage);
            offer(&mut scan.emptiest, &mut least_live, if is_drained { 0 } else { live });
            if !(is_drained || (is_head && self.evicts)) {
                offer(&mut scan.most_overdue, &mut first_sweep, sweep_at);
            }
            if !is_head {
                offer(&mut scan.oldest[queue], &mut first_births[queue], birth);
            }
        }
        let has_garbage = |&segment: &usize| {
            segment < scan.claimed
                && self.status(segment).phase() != Phase::Free
                && self.field(segment, Field::Garbage).load(Relaxed) > 0
        };
        SegmentScan {
            has_pinned_garbage: pinned.iter().any(has_garbage),
            total_age,
            on_probation,
            live_bytes,
            ..scan
        }
    }

    pub(super) fn has_changed_since(&self, scan: &SegmentScan) -> bool {
        (0..self.claimed()).map(|segment| self.status(segment).age()).sum::<u64>() != scan.total_age
    }
}
