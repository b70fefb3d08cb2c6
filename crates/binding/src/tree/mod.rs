//! Opening and writing trees. A call that waits for the disk returns a job, unless its name ends in `Sync`.

mod hot_calls;
mod output;
mod reading;
mod salvage;
mod snapshots;
mod tally;
mod transactions;
mod watches;
mod write_queue;

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytekeel_art::{Batch, Tree, Watch};
use bytekeel_ring::Member;
use napi::Env;
use napi_derive::napi;

use self::output::Output;
use self::reading::Readers;
use self::snapshots::Snapshot;
use self::tally::Tally;
use self::transactions::OpenTransaction;
use self::write_queue::WriteQueue;
use crate::files::{
    self, Differences, Explain, Share, Stores, backend_named, closed, impl_store, name_of, subject_of,
};
use crate::runtime::jobs::done;
use crate::runtime::{self, Failure, Id, Lane, Outcome, Registry, Subsystem};

pub struct OpenTree {
    /// For checkpoints, compactions and backups.
    lane: Lane,
    queue: WriteQueue,
    snapshots: Registry<Snapshot>,
    watches: Registry<Watch>,
    unfinished_reads: Arc<Tally>,
    share: Share<Tree>,
    /// For the calls that must not hold up the event loop.
    impatient: Tree,
    batch: Batch,
}

impl_store!(Tree);

/// What one realm has open.
#[derive(Default)]
pub struct Trees {
    readers: Readers,
    open: Registry<OpenTree>,
    trees_of_snapshots: Registry<Id>,
    transactions: Registry<OpenTransaction>,
    /// The batch that was last gathered.
    output: Output,
    /// The keys for the next lookup job.
    staged_keys: Vec<Box<[u8]>>,
}

type Scope<'a> = runtime::Scope<'a, Trees>;

impl Subsystem for Trees {
    /// A worker may be terminated within a transaction, and its jobs may be waiting for that.
    fn before_end(&mut self) {
        self.transactions.clear();
    }
}

impl Stores for Trees {
    type Open = OpenTree;

    fn registry(&mut self) -> &mut Registry<OpenTree> {
        &mut self.open
    }

    fn close(mut open: OpenTree) -> Outcome<()> {
        open.watches.clear();
        open.queue.finish();
        open.unfinished_reads.wait_for_at_most(0);
        open.snapshots.clear();
        open.lane.finish();
        open.share.close()
    }
}

fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

#[napi(object, object_to_js = false)]
pub struct TreeOptions {
    pub read_only: Option<bool>,
    pub io: Option<String>,
    pub direct: Option<bool>,
    pub cache_bytes: Option<i64>,
    pub flush_interval_ms: Option<f64>,
    pub shared: Option<bool>,
    pub busy_timeout_ms: Option<f64>,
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
    let open = move |path: &str| share(path, &options).map(OpenTree::new);
    files::open::<Trees>(env, path, is_sync, open)
}

#[inline]
pub fn call<T: Into<u64>>(
    scope: &Scope,
    tree: Id,
    operation: impl FnOnce(&Tree) -> bytekeel_art::Result<T>,
) -> Outcome<i64> {
    Ok(scope.state.open.get(&tree).ok_or_else(closed)?.share.call(operation)?.into() as i64)
}

/// Adds to the opener's next batch. If the addition is refused, the whole batch is dropped.
#[inline]
pub fn stage(
    scope: &mut Scope,
    tree: Id,
    add: impl FnOnce(&mut Batch) -> bytekeel_art::Result<()>,
) -> Outcome<i64> {
    let OpenTree { share, batch, .. } = scope.tree(tree)?;
    share.call(|_| add(batch)).map(|()| 0).inspect_err(|_| *batch = Batch::default())
}

pub fn end_batch(scope: &mut Scope, tree: Id, is_wanted: bool) -> Outcome<i64> {
    let OpenTree { share, batch, .. } = scope.tree(tree)?;
    let batch = std::mem::take(batch);
    Ok((is_wanted && share.call(|tree| tree.apply(&batch))?).into())
}

#[napi]
pub fn flush_tree_sync(env: Env, tree: i64) -> napi::Result<()> {
    enter(env, |scope| scope.tree(tree)?.share.call(Tree::flush))
}

#[napi]
pub fn flush_tree(env: Env, tree: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let (job, share) = (scope.new_job(), &scope.tree(tree)?.share);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        share
            .store
            .flush_then(move |outcome| job.end(done(outcome.map_err(|error| error.explain(&subject)))));
        Ok(id)
    })
}

#[napi]
pub fn checkpoint_tree(env: Env, tree: i64) -> napi::Result<i64> {
    start(env, tree, Tree::checkpoint)
}

#[napi]
pub fn compact_tree(env: Env, tree: i64) -> napi::Result<i64> {
    start(env, tree, Tree::compact)
}

#[napi]
pub fn backup_tree(env: Env, tree: i64, path: String) -> napi::Result<i64> {
    start(env, tree, move |tree| tree.backup(Path::new(&path)))
}

