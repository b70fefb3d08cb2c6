//! A topic's ring: one list of messages, and a cursor for each subscription. Zeroed memory is an empty ring.
//!
//! A cell is one word, so one compare-and-swap publishes a message, to all or to none. No position is ever skipped, so
//! positions count messages. Reading moves only the reader's own cursor. Anybody may *trim*: move the head up to the
//! slowest cursor, and release what it has passed. A subscription that has been *passed over* does not stop a trim. So
//! a reader checks the head after its copy, and learns from it how many messages it has missed.
//!
//! The ring lies in a channel's object, in place of the cells of a queue that stays empty.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::queue::Refusal;
use super::seats::{Owner, Role, Seat, Seats};

/// A position that is not past the tail.
const TAIL_HINT: usize = 8;
/// The bytes from the head to the tail, as an i64. A death can only leave it too high, until the ring is next empty.
const BACKLOG: usize = 16;
/// `subscriptions ever made << 1 | there may be one now`.
const AUDIENCE: usize = 24;
/// From here to the head, the memory is the topic's own.
pub const SETTINGS: usize = 32;
const HEAD: usize = 136;

/// A cell is `lap + 1 << 44 | the chunk's slot << 28 | the header's offset / 8`.
pub const CELL_BYTES: usize = 8;
const LAP_SHIFT: u32 = 44;
const SLOT_SHIFT: u32 = 28;
/// Centuries away, at any speed. A ring whose tail is past it is damaged.
const MAX_POSITION: u64 = 1 << 62;

// A subscription's seat.
const CURSOR: usize = 16;
/// `time up to which it is charged << 32 | milliseconds for which it has held publishers back << 1 | is passed over`.
const DEBT: usize = 24;
const PASSED_OVER: u64 = 1;
/// The owner's number, once the cursor is set.
const STARTED_BY: usize = 40;
/// A publisher's seat: one more than the slot of the chunk whose messages it is about to publish, or 0.
const PINNED: usize = 32;

/// Where a message's header lies.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Place {
    pub slot: u16,
    pub start: u32,
}

/// The ring and its subscriptions at about one instant.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub head: u64,
    pub tail: u64,
    /// The least cursor, or the tail.
    pub unread: u64,
    /// The same, of the subscriptions that have not been passed over.
    pub owed: u64,
}

pub struct Ring<'a, M: Memory> {
    pub memory: &'a M,
    pub seats: Seats<'a, M>,
    pub cells_at: usize,
    /// The capacity's logarithm.
    pub lap_shift: u32,
}

