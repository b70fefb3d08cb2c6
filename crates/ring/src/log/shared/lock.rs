//! A lock among processes that may die or stop while they hold it.
//!
//! Its word holds the holder's number, and a bit that says whether anybody sleeps. Whoever finds the holder dead takes
//! its place. Any caller may take a free lock, since handing it on in order would cost a change of process each time.
//! But one who has waited long becomes the *successor*, and the others then leave the lock to it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use bytekeel_io::{Error, Result};
use bytekeel_shm::{sleep_on, wake_all};

use super::control::{Control, Futex, Word};

const SLEEPERS: u32 = 1;
/// A sleeper looks this often whether the holder has died.
const NAP: Duration = Duration::from_millis(10);
/// After waiting this long, a caller asks to be the successor. The others wait as long for a successor to come.
const GRACE: Duration = Duration::from_millis(2);
/// Each round of spinning is twice as long as the one before.
const SPIN_ROUNDS: u32 = 8;
const BRIEF_WAIT: Duration = Duration::from_millis(1);

/// How long one call may yet wait, for all the locks that it needs.
pub struct Timeout {
    most: Duration,
    /// Since the holder last made progress.
    waited: Duration,
    /// Whether it gives up in any case. Otherwise only another process that makes no progress ends the wait.
    is_brief: bool,
}

/// Dropping it lets go.
pub struct Held<'a> {
    lock: Lock<'a>,
    /// Whether the last holder has died with it.
    pub is_inherited: bool,
}

#[derive(Clone, Copy)]
pub struct Lock<'a> {
    pub control: &'a Control,
    pub futex: Futex,
}

/// A place among those who have had to sleep. The lowest is the oldest.
struct Ticket<'a> {
    lock: Lock<'a>,
    number: u64,
}

impl Timeout {
    #[inline]
    pub fn of(most: Duration) -> Self {
        Self { most, waited: Duration::ZERO, is_brief: false }
    }

    /// For a thread that must not stall.
    #[inline]
    pub fn brief() -> Self {
        Self { is_brief: true, ..Self::of(BRIEF_WAIT) }
    }

    fn restart(&mut self) {
        if !self.is_brief {
            self.waited = Duration::ZERO;
        }
    }

    fn is_used_up(&self) -> bool {
        self.waited >= self.most
    }

    /// Sleeps for up to `nap` by the given call, unless the time is up.
    pub fn pass(
        &mut self,
        nap: Duration,
        may_give_up: bool,
        sleep: impl FnOnce(Duration),
    ) -> Result<Duration> {
        let left = self.most.saturating_sub(self.waited);
        let may_give_up = may_give_up || self.is_brief;
        if may_give_up && left.is_zero() {
            return Err(Error::Timeout { waited: self.most });
        }
        let start = Instant::now();
        sleep(if may_give_up { nap.min(left) } else { nap });
        // If this process was itself stopped meanwhile, the holder may have been too.
        let passed = start.elapsed().min(2 * nap);
        self.waited += passed;
        Ok(passed)
    }
}

