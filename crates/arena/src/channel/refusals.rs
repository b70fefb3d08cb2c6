//! A sender's record of being refused by a full arena, which decides when it may hold other senders back.
//!
//! Holding them back helps only while receivers take messages. A receiver may itself be waiting for one of those
//! senders, so if the queue stalls, the sender lets them go on for as long as it held them. A slow receiver looks
//! the same, so each stall doubles both times. With an empty queue there is little left to wait for, so then the
//! sender never holds the others for longer than at first.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::crowding::LAPSE_MS;

const PATIENCE_MS: u64 = 200;
const FIRST_STALL_MS: u64 = 1000;
const LONGEST_STALL_MS: u64 = 64_000;

#[derive(Default)]
pub(super) struct Refusals {
    /// Whether the last try was refused. It is outside the lock because every send reads it.
    is_ongoing: AtomicBool,
    series: Mutex<Series>,
}

/// Refusals that came with no success and no pause between them.
#[derive(Default)]
struct Series {
    last_ms: u64,
    /// The sender has no precedence before this time.
    resume_ms: u64,
    head: u64,
    head_moved_ms: u64,
    allowed_stall_ms: u64,
}

impl Refusals {
    #[inline]
    pub fn is_ongoing(&self) -> bool {
        self.is_ongoing.load(Relaxed)
    }

    pub fn end(&self) {
        self.is_ongoing.store(false, Relaxed);
    }

    /// Records a refusal, with the queue's head at that time. Returns whether the sender may take precedence.
    pub fn earn_precedence(&self, head: u64, is_queue_empty: bool, now_ms: u64) -> bool {
        let mut series = self.series.lock();
        if !self.is_ongoing.swap(true, Relaxed) || series.last_ms + LAPSE_MS < now_ms {
            (series.resume_ms, series.allowed_stall_ms) = (now_ms + PATIENCE_MS, FIRST_STALL_MS);
        }
        series.last_ms = now_ms;
        if head != series.head || now_ms < series.resume_ms {
            (series.head, series.head_moved_ms) = (head, now_ms);
        }
        let allowed_stall_ms = if is_queue_empty { FIRST_STALL_MS } else { series.allowed_stall_ms };
        if now_ms >= series.head_moved_ms + allowed_stall_ms {
            series.resume_ms = now_ms + series.allowed_stall_ms;
            series.allowed_stall_ms = LONGEST_STALL_MS.min(2 * series.allowed_stall_ms);
        }
        now_ms >= series.resume_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The times at which precedence begins and ends, for a sender that is refused every 100 ms.
    fn changes(is_queue_empty: bool, head_at: impl Fn(u64) -> u64) -> Vec<u64> {
        let (refusals, mut had_precedence) = (Refusals::default(), false);
        let is_change = |&now_ms: &u64| {
            let has_precedence = refusals.earn_precedence(head_at(now_ms), is_queue_empty, now_ms);
            std::mem::replace(&mut had_precedence, has_precedence) != has_precedence
        };
        (0..12_000).step_by(100).filter(is_change).collect()
    }

    #[test]
    fn precedence_lasts_while_the_queue_moves() {
        assert_eq!(changes(false, |now_ms| now_ms / 500), [200]);
    }

    #[test]
    fn a_stalled_queue_lets_the_others_go_on_for_half_of_the_time() {
        assert_eq!(changes(false, |_| 0), [200, 1100, 2100, 4000, 6000, 9900]);
    }

    #[test]
    fn a_long_job_with_nothing_behind_it_holds_the_others_for_a_second_at_most() {
        assert_eq!(changes(true, |_| 0), [200, 1100, 2100, 3000, 5000, 5900, 9900, 10_800]);
    }

    #[test]
    fn a_slow_receiver_is_waited_for_in_the_end() {
        assert_eq!(changes(false, |now_ms| now_ms / 1500), [200, 1100, 2100]);
    }
}
