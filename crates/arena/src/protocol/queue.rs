//! The bounded many-to-many queue of handles behind a channel. Zeroed memory is an empty queue.
//!
//! A sender takes a position from the tail, fills that position's cell, and publishes it with one
//! compare-and-swap on the cell's state. A receiver that meets a position taken but not published does not
//! wait for a sender that may be dead: it marks the cell skipped, by the same word, and a sender that was
//! only slow takes a new position. Each word of a cell carries its lap and is written by compare-and-swap,
//! so a sender that wakes laps later cannot spoil the handle that is there now.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::memory::{Atomic, Memory};
use super::{bell, join};
use crate::handle::Handle;

/// `position << 1 | ended`. It, the head and the bells have a pair of cache lines each.
const TAIL: usize = 0;
const HEAD: usize = 128;
/// Rung when a handle is queued, or the queue ends.
pub const FILLED_BELL: usize = 256;
/// Rung when a cell is freed, or the queue ends.
pub const EMPTIED_BELL: usize = 260;
const NAME: usize = 384;
const CELLS: usize = 640;

pub const MAX_NAME_BYTES: usize = 255;
const ENDED: u64 = 1;
/// Centuries away, at any speed.
const MAX_POSITION: u64 = 1 << 62;
/// A state word, then the handle's six words, each as `lap << 32 | word`.
const CELL_BYTES: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Refusal {
    Full,
    Ended,
    /// The memory holds what no run of the protocol leaves.
    Corrupt,
}

#[derive(Debug, PartialEq)]
pub enum Popped {
    Handle(Handle),
    Empty,
    /// Ended and drained.
    Ended,
    /// The memory holds what no run of the protocol leaves.
    Corrupt,
}

pub struct Queue<M> {
    memory: M,
    capacity: u64,
    lap_shift: u32,
    /// The head as last seen, so that a sender rarely touches the receivers' cache line.
    known_head: AtomicU64,
}

pub const fn bytes_for(capacity: u32) -> usize {
    CELLS + CELL_BYTES * capacity.next_power_of_two() as usize
}

fn skipped(position: u64) -> u64 {
    (position + 1) << 1
}

fn published(position: u64) -> u64 {
    skipped(position) | 1
}

impl<M: Memory> Queue<M> {
    pub fn new(memory: M, capacity: u32) -> Self {
        let lap_shift = capacity.next_power_of_two().trailing_zeros();
        Self { memory, capacity: capacity.into(), lap_shift, known_head: AtomicU64::new(0) }
    }

