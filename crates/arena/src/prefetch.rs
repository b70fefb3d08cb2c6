//! The thread that makes the next chunk ready, and touches fresh pages before the caller has to.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use crate::pool::{Mapped, Pool};

/// Requests past this are dropped: a caller that finds nothing ready does the work itself.
const MAX_QUEUED_JOBS: usize = 4;
/// Populating holds the process's address-space lock, so it goes in short steps.
const POPULATE_STEP_BYTES: usize = 1 << 20;

pub(crate) enum Chore {
    MakeSpare,
    Populate(Weak<Mapped>),
}

/// Starts its thread at the first chore.
#[derive(Default)]
pub(crate) struct Prefetcher {
    worker: Mutex<Option<(SyncSender<Chore>, JoinHandle<()>)>>,
    stopped: Arc<AtomicBool>,
}

impl Prefetcher {
    #[cold]
    pub fn request(&self, pool: &Arc<Pool>, chore: Chore) {
        let mut worker = self.worker.lock();
        if worker.is_none() && !self.stopped.load(Relaxed) {
            let (sender, chores) = mpsc::sync_channel(MAX_QUEUED_JOBS);
            let (pool, stopped) = (Arc::clone(pool), Arc::clone(&self.stopped));
            let work = move || {
                chores
                    .iter()
                    .take_while(|_| !stopped.load(Relaxed))
                    .for_each(|chore| run(chore, &pool, &stopped))
            };
            *worker = thread::Builder::new()
                .name("bytekeel-prefetch".into())
                .spawn(work)
                .ok()
                .map(|thread| (sender, thread));
        }
        if let Some((sender, _)) = worker.as_ref() {
            let _ = sender.try_send(chore);
        }
    }

    /// Stops the thread. Once this returns, the thread creates no more objects.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
        if let Some((sender, thread)) = self.worker.lock().take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

fn run(chore: Chore, pool: &Pool, stopped: &AtomicBool) {
    let chunk = match chore {
        Chore::MakeSpare => pool.prefetch(),
        Chore::Populate(chunk) => chunk.upgrade(),
    };
    let Some(chunk) = chunk else { return };
    let length = chunk.memory().size();
    for start in (0..length).step_by(POPULATE_STEP_BYTES).take_while(|_| !stopped.load(Relaxed)) {
        chunk.memory().populate(start..length.min(start + POPULATE_STEP_BYTES));
    }
}
