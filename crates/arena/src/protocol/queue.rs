//! The bounded many-to-many queue of handles behind a channel. Zeroed memory is an empty queue.
//!
//! A sender takes positions from the tail, fills each position's cell, and publishes it with one compare-and-swap on
//! the cell's state. A receiver may meet a position that is taken but not published. It does not wait, since the
//! sender may be dead, but marks the cell skipped in the same state word. A sender that was only slow then takes a
//! new position. Each word of a cell carries the lap that wrote it, and is written by compare-and-swap. After a skip,
//! the cell's next sender writes every word, so the skipped one cannot spoil a later handle when it wakes.
//!
//! A receiver takes handles by moving the head. A consumer first notes the message in a seat, and then writes that
//! seat's number into the head as it moves it. So a single swap takes the message and says who has it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use bytekeel_shm::{Atomic, Doorbells, Listeners, Memory};

use super::join;
use super::ring::{self, Ring};
use super::seats::{HandleWord, SEAT_BYTES, Seat, Seats};
use crate::handle::Handle;
use crate::settings::MIN_CHUNK_BYTES;

/// `position << 1 | ended`. It and the head have a pair of cache lines each.
const TAIL: usize = 0;
/// `position << 16 | seat`: the position's low 48 bits, and the seat that took the previous position, or 0.
const HEAD: usize = 128;
const SEAT_BITS: u32 = 16;
/// Rung for a handle that is queued or returned, and when receivers may be finished.
pub const FILLED_LISTENERS: usize = 256;
/// Rung when a cell is freed, or the queue ends.
pub const EMPTIED_LISTENERS: usize = 264;
const RETURNS: usize = 272;
const SEATS_EXTENT: usize = 280;
/// From here to the cells, the memory is the channel's own.
pub const GAUGES: usize = 288;
const CELLS: usize = 640;

const ENDED: u64 = 1;
/// Centuries away, at any speed.
const MAX_POSITION: u64 = 1 << 62;
/// A state word, then the handle's six words, each as `(lap + 1) << 32 | word`. The high half is its tag.
const CELL_BYTES: usize = 64;
pub const RING_CELLS_PER_CELL: u32 = (CELL_BYTES / ring::CELL_BYTES) as u32;
/// Every word is written once in so many laps, or a kept tag could grow old enough to come round again.
const LAPS_PER_RETAGGING: u32 = 1 << 16;
/// How many cells ahead a run fetches.
const LOOKAHEAD: u64 = 8;
/// A queue this long counts as past any budget, so that measuring it stays quick.
const MAX_MEASURED: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    Full,
    Ended,
    /// The sender could not touch the handles' chunk.
    Reclaimed,
    /// The memory is in a state that the protocol never produces.
    Corrupt,
}

/// Why the queue has no handle to give.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    Empty,
    /// The queue has ended and is empty.
    Ended,
    /// The memory is in a state that the protocol never produces.
    Corrupt,
}

/// The head at one instant. Handles read there may be torn. They are known to be whole once moving the head succeeds.
#[derive(Clone, Copy, Debug)]
pub struct Front {
    word: u64,
    pub position: u64,
}

/// The memory that a channel's messages keep from being reused, in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Occupancy {
    pub queued: u64,
    /// Those that are held, returned, or about to be queued.
    pub unqueued: u64,
}

pub struct Queue<M> {
    memory: M,
    doorbells: Doorbells<M>,
    capacity: u64,
    lap_shift: u32,
    /// The head as last seen. It gives the head's high bits, and spares a sender the receivers' cache line.
    known_head: AtomicU64,
}

/// The bytes of a queue with this many seats.
pub const fn bytes_for(capacity: u32, seats: u16) -> usize {
    CELLS + CELL_BYTES * capacity.next_power_of_two() as usize + SEAT_BYTES * seats as usize
}

/// However small a message is, it pins its chunk. Neighbours mostly share one.
fn pinned_bytes(messages: impl Iterator<Item = Handle>) -> u64 {
    let messages: Vec<_> = messages.collect();
    let sizes = |neighbours: &[Handle]| neighbours.iter().map(|message| u64::from(message.size)).sum::<u64>();
    messages.chunk_by(|a, b| a.page_id == b.page_id).map(|run| sizes(run).max(MIN_CHUNK_BYTES.into())).sum()
}

fn skipped(position: u64) -> u64 {
    (position + 1) << 1
}

fn published(position: u64) -> u64 {
    skipped(position) | 1
}

