//! A cache's locks and loads. JavaScript keeps its thread's waiters, and tries again after each nap.

use std::time::Duration;

use bytekeel_cache::{Attempt, Load, Turn};
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::enter;
use crate::runtime::jobs::done;

/// With `offer_ms`, it joins the queue, and the holder will change the ticket as it lets go.
#[napi]
pub fn try_lock_cache(
    env: Env,
    cache: i64,
    name: Uint8ArraySlice<'_>,
    may_overtake: bool,
    offer_ms: Option<u32>,
) -> napi::Result<bool> {
    let turn = Turn { offer_ms: offer_ms.map(u64::from), may_overtake };
    enter(env, |scope| scope.call(cache, |cache| Ok(cache.try_lock(&name, turn)? == Attempt::Taken)))
}

/// Also leaves the queue.
#[napi]
pub fn unlock_cache(env: Env, cache: i64, name: Uint8ArraySlice<'_>) -> napi::Result<()> {
    enter(env, |scope| scope.call(cache, |cache| cache.unlock(&name)))
}

/// Returns the number of the load that has begun, from 1 up. Anything less stands for another load that is under way.
#[napi]
pub fn begin_cache_load(env: Env, cache: i64, key: Uint8ArraySlice<'_>) -> napi::Result<i64> {
    Ok(match enter(env, |scope| scope.call(cache, |cache| cache.begin_load(&key)))? {
        Load::Begun(number) => number as i64,
        Load::UnderWay(other) => -((other % (1 << 53)) as i64),
    })
}

#[napi]
pub fn end_cache_load(env: Env, cache: i64, key: Uint8ArraySlice<'_>, number: i64) -> napi::Result<()> {
    enter(env, |scope| scope.call(cache, |cache| cache.end_load(&key, number as u64)))
}

#[napi]
pub fn cache_ticket(env: Env, cache: i64) -> napi::Result<u32> {
    enter(env, |scope| scope.call(cache, |cache| Ok(cache.ticket())))
}

/// The job ends when the ticket has changed, or the time is up.
#[napi]
pub fn nap_on_cache(env: Env, cache: i64, ticket: u32, timeout_ms: u32) -> napi::Result<i64> {
    enter(env, |scope| {
        let (sleeper, job) = (scope.call(cache, |cache| Ok(cache.sleeper()))?, scope.new_job());
        let id = job.id;
        bytekeel_io::run_in_background(Box::new(move || {
            sleeper.sleep(ticket, Duration::from_millis(timeout_ms.into()));
            drop(sleeper);
            job.end(done(Ok(())));
        }));
        Ok(id)
    })
}
