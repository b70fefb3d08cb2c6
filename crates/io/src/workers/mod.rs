//! The threads that all the stores of a process share. An idle store has none.
//!
//! A thread that has spent long on one task does not count towards the usual limit. So a store on a stalled disk keeps
//! the threads that it has, and the other stores get new ones.

mod alarms;
mod chore;

use std::collections::VecDeque;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use self::chore::Chore;

const USUAL_THREADS: usize = 16;
const MAX_THREADS: usize = 1024;
const STALL: Duration = Duration::from_millis(25);
const LONGEST_IDLE: Duration = Duration::from_secs(2);

/// Work for a shared thread. It may block.
pub type Task = Box<dyn FnOnce() + Send>;

static SHORT_TASKS: Workers = Workers::new();
/// The allocator keeps memory for each thread that has used it. So work that allocates much has threads of its own,
/// and does not wander over all the others.
static HEAVY_TASKS: Workers = Workers::new();

struct Workers(Mutex<Pool>);

struct Pool {
    tasks: VecDeque<Task>,
    /// The last to fall idle is woken first. Its caches are warm, and the others get to end.
    idle: Vec<Arc<Condvar>>,
    busy_since: Vec<Instant>,
    threads: usize,
    is_supervised: bool,
}

/// Runs the task on a shared thread. Only a process that can start no thread at all runs it on this one.
pub fn run_in_background(task: Task) {
    SHORT_TASKS.run(task);
}

/// For a task that other tasks wait for, and so must not queue behind them. Without a thread to spare, it runs here.
pub(crate) fn run_at_once(task: Task) {
    let mut pool = SHORT_TASKS.0.lock();
    if pool.wake_one() || SHORT_TASKS.start_thread(&mut pool) {
        return pool.tasks.push_front(task);
    }
    drop(pool);
    task();
}

impl Workers {
    const fn new() -> Self {
        Self(Mutex::new(Pool {
            tasks: VecDeque::new(),
            idle: Vec::new(),
            busy_since: Vec::new(),
            threads: 0,
            is_supervised: false,
        }))
    }

    fn run(&'static self, task: Task) {
        let mut pool = self.0.lock();
        if pool.wake_one()
            || (pool.has_usual_room() && self.start_thread(&mut pool))
            || self.supervise(&mut pool)
        {
            return pool.tasks.push_back(task);
        }
        drop(pool);
        task();
    }

    /// For a task that can wait a few milliseconds. Hundreds of idle stores then need one thread between them. The
    /// thread for alarms must be running.
    fn run_at_leisure(&'static self, task: Task) {
        let mut pool = self.0.lock();
        if pool.tasks.is_empty() && pool.busy_since.is_empty() {
            drop(pool);
            return self.run(task);
        }
        pool.tasks.push_back(task);
        self.supervise(&mut pool);
    }

    fn start_thread(&'static self, pool: &mut Pool) -> bool {
        let has_started = pool.threads < MAX_THREADS
            && thread::Builder::new().name("bytekeel".into()).spawn(|| self.serve()).is_ok();
        pool.threads += usize::from(has_started);
        has_started
    }

    /// Has the waiting tasks looked at again soon. Returns whether they will be.
    fn supervise(&'static self, pool: &mut Pool) -> bool {
        if !pool.is_supervised && alarms::start().is_ok() {
            alarms::set(Instant::now() + STALL / 2, Box::new(|| self.relieve()));
            pool.is_supervised = true;
        }
        pool.is_supervised
    }

    /// Finds threads for the tasks that still wait, in the place of those that have stalled.
    fn relieve(&'static self) {
        let mut pool = self.0.lock();
        for _ in 0..pool.tasks.len() {
            if !pool.wake_one()
                && pool.has_usual_room()
                && !self.start_thread(&mut pool)
                && pool.threads == pool.busy_since.len()
                && let Some(task) = pool.tasks.pop_front()
            {
                MutexGuard::unlocked(&mut pool, || perform(task));
            }
        }
        pool.is_supervised = false;
        if !pool.tasks.is_empty() {
            self.supervise(&mut pool);
        }
    }

    fn serve(&self) {
        let (wake_up, mut pool) = (Arc::new(Condvar::new()), self.0.lock());
        loop {
            while let Some(task) = pool.tasks.pop_front() {
                let since = Instant::now();
                pool.busy_since.push(since);
                MutexGuard::unlocked(&mut pool, || perform(task));
                let place =
                    pool.busy_since.iter().rposition(|&other| other == since).expect("this thread's entry");
                pool.busy_since.swap_remove(place);
            }
            pool.idle.push(Arc::clone(&wake_up));
            wake_up.wait_for(&mut pool, LONGEST_IDLE);
            if let Some(place) = pool.idle.iter().position(|other| Arc::ptr_eq(other, &wake_up)) {
                pool.idle.remove(place);
                pool.threads -= 1;
                return;
            }
        }
    }
}

impl Pool {
    fn wake_one(&mut self) -> bool {
        self.idle.pop().inspect(|thread| _ = thread.notify_one()).is_some()
    }

    fn has_usual_room(&self) -> bool {
        let stalled = || self.busy_since.iter().filter(|since| since.elapsed() >= STALL).count();
        self.threads < USUAL_THREADS || self.threads < USUAL_THREADS + stalled()
    }
}

/// One store's panic must not take a thread from the others.
fn perform(task: Task) {
    let _ = panic::catch_unwind(AssertUnwindSafe(task));
}
