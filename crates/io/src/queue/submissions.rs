//! Requests on their way to a queue's threads.

use std::collections::VecDeque;
use std::sync::OnceLock;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Request, perform};

type Waker = Box<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub struct Submissions {
    state: Mutex<State>,
    changed: Condvar,
    /// Wakes the io_uring thread, which sleeps in the kernel and not on `changed`.
    waker: OnceLock<Waker>,
}

#[derive(Default)]
struct State {
    requests: VecDeque<Box<dyn Request>>,
    idle_threads: usize,
    is_closed: bool,
}

impl Submissions {
    /// Adds a request. Returns it as the error if the queue is closed.
    pub fn put(&self, request: Box<dyn Request>) -> Result<(), Box<dyn Request>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(request);
        }
        state.requests.push_back(request);
        drop(state);
        self.changed.notify_one();
        self.ring();
        Ok(())
    }

    pub fn try_take(&self) -> Option<Box<dyn Request>> {
        self.state.lock().requests.pop_front()
    }

    pub fn lacks_takers(&self) -> bool {
        let state = self.state.lock();
        state.requests.len() > state.idle_threads
    }

    /// Carries out requests by blocking calls, until the queue is closed and empty.
    pub fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            match state.requests.pop_front() {
                Some(request) => MutexGuard::unlocked(&mut state, || perform(request)),
                None if state.is_closed => return,
                None => {
                    state.idle_threads += 1;
                    self.changed.wait(&mut state);
                    state.idle_threads -= 1;
                }
            }
        }
    }

    pub fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_all();
        self.ring();
    }

    fn ring(&self) {
        if let Some(waker) = self.waker.get() {
            waker();
        }
    }
}

#[cfg_attr(any(not(target_os = "linux"), feature = "portable"), expect(dead_code, reason = "for io_uring"))]
impl Submissions {
    pub fn set_waker(&self, waker: Waker) {
        let _ = self.waker.set(waker);
    }

    pub fn is_finished(&self) -> bool {
        let state = self.state.lock();
        state.is_closed && state.requests.is_empty()
    }
}