    pub fn memory(&self) -> &M {
        &self.memory
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Whether the queue has this name, giving it the name where it has none. Every opener writes the name,
    /// so none depends on another living to finish it.
    pub fn answers_to(&self, name: &str) -> bool {
        let mut bytes = [0; MAX_NAME_BYTES + 1];
        bytes[0] = name.len() as u8;
        bytes[1..=name.len()].copy_from_slice(name.as_bytes());
        let words = bytes.as_chunks::<8>().0.iter().map(|word| u64::from_le_bytes(*word));
        words.enumerate().all(|(index, word)| match self.memory.u64_at(NAME + 8 * index).replace(0, word) {
            Ok(_) => true,
            Err(found) => found == word,
        })
    }

    /// Whether a push would be taken just now, were the capacity no more than `limit`.
    #[inline]
    pub fn admits(&self, limit: u64) -> Result<(), Refusal> {
        self.open_position(limit.min(self.capacity)).map(drop)
    }

    #[inline]
    pub fn push(&self, handle: Handle) -> Result<(), Refusal> {
        loop {
            let position = self.open_position(self.capacity)?;
            let taken = self.memory.u64_at(TAIL).replace(position << 1, (position + 1) << 1).is_ok();
            if taken && self.fill(position, handle) {
                bell::ring(&self.memory, FILLED_BELL);
                self.memory.prefetch(self.cell_at(position + 1));
                return Ok(());
            }
            // The head is read first, and never passes the tail. If it had, the queue would never be full.
            if taken && self.head() > self.memory.u64_at(TAIL).load(Acquire) >> 1 {
                return Err(Refusal::Corrupt);
            }
        }
    }

    #[inline]
    pub fn pop(&self) -> Popped {
        let mut patience = M::PATIENCE;
        loop {
            let head @ ..MAX_POSITION = self.head() else { return Popped::Corrupt };
            // Pairs with the publishing swap in `fill`.
            let state = self.cell_word(head, 0).load(Acquire);
            if state == published(head) || state == skipped(head) {
                let words = std::array::from_fn(|index| self.cell_word(head, 1 + index).load(Relaxed) as u32);
                self.memory.prefetch(self.cell_at(head + 1));
                // No sender reuses the cell before the head has passed it, so winning proves the words.
                if self.memory.u64_at(HEAD).replace(head, head + 1).is_ok() {
                    bell::ring(&self.memory, EMPTIED_BELL);
                    if state == published(head) {
                        return Popped::Handle(Handle::from_words(words));
                    }
                }
                patience = M::PATIENCE;
                continue;
            }
            let tail = self.memory.u64_at(TAIL).load(Acquire);
            let Some(backlog @ 1..) = (tail >> 1).checked_sub(head) else {
                return if tail & ENDED == 0 { Popped::Empty } else { Popped::Ended };
            };
            if state > published(head) || backlog > self.capacity {
                // Both are possible only where the head has moved on since we read it.
                if self.head() == head {
                    return Popped::Corrupt;
                }
            } else if patience > 0 {
                patience -= 1;
                std::hint::spin_loop();
            } else {
                let _ = self.cell_word(head, 0).replace(state, skipped(head));
            }
        }
    }

    /// Refuses later pushes. One that holds a position already may still publish it, until it is skipped.
    pub fn end(&self) {
        self.memory.u64_at(TAIL).modify(|tail| Some(tail | ENDED));
        bell::ring(&self.memory, FILLED_BELL);
        bell::ring(&self.memory, EMPTIED_BELL);
    }

    /// Positions taken and not yet passed.
    pub fn len(&self) -> u64 {
        let head = self.head();
        (self.memory.u64_at(TAIL).load(Acquire) >> 1).saturating_sub(head).min(self.capacity)
    }

    /// Positions passed so far.
    #[inline]
    pub fn head(&self) -> u64 {
        // Pairs with the swap in `pop`, which releases the receiver's reads of the cell.
        self.memory.u64_at(HEAD).load(Acquire)
    }

    #[inline]
    fn open_position(&self, limit: u64) -> Result<u64, Refusal> {
        let tail = self.memory.u64_at(TAIL).load(Acquire);
        if tail & ENDED != 0 {
            return Err(Refusal::Ended);
        }
        let position = tail >> 1;
        if position.saturating_sub(self.known_head.load(Acquire)) >= limit {
            let head = self.head();
            // Hands what `head` acquired to the Acquire above, in other threads.
            self.known_head.store(head, Release);
            if position.saturating_sub(head) >= limit {
                return Err(Refusal::Full);
            }
        }
        Ok(position)
    }

    /// False where a receiver has skipped the position.
    #[inline]
    fn fill(&self, position: u64, handle: Handle) -> bool {
        let lap = (position >> self.lap_shift) as u32;
        let state = self.cell_word(position, 0);
        for (index, word) in handle.to_words().into_iter().enumerate() {
            // The state is read after the word. If the position is still ours then, the word is no later
            // lap's; and should a later lap write it before we do, its tag defeats our swap.
            let ours = |_| (state.load(Acquire) < skipped(position)).then(|| join(lap.wrapping_add(1), word));
            if self.cell_word(position, 1 + index).modify(ours).is_none() {
                return false;
            }
        }
        state.modify(|old| (old < skipped(position)).then(|| published(position))).is_some()
    }

    #[inline]
    fn cell_word(&self, position: u64, index: usize) -> &M::U64 {
        self.memory.u64_at(self.cell_at(position) + 8 * index)
    }

    #[inline]
    fn cell_at(&self, position: u64) -> usize {
        CELLS + CELL_BYTES * (position & ((1 << self.lap_shift) - 1)) as usize
    }
}
