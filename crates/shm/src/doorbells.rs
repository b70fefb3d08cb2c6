//! Waking those who wait, at the price of a system call only where someone does.
//!
//! Each opener sleeps on one doorbell, a futex word, whatever it waits for. Each thing that can be waited for has
//! a word of listeners, with a bit for each doorbell. A listener takes its doorbell's ticket, sets its bit, checks
//! its condition once more, and sleeps while the doorbell equals the ticket. Openers past the 64th share
//! doorbells, which costs them idle wake-ups only.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::memory::{Atomic, Memory};

const DOORS: u32 = u64::BITS;
/// The room that [`Doorbells`] take.
pub const DOORBELLS_BYTES: usize = 4 * DOORS as usize;

/// Which doorbell an opener sleeps on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Door(u32);

impl Door {
    /// The door of this member.
    pub fn of(member: u64) -> Self {
        Self((member % u64::from(DOORS)) as u32)
    }

    fn bit(self) -> u64 {
        1 << self.0
    }
}

/// All the doorbells of a region.
#[derive(Clone)]
pub struct Doorbells<M> {
    /// The memory that they lie in.
    pub memory: M,
    /// Where they start.
    pub offset: usize,
}

impl<M: Memory> Doorbells<M> {
    /// The offset of the word to sleep on.
    pub fn word_at(&self, door: Door) -> usize {
        self.offset + 4 * door.0 as usize
    }

    /// The word's value, which each ring changes.
    pub fn ticket(&self, door: Door) -> u32 {
        // Pairs with the Release in `ring`.
        self.memory.u32_at(self.word_at(door)).load(Acquire)
    }

    /// Rings the doorbell, and returns whether that woke a sleeper. A dead or stopped sleeper does not count.
    pub fn ring(&self, door: Door) -> bool {
        self.memory.u32_at(self.word_at(door)).fetch_add(1, Release);
        self.memory.wake(self.word_at(door))
    }
}

/// Those who wait for one thing.
pub struct Listeners<'a, M: Memory> {
    /// A bit for each door.
    pub word: &'a M::U64,
    /// The doorbells that those bits stand for.
    pub doorbells: &'a Doorbells<M>,
}

impl<M: Memory> Listeners<'_, M> {
    /// Starts listening, and returns the ticket to sleep on.
    pub fn arm(&self, door: Door) -> u32 {
        let ticket = self.doorbells.ticket(door);
        self.word.modify(|doors| Some(doors | door.bit()));
        // Pairs with the fence in `ring_some`: the ringer sees the listener, or the listener sees the change.
        M::fence(SeqCst);
        ticket
    }

    /// Whether the door is still armed.
    pub fn includes(&self, door: Door) -> bool {
        self.word.load(Acquire) & door.bit() != 0
    }

    /// Whether nobody listens.
    pub fn is_empty(&self) -> bool {
        self.word.load(Relaxed) == 0
    }

    /// Stops listening. Also rings the door, so that any other opener that shares it sets the bit again.
    pub fn withdraw(&self, door: Door) {
        if self.take(door) {
            self.doorbells.ring(door);
        }
    }

    /// Wakes every listener. Call it after the change that they wait for.
    #[inline]
    pub fn ring_all(&self) {
        self.ring_some(DOORS as usize, 0);
    }

    /// Wakes up to `count` listeners, starting from a door that `turn` picks.
    #[inline]
    pub fn ring_some(&self, count: usize, turn: u64) {
        M::fence(SeqCst);
        let doors = self.word.load(Relaxed);
        if doors != 0 {
            self.ring_among(doors, count, turn);
        }
    }

    #[cold]
    fn ring_among(&self, doors: u64, count: usize, turn: u64) {
        let listening = (0..DOORS).map(Door).filter(|door| doors & door.bit() != 0);
        let total = doors.count_ones() as usize;
        let in_turn = listening.cycle().skip((turn % total as u64) as usize).take(total);
        in_turn.filter(|&door| self.take(door) && self.doorbells.ring(door)).take(count).for_each(drop);
    }

    /// Clears the door's bit, and returns whether it was set. Whoever clears the bit does the waking.
    fn take(&self, door: Door) -> bool {
        self.word.modify(|doors| (doors & door.bit() != 0).then_some(doors & !door.bit())).is_some()
    }
}
