//! Opening and closing arenas, and the calls that copy blobs in and out.

use std::num::NonZeroU16;
use std::rc::Rc;

use bytekeel_arena::{Arena, Error, Goal, Result, Watcher};
use napi::Env;
use napi_derive::napi;

use crate::bells::{self, DONE};
use crate::exit;
use crate::failure::{Failure, Outcome, arena_subject};
use crate::realm::{self, Id, Realm};
use crate::reports::{ArenaOptions, ArenaSettings, ArenaStats, ChunkInfo, Listing};
use crate::shortage::{self, Shortage};
use crate::upkeep::Upkeep;

/// The most acknowledgements that a blob can wait for.
#[napi]
pub const MAX_READERS: u32 = u16::MAX as u32;

pub struct OpenArena {
    pub watcher: Watcher,
    pub arena: Arena,
    pub room_bell: Id,
    pub shortage: Rc<Shortage>,
    pub upkeep: Upkeep,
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
        explain(self.arena.name(), error).followed_by(&cause)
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
    realm::enter(env, |_| Ok(Arena::remove(&name).map_err(|error| explain(Some(&name), error))? as u32))
}

#[napi]
pub fn list_arenas(env: Env) -> napi::Result<Vec<Listing>> {
    list_with(env, Arena::list)
}

pub fn list_with(env: Env, list: fn() -> Result<Vec<bytekeel_arena::Listing>>) -> napi::Result<Vec<Listing>> {
    realm::enter(env, |_| {
        let arenas = list().map_err(|error| Failure::of_arena("the list of arenas", error))?;
        Ok(arenas.into_iter().map(Listing::from).collect())
    })
}

#[inline]
pub fn append(realm: &mut Realm, arena: Id, readers: i64, data: &[u8]) -> Outcome<i64> {
    let handle = realm.arena(arena)?.call(|arena| arena.append_for(data, reader_count(readers)?))?;
    realm.handle_out(handle);
    Ok(DONE.into())
}

/// Returns `DONE` and passes a handle back, or returns the bell to wait for.
#[napi]
pub fn try_append(env: Env, arena: i64, data: &[u8], readers: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        realm.tick_out();
        let open = realm.arena(arena)?;
        match reader_count(readers).and_then(|readers| open.arena.append_for(data, readers)) {
            Ok(handle) => realm.handle_out(handle),
            Err(error) if open.shortage.note(&error) => return Ok(open.room_bell),
            Err(error) => return Err(explain(open.arena.name(), error)),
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
    realm::enter(env, |realm| realm.arena(arena)?.call(|arena| arena.contains(&realm.handle_in())))
}

#[inline]
pub fn resolve_into(realm: &mut Realm, arena: Id, target: &mut [u8]) -> Outcome<i64> {
    Ok(realm.arena(arena)?.call(|arena| arena.resolve_into(&realm.handle_in(), target))?.is_some().into())
}

#[inline]
pub fn acknowledge(realm: &mut Realm, arena: Id) -> Outcome<i64> {
    Ok(realm.arena(arena)?.call(|arena| arena.acknowledge(&realm.handle_in()))?.into())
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

pub fn explain(name: Option<&str>, error: Error) -> Box<Failure> {
    Failure::of_arena(&arena_subject(name), error)
}

fn call<T>(env: Env, arena: Id, operation: impl FnOnce(&Arena) -> Result<T>) -> napi::Result<T> {
    realm::enter(env, |realm| realm.arena(arena)?.call(operation))
}

fn open_with(env: Env, name: Option<&str>, open: impl FnOnce() -> Result<Arena>) -> napi::Result<Opened> {
    realm::enter(env, |realm| {
        let arena = open().map_err(|error| {
            let is_out_of_space = matches!(error, Error::NoSpace { .. });
            explain(name, error).followed_by(&if is_out_of_space {
                shortage::abandoned()
            } else {
                String::new()
            })
        })?;
        exit::leave_at_exit(&arena);
        let (id, settings) = (realm.new_id(), arena.settings().into());
        let room_bell = realm.add_bell(id, Goal::room());
        let (watcher, upkeep) = (bells::watcher(&arena, &realm.on_ring), Upkeep::default());
        realm.arenas.insert(id, OpenArena { watcher, arena, room_bell, shortage: Rc::default(), upkeep });
        Ok(Opened { id, settings })
    })
}
