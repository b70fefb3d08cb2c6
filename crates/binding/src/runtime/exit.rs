//! Runs handlers as the process exits, by `atexit`. Nothing else fits: `process.exit()` runs no Node-API cleanup hook,
//! and an `exit` listener of ours would close things that the application's own listeners still use. `atexit` comes
//! after all listeners.

use std::panic;
use std::sync::Once;

use parking_lot::Mutex;

/// The order in which handlers run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// What the exiting thread was in the middle of is given up.
    Abandon,
    /// Writes that wait their turn are done.
    Finish,
    /// Data is made durable.
    Save,
    /// Other processes learn that this one has gone.
    Leave,
}

type Handler = fn();

static HANDLERS: Mutex<Vec<(Step, Handler)>> = Mutex::new(Vec::new());

/// Registers a handler to run as the process exits. A handler that is registered twice runs twice.
pub fn at_exit(step: Step, handler: Handler) {
    HANDLERS.lock().push((step, handler));
}

pub(super) fn register() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| {
        // SAFETY: the addon is pinned in memory from `initialize` on, so the function outlives the process.
        unsafe { libc::atexit(wind_up) };
        #[cfg(target_os = "linux")]
        {
            unsafe extern "C" {
                fn at_quick_exit(handler: extern "C" fn()) -> libc::c_int;
            }
            // SAFETY: as above. Bun's `process.exit()` goes this way, which runs no `atexit` handler.
            unsafe { at_quick_exit(wind_up) };
        }
    });
}

extern "C" fn wind_up() {
    let mut handlers = HANDLERS.lock().clone();
    handlers.sort_by_key(|&(step, _)| step);
    for (_, handler) in handlers {
        let _ = panic::catch_unwind(handler);
    }
}