impl<M: Memory> Ring<'_, M> {
    #[inline]
    pub fn capacity(&self) -> u64 {
        1 << self.lap_shift
    }

    #[inline]
    pub fn head(&self) -> u64 {
        // Pairs with the swap in `trim`, which releases the trimmer's reads of the cells.
        self.memory.u64_at(HEAD).load(Acquire).min(MAX_POSITION)
    }

    /// The head, and a tail that is no older.
    #[inline]
    pub fn ends(&self) -> Result<(u64, u64), Refusal> {
        let mut position = self.memory.u64_at(TAIL_HINT).load(Acquire).min(MAX_POSITION);
        loop {
            let head = self.head();
            position = position.max(head);
            while self.get(position).is_some() {
                position += 1;
            }
            // Unless the head has moved, no cell has been reused meanwhile.
            if self.head() == head {
                return if position <= MAX_POSITION && position - head <= self.capacity() {
                    Ok((head, position))
                } else {
                    Err(Refusal::Corrupt)
                };
            }
        }
    }

    /// The message at this position, if it is published and its cell has not been reused.
    #[inline]
    pub fn get(&self, position: u64) -> Option<Place> {
        // Pairs with the swap in `push`.
        let word = self.cell(position).load(Acquire);
        let place =
            Place { slot: (word >> SLOT_SHIFT) as u16, start: (word as u32 & ((1 << SLOT_SHIFT) - 1)) << 3 };
        (word >> LAP_SHIFT == self.lap_tag(position + self.capacity())).then_some(place)
    }

    /// Publishes in order, from `tail` on or, if others are quicker, after theirs. The error also says how many were
    /// published before it. The messages' chunk must be pinned, and then touched.
    #[inline]
    pub fn push(&self, (mut head, mut tail): (u64, u64), places: &[Place]) -> Result<(), (usize, Refusal)> {
        for (sent, place) in places.iter().enumerate() {
            let located = u64::from(place.slot) << SLOT_SHIFT | u64::from(place.start >> 3);
            loop {
                let published = self.lap_tag(tail + self.capacity()) << LAP_SHIFT | located;
                let of_last_lap = |word: u64| (word >> LAP_SHIFT == self.lap_tag(tail)).then_some(published);
                if tail - head < self.capacity() && self.cell(tail).modify(of_last_lap).is_some() {
                    break;
                }
                let ends = self.ends().map_err(|refusal| (sent, refusal))?;
                if ends.1 - ends.0 == self.capacity() {
                    return Err((sent, Refusal::Full));
                } else if ends == (head, tail) {
                    return Err((sent, Refusal::Corrupt));
                }
                (head, tail) = ends;
            }
            tail += 1;
        }
        self.memory.u64_at(TAIL_HINT).store(tail, Release);
        Ok(())
    }

    /// Whether all that was read of this position and later ones was whole.
    #[inline]
    pub fn still_has(&self, position: u64) -> bool {
        M::fence(Acquire);
        self.head() <= position
    }

    /// Moves the head, or returns false. Success proves that what was read of those messages was whole, and makes the
    /// caller the one to release them.
    #[inline]
    pub fn trim(&self, head: u64, to: u64, bytes: u64) -> bool {
        self.memory.u64_at(HEAD).replace(head, to).map(|_| self.add_to_backlog(-(bytes as i64))).is_ok()
    }

    #[inline]
    pub fn backlog_bytes(&self) -> i64 {
        self.memory.u64_at(BACKLOG).load(Relaxed) as i64
    }

    #[inline]
    pub fn add_to_backlog(&self, bytes: i64) {
        self.memory.u64_at(BACKLOG).fetch_add(bytes as u64, Relaxed);
    }

    /// Starts a subscription in a receiver's seat, and returns its cursor.
    pub fn subscribe(&self, seat: Seat, member: u64) -> Result<u64, Refusal> {
        self.seats.word(seat, DEBT).store(0, Relaxed);
        self.set_cursor(seat, self.head());
        self.memory.u64_at(AUDIENCE).modify(|audience| Some(audience.wrapping_add(2) | 1));
        // Pairs with the fence in `extent`: a trimmer sees the seat, or has an earlier tail than this one.
        M::fence(SeqCst);
        let (_, tail) = self.ends()?;
        self.set_cursor(seat, tail);
        self.seats.word(seat, STARTED_BY).store(member, Release);
        Ok(tail)
    }

    /// If so, its subscription gets whatever the caller publishes next.
    pub fn has_started(&self, seat: Seat, member: u64) -> bool {
        self.seats.word(seat, STARTED_BY).load(Acquire) == member
    }

    #[inline]
    pub fn may_have_subscriptions(&self) -> bool {
        self.memory.u64_at(AUDIENCE).load(Acquire) & 1 == 1
    }

    #[inline]
    pub fn cursor(&self, seat: Seat) -> u64 {
        self.seats.word(seat, CURSOR).load(Acquire).min(MAX_POSITION)
    }

    #[inline]
    pub fn set_cursor(&self, seat: Seat, position: u64) {
        self.seats.word(seat, CURSOR).store(position, Release);
    }

    /// Whether the subscription has a message to read, or has missed one.
    #[inline]
    pub fn has_news(&self, cursor: u64) -> bool {
        self.get(cursor).is_some() || self.head() > cursor
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = Seat> {
        self.seats
            .taken()
            .filter(|(_, owner)| matches!(owner, Owner::Member(_, Role::Receiver)))
            .map(|(seat, _)| seat)
    }

    /// If there is no subscription, this also tells publishers to drop their messages.
    pub fn extent(&self) -> Result<Extent, Refusal> {
        let (audience, (head, tail)) = (self.memory.u64_at(AUDIENCE).load(Acquire), self.ends()?);
        M::fence(SeqCst);
        let (mut extent, mut is_deserted) = (Extent { head, tail, unread: tail, owed: tail }, true);
        for seat in self.subscriptions() {
            let cursor = self.cursor(seat).max(head);
            (extent.unread, is_deserted) = (extent.unread.min(cursor), false);
            extent.owed = if self.is_passed_over(seat) { extent.owed } else { extent.owed.min(cursor) };
        }
        if is_deserted && audience & 1 == 1 {
            let _ = self.memory.u64_at(AUDIENCE).replace(audience, audience - 1);
        }
        Ok(extent)
    }

    pub fn is_passed_over(&self, seat: Seat) -> bool {
        self.seats.word(seat, DEBT).load(Acquire) & PASSED_OVER != 0
    }

    /// Notes that a subscription has held a publisher back for the last `waited_ms`. Time that another publisher has
    /// noted is not counted again. At `most_ms` in all, the subscription is passed over.
    pub fn charge(&self, seat: Seat, now_ms: u64, waited_ms: u64, most_ms: u64) {
        self.seats.word(seat, DEBT).modify(|debt| {
            let uncharged_ms = ((now_ms as u32).wrapping_sub((debt >> 32) as u32) as i32).max(0) as u64;
            let added_ms = if debt == 0 { waited_ms } else { waited_ms.min(uncharged_ms) };
            let total_ms = (u64::from(debt as u32 >> 1) + added_ms).min(i32::MAX as u64);
            let is_passed_over = debt & PASSED_OVER != 0 || total_ms >= most_ms;
            (added_ms > 0 || is_passed_over)
                .then_some(now_ms << 32 | total_ms << 1 | u64::from(is_passed_over))
        });
    }

    /// For a subscription that has caught up.
    #[inline]
    pub fn clear_debt(&self, seat: Seat) {
        self.seats.word(seat, DEBT).modify(|debt| (debt != 0).then_some(0));
    }

    /// For a publisher: keeps a scan from freeing the chunk in this slot, until `unpin`.
    #[inline]
    pub fn pin(&self, seat: Seat, slot: u16) {
        self.seats.word(seat, PINNED).store(u64::from(slot) + 1, Release);
        // Pairs with the fence in `referenced_slots`: the sweeper sees the pin, or the publisher sees its condemnation.
        M::fence(SeqCst);
    }

    #[inline]
    pub fn unpin(&self, seat: Seat) {
        self.seats.word(seat, PINNED).store(0, Release);
    }

    /// Visits the slot of every chunk that has a message of the ring, or is pinned, and perhaps other slots.
    pub fn referenced_slots(&self, mut visit: impl FnMut(u16)) {
        M::fence(SeqCst);
        // In the order in which a message passes them.
        for (seat, _) in
            self.seats.taken().filter(|(_, owner)| matches!(owner, Owner::Member(_, Role::Sender)))
        {
            self.seats.word(seat, PINNED).load(Acquire).checked_sub(1).inspect(|&slot| visit(slot as u16));
        }
        let (head, tail) = self.ends().unwrap_or_default();
        (head..tail).filter_map(|position| self.get(position)).for_each(|place| visit(place.slot));
    }

    /// That of the cell's last lap before this position, which is 0 in the first.
    #[inline]
    fn lap_tag(&self, position: u64) -> u64 {
        position >> self.lap_shift << LAP_SHIFT >> LAP_SHIFT
    }

    #[inline]
    fn cell(&self, position: u64) -> &M::U64 {
        self.memory.u64_at(self.cells_at + CELL_BYTES * (position & (self.capacity() - 1)) as usize)
    }
}
