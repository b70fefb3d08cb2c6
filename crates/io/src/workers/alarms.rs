//! The one thread of the process that waits for set times. What it calls must not block.

use std::collections::BTreeMap;
use std::time::Instant;
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Task, perform};

/// When an alarm rings, and a number that tells it from others of that time.
pub type Alarm = (Instant, u64);

static STATE: Mutex<State> = Mutex::new(State { alarms: BTreeMap::new(), count: 0, has_thread: false });
static CHANGED: Condvar = Condvar::new();

struct State {
    alarms: BTreeMap<Alarm, Task>,
    count: u64,
    has_thread: bool,
}

/// No alarm rings until this has succeeded once.
pub fn start() -> io::Result<()> {
    let mut state = STATE.lock();
    if !state.has_thread {
        thread::Builder::new().name("bytekeel-alarms".into()).spawn(serve)?;
        state.has_thread = true;
    }
    Ok(())
}

pub fn set(at: Instant, task: Task) -> Alarm {
    let mut state = STATE.lock();
    state.count += 1;
    let alarm = (at, state.count);
    if state.alarms.first_key_value().is_none_or(|(first, _)| alarm < *first) {
        CHANGED.notify_one();
    }
    state.alarms.insert(alarm, task);
    alarm
}

pub fn cancel(alarm: Alarm) {
    let task = STATE.lock().alarms.remove(&alarm);
    drop(task);
}

fn serve() {
    let mut state = STATE.lock();
    loop {
        match state.alarms.first_entry() {
            None => CHANGED.wait(&mut state),
            Some(first) if first.key().0 <= Instant::now() => {
                let task = first.remove();
                MutexGuard::unlocked(&mut state, || perform(task));
            }
            Some(first) => {
                let at = first.key().0;
                CHANGED.wait_until(&mut state, at);
            }
        }
    }
}
