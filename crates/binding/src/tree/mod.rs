//! Opening and writing trees. A call that does not end in `Sync` and waits for the disk returns a job.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytekeel_art::{Batch, Tree};
use napi::Env;
use napi_derive::napi;

use crate::engines::{Differences, Share};
use crate::failure::{Explain, Outcome};
use crate::jobs::done;
use crate::lane::Lane;
use crate::realm::{self, Id, Realm};
use crate::stores::{self, backend_named, closed, name_of};
use crate::tree_reading::Output;

pub struct OpenTree {
    /// For checkpoints and backups.
    lane: Lane,
    pub share: Share<Tree>,
    batch: Batch,
    pub output: Output,
}

#[napi(object, object_to_js = false)]
pub struct TreeOptions {
    pub read_only: Option<bool>,
    pub io: Option<String>,
    pub direct: Option<bool>,
    pub cache_bytes: Option<i64>,
    pub flush_interval_ms: Option<f64>,
}

#[napi(object, object_from_js = false)]
pub struct TreeStats {
    #[napi(ts_type = "'io_uring' | 'threads'")]
    pub io: String,
    pub direct: bool,
    pub keys: i64,
    pub blobs: i64,
    pub cached_bytes: i64,
    pub log_bytes: i64,
    pub file_bytes: i64,
}

#[napi]
pub fn open_tree(env: Env, path: String, options: TreeOptions, is_sync: bool) -> napi::Result<i64> {
    let open = move || share(&path, &options).map(OpenTree::new);
    stores::open(env, is_sync, |realm| &mut realm.trees, open)
}

#[inline]
pub fn call<T: Into<u64>>(
    realm: &Realm,
    tree: Id,
    operation: impl FnOnce(&Tree) -> bytekeel_art::Result<T>,
) -> Outcome<i64> {
    Ok(realm.trees.get(&tree).ok_or_else(closed)?.share.call(operation)?.into() as i64)
}

/// Adds to the opener's next batch. A refusal drops all of that.
#[inline]
pub fn stage(
    realm: &mut Realm,
    tree: Id,
    add: impl FnOnce(&mut Batch) -> bytekeel_art::Result<()>,
) -> Outcome<i64> {
    let OpenTree { share, batch, .. } = realm.tree(tree)?;
    share.call(|_| add(batch)).map(|()| 0).inspect_err(|_| *batch = Batch::default())
}

pub fn end_batch(realm: &mut Realm, tree: Id, is_wanted: bool) -> Outcome<i64> {
    let OpenTree { share, batch, .. } = realm.tree(tree)?;
    let batch = std::mem::take(batch);
    Ok((is_wanted && share.call(|tree| tree.apply(&batch))?).into())
}

#[napi]
pub fn flush_tree_sync(env: Env, tree: i64) -> napi::Result<()> {
    realm::enter(env, |realm| realm.tree(tree)?.share.call(Tree::flush))
}

#[napi]
pub fn flush_tree(env: Env, tree: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let (job, share) = (realm.new_job(), &realm.tree(tree)?.share);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        share
            .engine
            .flush_then(move |outcome| job.end(done(outcome.map_err(|error| error.explain(&subject)))));
        Ok(id)
    })
}

#[napi]
pub fn checkpoint_tree(env: Env, tree: i64) -> napi::Result<i64> {
    start(env, tree, Tree::checkpoint)
}

#[napi]
pub fn backup_tree(env: Env, tree: i64, path: String) -> napi::Result<i64> {
    start(env, tree, move |tree| tree.backup(Path::new(&path)))
}

#[napi]
pub fn refresh_tree(env: Env, tree: i64) -> napi::Result<()> {
    realm::enter(env, |realm| realm.tree(tree)?.share.call(Tree::refresh))
}

#[napi]
pub fn tree_stats(env: Env, tree: i64) -> napi::Result<TreeStats> {
    realm::enter(env, |realm| {
        let (keys, stats) = realm
            .tree(tree)?
            .share
            .call(|tree| Ok::<_, bytekeel_art::Error>((tree.key_count()?, tree.stats()?)))?;
        Ok(TreeStats {
            io: name_of(stats.backend).into(),
            direct: stats.is_direct,
            keys: keys as i64,
            blobs: stats.blobs as i64,
            cached_bytes: stats.cached_bytes as i64,
            log_bytes: stats.log_bytes as i64,
            file_bytes: stats.file_bytes as i64,
        })
    })
}

impl OpenTree {
    pub fn new(share: Share<Tree>) -> Self {
        let (lane, batch, output) = Default::default();
        Self { lane, share, batch, output }
    }

    pub fn close(mut self) -> Outcome<()> {
        self.lane.finish();
        self.share.close()
    }
}

impl Realm {
    #[inline]
    pub fn tree(&mut self, id: Id) -> Outcome<&mut OpenTree> {
        self.trees.get_mut(&id).ok_or_else(closed)
    }
}

impl TreeOptions {
    fn over(&self, base: bytekeel_art::TreeOptions) -> bytekeel_art::TreeOptions {
        bytekeel_art::TreeOptions {
            read_only: self.read_only.unwrap_or(false),
            backend: backend_named(self.io.as_deref()).or(base.backend),
            direct: self.direct.unwrap_or(base.direct),
            cache_bytes: self.cache_bytes.map_or(base.cache_bytes, |bytes| bytes as u64),
            flush_interval: self
                .flush_interval_ms
                .map_or(base.flush_interval, |ms| Duration::try_from_secs_f64(ms / 1e3).ok()),
            ..base
        }
    }

    fn differences(&self, engine: &Tree) -> Differences<4> {
        let running = bytekeel_art::TreeOptions { backend: Some(engine.backend()), ..engine.options() };
        let wanted = self.over(running);
        [
            ("io", wanted.backend != running.backend),
            ("direct", wanted.direct != running.direct),
            ("cacheBytes", wanted.cache_bytes != running.cache_bytes),
            ("flushIntervalMs", wanted.flush_interval != running.flush_interval),
        ]
    }
}

fn share(path: &str, asked: &TreeOptions) -> Outcome<Share<Tree>> {
    let options = asked.over(bytekeel_art::TreeOptions::default());
    let open = |folder| Tree::open_in(folder, options);
    Share::in_folder(("tree", path), options.read_only, open, |tree| asked.differences(tree))
}

fn start(
    env: Env,
    tree: Id,
    work: impl FnOnce(&Tree) -> bytekeel_art::Result<()> + Send + 'static,
) -> napi::Result<Id> {
    realm::enter(env, |realm| {
        let (job, open) = (realm.new_job(), realm.tree(tree)?);
        let (tree, subject) = (Arc::clone(&open.share.engine), Arc::clone(&open.share.subject));
        Ok(job.run_on(&mut open.lane, move || done(work(&tree).map_err(|error| error.explain(&subject)))))
    })
}
