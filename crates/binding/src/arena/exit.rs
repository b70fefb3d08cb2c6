//! Leaving every arena as the process exits, those of other threads included.

use std::sync::LazyLock;

use bytekeel_arena::{Arena, WeakArena};
use parking_lot::Mutex;

use super::Arenas;
use crate::runtime::each_state;
use crate::runtime::exit::{Step, at_exit};

static OPENERS: LazyLock<Mutex<Vec<WeakArena>>> = LazyLock::new(|| {
    at_exit(Step::Leave, leave_all);
    Mutex::default()
});

pub fn leave_at_exit(arena: &Arena) {
    let mut openers = OPENERS.lock();
    if openers.len() == openers.capacity() {
        openers.retain(WeakArena::is_open);
    }
    openers.push(arena.downgrade());
}

fn leave_all() {
    each_state(Arenas::end_views_for_exit);
    each_state(Arenas::leave_all);
    for opener in OPENERS.lock().iter() {
        opener.leave_for_exit();
    }
}
