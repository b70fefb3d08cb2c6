//! Sleeping until something changes in an arena.

use std::sync::Arc;
use std::time::Duration;

use bytekeel_shm::{Door, Doorbells, Listeners, Mapping, Memory};

use crate::pool::Pool;

/// How often a sleeper should recheck without being rung. Nobody rings when a blob expires, and a process may die
/// just before it rings.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(100);

/// Something to wait for: [`arm`](Self::arm) it, try once more, and only then [`sleep`](Self::sleep).
#[derive(Clone)]
pub struct Bell {
    memory: Arc<Mapping>,
    offset: usize,
    doorbells: Doorbells<Arc<Mapping>>,
    door: Door,
}

/// The doorbell's value when a bell was armed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u32);

impl Bell {
    /// `offset` locates the word of listeners in `memory`.
    pub(crate) fn new(pool: &Pool, memory: &Arc<Mapping>, offset: usize) -> Self {
        Self { memory: Arc::clone(memory), offset, doorbells: pool.doorbells.clone(), door: pool.door }
    }

    /// Asks for the next change to be rung.
    pub fn arm(&self) -> Ticket {
        Ticket(self.listeners().arm(self.door))
    }

    /// Returns once the bell has rung since the ticket, at the timeout, or for no reason.
    pub fn sleep(&self, ticket: Ticket, timeout: Duration) {
        self.doorbells.memory.sleep(self.doorbells.word_at(self.door), ticket.0, timeout);
    }

    /// Wakes every sleeper, in any process.
    pub fn wake_all(&self) {
        self.listeners().ring_all();
        self.doorbells.ring(self.door);
    }

    /// Gives up the turn of a listener that no longer waits.
    pub(crate) fn withdraw(&self) {
        self.listeners().withdraw(self.door);
    }

    fn listeners(&self) -> Listeners<'_, Arc<Mapping>> {
        Listeners { word: self.memory.u64_at(self.offset), doorbells: &self.doorbells }
    }
}