/// The position nearest to `near` that has the low bits of the head's word.
#[inline]
fn position_of(head_word: u64, near: u64) -> u64 {
    let distance = (head_word >> SEAT_BITS << SEAT_BITS).wrapping_sub(near << SEAT_BITS) as i64 >> SEAT_BITS;
    near.wrapping_add_signed(distance)
}

impl<M: Memory> Queue<M> {
    pub fn new(memory: M, doorbells: Doorbells<M>, capacity: u32) -> Self {
        let lap_shift = capacity.next_power_of_two().trailing_zeros();
        let tail = memory.u64_at(TAIL).load(Acquire) >> 1;
        let known_head = AtomicU64::new(position_of(memory.u64_at(HEAD).load(Acquire), tail));
        Self { memory, doorbells, capacity: capacity.into(), lap_shift, known_head }
    }

    pub fn memory(&self) -> &M {
        &self.memory
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    #[inline]
    pub fn seats(&self) -> Seats<'_, M> {
        let (memory, offset) = (&self.memory, CELLS + (CELL_BYTES << self.lap_shift));
        Seats { memory, offset, extent: memory.u64_at(SEATS_EXTENT), returns: memory.u64_at(RETURNS) }
    }

    /// For a topic, which uses the memory of the cells in its own way.
    #[inline]
    pub fn ring(&self) -> Ring<'_, M> {
        let lap_shift = self.lap_shift + RING_CELLS_PER_CELL.ilog2();
        Ring { memory: &self.memory, seats: self.seats(), cells_at: CELLS, lap_shift }
    }

    #[inline]
    pub fn receivers(&self) -> Listeners<'_, M> {
        Listeners { word: self.memory.u64_at(FILLED_LISTENERS), doorbells: &self.doorbells }
    }

    #[inline]
    pub fn senders(&self) -> Listeners<'_, M> {
        Listeners { word: self.memory.u64_at(EMPTIED_LISTENERS), doorbells: &self.doorbells }
    }

    /// How many of `wanted` handles fit just now, with the capacity capped at `limit`. Never 0.
    #[inline]
    pub fn room(&self, wanted: usize, limit: u64) -> Result<usize, Refusal> {
        self.open_positions(wanted, limit.min(self.capacity)).map(|(_, count)| count as usize)
    }

    /// Queues the handles in order. On a refusal, the error also says how many were queued before it.
    ///
    /// `touch` is called after the positions are taken. So if a sweeper has condemned the handles' chunk, either the
    /// sweeper sees those positions or `touch` sees the condemnation.
    #[inline]
    pub fn push(&self, handles: &[Handle], touch: impl Fn() -> bool) -> Result<(), (usize, Refusal)> {
        let mut sent = 0;
        while sent < handles.len() {
            let (first, count) = self
                .open_positions(handles.len() - sent, self.capacity)
                .map_err(|refusal| (sent, refusal))?;
            if self.memory.u64_at(TAIL).replace(first << 1, (first + count) << 1).is_err() {
                continue;
            }
            debug_assert!((1..=self.capacity).contains(&count), "no two of these positions share a cell");
            if !touch() {
                (first..first + count).for_each(|position| self.skip(position));
                return Err((sent, Refusal::Reclaimed));
            }
            let sent_before = sent;
            for position in first..first + count {
                self.memory.prefetch(self.cell_at(position + count.min(LOOKAHEAD)));
                sent += usize::from(self.fill(position, &handles[sent]));
            }
            self.receivers().ring_some(sent - sent_before, first);
            // The head is read first and never passes the tail, unless the queue is corrupt. This loop would then
            // never end.
            if sent == sent_before && self.head() > self.tail() {
                return Err((sent, Refusal::Corrupt));
            }
        }
        Ok(())
    }

    /// The first handle, which stays in the queue.
    #[inline]
    pub fn front(&self) -> Result<(Front, Handle), Lack> {
        let mut patience = M::PATIENCE;
        loop {
            let front = self.read_head();
            let head @ ..MAX_POSITION = front.position else { return Err(Lack::Corrupt) };
            // Pairs with the publishing swap in `fill`.
            let state = self.cell_word(head, 0).load(Acquire);
            if state == published(head) {
                return Ok((front, self.read_cell(head)));
            }
            if state == skipped(head) {
                self.advance(&front, 1);
                continue;
            }
            let tail = self.memory.u64_at(TAIL).load(Acquire);
            let Some(backlog @ 1..) = (tail >> 1).checked_sub(head) else {
                return Err(if tail & ENDED == 0 { Lack::Empty } else { Lack::Ended });
            };
            if state > published(head) || backlog > self.capacity {
                // Both are possible only where the head has moved on since we read it.
                if self.is_current(&front) {
                    return Err(Lack::Corrupt);
                }
            } else if patience > 0 {
                patience -= 1;
                std::hint::spin_loop();
            } else {
                self.skip(head);
            }
        }
    }

    /// Whether the front is worth a look. Unlike `front`, this leaves the senders' cache line alone.
    #[inline]
    pub fn has_news(&self) -> bool {
        let head = self.head();
        head >= MAX_POSITION || self.cell_word(head, 0).load(Relaxed) >= skipped(head)
    }

    /// The handle that is `index` places behind the front, if it is published.
    #[inline]
    pub fn behind(&self, front: &Front, index: usize) -> Option<Handle> {
        let position = front.position + index as u64;
        (self.cell_word(position, 0).load(Acquire) == published(position)).then(|| self.read_cell(position))
    }

    /// Whether the head has not moved from `front`, so that the handles read since are whole.
    pub fn is_current(&self, front: &Front) -> bool {
        M::fence(Acquire);
        self.memory.u64_at(HEAD).load(Acquire) == front.word
    }

    /// Takes `count` handles from the front. False where somebody else has moved the head.
    #[inline]
    pub fn advance(&self, front: &Front, count: usize) -> bool {
        self.move_head(front, count as u64, 0)
    }

    /// Takes the handle at the front into the caller's empty seat, and counts its first attempt.
    #[inline]
    pub fn hold(&self, front: &Front, handle: &Handle, seat: Seat) -> bool {
        let seats = self.seats();
        seats.propose(seat, front.position, handle);
        let is_won = self.move_head(front, 1, seat.0);
        if is_won {
            seats.set_attempts(seat, 1)
        } else {
            seats.clear(seat)
        }
        is_won
    }

    /// After this, every seat that has won a message so far is known to hold it.
    pub fn confirm_last_take(&self) {
        self.confirm(&self.read_head());
    }

    /// Visits the chunk of every message that is queued or in a seat, and perhaps other chunks. A sender whose handle
    /// is not seen here has yet to touch its chunk.
    pub fn referenced_chunks(&self, visit: impl FnMut(u32)) {
        self.referenced(HandleWord::Chunk, visit);
    }

    /// The same for any word of their handles.
    pub fn referenced(&self, word: HandleWord, mut visit: impl FnMut(u32)) {
        // A write, so that it pairs with the swap of every later sender in `push`.
        let tail = self.memory.u64_at(TAIL).fetch_add(0, AcqRel) >> 1;
        for position in self.head().max(tail.saturating_sub(self.capacity))..tail {
            self.skip(position);
            if self.cell_word(position, 0).load(Acquire) == published(position) {
                // If a later lap has written this word, the Acquire shows us the take of the old message, and so its
                // seat.
                visit(self.cell_word(position, 1 + word as usize).load(Acquire) as u32);
            }
        }
        // Messages move from the queue to seats, and never back.
        self.seats().referenced(word, visit);
    }

    /// Notes that a sender is placing a message, and measures what the channel takes besides. Of two senders that do so
    /// at once, at least one sees the other.
    pub fn announce_and_measure(&self, sender: Seat, size: u32) -> Occupancy {
        let seats = self.seats();
        seats.set_placing(sender, size);
        M::fence(SeqCst);
        // In the order in which a message passes them, so that none is missed.
        let placing: u64 = seats.wants_beside(sender).map(|want| want.placing).sum();
        let front = self.read_head();
        let len = self.tail().saturating_sub(front.position) as usize;
        let queued = match len {
            ..MAX_MEASURED => pinned_bytes((0..len).filter_map(|index| self.behind(&front, index))),
            _ => u64::MAX,
        };
        self.confirm_last_take();
        let held =
            seats.taken().filter(|&(seat, _)| seats.is_holding(seat)).map(|(seat, _)| seats.message(seat).0);
        Occupancy { queued, unqueued: placing + pinned_bytes(held) }
    }

    /// Refuses later pushes. A push that already has a position may still publish it, until it is skipped.
    pub fn end(&self) {
        self.memory.u64_at(TAIL).modify(|tail| Some(tail | ENDED));
        self.receivers().ring_all();
        self.senders().ring_all();
    }

    pub fn has_ended(&self) -> bool {
        self.memory.u64_at(TAIL).load(Acquire) & ENDED != 0
    }

    /// Positions taken and not yet passed.
    pub fn len(&self) -> u64 {
        let head = self.head();
        self.tail().saturating_sub(head).min(self.capacity)
    }

    /// Positions passed so far.
    #[inline]
    pub fn head(&self) -> u64 {
        self.read_head().position
    }

    /// Positions taken so far.
    pub fn tail(&self) -> u64 {
        self.memory.u64_at(TAIL).load(Acquire) >> 1
    }

    #[inline]
    fn read_head(&self) -> Front {
        // Pairs with the swap in `move_head`, which releases the receiver's reads of the cells.
        let word = self.memory.u64_at(HEAD).load(Acquire);
        let position = position_of(word, self.known_head.load(Relaxed));
        // Hands what was just acquired to the Acquire in `open_positions`, in other threads.
        self.known_head.store(position, Release);
        Front { word, position }
    }

    /// Moves the head, or returns false. No sender reuses a cell before the head has passed it, so success proves
    /// that the handles read were whole.
    #[inline]
    fn move_head(&self, front: &Front, count: u64, seat: u16) -> bool {
        debug_assert!(count > 0 && (count == 1 || seat == 0), "a seat takes one message");
        // The swap is about to erase the only proof of the last take.
        self.confirm(front);
        let moved = (front.position + count) << SEAT_BITS | u64::from(seat);
        let is_won = self.memory.u64_at(HEAD).replace(front.word, moved).is_ok();
        if is_won {
            self.senders().ring_all();
        }
        is_won
    }

    #[inline]
    fn confirm(&self, front: &Front) {
        if front.word as u16 != 0 {
            self.seats().confirm(Seat(front.word as u16), front.position.wrapping_sub(1));
        }
    }

    /// Turns the memory of a queue of format 2, in which nobody is at work, into one of this format.
    pub fn upgrade(memory: &M, old: &M, capacity: u32) {
        let (mut cells, head) = (vec![0; bytes_for(capacity, 0) - CELLS], old.u64_at(HEAD).load(Relaxed));
        old.read(CELLS, &mut cells);
        memory.write(CELLS, &cells);
        memory.u64_at(TAIL).store(old.u64_at(TAIL).load(Relaxed), Relaxed);
        memory.u64_at(HEAD).store(head << SEAT_BITS, Relaxed);
    }

    /// The first free position, and how many of `wanted` are free.
    #[inline]
    fn open_positions(&self, wanted: usize, limit: u64) -> Result<(u64, u64), Refusal> {
        let tail = self.memory.u64_at(TAIL).load(Acquire);
        let position = tail >> 1;
        if tail & ENDED != 0 {
            return Err(Refusal::Ended);
        } else if position >= MAX_POSITION {
            return Err(Refusal::Corrupt);
        }
        let free_after = |head| limit.saturating_sub(position.saturating_sub(head)).min(wanted as u64);
        let mut count = free_after(self.known_head.load(Acquire));
        if count < wanted as u64 {
            count = free_after(self.head());
        }
        if count == 0 { Err(Refusal::Full) } else { Ok((position, count)) }
    }

    /// False where the position was skipped.
    #[inline]
    fn fill(&self, position: u64, handle: &Handle) -> bool {
        let lap = (position >> self.lap_shift) as u32;
        let state = self.cell_word(position, 0);
        // A swap is slow, so keep the words that are already right. That is safe if the previous lap was published:
        // the first such lap after a skip changed every tag, so no skipped sender's swap can succeed.
        let follows_published = state.load(Acquire).wrapping_add(2 << self.lap_shift) == published(position);
        let may_keep_words = follows_published && !lap.is_multiple_of(LAPS_PER_RETAGGING);
        for (index, word) in handle.to_words().into_iter().enumerate() {
            let slot = self.cell_word(position, 1 + index);
            if may_keep_words && slot.load(Relaxed) as u32 == word {
                continue;
            }
            // Read the state after the word. If the position is still ours then, no later lap had written the word.
            // If a later lap writes it before we do, its tag makes our swap fail.
            let ours = |_| (state.load(Acquire) < skipped(position)).then(|| join(lap.wrapping_add(1), word));
            if slot.modify(ours).is_none() {
                return false;
            }
        }
        state.modify(|old| (old < skipped(position)).then(|| published(position))).is_some()
    }

    /// Marks a position as skipped, unless it is published.
    fn skip(&self, position: u64) {
        self.cell_word(position, 0).modify(|state| (state < skipped(position)).then(|| skipped(position)));
    }

    #[inline]
    fn read_cell(&self, position: u64) -> Handle {
        self.memory.prefetch(self.cell_at(position + 1));
        Handle::from_words(std::array::from_fn(|index| {
            self.cell_word(position, 1 + index).load(Relaxed) as u32
        }))
    }

    /// The one word of a cell that the queue does not use.
    #[inline]
    pub(super) fn spare_word(&self, position: u64) -> &M::U64 {
        self.cell_word(position, 7)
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
