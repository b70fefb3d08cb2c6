//! Lets commits run one at a time, and lets one commit serve every caller whose work it covers.

use parking_lot::{Condvar, Mutex};

/// Like a mutex, but a waiter leaves as soon as another thread has done its work for it. With a mutex, the waiter would
/// first sit out the next commit. Callers that block would then each end up with a sync of their own.
#[derive(Default)]
pub struct Turns {
    is_taken: Mutex<bool>,
    ended: Condvar,
}

/// Ends the turn when it is dropped.
pub struct Turn<'a>(&'a Turns);

impl Turns {
    /// Waits for the turn. Returns `None` if `is_done` becomes true first. Only the holder of a turn may make it true.
    pub fn take_unless(&self, is_done: impl Fn() -> bool) -> Option<Turn<'_>> {
        let mut is_taken = self.is_taken.lock();
        while !is_done() {
            if !std::mem::replace(&mut *is_taken, true) {
                return Some(Turn(self));
            }
            self.ended.wait(&mut is_taken);
        }
        None
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.is_taken.lock() = false;
        self.0.ended.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_waiter_whose_work_is_done_does_not_sit_out_the_next_turn() {
        let (turns, is_done) = (Turns::default(), AtomicBool::new(false));
        let first = turns.take_unless(|| false);
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| turns.take_unless(|| is_done.load(Relaxed)).is_none());
            is_done.store(true, Relaxed);
            drop(first);
            let _second = turns.take_unless(|| false);
            assert!(waiter.join().unwrap());
        });
    }
}