#[napi]
pub fn tree_member(env: Env, tree: i64) -> napi::Result<String> {
    let Member { opened_at, number } = enter(env, |scope| scope.tree(tree)?.share.call(Tree::member))?;
    Ok(format!("{opened_at}.{number}"))
}

/// Takes what `tree_member` has given, in any process.
#[napi]
pub fn is_tree_member_alive(env: Env, tree: i64, member: String) -> napi::Result<bool> {
    let parse = |(at, number): (&str, &str)| {
        Some(Member { opened_at: at.parse().ok()?, number: number.parse().ok()? })
    };
    let Some(member) = member.split_once('.').and_then(parse) else { return Ok(false) };
    enter(env, |scope| scope.tree(tree)?.share.call(|tree| tree.is_alive(member)))
}

#[napi]
pub fn refresh_tree(env: Env, tree: i64) -> napi::Result<()> {
    enter(env, |scope| scope.tree(tree)?.share.call(Tree::refresh))
}

#[napi]
pub fn tree_stats(env: Env, tree: i64) -> napi::Result<TreeStats> {
    enter(env, |scope| {
        let (keys, stats) = scope
            .tree(tree)?
            .share
            .call(|tree| Ok::<_, bytekeel_art::Error>((tree.key_count()?, tree.stats())))?;
        Ok(TreeStats {
            io: name_of(stats.backend).into(),
            direct: stats.is_direct,
            keys: keys as i64,
            blobs: stats.shards as i64,
            cached_bytes: stats.cached_bytes as i64,
            log_bytes: stats.log_bytes as i64,
            file_bytes: stats.file_bytes as i64,
        })
    })
}

impl OpenTree {
    pub fn new(share: Share<Tree>) -> Self {
        let (lane, queue, snapshots, watches, unfinished_reads, batch) = Default::default();
        Self {
            lane,
            queue,
            snapshots,
            watches,
            unfinished_reads,
            impatient: share.store.without_waiting(),
            share,
            batch,
        }
    }
}

impl Scope<'_> {
    #[inline]
    fn tree(&mut self, id: Id) -> Outcome<&mut OpenTree> {
        self.state.open.get_mut(&id).ok_or_else(closed)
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
            shared: self.shared.unwrap_or(base.shared),
            busy_timeout: self.busy_timeout_ms.map_or(base.busy_timeout, files::timeout_of),
            ..base
        }
    }

    fn differences(&self, tree: &Tree) -> Differences<6> {
        let running = bytekeel_art::TreeOptions { backend: Some(tree.backend()), ..tree.options() };
        let wanted = self.over(running);
        [
            ("io", wanted.backend != running.backend && !running.shared),
            ("shared", wanted.shared != running.shared),
            ("busyTimeoutMs", wanted.busy_timeout != running.busy_timeout),
            ("direct", wanted.direct != running.direct),
            ("cacheBytes", wanted.cache_bytes != running.cache_bytes),
            ("flushIntervalMs", wanted.flush_interval != running.flush_interval),
        ]
    }
}

fn share(path: &str, asked: &TreeOptions) -> Outcome<Share<Tree>> {
    let options = asked.over(bytekeel_art::TreeOptions::default());
    let open = |folder| Tree::open_in(folder, options);
    Share::in_folder(("tree", path), options.read_only, open, |tree| asked.differences(tree)).map_err(
        |failure| match failure.code.as_str() {
            "ERR_LOCKED" => files::unshared(&subject_of("tree", path), path.into()),
            "ERR_UNSUPPORTED_FORMAT" => leveldb_refusal(path).unwrap_or(failure),
            _ => failure,
        },
    )
}

/// The failure for a folder that holds a LevelDB database, and no tree.
fn leveldb_refusal(path: &str) -> Option<Box<Failure>> {
    let (current, mut start) = (Path::new(path).join("CURRENT"), [0; 9]);
    let is_leveldb = current.is_file()
        && File::open(&current).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"MANIFEST-"
        && !Path::new(path).join("tree.meta").exists();
    let advice =
        "it holds a LevelDB database; copy that to a new folder with 'npx bytekeel import-level FROM TO'";
    let message = format!("{}: {advice}", subject_of("tree", path));
    is_leveldb.then(|| Failure::detailed(message, ("ERR_UNSUPPORTED_FORMAT", None, Some(current))))
}

fn start(
    env: Env,
    tree: Id,
    work: impl FnOnce(&Tree) -> bytekeel_art::Result<()> + Send + 'static,
) -> napi::Result<Id> {
    enter(env, |scope| {
        let (job, open) = (scope.new_job(), scope.tree(tree)?);
        let (tree, subject) = (Arc::clone(&open.share.store), Arc::clone(&open.share.subject));
        let wait_for_queue = open.queue.watch();
        Ok(job.run_on(&mut open.lane, move || {
            wait_for_queue();
            done(work(&tree).map_err(|error| error.explain(&subject)))
        }))
    })
}