impl<'a> Lock<'a> {
    /// Returns `None` if `is_done` becomes true first.
    #[inline]
    pub fn take_unless(self, timeout: &mut Timeout, is_done: impl Fn() -> bool) -> Result<Option<Held<'a>>> {
        if is_done() {
            return Ok(None);
        }
        let wait = || self.wait(timeout, &is_done).inspect(|_| timeout.restart());
        self.try_take(u64::MAX).map_or_else(wait, |held| Ok(Some(held)))
    }

    pub fn is_held_here(self) -> bool {
        self.holder() == self.control.member
    }

    /// 0 if it is free.
    #[inline]
    pub fn holder(self) -> u32 {
        self.control.futex(self.futex).load(SeqCst) >> 1
    }

    /// For a holder that has forgotten its `Held`.
    #[inline]
    pub fn release(self) {
        if self.control.futex(self.futex).swap(0, SeqCst) & SLEEPERS != 0 {
            wake_all(self.control.futex(self.futex));
        }
    }

    #[inline]
    fn try_take(self, ticket: u64) -> Option<Held<'a>> {
        let word = self.control.futex(self.futex).load(Relaxed);
        let is_free = word >> 1 == 0 && self.successor().load(Relaxed).wrapping_sub(1) >= ticket - 1;
        (is_free && self.replace(word)).then(|| Held { lock: self, is_inherited: false })
    }

    #[inline]
    fn replace(self, word: u32) -> bool {
        let own = self.control.member << 1 | word & SLEEPERS;
        self.control.futex(self.futex).compare_exchange(word, own, SeqCst, Relaxed).is_ok()
    }

    #[cold]
    fn wait(self, timeout: &mut Timeout, is_done: &dyn Fn() -> bool) -> Result<Option<Held<'a>>> {
        let (mut ticket, mut slept, mut progress) = (None::<Ticket<'_>>, Duration::ZERO, None);
        // The successor that a free lock has been left to, and for how long.
        let mut absent = (0, Duration::ZERO);
        // Asking the kernel about the holder is worth it only after a while. Signals may cut each sleep short.
        let mut ask_at = GRACE;
        loop {
            // A commit takes far longer than a spin.
            for round in
                0..if matches!(self.futex, Futex::WriteLock | Futex::WritingTurn) { SPIN_ROUNDS } else { 1 }
            {
                (0..1 << round).for_each(|_| std::hint::spin_loop());
                if is_done() {
                    return Ok(None);
                } else if let Some(held) = self.try_take(ticket.as_ref().map_or(u64::MAX, |it| it.number)) {
                    return Ok(Some(held));
                }
            }
            let (word, successor) =
                (self.control.futex(self.futex).load(SeqCst), self.successor().load(Relaxed));
            let holder = word >> 1;
            if holder != 0 && (slept >= ask_at || timeout.is_used_up()) {
                if self.control.is_alive(holder)? {
                    ask_at = slept + GRACE;
                } else if self.replace(word) {
                    return Ok(Some(Held { lock: self, is_inherited: true }));
                } else {
                    continue;
                }
            }
            let number = ticket.get_or_insert_with(|| Ticket::draw(self)).number;
            if holder == 0 && (successor == 0 || successor >= number) {
                continue;
            } else if holder == 0 && absent.0 == successor && absent.1 >= GRACE {
                // It may be dead or stopped. If not, it will ask again.
                let _ = self.successor().compare_exchange(successor, 0, Relaxed, Relaxed);
                continue;
            } else if slept >= GRACE {
                let _ = self
                    .successor()
                    .fetch_update(Relaxed, Relaxed, |it| (it == 0 || number < it).then_some(number));
            }
            self.note_progress(timeout, &mut progress);
            let sleep = |most| {
                let is_known =
                    self.control.futex(self.futex).compare_exchange(word, word | SLEEPERS, SeqCst, SeqCst);
                if is_known.is_ok() && !is_done() {
                    sleep_on(self.control.futex(self.futex), word | SLEEPERS, most);
                }
            };
            let is_foreign = holder != 0 && holder != self.control.member;
            let passed =
                timeout.pass(if holder == 0 || slept < GRACE { GRACE } else { NAP }, is_foreign, sleep)?;
            slept += passed;
            absent = if holder == 0 && absent.0 == successor {
                (successor, absent.1 + passed)
            } else {
                (successor, Duration::ZERO)
            };
        }
    }

    /// Starts the time afresh if the log has moved on since the last look.
    fn note_progress(self, timeout: &mut Timeout, last: &mut Option<u64>) {
        let words = match self.futex {
            Futex::WriteLock | Futex::WritingTurn => &[Word::Written, Word::End][..],
            Futex::CheckpointTurn => &[Word::Pulse],
            _ => &[Word::Written, Word::Durable, Word::Start],
        };
        let now =
            words.iter().fold(0, |sum: u64, &word| sum.wrapping_add(self.control.word(word).load(Relaxed)));
        if last.replace(now).is_some_and(|last| last != now) {
            timeout.restart();
        }
    }

    #[inline]
    fn successor(self) -> &'a AtomicU64 {
        self.control.word_at(self.futex as usize + 8)
    }
}

impl Held<'_> {
    /// Has the sleepers look whether they still need the lock.
    pub fn nudge(&self) {
        if self.lock.control.futex(self.lock.futex).fetch_and(!SLEEPERS, SeqCst) & SLEEPERS != 0 {
            wake_all(self.lock.control.futex(self.lock.futex));
        }
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.lock.release();
    }
}

impl<'a> Ticket<'a> {
    fn draw(lock: Lock<'a>) -> Self {
        Self {
            lock,
            number: lock
                .control
                .word_at(lock.futex as usize + 16)
                .fetch_add(1, Relaxed)
                .wrapping_add(1)
                .max(1),
        }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let _ = self.lock.successor().compare_exchange(self.number, 0, Relaxed, Relaxed);
    }
}
