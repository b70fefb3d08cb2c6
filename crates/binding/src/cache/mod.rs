//! Shared caches.

mod batches;
mod errors;
mod hot_calls;
mod inspection;
mod locks;
mod openers;

use std::sync::Once;

use bytekeel_cache::Cache;
use napi::Env;
use napi_derive::napi;

use crate::runtime::exit::{Step, at_exit};
use crate::runtime::{self, Failure, Id, Outcome, Registry, Subsystem, each_state};

/// A bit of the first shared word, after a write: it has had to evict for lack of room in the index.
#[napi]
pub const INDEX_FULL_ALARM: u32 = 1;
/// Another: the cache may not evict, and is nearly full.
#[napi]
pub const NEARLY_FULL_ALARM: u32 = 2;

struct OpenCache {
    cache: Cache,
    name: String,
}

/// What one realm has open.
#[derive(Default)]
pub struct Caches(Registry<OpenCache>);

type Scope<'a> = runtime::Scope<'a, Caches>;

impl Subsystem for Caches {}

fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

/// Only the exiting thread's caches are closed. Node has ended the workers by then, and one that still ran must not be
/// taken for dead.
fn leave_at_exit() {
    static REGISTERED: Once = Once::new();
    REGISTERED.call_once(|| at_exit(Step::Leave, || each_state(|caches: &mut Caches| caches.0.clear())));
}

impl Scope<'_> {
    #[inline]
    fn call<T>(&mut self, id: Id, call: impl FnOnce(&mut Cache) -> bytekeel_cache::Result<T>) -> Outcome<T> {
        let OpenCache { cache, name } = self.state.0.get_mut(&id).ok_or_else(|| Failure::closed("cache"))?;
        call(cache).map_err(|error| errors::explain(name, error))
    }

    /// Also passes back the alarms.
    #[inline]
    fn write<T>(&mut self, id: Id, call: impl FnOnce(&mut Cache) -> bytekeel_cache::Result<T>) -> Outcome<T> {
        let (outcome, alarms) = self.call(id, |cache| Ok((call(cache)?, cache.alarms())))?;
        let bits = (u32::from(alarms.is_index_full) * INDEX_FULL_ALARM)
            | (u32::from(alarms.is_nearly_full) * NEARLY_FULL_ALARM);
        self.words.set(0, bits as usize);
        Ok(outcome)
    }
}
