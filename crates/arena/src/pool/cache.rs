//! The chunks that one opener has mapped, by id. The chunks in rotation are found without a lock.

use std::sync::Arc;

use arc_swap::{ArcSwapOption, Guard};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Mapped;

const RECENT_CHUNKS: usize = 256;

/// A chunk, if there is one, for the length of a call.
pub(crate) type Borrowed = Guard<Option<Arc<Mapped>>>;

pub(super) struct Cache {
    /// A subset of `all`, changed only under its lock.
    recent: [ArcSwapOption<Mapped>; RECENT_CHUNKS],
    all: Mutex<FxHashMap<u32, Arc<Mapped>>>,
}

impl Cache {
    pub fn new() -> Self {
        Self { recent: std::array::from_fn(|_| ArcSwapOption::empty()), all: Mutex::default() }
    }

    #[inline]
    pub fn get(&self, id: u32) -> Option<Arc<Mapped>> {
        self.recent(id).load_full().filter(|chunk| chunk.id() == id).or_else(|| self.promote(id))
    }

    /// Borrows a chunk that is in rotation, without touching its reference count.
    #[inline]
    pub fn borrow_recent(&self, id: u32) -> Option<Borrowed> {
        Some(self.recent(id).load()).filter(|chunk| chunk.as_ref().is_some_and(|chunk| chunk.id() == id))
    }

    /// Of two threads that mapped the same chunk, both get the first one's mapping.
    pub fn insert(&self, chunk: Mapped) -> Arc<Mapped> {
        Arc::clone(self.all.lock().entry(chunk.id()).or_insert_with(|| Arc::new(chunk)))
    }

    pub fn forget(&self, id: u32) {
        let mut all = self.all.lock();
        self.recent(id).store(None);
        let forgotten = all.remove(&id);
        // Unmapping is slow, so it happens outside the lock.
        drop(all);
        drop(forgotten);
    }

    pub fn retain(&self, keep: impl Fn(&Mapped) -> bool) {
        let stale: Vec<u32> =
            self.all.lock().values().filter(|chunk| !keep(chunk)).map(|chunk| chunk.id()).collect();
        stale.into_iter().for_each(|id| self.forget(id));
    }

    #[cold]
    fn promote(&self, id: u32) -> Option<Arc<Mapped>> {
        let all = self.all.lock();
        let chunk = all.get(&id)?;
        self.recent(id).store(Some(Arc::clone(chunk)));
        Some(Arc::clone(chunk))
    }

    #[inline]
    fn recent(&self, id: u32) -> &ArcSwapOption<Mapped> {
        &self.recent[id as usize % RECENT_CHUNKS]
    }
}
