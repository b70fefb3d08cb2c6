//! The write queue: writes that could not be done without waiting, done in order on a thread of their own. While any is
//! queued, every later call of that opener goes behind it. So calls take effect in the order in which they were made.

use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock, mpsc};

use bytekeel_art::{Batch, Direction, Error, KeyRange, Result, Tree, View};
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::snapshots::Snapshot;
use super::tally::{Counted, Tally};
use super::{OpenTree, Scope, enter};
use crate::files::Explain;
use crate::runtime::exit::{Step, at_exit};
use crate::runtime::jobs::done;
use crate::runtime::{Id, Lane, Outcome};

/// What a call that may not wait returns, if it would have had to.
#[napi]
pub const WOULD_WAIT: i32 = -2;

/// Once this much is in the queue, the next write blocks its caller.
const MAX_WAITING_BYTES: usize = 256 << 20;
/// What a task takes, besides its keys and values.
const TASK_BYTES: usize = 256;
/// A larger batch is never applied on the caller's thread.
const MAX_QUICK_BATCH: (usize, usize) = (256, 256 << 10);
/// A clear that must pick its keys deletes this many at a time.
const KEYS_PER_CLEARING: usize = 1024;

/// The tasks in all the queues of the process. They are finished before the stores are closed at its exit.
static ALL_WAITING: LazyLock<Arc<Tally>> = LazyLock::new(|| {
    at_exit(Step::Finish, || ALL_WAITING.wait_for_at_most(0));
    Arc::default()
});

#[derive(Default)]
pub struct WriteQueue {
    lane: Lane,
    waiting_bytes: Arc<Tally>,
}

impl WriteQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting_bytes.total() == 0
    }

    #[inline]
    pub fn wait(&self) {
        self.waiting_bytes.wait_for_at_most(0);
    }

    /// The task must drop its places as soon as it has taken effect.
    pub fn join(&mut self, bytes: usize) -> (&mut Lane, [Counted; 2]) {
        self.waiting_bytes.wait_for_at_most(MAX_WAITING_BYTES);
        (&mut self.lane, [self.waiting_bytes.count(TASK_BYTES + bytes), ALL_WAITING.count(1)])
    }

    /// Returns a function that blocks until all that is now in the queue has taken effect.
    pub fn watch(&mut self) -> impl FnOnce() + Send + use<> {
        let (passing, passed) = mpsc::channel::<()>();
        if !self.is_empty() {
            self.lane.run(Box::new(move || drop(passing)));
        }
        move || _ = passed.recv()
    }

    pub fn finish(&mut self) {
        self.lane.finish();
    }
}

impl OpenTree {
    /// Makes a call only if nothing is in the queue, and it needs no wait. Returns `None` otherwise.
    #[inline]
    pub fn attempt<T>(&self, call: impl FnOnce(&Tree) -> Result<T>) -> Outcome<Option<T>> {
        if self.queue.is_empty() {
            self.share.call(|_| unless_waiting(call(&self.impatient)))
        } else {
            Ok(None)
        }
    }
}

#[inline]
pub fn unless_waiting<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::WouldWait) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Returns 0 if the write is done. Otherwise it is put in the queue, and this returns the number of its job.
#[inline]
pub fn write(scope: &mut Scope, tree: Id, key: &[u8], value: Option<&[u8]>) -> Outcome<i64> {
    let open = scope.tree(tree)?;
    let write = |tree: &Tree| value.map_or_else(|| tree.delete(key).map(drop), |value| tree.put(key, value));
    if open.attempt(write)?.is_some() {
        return Ok(0);
    }
    let mut batch = Batch::default();
    open.share.call(|_| batch.set(key, value))?;
    enqueue(scope, tree, batch.bytes(), move |tree| tree.apply(&batch).map(drop))
}

/// The same for the staged batch, which has this many changes.
pub fn write_batch(scope: &mut Scope, tree: Id, changes: usize) -> Outcome<i64> {
    let open = scope.tree(tree)?;
    let batch = std::mem::take(&mut open.batch);
    let is_quick = changes <= MAX_QUICK_BATCH.0 && batch.bytes() <= MAX_QUICK_BATCH.1;
    if is_quick && open.attempt(|tree| tree.apply(&batch))?.is_some() {
        return Ok(0);
    }
    enqueue(scope, tree, batch.bytes(), move |tree| tree.apply(&batch).map(drop))
}

/// Puts the deletion of a range in the queue. With a snapshot, it deletes only the keys which that has. A negative limit is
/// none.
#[napi]
pub fn clear_tree(
    env: Env,
    tree: i64,
    snapshot: Option<i64>,
    start: Uint8ArraySlice<'_>,
    end: Option<Uint8ArraySlice<'_>>,
    is_reverse: bool,
    limit: i64,
) -> napi::Result<i64> {
    let range = KeyRange { start: start.to_vec(), end: end.map(|end| end.to_vec()) };
    let direction = if is_reverse { Direction::Backward } else { Direction::Forward };
    enter(env, |scope| {
        let snapshot: Option<Snapshot> =
            snapshot.map(|id| scope.snapshot(id).map(|(_, it)| it.clone())).transpose()?;
        enqueue(scope, tree, range.start.len(), move |tree| match (snapshot, usize::try_from(limit).ok()) {
            (None, None) => tree.delete_range(&range).map(drop),
            (None, Some(limit)) => delete_picked(tree, &tree.snapshot()?, range, direction, limit),
            (Some(it), limit) => {
                delete_picked(tree, it.wait()?, range, direction, limit.unwrap_or(usize::MAX))
            }
        })
    })
}

fn delete_picked(
    tree: &Tree,
    source: &View,
    mut range: KeyRange,
    direction: Direction,
    mut limit: usize,
) -> Result<()> {
    while limit > 0 && !range.is_empty() {
        let (mut batch, rest) = (Batch::default(), limit.saturating_sub(KEYS_PER_CLEARING));
        source.scan(&mut range, direction, |key, _| {
            limit -= 1;
            batch
                .set(key, None)
                .map(|()| if limit > rest { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        tree.apply(&batch)?;
    }
    Ok(())
}

fn enqueue(
    scope: &mut Scope,
    tree: Id,
    bytes: usize,
    write: impl FnOnce(&Tree) -> Result<()> + Send + 'static,
) -> Outcome<Id> {
    let (job, open) = (scope.new_job(), scope.tree(tree)?);
    let (tree, subject) = (Arc::clone(&open.share.store), Arc::clone(&open.share.subject));
    open.share.call(Tree::check_outside_transaction)?;
    let (lane, places) = open.queue.join(bytes);
    Ok(job.run_on(lane, move || {
        let _places = places;
        done(write(&tree).map_err(|error| error.explain(&subject)))
    }))
}
