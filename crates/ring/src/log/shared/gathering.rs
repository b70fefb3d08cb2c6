//! Lets the callers in all processes share one sync.
//!
//! Processes that each commit again as soon as they have heard would fall into two groups, which take turns. So a
//! committer waits for those whom the last commit has served, though at most twice as long as that took. If they do
//! not come, the next commits do not wait.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use bytekeel_shm::{sleep_on, wake_all};

use super::control::{Control, Futex, Word};

const LONGEST_WAIT: Duration = Duration::from_millis(2);
/// After a wait in vain, so many commits go without one.
const UNDELAYED_COMMITS: u64 = 16;

impl Control {
    pub fn request_commit(&self) {
        let count = self.word(Word::Requests).fetch_add(1, SeqCst).wrapping_add(1);
        if self.futex(Futex::Gathering).compare_exchange(count as u32, 0, SeqCst, SeqCst).is_ok() {
            wake_all(self.futex(Futex::Gathering));
        }
    }

    /// Call under the commit lock.
    pub fn gathered<T>(&self, commit: impl FnOnce() -> T) -> T {
        let load = |word| self.word(word).load(SeqCst);
        match load(Word::Undelayed) {
            0 if self.gather(load(Word::Expected)) => {}
            0 => self.word(Word::Undelayed).store(UNDELAYED_COMMITS, Relaxed),
            left => self.word(Word::Undelayed).store(left - 1, Relaxed),
        }
        let (requests, start) = (load(Word::Requests), Instant::now());
        let (outcome, served) =
            (commit(), requests.wrapping_sub(self.word(Word::Served).swap(requests, Relaxed)));
        self.word(Word::CommitTime).store(start.elapsed().as_nanos() as u64, Relaxed);
        self.word(Word::Expected).store(load(Word::Requests).wrapping_add(served), Relaxed);
        outcome
    }

    /// Returns whether the count of requests has got that far.
    fn gather(&self, expected: u64) -> bool {
        let has_all = || self.word(Word::Requests).load(SeqCst) >= expected;
        if !has_all() {
            let most =
                2 * Duration::from_nanos(self.word(Word::CommitTime).load(Relaxed)).min(LONGEST_WAIT / 2);
            let start = Instant::now();
            self.futex(Futex::Gathering).store(expected as u32, SeqCst);
            while !has_all() && start.elapsed() < most {
                sleep_on(self.futex(Futex::Gathering), expected as u32, most.saturating_sub(start.elapsed()));
            }
            self.futex(Futex::Gathering).store(0, SeqCst);
        }
        has_all()
    }
}
