//! Append logs.

mod errors;
mod hot_calls;
mod options;
mod reading;
mod writing;

use std::sync::{Arc, OnceLock};

use bytekeel_ring::Log;
use napi::Env;

use crate::files::{Share, Stores, closed, impl_store};
use crate::runtime::{self, Id, Lane, Outcome, Registry, Subsystem};

pub struct OpenLog {
    /// For the reads of followers.
    lane: Lane,
    share: Share<Log>,
    /// For each record that waits for room, the cell that will get its address.
    waiting: Vec<Arc<OnceLock<bytekeel_ring::Result<u64>>>>,
    /// What the opening found deleted.
    skipped_bytes: u64,
}

impl_store!(Log);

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
        open.share.close()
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
