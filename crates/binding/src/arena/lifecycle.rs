//! What happens to an arena after it is opened: sweeps, closing, garbage collection, process exit, and their warnings.

use std::cell::Cell;
use std::io::Write;

use napi::Env;
use napi_derive::napi;

use super::errors::arena_subject;
use super::openers::OpenArena;
use super::{Arenas, bells, enter};
use crate::runtime::Id;

#[derive(Default)]
pub struct Lifecycle {
    /// The arena's count of removed channels, when this opener last checked its own channels for removal.
    pub channels_removed: Cell<u64>,
    has_told_of_replacement: Cell<bool>,
    has_told_of_drop: Cell<bool>,
    /// JavaScript has collected the opener without closing it, and it is kept open here.
    is_parked: bool,
}

#[napi(object, object_from_js = false)]
pub struct Warning {
    pub code: &'static str,
    pub message: String,
}

/// Returns the number of chunks freed.
#[napi]
pub fn cleanup(env: Env, arena: i64) -> napi::Result<u32> {
    enter(env, |scope| {
        scope
            .state
            .channels
            .values()
            .filter(|open| open.arena == arena)
            .for_each(|open| open.channel.compact_held());
        Ok(scope.arena(arena)?.arena.cleanup() as u32)
    })
}

#[napi]
pub fn next_cleanup_in_ms(env: Env, arena: i64) -> napi::Result<f64> {
    enter(env, |scope| Ok(scope.arena(arena)?.arena.next_cleanup_in().as_millis() as f64))
}

/// Warns if another arena has taken this one's name. Each opener warns only once.
#[napi]
pub fn replacement_warning(env: Env, arena: i64) -> napi::Result<Option<Warning>> {
    enter(env, |scope| Ok(scope.arena(arena)?.replacement_warning()))
}

/// Closes the arena. This also ends its views and reservations, and detaches their buffers.
#[napi]
pub fn close_arena(env: Env, arena: i64) -> napi::Result<Vec<Warning>> {
    enter(env, |scope| {
        scope.state.leases.extract_if(|_, lease| lease.arena == arena).for_each(|(_, lease)| lease.end());
        let Some(mut open) = scope.state.remove_arena(arena) else { return Ok(Vec::new()) };
        Ok(open.replacement_warning().into_iter().chain(open.leave()).collect())
    })
}

/// Called when an opener is garbage-collected. A named arena stays open, since a handle may be all that the program has
/// kept. One parked opener is enough for that. Any other is dropped, though its leases keep their memory alive.
#[napi]
pub fn forget_arena(env: Env, arena: i64) -> napi::Result<()> {
    enter(env, |scope| {
        let name = scope.arena(arena)?.arena.name();
        let stands_in = |other: &OpenArena| {
            other.lifecycle.is_parked && other.arena.name() == name && !other.arena.is_replaced()
        };
        if name.is_none() || scope.state.arenas.values().any(stands_in) {
            scope.state.remove_arena(arena);
        } else if let Some(open) = scope.state.arenas.get_mut(&arena) {
            open.lifecycle.is_parked = true;
            // Replacing the watcher ends its thread.
            open.watcher = bells::watcher(&open.arena, scope.on_ring);
        }
        Ok(())
    })
}

/// The warnings about what the exit will do. They are fetched early, while JavaScript can still emit them.
#[napi]
pub fn exit_warnings(env: Env) -> napi::Result<Vec<Warning>> {
    enter(env, |scope| {
        let of = |open: &OpenArena| {
            [open.replacement_warning(), open.drop_warning(open.arena.messages_at_stake())]
        };
        Ok(scope.state.arenas.values().flat_map(of).flatten().collect())
    })
}

impl Arenas {
    /// Leaves every arena as the environment ends. A warning that `exit_warnings` did not give can now only go to
    /// standard error.
    pub(super) fn leave_all(&mut self) {
        self.subscriptions.clear();
        self.topics.clear();
        self.channels.clear();
        for Warning { code, message } in self.arenas.values_mut().filter_map(OpenArena::leave) {
            let line = format!("(node:{}) [{code}] Warning: {message}\n", std::process::id());
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    fn remove_arena(&mut self, id: Id) -> Option<OpenArena> {
        self.bells.retain(|_, bell| bell.arena != id);
        self.subscriptions.retain(|_, subscription| subscription.arena != id);
        self.topics.retain(|_, topic| topic.arena != id);
        self.channels.retain(|_, channel| channel.arena != id);
        self.arenas.remove(&id)
    }
}

impl OpenArena {
    fn leave(&mut self) -> Option<Warning> {
        // Stop the watcher first: it maintains channels, and only a member may do that.
        self.watcher.stop();
        self.drop_warning(self.arena.downgrade().leave_for_exit())
    }

    fn drop_warning(&self, count: u64) -> Option<Warning> {
        (count > 0 && !self.lifecycle.has_told_of_drop.replace(true)).then(|| Warning {
            code: "BYTEKEEL_MESSAGES_DROPPED",
            message: format!(
                "{}: it is being closed by its last user, which drops {count} queued {}; keep a process attached until \
                 they are received, or create the arena with persist: true",
                arena_subject(self.arena.name()),
                if count == 1 { "message" } else { "messages" },
            ),
        })
    }

    fn replacement_warning(&self) -> Option<Warning> {
        (self.arena.is_replaced() && !self.lifecycle.has_told_of_replacement.replace(true)).then(|| Warning {
            code: "BYTEKEEL_ARENA_REPLACED",
            message: format!(
                "{}: its files were deleted (by systemd's RemoveIPC, perhaps), and a second arena has the name, \
                 whose processes cannot reach this one; close it and open it again",
                arena_subject(self.arena.name()),
            ),
        })
    }
}
