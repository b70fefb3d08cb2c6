//! An open arena's later life: sweeps, closing, being collected, the process's exit, and the warnings of each.

use std::cell::Cell;
use std::io::Write;

use napi::Env;
use napi_derive::napi;

use super::errors::arena_subject;
use super::openers::OpenArena;
use super::{Arenas, bells, enter};
use crate::runtime::Id;

#[derive(Default)]
pub struct Upkeep {
    /// The arena's count when its channels were last looked through.
    pub channels_removed: Cell<u64>,
    has_told_of_replacement: Cell<bool>,
    has_told_of_drop: Cell<bool>,
    /// JavaScript has lost it without closing it.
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

/// Only once for each opener.
#[napi]
pub fn replacement_warning(env: Env, arena: i64) -> napi::Result<Option<Warning>> {
    enter(env, |scope| Ok(scope.arena(arena)?.replacement_warning()))
}

/// Also empties and ends the arena's views and reservations.
#[napi]
pub fn close_arena(env: Env, arena: i64) -> napi::Result<Vec<Warning>> {
    enter(env, |scope| {
        scope.state.leases.retain(|_, lease| lease.arena != arena);
        let Some(mut open) = scope.state.remove_arena(arena) else { return Ok(Vec::new()) };
        Ok(open.replacement_warning().into_iter().chain(open.leave()).collect())
    })
}

/// For an opener that was collected. A handle may be all that the program has kept, so a named arena stays open. One
/// opener is enough for that; bytes that are still reachable keep any other.
#[napi]
pub fn forget_arena(env: Env, arena: i64) -> napi::Result<()> {
    enter(env, |scope| {
        let name = scope.arena(arena)?.arena.name();
        let stands_in = |other: &OpenArena| {
            other.upkeep.is_parked && other.arena.name() == name && !other.arena.is_replaced()
        };
        if name.is_none() || scope.state.arenas.values().any(stands_in) {
            scope.state.remove_arena(arena);
        } else if let Some(open) = scope.state.arenas.get_mut(&arena) {
            open.upkeep.is_parked = true;
            // Ends the thread.
            open.watcher = bells::watcher(&open.arena, scope.on_ring);
        }
        Ok(())
    })
}

/// What is about to happen, while JavaScript can still say so.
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
    /// As the environment ends. What was not foreseen by then can only be written to standard error.
    pub(super) fn leave_all(&mut self) {
        self.channels.clear();
        for Warning { code, message } in self.arenas.values_mut().filter_map(OpenArena::leave) {
            let line = format!("(node:{}) [{code}] Warning: {message}\n", std::process::id());
            let _ = std::io::stderr().write_all(line.as_bytes());
        }
    }

    fn remove_arena(&mut self, id: Id) -> Option<OpenArena> {
        self.bells.retain(|_, bell| bell.arena != id);
        self.channels.retain(|_, channel| channel.arena != id);
        self.arenas.remove(&id)
    }
}

impl OpenArena {
    fn leave(&mut self) -> Option<Warning> {
        // Its patrols are for members only.
        self.watcher.stop();
        self.drop_warning(self.arena.downgrade().leave_for_exit())
    }

    fn drop_warning(&self, count: u64) -> Option<Warning> {
        (count > 0 && !self.upkeep.has_told_of_drop.replace(true)).then(|| Warning {
            code: "BYTEKEEL_MESSAGES_DROPPED",
            message: format!(
                "{}: its last opener is leaving, which drops {count} queued {}; keep a process attached until \
                 they are received, or create the arena with persist: true",
                arena_subject(self.arena.name()),
                if count == 1 { "message" } else { "messages" },
            ),
        })
    }

    fn replacement_warning(&self) -> Option<Warning> {
        (self.arena.is_replaced() && !self.upkeep.has_told_of_replacement.replace(true)).then(|| Warning {
            code: "BYTEKEEL_ARENA_REPLACED",
            message: format!(
                "{}: its files were deleted (by systemd's RemoveIPC, perhaps), and a second arena has the name, \
                 whose processes cannot reach this one; close it and open it again",
                arena_subject(self.arena.name()),
            ),
        })
    }
}
