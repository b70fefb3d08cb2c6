//! Requests on their way to the shared threads that serve a queue.

use std::cell::Cell;
use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use super::{Request, perform};

type Waker = Box<dyn Fn() + Send>;

thread_local! {
    /// The submissions that this thread serves.
    static SERVED: Cell<*const Submissions> = const { Cell::new(std::ptr::null()) };
}

#[derive(Default)]
pub struct Submissions {
    state: Mutex<State>,
    server_left: Condvar,
}

#[derive(Default)]
struct State {
    requests: VecDeque<Box<dyn Request>>,
    servers: usize,
    /// Wakes a server that sleeps in io_uring.
    waker: Option<Waker>,
    is_closed: bool,
}

impl Submissions {
    /// Adds a request, and returns whether the caller must start a server. Gives the request back if the queue is
    /// closed.
    pub fn put(&self, request: Box<dyn Request>, max_servers: usize) -> Result<bool, Box<dyn Request>> {
        let mut state = self.state.lock();
        if state.is_closed {
            return Err(request);
        }
        state.requests.push_back(request);
        state.waker.iter().for_each(|wake| wake());
        let lacks_server = state.servers < max_servers;
        state.servers += usize::from(lacks_server);
        Ok(lacks_server)
    }

    pub fn try_take(&self) -> Option<Box<dyn Request>> {
        self.state.lock().requests.pop_front()
    }

    /// Is a server until no request is left. `first` may carry them out in its own way, and blocking calls do the rest.
    pub fn serve(&self, first: impl Fn(&Self)) {
        let outer = SERVED.replace(self);
        loop {
            first(self);
            let mut state = self.state.lock();
            let Some(request) = state.requests.pop_front() else {
                state.servers -= 1;
                break;
            };
            drop(state);
            perform(request);
        }
        self.server_left.notify_all();
        SERVED.set(outer);
    }

    /// Waits for the servers, but not for this very thread: a request may hold the last reference to its own queue.
    pub fn close(&self) {
        let (own, mut state) = (usize::from(std::ptr::eq(SERVED.get(), self)), self.state.lock());
        state.is_closed = true;
        self.server_left.wait_while(&mut state, |state| state.servers > own);
    }

    #[cfg_attr(
        any(not(target_os = "linux"), feature = "portable"),
        expect(dead_code, reason = "for io_uring")
    )]
    pub fn set_waker(&self, waker: Option<Waker>) {
        self.state.lock().waker = waker;
    }
}
