//! Append logs.

mod errors;
mod hot_calls;
mod options;
mod reading;
mod writing;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use bytekeel_ring::{Error, Log};
use napi::Env;
use parking_lot::Mutex;

use crate::files::{Explain, Share, Stores, closed, impl_store};
use crate::runtime::{self, Id, Lane, Outcome, Registry, Subsystem};

/// For a record that waits for room: the cell that will get its address.
type Waiting = Arc<OnceLock<bytekeel_ring::Result<u64>>>;

pub struct OpenLog {
    /// For the reads of followers.
    lane: Lane,
    share: Share<Log>,
    /// The records that no flush job has yet.
    waiting: Vec<Waiting>,
    /// Those of each flush job whose outcome has not been collected.
    untold: Registry<Arc<[Waiting]>>,
    /// When a trim last timed out. Those that were queued behind it have then waited for the same process.
    trim_timeout: Arc<Mutex<Option<(Instant, Error)>>>,
    /// What the opening found deleted.
    skipped_bytes: u64,
}

impl_store!(Log);

impl OpenLog {
    /// Fails if a record was dropped while it waited, and its caller has not been told.
    fn check_untold(&self) -> Outcome<()> {
        let mut cells = self.untold.values().flat_map(|cells| &**cells).chain(&self.waiting);
        let dropped = cells.find_map(|cell| cell.get()?.clone().err());
        dropped.map_or(Ok(()), |error| Err(error.explain(&self.share.subject)))
    }
}

/// What one realm has open.
#[derive(Default)]
pub struct Logs {
    open: Registry<OpenLog>,
}

type Scope<'a> = runtime::Scope<'a, Logs>;

impl Subsystem for Logs {}

impl Stores for Logs {
    type Open = OpenLog;

    fn registry(&mut self) -> &mut Registry<OpenLog> {
        &mut self.open
    }

    fn close(mut open: OpenLog) -> Outcome<()> {
        open.lane.finish();
        open.share.close().and_then(|()| open.check_untold())
    }
}

fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

impl Scope<'_> {
    #[inline]
    fn log(&self, id: Id) -> Outcome<&Share<Log>> {
        self.state.open.get(&id).map(|open| &open.share).ok_or_else(closed)
    }
}
