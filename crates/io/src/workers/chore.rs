//! Work that a store does again and again in the background, without a thread of its own.

use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::alarms::{self, Alarm};
use super::{HEAVY_TASKS, SHORT_TASKS, Task, Workers};
use crate::error::{Error, Result};

const MAINTENANCE_PERIOD: Duration = Duration::from_millis(500);

/// A run that was ordered this far ahead need not be punctual.
const FAR_AHEAD: Duration = Duration::from_millis(400);

type Work = Box<dyn FnMut() -> Option<Instant> + Send>;
type Run = fn(&'static Workers, Task);

/// Runs its work when that is due, one run at a time. It keeps the work, and all that the work holds, until
/// [`Chore::end`].
#[derive(Default)]
pub struct Chore(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    run_ended: Condvar,
    is_heavy: bool,
}

#[derive(Default)]
struct State {
    /// `None` before the start, during a run, and after the end.
    work: Option<Work>,
    due: Option<Instant>,
    alarm: Option<Alarm>,
    is_queued: bool,
    is_running: bool,
    is_ended: bool,
}

impl Chore {
    /// For work that allocates much memory.
    pub fn heavy() -> Self {
        Self(Arc::new(Shared { is_heavy: true, ..Shared::default() }))
    }

    /// Sets the work, which returns when it should run next, if it knows. The path is for messages.
    ///
    /// # Errors
    /// `Io`, if the process has no thread for alarms and can start none.
    pub fn start(&self, path: &Path, work: impl FnMut() -> Option<Instant> + Send + 'static) -> Result<()> {
        alarms::start().map_err(|error| Error::io("start a thread for", path, error))?;
        let mut state = self.0.state.lock();
        state.work = Some(Box::new(work));
        self.0.schedule(state);
        Ok(())
    }

    /// Like [`Chore::start`], for a check that runs twice a second, until it returns false.
    ///
    /// # Errors
    /// Those of [`Self::start`].
    pub fn start_maintenance(
        &self,
        path: &Path,
        mut check: impl FnMut() -> bool + Send + 'static,
    ) -> Result<()> {
        self.run_by(Instant::now() + MAINTENANCE_PERIOD);
        self.start(path, move || check().then(|| Instant::now() + MAINTENANCE_PERIOD))
    }

    /// Orders a run that begins at this time, or earlier.
    pub fn run_by(&self, due: Instant) {
        let mut state = self.0.state.lock();
        if state.due.is_none_or(|known| due < known) {
            state.due = Some(due);
            self.0.schedule(state);
        }
    }

    /// Waits for a run that has begun. No other follows. The work itself must not call this.
    pub fn end(&self) {
        let mut state = self.0.state.lock();
        state.is_ended = true;
        state.alarm.take().into_iter().for_each(alarms::cancel);
        self.0.run_ended.wait_while(&mut state, |state| state.is_running);
        let work = state.work.take();
        drop(state);
        drop(work);
    }
}

impl Shared {
    fn schedule(self: &Arc<Self>, state: MutexGuard<'_, State>) {
        self.schedule_with(state, Workers::run);
    }

    fn schedule_with(self: &Arc<Self>, mut state: MutexGuard<'_, State>, run: Run) {
        let is_ready = state.work.is_some() && !state.is_queued && !state.is_ended;
        let Some(due) = state.due.filter(|_| is_ready) else { return };
        let shared = Arc::clone(self);
        if due <= Instant::now() {
            state.is_queued = true;
            // The thread that this wakes may run at once, and needs the lock.
            drop(state);
            // This never runs on the calling thread, since `start` has made sure of the thread for alarms.
            run(if self.is_heavy { &HEAVY_TASKS } else { &SHORT_TASKS }, Box::new(move || shared.run()));
        } else if state.alarm.is_none_or(|(at, _)| due < at) {
            let run = if due > Instant::now() + FAR_AHEAD { Workers::run_at_leisure } else { Workers::run };
            let later = state.alarm.replace(alarms::set(due, Box::new(move || shared.ring(run))));
            later.into_iter().for_each(alarms::cancel);
        }
    }

    fn ring(self: Arc<Self>, run: Run) {
        let mut state = self.state.lock();
        state.alarm.take_if(|(at, _)| *at <= Instant::now());
        self.schedule_with(state, run);
    }

    fn run(self: Arc<Self>) {
        let mut state = self.state.lock();
        while !state.is_ended
            && state.due.take_if(|due| *due <= Instant::now()).is_some()
            && let Some(mut work) = state.work.take()
        {
            state.is_running = true;
            let next = MutexGuard::unlocked(&mut state, || panic::catch_unwind(AssertUnwindSafe(&mut work)));
            (state.work, state.is_running) = (Some(work), false);
            state.due = state.due.into_iter().chain(next.ok().flatten()).min();
            self.run_ended.notify_all();
        }
        state.is_queued = false;
        self.schedule(state);
    }
}
