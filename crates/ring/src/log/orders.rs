//! Decides when the log commits in the background: on request, or a set time after the first uncommitted record.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytekeel_io::Chore;
use parking_lot::Mutex;

use crate::error::Result;

pub type OnCommit = Box<dyn FnOnce(Result<()>) + Send>;

pub struct Orders {
    interval: Option<Duration>,
    /// Whether a timed commit is ordered and has not yet looked at the ring. That commit will cover a new record, so
    /// staging need not order another. Always true if there is no interval.
    is_armed: AtomicBool,
    state: Mutex<State>,
    /// Its work must call `take`, commit, and return `due`.
    pub chore: Chore,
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
            chore: Chore::default(),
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

    /// Orders a run of the work that need not be a commit.
    pub fn run_now(&self) {
        self.chore.run_by(Instant::now());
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
        self.chore.run_by(Instant::now());
        None
    }

    /// Ends the commits in the background. Returns the callbacks that still wait for one.
    pub fn end(&self) -> Vec<OnCommit> {
        self.state.lock().is_ended = true;
        self.chore.end();
        std::mem::take(&mut self.state.lock().callbacks)
    }

    /// If a commit is due, returns the callbacks that wait for it.
    pub fn take(&self) -> Option<Vec<OnCommit>> {
        let mut state = self.state.lock();
        if state.due.take_if(|due| *due <= Instant::now()).is_some() {
            self.is_armed.store(self.interval.is_none(), SeqCst);
        } else if state.callbacks.is_empty() {
            return None;
        }
        Some(std::mem::take(&mut state.callbacks))
    }

    /// When the next timed commit is due.
    pub fn due(&self) -> Option<Instant> {
        self.state.lock().due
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
        self.chore.run_by(due);
    }
}
