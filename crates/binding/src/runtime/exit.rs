//! Winds up as the process exits. `process.exit()` runs no Node-API cleanup hook, and an `exit` listener of
//! ours would close things under the application's own listeners; `atexit` comes after them all.

use std::panic;
use std::sync::Once;

use bytekeel_arena::{Arena, WeakArena};
use parking_lot::Mutex;

use crate::engines;
use crate::realm::{self, Realm};

static OPENERS: Mutex<Vec<WeakArena>> = Mutex::new(Vec::new());

pub fn wind_up_at_exit() {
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

pub fn leave_at_exit(arena: &Arena) {
    let mut openers = OPENERS.lock();
    if openers.len() == openers.capacity() {
        openers.retain(WeakArena::is_open);
    }
    openers.push(arena.downgrade());
}

extern "C" fn wind_up() {
    let _ = panic::catch_unwind(engines::close_all);
    let _ = panic::catch_unwind(|| {
        realm::each_realm(Realm::end_views_for_exit);
        realm::each_realm(Realm::leave_arenas);
        for opener in OPENERS.lock().iter() {
            opener.leave_for_exit();
        }
    });
}
