//! Short busy waits that learn whether they pay.
//!
//! None yields the processor: on a shared core that would hand a whole time slice to a stranger.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

/// After a run of vain spins, one wait in this many still spins, to notice when it pays again.
const MAX_SITTING_OUT: u32 = 63;
/// A receiver that finds nothing always looks for this long: enough for an answer from a process that is awake.
const BRIEF_NS: u64 = 3_000;
/// A longer spin is worth starting only if it can outlast the waking of the other side.
const LEAST_LONG_NS: u64 = 150_000;
const MOST_CREDIT_NS: u64 = 2_000_000;
/// What a sleep and its wake-up would have cost.
const SAVED_SLEEP_NS: u64 = 20_000;
/// Each sleep earns a little, so that two who could answer each other at once find that out.
const SLEEP_CREDIT_NS: u64 = 1_500;
const MESSAGE_CREDIT_NS: u64 = 100;
const BYTES_PER_CREDIT_NS: u64 = 4;

#[derive(Default)]
pub(crate) struct Spinner {
    sitting_out: AtomicU32,
    penalty: AtomicU32,
}

impl Spinner {
    /// Runs the spin, unless recent ones were in vain. The spin says whether it paid.
    pub fn spin_if_it_pays(&self, spin: impl FnOnce() -> bool) {
        if let Some(rest) = self.sitting_out.load(Relaxed).checked_sub(1) {
            self.sitting_out.store(rest, Relaxed);
        } else if spin() {
            self.penalty.store(0, Relaxed);
        } else {
            let penalty = self.penalty.load(Relaxed);
            self.sitting_out.store(penalty, Relaxed);
            self.penalty.store(MAX_SITTING_OUT.min(2 * penalty + 1), Relaxed);
        }
    }
}

/// The time that a receiver may spin away. It earns that by what it receives, so spinning stays in proportion to
/// its work, and at low rates comes to a few microseconds a message.
#[derive(Default)]
pub(crate) struct Credit(AtomicU64);

impl Credit {
    #[inline]
    pub fn earn(&self, messages: usize, bytes: u64) {
        self.set(self.0.load(Relaxed) + MESSAGE_CREDIT_NS * messages as u64 + bytes / BYTES_PER_CREDIT_NS);
    }

    /// False where the credit ran out first.
    pub fn spin_until(&self, spacing: Duration, is_done: impl FnMut() -> bool) -> bool {
        let (credit_ns, started) = (self.0.load(Relaxed), Instant::now());
        let budget_ns = if credit_ns >= LEAST_LONG_NS { credit_ns } else { BRIEF_NS };
        let has_paid = spin_until(Duration::from_nanos(budget_ns), spacing, is_done);
        let spent_ns = (started.elapsed().as_nanos() as u64).min(budget_ns).saturating_sub(BRIEF_NS);
        self.set(
            (credit_ns + if has_paid { SAVED_SLEEP_NS } else { SLEEP_CREDIT_NS }).saturating_sub(spent_ns),
        );
        has_paid
    }

    #[inline]
    fn set(&self, credit_ns: u64) {
        self.0.store(credit_ns.min(MOST_CREDIT_NS), Relaxed);
    }
}

/// False where the budget ran out first. Looks are spaced, since each one pulls a cache line away from the
/// process that is about to write it.
pub(crate) fn spin_until(budget: Duration, spacing: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    let mut next_look = spacing;
    loop {
        let elapsed = started.elapsed();
        if elapsed >= next_look {
            if is_done() {
                return true;
            }
            if elapsed >= budget {
                return false;
            }
            next_look = elapsed + spacing;
        }
        std::hint::spin_loop();
    }
}
