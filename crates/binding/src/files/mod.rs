//! What all stores in files have in common: how they are opened and closed, now or as a job.

use bytekeel_io::Backend;
use napi::Env;
use napi_derive::napi;

use crate::failure::{Failure, Outcome};
use crate::jobs::{Yield, done};
use crate::realm::{self, Id, Realm, Registry};

type Close = Box<dyn FnOnce() -> Outcome<()> + Send>;

/// Returns the store's number or, unless `is_sync`, that of a job which gives it.
pub fn open<T: Send + 'static>(
    env: Env,
    is_sync: bool,
    registry: fn(&mut Realm) -> &mut Registry<T>,
    open: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> napi::Result<Id> {
    let add = move |realm: &mut Realm, store: T| {
        let id = realm.new_id();
        registry(realm).insert(id, store);
        id
    };
    realm::enter(env, |realm| {
        if is_sync {
            return Ok(add(realm, open()?));
        }
        Ok(realm.start_job(move || {
            let store = open();
            Box::new(move |realm| Ok(Yield::Numbers(vec![add(realm, store?)])))
        }))
    })
}

#[napi]
pub fn close_store_sync(env: Env, store: i64) -> napi::Result<()> {
    realm::enter(env, |realm| realm.take_store(store)?())
}

#[napi]
pub fn close_store(env: Env, store: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let close = realm.take_store(store)?;
        Ok(realm.start_job(|| done(close())))
    })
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

impl Realm {
    fn take_store(&mut self, id: Id) -> Outcome<Close> {
        if let Some(mut log) = self.logs.remove(&id) {
            Ok(Box::new(move || log.share.close()))
        } else if let Some(stack) = self.stacks.remove(&id) {
            Ok(Box::new(move || stack.close()))
        } else if let Some(store) = self.blob_stores.remove(&id) {
            Ok(Box::new(move || store.close()))
        } else if let Some(tree) = self.trees.remove(&id) {
            Ok(Box::new(move || tree.close()))
        } else {
            Err(closed())
        }
    }
}
