//! Snapshots. Each has a number of its own, which a read takes in place of its tree's.

use std::sync::{Arc, OnceLock};

use bytekeel_art::{Error, Result, View};

use super::write_queue::unless_waiting;
use super::{OpenTree, Scope};
use crate::files::closed;
use crate::runtime::{Failure, Id, Outcome};

const MAX_SNAPSHOTS: usize = 1 << 20;

/// A snapshot, which may still be in the queue to be taken.
#[derive(Clone, Default)]
pub struct Snapshot(Arc<OnceLock<Result<View>>>);

/// Fails its snapshot if it is dropped before it has taken it, so that nobody waits for ever.
struct Taker(Snapshot);

impl Snapshot {
    pub fn wait(&self) -> Result<&View> {
        self.0.wait().as_ref().map_err(Clone::clone)
    }
}

impl Drop for Taker {
    fn drop(&mut self) {
        let _ = self.0.0.set(Err(Error::Closed));
    }
}

impl OpenTree {
    /// The tree after all the calls made so far. Unless `may_wait` is set, it may be taken later.
    pub fn take_snapshot(&mut self, may_wait: bool) -> Outcome<Snapshot> {
        let taken = match may_wait {
            true => Some(self.share.call(|tree| tree.snapshot())?),
            false => self.attempt(|tree| tree.snapshot())?,
        };
        if let Some(view) = taken {
            return Ok(Snapshot(Arc::new(Ok(view).into())));
        }
        let (snapshot, tree) = (Snapshot::default(), Arc::clone(&self.share.store));
        let (taker, (lane, places)) = (Taker(snapshot.clone()), self.queue.join(0));
        lane.run(Box::new(move || {
            let (_places, taker) = (places, taker);
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| taker.0.0.set(tree.snapshot())));
        }));
        Ok(snapshot)
    }
}

impl Scope<'_> {
    pub fn snapshot(&self, id: Id) -> Outcome<(&OpenTree, &Snapshot)> {
        let open = self.state.trees_of_snapshots.get(&id).and_then(|tree| self.state.open.get(tree));
        open.and_then(|open| Some((open, open.snapshots.get(&id)?))).ok_or_else(closed)
    }

    /// Reads a tree or a snapshot, after all that is in the queue.
    #[inline]
    pub fn read<T>(&self, source: Id, read: impl FnOnce(&View) -> Result<T>) -> Outcome<T> {
        if let Some(open) = self.state.open.get(&source) {
            open.queue.wait();
            return open.share.call(|tree| read(tree));
        }
        let (open, snapshot) = self.snapshot(source)?;
        open.share.call(|_| read(snapshot.wait()?))
    }

    /// The same, but returns `None` if it would have to wait.
    #[inline]
    pub fn try_read<T>(&self, source: Id, read: impl FnOnce(&View) -> Result<T>) -> Outcome<Option<T>> {
        if let Some(open) = self.state.open.get(&source) {
            return open.attempt(|tree| read(tree));
        }
        let (open, snapshot) = self.snapshot(source)?;
        if snapshot.0.get().is_none() {
            return Ok(None);
        }
        open.share.call(|_| unless_waiting(read(&snapshot.wait()?.without_waiting())))
    }

    /// What a read on another thread should see: the snapshot itself, or the tree as it is now.
    pub fn freeze(&mut self, source: Id) -> Outcome<(&OpenTree, Snapshot)> {
        if self.state.open.contains_key(&source) {
            let open = self.tree(source)?;
            return open.take_snapshot(false).map(|snapshot| (&*open, snapshot));
        }
        self.snapshot(source).map(|(open, snapshot)| (open, snapshot.clone()))
    }
}

/// Returns the snapshot's number.
pub fn take(scope: &mut Scope, tree: Id, may_wait: bool) -> Outcome<Id> {
    let (id, open) = (scope.new_id(), scope.tree(tree)?);
    if open.snapshots.len() >= MAX_SNAPSHOTS {
        let message =
            format!("{}: it has {MAX_SNAPSHOTS} snapshots already; release some", open.share.subject);
        return Err(Failure::new("ERR_OUT_OF_MEMORY", message));
    }
    let snapshot = open.take_snapshot(may_wait)?;
    open.snapshots.insert(id, snapshot);
    scope.state.trees_of_snapshots.insert(id, tree);
    Ok(id)
}

/// Does nothing if the snapshot has been released, or its tree closed.
pub fn release(scope: &mut Scope, snapshot: Id) -> Outcome<i64> {
    let tree = scope.state.trees_of_snapshots.remove(&snapshot);
    tree.and_then(|tree| scope.state.open.get_mut(&tree)?.snapshots.remove(&snapshot));
    Ok(0)
}
