//! Bells: the things that JavaScript can wait for, each known by a number. One thread of ours watches all the bells of
//! an arena, since libuv's four pool threads are not meant for long waits.

use std::sync::Arc;

use bytekeel_arena::{Arena, Goal, RECHECK_INTERVAL, Watcher};
use napi::Env;
use napi::threadsafe_function::ThreadsafeFunctionCallMode;
use napi_derive::napi;

use super::{Scope, enter};
use crate::runtime::{Id, OnRing};

/// How soon a caller must try again by itself, if `listen` returned false.
#[napi]
pub const RECHECK_INTERVAL_MS: u32 = RECHECK_INTERVAL.as_millis() as u32;

/// What a call returns when it has done its work. Otherwise it may return a bell to wait for.
#[napi]
pub const DONE: i32 = 0;

pub struct Bell {
    pub arena: Id,
    goal: Goal,
}

/// Asks for one call of `onRing` when the wait may be over. The caller must then try once more. Returns false if no
/// such call will come.
#[napi]
pub fn listen(env: Env, bell: i64) -> napi::Result<bool> {
    enter(env, |scope| {
        let Some(Bell { arena, goal }) = scope.state.bells.get(&bell) else { return Ok(false) };
        Ok(scope.state.arenas.get_mut(arena).is_some_and(|open| open.watcher.watch(bell, goal)))
    })
}

pub fn watcher(arena: &Arena, on_ring: &Arc<OnRing>) -> Watcher {
    let on_ring = Arc::clone(on_ring);
    Watcher::new(arena, move |bell| {
        on_ring.call(bell, ThreadsafeFunctionCallMode::NonBlocking);
    })
}

impl Scope<'_> {
    pub fn add_bell(&mut self, arena: Id, goal: Goal) -> Id {
        let id = self.new_id();
        self.state.bells.insert(id, Bell { arena, goal });
        id
    }

    pub fn remove_bell(&mut self, id: Id) {
        if let Some(open) = self.state.bells.remove(&id).and_then(|bell| self.state.arenas.get(&bell.arena)) {
            open.watcher.forget(id);
        }
    }
}
