//! Blocking work, done in order. It takes one of the shared threads while there is any.

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bytekeel_io::{Task, run_in_background};
use parking_lot::{Condvar, Mutex, MutexGuard};

#[derive(Default)]
pub struct Lane(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// `None` while the lane has no thread.
    tasks: Mutex<Option<VecDeque<Task>>>,
    emptied: Condvar,
}

impl Lane {
    pub fn run(&mut self, task: Task) {
        let mut tasks = self.0.tasks.lock();
        let lacks_thread = tasks.is_none();
        tasks.get_or_insert_default().push_back(task);
        drop(tasks);
        if lacks_thread {
            let shared = Arc::clone(&self.0);
            run_in_background(Box::new(move || shared.serve()));
        }
    }

    pub fn is_idle(&self) -> bool {
        self.0.tasks.lock().is_none()
    }

    /// Blocks until all the tasks so far have ended.
    pub fn finish(&mut self) {
        self.0.emptied.wait_while(&mut self.0.tasks.lock(), |tasks| tasks.is_some());
    }
}

impl Shared {
    fn serve(&self) {
        let mut tasks = self.tasks.lock();
        while let Some(task) = tasks.as_mut().and_then(VecDeque::pop_front) {
            MutexGuard::unlocked(&mut tasks, || drop(panic::catch_unwind(AssertUnwindSafe(task))));
        }
        *tasks = None;
        self.emptied.notify_all();
    }
}

/// Waits for the tasks, so that a worker's locks are gone by the time the worker has ended.
impl Drop for Lane {
    fn drop(&mut self) {
        self.finish();
    }
}
