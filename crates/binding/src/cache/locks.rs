//! A cache's locks. JavaScript keeps the lines of waiters, and tries again after each nap.

use std::time::Duration;

use bytekeel_cache::{Attempt, LockKind};
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::enter;
use crate::runtime::jobs::done;

/// With `will_wait`, the holder will change the ticket as it lets go.
#[napi]
pub fn try_lock_cache(
    env: Env,
    cache: i64,
    is_load: bool,
    name: Uint8ArraySlice<'_>,
    will_wait: bool,
) -> napi::Result<bool> {
    let attempt =
        enter(env, |scope| scope.call(cache, |cache| cache.try_lock(kind_of(is_load), &name, will_wait)))?;
    Ok(attempt == Attempt::Taken)
}

/// Returns whether another opener may be waiting for it.
#[napi]
pub fn unlock_cache(env: Env, cache: i64, is_load: bool, name: Uint8ArraySlice<'_>) -> napi::Result<bool> {
    enter(env, |scope| scope.call(cache, |cache| cache.unlock(kind_of(is_load), &name)))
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

fn kind_of(is_load: bool) -> LockKind {
    if is_load { LockKind::Load } else { LockKind::Named }
}
