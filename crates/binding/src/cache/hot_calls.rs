//! The hot calls of the cache. Those that write also pass back the alarms.

use std::mem::MaybeUninit;

use bytekeel_cache::{Condition, FOREVER};
use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::{Scope, batches};
use crate::runtime::Outcome;
use crate::runtime::hot::{Call, export};

/// As a lifetime: that of the cache's settings.
#[napi]
pub const USUAL_TTL: i32 = -1;
/// As a lifetime: no end.
#[napi]
pub const ENDLESS_TTL: i32 = -2;

#[napi(object, object_from_js = false)]
pub struct CacheCalls {
    /// Returns the value's size, or -1 if the key is absent. The value is copied only if it fits.
    #[napi(
        ts_type = "(cache: number, key: string | Uint8Array, target: Uint8Array, from: number) => number"
    )]
    pub get: Unknown<'static>,
    /// Returns the lifetime that is left, or -1 if the key is absent.
    #[napi(ts_type = "(cache: number, key: string | Uint8Array) => number")]
    pub ttl: Unknown<'static>,
    #[napi(
        ts_type = "(cache: number, key: string | Uint8Array, value: string | Uint8Array, ttl: number) => number"
    )]
    pub set: Unknown<'static>,
    /// Returns 1 if it has written. An expected value of null means that the key must be absent.
    #[napi(
        ts_type = "(cache: number, key: string | Uint8Array, value: string | Uint8Array, ttl: number, expected: string | Uint8Array | null) => number"
    )]
    pub set_if: Unknown<'static>,
    /// Writes only while the load of this number has the right to.
    #[napi(
        ts_type = "(cache: number, key: string | Uint8Array, value: string | Uint8Array, ttl: number, load: number) => number"
    )]
    pub set_loaded: Unknown<'static>,
    #[napi(ts_type = "(cache: number, key: string | Uint8Array) => number")]
    pub delete: Unknown<'static>,
    #[napi(ts_type = "(cache: number, key: string | Uint8Array, by: number, ttl: number) => number")]
    pub increment: Unknown<'static>,
    #[napi(ts_type = "(cache: number, key: string | Uint8Array, ttl: number) => number")]
    pub touch: Unknown<'static>,
    #[napi(ts_type = "(cache: number, keys: Uint8Array, count: number, target: Uint8Array) => number")]
    pub get_many: Unknown<'static>,
    #[napi(ts_type = "(cache: number, entries: Uint8Array, count: number, lifetimes: Uint8Array) => number")]
    pub set_many: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn cache_calls(env: Env) -> napi::Result<CacheCalls> {
    Ok(CacheCalls {
        get: export!(env, 4, |scope, call| get(scope, call)),
        ttl: export!(env, 2, |scope, call| ttl(scope, call)),
        set: export!(env, 4, |scope, call| put(scope, call, Condition::Always)),
        set_if: export!(env, 5, |scope, call| {
            let mut room = MaybeUninit::uninit();
            put(scope, call, call.optional_input(4, &mut room).map_or(Condition::Absent, Condition::Equal))
        }),
        set_loaded: export!(env, 5, |scope, call| put(
            scope,
            call,
            Condition::Loaded(call.number(4)? as u64)
        )),
        delete: export!(env, 2, |scope, call| delete(scope, call)),
        increment: export!(env, 4, |scope, call| increment(scope, call)),
        touch: export!(env, 3, |scope, call| touch(scope, call)),
        get_many: export!(env, 4, |scope, call| batches::get_many(scope, call)),
        set_many: export!(env, 4, |scope, call| batches::set_many(scope, call)),
    })
}

#[inline]
fn get(scope: &mut Scope, call: &mut Call<4>) -> Outcome<i64> {
    let (cache, from, mut room) = (call.number(0)?, call.number(3)? as usize, MaybeUninit::uninit());
    let (key, target) = call.input_and_target((1, &mut room), (2, from))?;
    Ok(scope.call(cache, |cache| cache.get_into(key, target))?.map_or(-1, |len| len as i64))
}

#[inline]
fn ttl(scope: &mut Scope, call: &Call<2>) -> Outcome<i64> {
    let mut room = MaybeUninit::uninit();
    let key = call.input(1, &mut room)?;
    let left = scope.call(call.number(0)?, |cache| cache.ttl_ms(key))?;
    Ok(left.map_or(-1, |ms| if ms == FOREVER { ENDLESS_TTL.into() } else { ms as i64 }))
}

#[inline]
fn put<const ARITY: usize>(scope: &mut Scope, call: &Call<ARITY>, condition: Condition<'_>) -> Outcome<i64> {
    let (mut key_room, mut value_room) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (key, value, ttl) = (call.input(1, &mut key_room)?, call.input(2, &mut value_room)?, call.number(3)?);
    scope.write(call.number(0)?, |cache| cache.put(key, value, lifetime_of(ttl), condition)).map(i64::from)
}

#[inline]
fn delete(scope: &mut Scope, call: &Call<2>) -> Outcome<i64> {
    let mut room = MaybeUninit::uninit();
    let key = call.input(1, &mut room)?;
    scope.call(call.number(0)?, |cache| cache.delete(key)).map(i64::from)
}

#[inline]
fn increment(scope: &mut Scope, call: &Call<4>) -> Outcome<i64> {
    let mut room = MaybeUninit::uninit();
    let (key, by, ttl) = (call.input(1, &mut room)?, call.number(2)?, call.number(3)?);
    scope.write(call.number(0)?, |cache| cache.increment(key, by, lifetime_of(ttl)))
}

#[inline]
fn touch(scope: &mut Scope, call: &Call<3>) -> Outcome<i64> {
    let mut room = MaybeUninit::uninit();
    let (key, ttl_ms) = (call.input(1, &mut room)?, lifetime_of(call.number(2)?).unwrap_or(FOREVER));
    scope.call(call.number(0)?, |cache| cache.touch(key, ttl_ms)).map(i64::from)
}

#[inline]
pub fn lifetime_of(ttl: i64) -> Option<u64> {
    if ttl == i64::from(ENDLESS_TTL) { Some(FOREVER) } else { u64::try_from(ttl).ok() }
}
