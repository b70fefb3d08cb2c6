//! Shared caches.

mod errors;
mod hot_calls;
mod inspection;
mod locks;
mod openers;

use std::sync::Once;

use bytekeel_cache::Cache;
use napi::Env;

use crate::runtime::exit::{Step, at_exit};
use crate::runtime::{self, Failure, Id, Outcome, Registry, Subsystem, each_state};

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

    /// Also passes back whether this opener has evicted for lack of room in the index.
    #[inline]
    fn write<T>(&mut self, id: Id, call: impl FnOnce(&mut Cache) -> bytekeel_cache::Result<T>) -> Outcome<T> {
        let (outcome, has_met_full_index) =
            self.call(id, |cache| Ok((call(cache)?, cache.has_met_full_index())))?;
        self.words.set(0, has_met_full_index.into());
        Ok(outcome)
    }
}
