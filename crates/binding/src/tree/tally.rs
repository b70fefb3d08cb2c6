//! Counts unfinished work, so that it can be waited for.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Tally {
    total: AtomicUsize,
    waiting: Mutex<()>,
    fell: Condvar,
}

/// Is counted for as long as it lives.
pub struct Counted {
    tally: Arc<Tally>,
    amount: usize,
}

impl Tally {
    #[inline]
    pub fn total(&self) -> usize {
        self.total.load(Acquire)
    }

    pub fn count(self: &Arc<Self>, amount: usize) -> Counted {
        self.total.fetch_add(amount, Release);
        Counted { tally: Arc::clone(self), amount }
    }

    #[inline]
    pub fn wait_for_at_most(&self, most: usize) {
        if self.total() > most {
            self.fell.wait_while(&mut self.waiting.lock(), |()| self.total() > most);
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.tally.total.fetch_sub(self.amount, Release);
        let _waiting = self.tally.waiting.lock();
        self.tally.fell.notify_all();
    }
}
