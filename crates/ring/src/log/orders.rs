//! Decides when the background thread commits: on request, or a set time after the first uncommitted record.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::Result;

pub type OnCommit = Box<dyn FnOnce(Result<()>) + Send>;

pub struct Orders {
    interval: Option<Duration>,
    /// Whether a timed commit is ordered and has not yet looked at the ring. That commit will cover a new record, so
    /// staging need not order another. Always true if there is no interval.
    is_armed: AtomicBool,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    due: Option<Instant>,
    callbacks: Vec<OnCommit>,
    is_ended: bool,
}

impl Orders {
    pub fn new(interval: Option<Duration>) -> Self {
        Self {
            interval,
            is_armed: interval.is_none().into(),
            state: Mutex::default(),
            changed: Condvar::new(),
        }
    }

    /// Orders a timed commit, unless one is coming. Call this after each claim: then either this call sees `is_armed`
    /// cleared, or the commit that cleared it sees the claim.
    #[inline]
    pub fn note_record(&self) {
        if !self.is_armed.load(SeqCst) {
            self.arm();
        }
    }

    pub fn commit_now(&self) {
        self.commit_by(Instant::now());
    }

    /// Orders a commit, and has the callback called after it. Returns the callback if `end` has been called.
    pub fn commit_then(&self, callback: OnCommit) -> Option<OnCommit> {
        let mut state = self.state.lock();
        if state.is_ended {
            return Some(callback);
        }
        state.callbacks.push(callback);
        drop(state);
        self.changed.notify_one();
        None
    }

    /// Lets the thread end, once it has served the callbacks that wait.
    pub fn end(&self) {
        self.state.lock().is_ended = true;
        self.changed.notify_one();
    }

    /// Sleeps until a commit is due, and returns the callbacks that wait for it. `None` means that the thread should
    /// end.
    pub fn next(&self) -> Option<Vec<OnCommit>> {
        let mut state = self.state.lock();
        loop {
            if state.due.take_if(|due| *due <= Instant::now()).is_some() {
                self.is_armed.store(self.interval.is_none(), SeqCst);
                break;
            }
            match state.due {
                _ if !state.callbacks.is_empty() => break,
                _ if state.is_ended => return None,
                Some(due) => drop(self.changed.wait_until(&mut state, due)),
                None => self.changed.wait(&mut state),
            }
        }
        Some(std::mem::take(&mut state.callbacks))
    }

    #[cold]
    fn arm(&self) {
        self.is_armed.store(true, SeqCst);
        if let Some(due) = self.interval.and_then(|interval| Instant::now().checked_add(interval)) {
            self.commit_by(due);
        }
    }

    fn commit_by(&self, due: Instant) {
        let mut state = self.state.lock();
        state.due = Some(state.due.map_or(due, |earlier| earlier.min(due)));
        drop(state);
        self.changed.notify_one();
    }
}
