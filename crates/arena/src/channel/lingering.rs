//! A receiver's brief wait on its own thread, before it hands the waiting to another.
//!
//! The receiver spins, unless the sender shares its core and so could not run meanwhile. In that case it naps on a
//! word in the channel. Correctness depends on neither: a nap that nobody ends lasts no longer than a failed spin.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytekeel_shm::Memory;

use super::Channel;
use crate::pool::{NAP_WORD, WAKERS_CORE};
use crate::spin::spin_until;

const SPACING: Duration = Duration::from_nanos(500);
/// Wider, because a receiver that polls a stream of batches too often takes cache lines that the sender still needs.
const SPACING_IN_STREAM: Duration = Duration::from_micros(16);

impl Channel {
    /// Waits for a message: a few microseconds, or longer if they have been coming fast. Returns true if one may be
    /// there.
    pub fn linger_for_message(&self) -> bool {
        self.linger(|| self.queue().has_news())
    }

    #[inline]
    pub(super) fn linger(&self, has_news: impl Fn() -> bool + Copy) -> bool {
        if bytekeel_shm::current_core().is_none_or(|core| self.hint(WAKERS_CORE).load(Relaxed) != core + 1) {
            let is_stream = self.has_had_several.swap(false, Relaxed);
            return self.receiver_credit.spend_on_spin(|budget| {
                let spacing =
                    if is_stream && budget > SPACING_IN_STREAM { SPACING_IN_STREAM } else { SPACING };
                spin_until(budget, spacing, has_news)
            });
        }
        self.receiver_credit.spend_on_nap(self.pool().counters.appends(), |budget| {
            self.hint(NAP_WORD).store(1, SeqCst);
            if !has_news() {
                self.queue().memory().sleep(NAP_WORD, 1, budget);
            }
            has_news()
        })
    }

    /// Runs a sender's push, which ends in a fence, and then wakes any napping receiver.
    #[inline]
    pub(super) fn ending_naps<T>(&self, push: impl FnOnce() -> T) -> T {
        if !self.queue().receivers().is_empty() {
            self.note_core();
        }
        let pushed = push();
        if self.hint(NAP_WORD).load(Relaxed) != 0 {
            self.end_naps();
        }
        pushed
    }

    #[cold]
    fn end_naps(&self) {
        self.note_core();
        self.hint(NAP_WORD).store(0, Relaxed);
        self.queue().memory().wake(NAP_WORD);
    }

    #[cold]
    fn note_core(&self) {
        self.hint(WAKERS_CORE).store(bytekeel_shm::current_core().map_or(0, |core| core + 1), Relaxed);
    }

    #[inline]
    fn hint(&self, offset: usize) -> &AtomicU32 {
        self.queue().memory().u32_at(offset)
    }
}
