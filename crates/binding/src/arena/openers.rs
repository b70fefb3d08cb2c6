//! Opening and closing arenas, and the calls that copy blobs in and out.

use std::num::NonZeroU16;
use std::rc::Rc;

use bytekeel_arena::{Arena, Error, Goal, Result, Watcher};
use napi::Env;
use napi_derive::napi;

use super::bells::{self, DONE};
use super::errors::{explain, explain_for_arena};
use super::lifecycle::Lifecycle;
use super::reports::{ArenaOptions, ArenaSettings, ArenaStats, ChunkInfo, Listing};
use super::shortage::{self, Shortage};
use super::{Scope, enter, exit};
use crate::runtime::{Failure, Id, Outcome};

/// The most acknowledgements that a blob can wait for.
#[napi]
pub const MAX_READERS: u32 = u16::MAX as u32;

pub struct OpenArena {
    pub watcher: Watcher,
    pub arena: Arena,
    pub room_bell: Id,
    pub shortage: Rc<Shortage>,
    pub lifecycle: Lifecycle,
}

#[napi(object, object_from_js = false)]
pub struct Opened {
    pub id: i64,
    pub settings: ArenaSettings,
}

impl OpenArena {
    #[inline]
    pub fn call<T>(&self, operation: impl FnOnce(&Arena) -> Result<T>) -> Outcome<T> {
        operation(&self.arena).map_err(|error| self.explain(error))
    }

    #[cold]
    fn explain(&self, error: Error) -> Box<Failure> {
        let cause = if self.shortage.note(&error) { self.shortage.cause(&self.arena) } else { String::new() };
        explain_for_arena(self.arena.name(), error).followed_by(&cause)
    }
}

#[napi]
pub fn create_arena(env: Env, name: String, options: ArenaOptions) -> napi::Result<Opened> {
    open_with(env, Some(&name), || Arena::create(&name, &options.into()))
}

#[napi]
pub fn attach_arena(env: Env, name: String) -> napi::Result<Opened> {
    open_with(env, Some(&name), || Arena::attach(&name))
}

#[napi]
pub fn open_arena(env: Env, name: String, options: ArenaOptions) -> napi::Result<Opened> {
    open_with(env, Some(&name), || Arena::open(&name, &options.into()))
}

#[napi]
pub fn heap_arena(env: Env, options: ArenaOptions) -> napi::Result<Opened> {
    open_with(env, None, || Arena::heap(&options.into()))
}

#[napi]
pub fn remove_arena(env: Env, name: String) -> napi::Result<u32> {
    enter(env, |_| Ok(Arena::remove(&name).map_err(|error| explain_for_arena(Some(&name), error))? as u32))
}

#[napi]
pub fn list_arenas(env: Env) -> napi::Result<Vec<Listing>> {
    list_with(env, Arena::list)
}

pub fn list_with(env: Env, list: fn() -> Result<Vec<bytekeel_arena::Listing>>) -> napi::Result<Vec<Listing>> {
    enter(env, |_| {
        let arenas = list().map_err(|error| explain("the list of arenas", error))?;
        Ok(arenas.into_iter().map(Listing::from).collect())
    })
}

#[inline]
pub fn append(scope: &mut Scope, arena: Id, readers: i64, data: &[u8]) -> Outcome<i64> {
    let handle = scope.arena(arena)?.call(|arena| arena.append_for(data, reader_count(readers)?))?;
    scope.handle_out(handle);
    Ok(DONE.into())
}

/// Returns `DONE` and passes a handle back, or returns the bell to wait for.
#[napi]
pub fn try_append(env: Env, arena: i64, data: &[u8], readers: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        scope.words.set_tick();
        let open = scope.arena(arena)?;
        match reader_count(readers).and_then(|readers| open.arena.append_for(data, readers)) {
            Ok(handle) => scope.handle_out(handle),
            Err(error) if open.shortage.note(&error) => return Ok(open.room_bell),
            Err(error) => return Err(explain_for_arena(open.arena.name(), error)),
        }
        Ok(DONE.into())
    })
}

#[napi]
pub fn check_size(env: Env, arena: i64, size: f64) -> napi::Result<()> {
    call(env, arena, |arena| arena.check_size(size as usize))
}

/// Takes a handle.
#[napi]
pub fn contains(env: Env, arena: i64) -> napi::Result<bool> {
    enter(env, |scope| scope.arena(arena)?.call(|arena| arena.contains(&scope.handle_in())))
}

#[inline]
pub fn resolve_into(scope: &mut Scope, arena: Id, target: &mut [u8]) -> Outcome<i64> {
    Ok(scope.arena(arena)?.call(|arena| arena.resolve_into(&scope.handle_in(), target))?.is_some().into())
}

#[inline]
pub fn acknowledge(scope: &mut Scope, arena: Id) -> Outcome<i64> {
    Ok(scope.arena(arena)?.call(|arena| arena.acknowledge(&scope.handle_in()))?.into())
}

#[napi]
pub fn arena_stats(env: Env, arena: i64) -> napi::Result<ArenaStats> {
    call(env, arena, |arena| Ok(arena.stats().into()))
}

#[napi]
pub fn arena_chunks(env: Env, arena: i64) -> napi::Result<Vec<ChunkInfo>> {
    call(env, arena, |arena| Ok(arena.chunks().into_iter().map(ChunkInfo::from).collect()))
}

#[inline]
pub fn reader_count(readers: i64) -> Result<NonZeroU16> {
    let out_of_range = || Error::OutOfRange { what: "readers", range: format!("from 1 to {MAX_READERS}") };
    u16::try_from(readers).ok().and_then(NonZeroU16::new).ok_or_else(out_of_range)
}

fn call<T>(env: Env, arena: Id, operation: impl FnOnce(&Arena) -> Result<T>) -> napi::Result<T> {
    enter(env, |scope| scope.arena(arena)?.call(operation))
}

fn open_with(env: Env, name: Option<&str>, open: impl FnOnce() -> Result<Arena>) -> napi::Result<Opened> {
    enter(env, |scope| {
        let arena = open().map_err(|error| {
            let is_out_of_space = matches!(error, Error::NoSpace { .. });
            explain_for_arena(name, error).followed_by(&if is_out_of_space {
                shortage::abandoned()
            } else {
                String::new()
            })
        })?;
        exit::leave_at_exit(&arena);
        let (id, settings) = (scope.new_id(), arena.settings().into());
        let room_bell = scope.add_bell(id, Goal::room());
        let (watcher, lifecycle) = (bells::watcher(&arena, scope.on_ring), Lifecycle::default());
        scope
            .state
            .arenas
            .insert(id, OpenArena { watcher, arena, room_bell, shortage: Rc::default(), lifecycle });
        Ok(Opened { id, settings })
    })
}
