//! Watches. Each has a number of its own, and ends with its opener.

use bytekeel_art::Written;
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::output::Output;
use super::{OpenTree, Trees, enter};
use crate::files::closed;
use crate::runtime::jobs::Yield;
use crate::runtime::{Failure, Id, Outcome};

const MAX_WATCHES: usize = 1 << 16;

/// Returns the watch's number.
#[napi]
pub fn watch_tree(env: Env, tree: i64, prefix: Uint8ArraySlice<'_>) -> napi::Result<i64> {
    enter(env, |scope| {
        let (id, open) = (scope.new_id(), scope.tree(tree)?);
        if open.watches.len() >= MAX_WATCHES {
            let message = format!("{}: it has {MAX_WATCHES} watches already; end some", open.share.subject);
            return Err(Failure::new("ERR_OUT_OF_MEMORY", message));
        }
        open.watches.insert(id, open.share.call(|tree| tree.watch(&prefix))?);
        Ok(id)
    })
}

/// Returns a job that gives a batch of the keys that were written, or nothing if any may have been. It fails once the
/// watch has ended.
#[napi]
pub fn await_writes(env: Env, tree: i64, watch: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let job = scope.new_job();
        let id = job.id;
        scope.tree(tree)?.watches.get(&watch).ok_or_else(closed)?.wake_then(move || {
            job.end(Box::new(move |realm| take(realm.scope::<Trees>().tree(tree)?, watch)));
        });
        Ok(id)
    })
}

/// Does nothing if the watch has ended, or its tree is closed.
#[napi]
pub fn end_watch(env: Env, tree: i64, watch: i64) -> napi::Result<()> {
    enter(env, |scope| {
        scope.state.open.get_mut(&tree).and_then(|open| open.watches.remove(&watch));
        Ok(())
    })
}

fn take(open: &OpenTree, watch: Id) -> Outcome<Yield> {
    let watch = open.watches.get(&watch).ok_or_else(closed)?;
    open.share.call(|_| match watch.take()? {
        Written::Anything => Ok(Yield::Nothing),
        Written::Keys(keys) => Output::of_keys(&keys)?.to_vec().map(|bytes| Yield::Bytes(Box::new(bytes))),
    })
}
