//! What all stores in files have in common: how they are opened and closed, now or as a job.

mod errors;
mod sharing;

use std::time::Duration;

use bytekeel_io::Backend;
use napi::Env;
use napi_derive::napi;

use crate::runtime::jobs::{Yield, done};
use crate::runtime::{Failure, Id, Outcome, Realm, Registry, Subsystem};

pub use errors::{Explain, unshared};
pub(crate) use sharing::impl_store;
pub use sharing::{Differences, Share, Store, subject_of};

/// The state of a subsystem whose objects are stores in files.
pub trait Stores: Subsystem + Default {
    type Open: Send + 'static;

    fn registry(&mut self) -> &mut Registry<Self::Open>;
    /// May run on any thread.
    fn close(open: Self::Open) -> Outcome<()>;
}

type Close = Box<dyn FnOnce() -> Outcome<()> + Send>;
type Unregister = fn(&mut Realm, Id) -> Option<Close>;

/// For each open store, how to take it from its subsystem. This lets one call close a store of any kind.
#[derive(Default)]
struct Owners(Registry<Unregister>);

impl Subsystem for Owners {}

/// With `is_sync`, returns the store's number. Otherwise returns the number of a job that gives it.
pub fn open<S: Stores>(
    env: Env,
    path: String,
    is_sync: bool,
    open: impl FnOnce(&str) -> Outcome<S::Open> + Send + 'static,
) -> napi::Result<Id> {
    Realm::enter(env, |realm| {
        if is_sync {
            return Ok(add::<S>(realm, open(&path)?));
        }
        Ok(realm.scope::<()>().start_job(path.clone(), move || {
            let store = open(&path);
            Box::new(move |realm| Ok(Yield::Numbers(vec![add::<S>(realm, store?)])))
        }))
    })
}

/// Returns the store's number.
pub fn add<S: Stores>(realm: &mut Realm, store: S::Open) -> Id {
    let mut scope = realm.scope::<S>();
    let id = scope.new_id();
    scope.state.registry().insert(id, store);
    realm.scope::<Owners>().state.0.insert(id, |realm, id| {
        let store = realm.scope::<S>().state.registry().remove(&id)?;
        Some(Box::new(move || S::close(store)))
    });
    id
}

#[napi]
pub fn close_store_sync(env: Env, store: i64) -> napi::Result<()> {
    Realm::enter(env, |realm| remove(realm, store)?())
}

#[napi]
pub fn close_store(env: Env, store: i64, path: String) -> napi::Result<i64> {
    Realm::enter(env, |realm| {
        let close = remove(realm, store)?;
        Ok(realm.scope::<()>().start_job(path, || done(close())))
    })
}

pub fn timeout_of(ms: f64) -> Duration {
    Duration::try_from_secs_f64(ms / 1e3).unwrap_or(Duration::MAX)
}

/// `None` for 'auto'.
pub fn backend_named(name: Option<&str>) -> Option<Backend> {
    [Backend::IoUring, Backend::Threads].into_iter().find(|&backend| name == Some(name_of(backend)))
}

pub fn name_of(backend: Backend) -> &'static str {
    match backend {
        Backend::IoUring => "io_uring",
        Backend::Threads => "threads",
    }
}

#[cold]
pub fn closed() -> Box<Failure> {
    Failure::closed("store")
}

fn remove(realm: &mut Realm, id: Id) -> Outcome<Close> {
    let unregister = realm.scope::<Owners>().state.0.remove(&id);
    unregister.and_then(|unregister| unregister(realm, id)).ok_or_else(closed)
}
