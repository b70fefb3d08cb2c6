//! Short waits that learn whether they pay.
//!
//! None of them yields the processor: on a shared core, that would hand a whole time slice to another program.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

/// After many failed spins, only one wait in this many spins, to notice when spinning pays again.
const MAX_SITTING_OUT: u32 = 63;
/// A receiver that finds nothing always looks for this long: enough for an answer from a process that is awake.
const BRIEF_NS: u64 = 3_000;
/// A longer spin is worth starting only if it can outlast the waking of the other side.
const LEAST_LONG_NS: u64 = 150_000;
const MOST_CREDIT_NS: u64 = 2_000_000;
/// What a sleep and its wake-up would have cost.
const SAVED_SLEEP_NS: u64 = 20_000;
/// Each sleep earns a little credit. Two processes that could answer each other at once then get to try a long spin.
const SLEEP_CREDIT_NS: u64 = 1_500;
/// Two processes that share a core gain only if both nap at the same time, so they earn credit faster.
const ANSWER_CREDIT_NS: u64 = 10_000;
const LONGEST_NAP_NS: u64 = 300_000;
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

/// The time for which a receiver may block its thread. It earns this credit by receiving, so its waiting stays in
/// proportion to its work. At low rates, that is a few microseconds a message.
#[derive(Default)]
pub(crate) struct Credit {
    ns: AtomicU64,
    sent_at_last_nap: AtomicU64,
}

impl Credit {
    #[inline]
    pub fn earn(&self, messages: usize, bytes: u64) {
        self.set(self.ns.load(Relaxed) + MESSAGE_CREDIT_NS * messages as u64 + bytes / BYTES_PER_CREDIT_NS);
    }

    /// `spin` gets its budget, and says whether it paid.
    pub fn spend_on_spin(&self, spin: impl FnOnce(Duration) -> bool) -> bool {
        let credit_ns = self.ns.load(Relaxed);
        let budget_ns = if credit_ns >= LEAST_LONG_NS { credit_ns } else { BRIEF_NS };
        self.spend(budget_ns, [SLEEP_CREDIT_NS, SAVED_SLEEP_NS], spin)
    }

    /// Naps if there is enough credit. `sent` counts what this opener has sent: if it has grown, an answer may be
    /// due.
    pub fn spend_on_nap(&self, sent: u64, nap: impl FnOnce(Duration) -> bool) -> bool {
        let has_asked = self.sent_at_last_nap.swap(sent, Relaxed) != sent;
        // On one core, both sides' sleeps come out of the same time.
        let earnings_ns = if has_asked {
            [ANSWER_CREDIT_NS, 2 * SAVED_SLEEP_NS]
        } else {
            [SLEEP_CREDIT_NS, SAVED_SLEEP_NS]
        };
        match self.ns.load(Relaxed) {
            credit_ns @ LEAST_LONG_NS.. => self.spend(credit_ns.min(LONGEST_NAP_NS), earnings_ns, nap),
            _ => self.spend(0, earnings_ns, |_| false),
        }
    }

    /// Runs the wait and charges its time. `earnings_ns` is the credit earned `[if it failed, if it paid]`.
    fn spend(&self, budget_ns: u64, earnings_ns: [u64; 2], wait: impl FnOnce(Duration) -> bool) -> bool {
        let started = Instant::now();
        let has_paid = wait(Duration::from_nanos(budget_ns));
        let spent_ns = (started.elapsed().as_nanos() as u64).min(budget_ns).saturating_sub(BRIEF_NS);
        self.set((self.ns.load(Relaxed) + earnings_ns[usize::from(has_paid)]).saturating_sub(spent_ns));
        has_paid
    }

    #[inline]
    fn set(&self, credit_ns: u64) {
        self.ns.store(credit_ns.min(MOST_CREDIT_NS), Relaxed);
    }
}

/// Spins until `is_done`, or returns false when the budget runs out. Checks are spaced, since each one pulls a cache
/// line away from the process that is about to write it.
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
