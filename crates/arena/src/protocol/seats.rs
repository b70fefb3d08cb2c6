//! A channel's seats: who sends on it, who receives from it, and who holds which message.
//!
//! A seat belongs to one member of the arena, and only its owner writes it while that member lives. A message
//! that is being handled lies in a holder's seat. It never moves to another seat: the seat changes its owner, by
//! one compare-and-swap. Members' numbers are never reused, so a swap that comes late fails.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::{join, split};
use crate::handle::Handle;

pub const SEAT_BYTES: usize = 64;
/// Seat 0 stands for none in the queue's head, which has 16 bits for it.
pub const MAX_SEATS: u16 = u16::MAX;

/// `member << 2 | role`; with member 0, one of the three values below.
const OWNER: usize = 0;
const FREE: u64 = 0;
const GIVEN_BACK: u64 = 1;
const ORPHANED: u64 = 2;
/// 0; `position << 2 | TENTATIVE`; or `on_dead_calls << 35 | attempts << 3 | half << 2 | HELD`. For a sender, it is
/// `size that it waits to send << 33 | size that it is placing << 2`.
const STATE: usize = 8;
const TENTATIVE: u64 = 1;
const HELD: u64 = 2;
const HALF: u64 = 4;
const ON_DEAD_CALLS_SHIFT: u32 = 35;
const ON_DEAD_CALLS: u64 = u64::MAX << ON_DEAD_CALLS_SHIFT;
const PLACING_SHIFT: u32 = 2;
const WAITING_SHIFT: u32 = 33;
const SIZE_MASK: u64 = (1 << 31) - 1;
/// For a sender that waits: the queue's head when it began to.
const WAITING_SINCE: usize = 24;
/// Room for two handles, so that a message can be moved by a single store to the state.
const HALVES: usize = 16;
const HALF_BYTES: usize = 24;

/// By its index in a handle.
#[derive(Clone, Copy)]
pub enum HandleWord {
    Chunk = 0,
    /// The lower half of a request's ticket, which has its number.
    Ticket = 4,
}

/// A seat's number, from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Seat(pub u16);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Sender = 1,
    Receiver = 2,
    Holder = 3,
}

/// How a message came to wait in a seat for another receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Return {
    GivenBack,
    /// Its holder died, or left without a verdict.
    Orphaned,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Nobody,
    Returned(Return),
    Member(u64, Role),
}

impl Owner {
    fn pack(self) -> u64 {
        match self {
            Self::Nobody => FREE,
            Self::Returned(Return::GivenBack) => GIVEN_BACK,
            Self::Returned(Return::Orphaned) => ORPHANED,
            Self::Member(member, role) => member << 2 | role as u64,
        }
    }

    fn unpack(word: u64) -> Self {
        match (word >> 2, word & 3) {
            (0, GIVEN_BACK) => Self::Returned(Return::GivenBack),
            (0, ORPHANED) => Self::Returned(Return::Orphaned),
            (0, _) | (_, 0) => Self::Nobody,
            (member, 1) => Self::Member(member, Role::Sender),
            (member, 2) => Self::Member(member, Role::Receiver),
            (member, _) => Self::Member(member, Role::Holder),
        }
    }
}

/// What a sender wants of the arena, in bytes.
pub struct Want {
    pub placing: u64,
    pub waiting: u64,
    pub waiting_since: u64,
}

pub struct Seats<'a, M: Memory> {
    pub memory: &'a M,
    pub offset: usize,
    /// How many seats have ever been used; scans stop there.
    pub extent: &'a M::U64,
    /// Not 0 if a seat may hold a returned message. While it is 0, receivers skip the scan.
    pub returns: &'a M::U64,
}

impl<M: Memory> Seats<'_, M> {
    pub fn extent(&self) -> u16 {
        self.extent.load(Acquire).min(MAX_SEATS.into()) as u16
    }

    /// The seats that have an owner or a returned message.
    pub fn taken(&self) -> impl Iterator<Item = (Seat, Owner)> {
        let seats = (1..=self.extent()).map(Seat);
        seats.map(|seat| (seat, self.owner(seat))).filter(|(_, owner)| *owner != Owner::Nobody)
    }

    /// Takes a free seat among those that have been used. `None` where `extend` is needed first.
    pub fn take(&self, member: u64, role: Role) -> Option<Seat> {
        let owner = Owner::Member(member, role);
        (1..=self.extent())
            .map(Seat)
            .find(|&seat| self.owner(seat) == Owner::Nobody && self.hand_over(seat, Owner::Nobody, owner))
            // A dead owner's proposal would keep its chunk from a scan.
            .inspect(|&seat| self.clear(seat))
    }

    /// Makes the seats up to `extent` usable. They must already have their memory.
    pub fn extend(&self, extent: u16) {
        self.extent.raise_to(extent.into());
    }

    /// For the owner: frees the seat, or returns its message as an orphan.
    pub fn leave(&self, seat: Seat) {
        if self.is_holding(seat) {
            self.give_back(seat, Return::Orphaned);
        } else {
            self.word(seat, OWNER).store(FREE, Release);
        }
    }

    /// For the owner: returns the seat's message, for another receiver to take.
    pub fn give_back(&self, seat: Seat, how: Return) {
        debug_assert!(
            matches!(self.owner(seat), Owner::Member(_, Role::Holder)),
            "only its holder returns a message"
        );
        // Pairs with the swap in `adopt`.
        self.word(seat, OWNER).store(Owner::Returned(how).pack(), Release);
        self.announce_return();
    }

    /// Frees a dead member's seat, or returns its message. The result is true if a message was returned. The last
    /// take from the queue must have been confirmed since the death.
    pub fn reap(&self, seat: Seat, dead: Owner) -> bool {
        if !self.is_holding(seat) {
            self.hand_over(seat, dead, Owner::Nobody);
            return false;
        }
        let is_returned = self.hand_over(seat, dead, Owner::Returned(Return::Orphaned));
        self.announce_return();
        is_returned
    }

    pub fn announce_return(&self) {
        self.returns.fetch_add(1, Release);
    }

    #[inline]
    pub fn may_have_returns(&self) -> bool {
        self.returns.load(Relaxed) != 0
    }

    /// Takes over a seat with a returned message.
    pub fn adopt(&self, member: u64) -> Option<(Seat, Return)> {
        let announced = self.returns.load(Acquire);
        let adopted = self.taken().find_map(|(seat, owner)| {
            let Owner::Returned(how) = owner else { return None };
            self.hand_over(seat, owner, Owner::Member(member, Role::Holder)).then_some((seat, how))
        });
        if adopted.is_none() {
            let _ = self.returns.replace(announced, 0);
        }
        adopted
    }

    /// For a sender: notes the size of a message that it is placing and has yet to queue, or 0.
    pub fn set_placing(&self, seat: Seat, size: u32) {
        self.set_size(seat, PLACING_SHIFT, size);
    }

    /// For a sender: notes the size of a message that waits for room, or 0.
    pub fn set_waiting(&self, seat: Seat, size: u32, head: u64) {
        self.word(seat, WAITING_SINCE).store(head, Relaxed);
        self.set_size(seat, WAITING_SHIFT, size);
    }

    /// What the other senders have noted.
    pub fn wants_beside(&self, own: Seat) -> impl Iterator<Item = Want> {
        let others = self
            .taken()
            .filter(move |&(seat, owner)| seat != own && matches!(owner, Owner::Member(_, Role::Sender)));
        others.map(|(seat, _)| {
            let state = self.word(seat, STATE).load(Acquire);
            let [placing, waiting] = [PLACING_SHIFT, WAITING_SHIFT].map(|shift| state >> shift & SIZE_MASK);
            Want { placing, waiting, waiting_since: self.word(seat, WAITING_SINCE).load(Relaxed) }
        })
    }

    fn set_size(&self, seat: Seat, shift: u32, size: u32) {
        debug_assert!(!self.is_holding(seat), "a sender's seat holds no message");
        self.word(seat, STATE)
            .modify(|state| Some(state & !(SIZE_MASK << shift) | (u64::from(size) & SIZE_MASK) << shift));
    }

    /// For the owner: notes the message that it is about to take from the queue.
    #[inline]
    pub fn propose(&self, seat: Seat, position: u64, handle: &Handle) {
        debug_assert!(!self.is_holding(seat), "a seat holds one message at a time");
        self.write_half(seat, 0, handle);
        self.point_half_at(seat, 1, handle);
        self.word(seat, STATE).store(position << 2 | TENTATIVE, Release);
    }

    /// Marks the seat's proposed message as held. Anybody may call this on seeing in the head that the seat took the
    /// position.
    #[inline]
    pub fn confirm(&self, seat: Seat, position: u64) {
        let proposed = position << 2 | TENTATIVE;
        if seat.0 <= self.extent() && self.word(seat, STATE).load(Acquire) == proposed {
            let _ = self.word(seat, STATE).replace(proposed, HELD);
        }
    }

    /// For the owner of a seat that has won a message.
    #[inline]
    pub fn set_attempts(&self, seat: Seat, attempts: u32) {
        let state = self.word(seat, STATE).load(Relaxed);
        let kept = if state & HELD == 0 { 0 } else { state & (ON_DEAD_CALLS | HALF) };
        self.word(seat, STATE).store(u64::from(attempts) << 3 | kept | HELD, Release);
    }

    /// For the owner of a held message: changes its count of unfinished calls of `onDead`, and returns the old count.
    pub fn change_on_dead_calls(&self, seat: Seat, change: impl FnOnce(u32) -> u32) -> u32 {
        let state = self.word(seat, STATE).load(Relaxed);
        let on_dead_calls = (state >> ON_DEAD_CALLS_SHIFT) as u32;
        self.word(seat, STATE)
            .store(u64::from(change(on_dead_calls)) << ON_DEAD_CALLS_SHIFT | state & !ON_DEAD_CALLS, Release);
        on_dead_calls
    }

    /// For the owner: the message is finished, or was not won.
    #[inline]
    pub fn clear(&self, seat: Seat) {
        self.word(seat, STATE).store(0, Release);
    }

    /// For the owner: the message, and the attempts that were begun on it.
    #[inline]
    pub fn message(&self, seat: Seat) -> (Handle, u32) {
        let state = self.word(seat, STATE).load(Acquire);
        let at = HALVES + HALF_BYTES * usize::from(state & HALF != 0);
        let pairs: [_; 3] = std::array::from_fn(|index| split(self.word(seat, at + 8 * index).load(Relaxed)));
        let [(offset, page_id), (generation, size), (high, low)] = pairs;
        (Handle::from_words([page_id, offset, size, generation, low, high]), (state >> 3) as u32)
    }

    /// For the owner: replaces the message with a copy. `touch` is called once a scan can see the copy, and may
    /// refuse.
    pub fn replace_message(&self, seat: Seat, copy: &Handle, touch: impl FnOnce() -> bool) -> bool {
        let state = self.word(seat, STATE).load(Relaxed);
        self.write_half(seat, usize::from(state & HALF == 0), copy);
        // Pairs with the fence in `referenced`: the sweeper sees the copy, or `touch` sees its condemnation.
        M::fence(SeqCst);
        touch() && {
            self.word(seat, STATE).store(state ^ HALF, Release);
            self.point_half_at(seat, usize::from(state & HALF != 0), copy);
            true
        }
    }

    /// For the owner, once it holds a message and after each `replace_message`. The note lies in the unused half.
    #[inline]
    pub fn note_holder(&self, seat: Seat, member: u64, pid: u32, since_ms: u64) {
        let [who, since] = self.note_words(seat);
        since.store(since_ms, Relaxed);
        who.store(join(member as u32, pid), Relaxed);
    }

    /// The process that holds the message, and since when. `None` if the member, of an earlier release, has left no note.
    pub fn holder(&self, seat: Seat, member: u64) -> Option<(u32, u64)> {
        let [who, since] = self.note_words(seat).map(|word| word.load(Relaxed));
        (split(who).0 == member as u32).then_some((split(who).1, since))
    }

    #[inline]
    fn note_words(&self, seat: Seat) -> [&M::U64; 2] {
        let unused = usize::from(self.word(seat, STATE).load(Relaxed) & HALF == 0);
        [8, 16].map(|at| self.word(seat, HALVES + HALF_BYTES * unused + at))
    }

    /// The messages that wait to be delivered again. A handle may be torn.
    pub fn returned(&self) -> impl Iterator<Item = Handle> {
        self.taken()
            .filter(|(_, owner)| matches!(owner, Owner::Returned(_)))
            .map(|(seat, _)| self.message(seat).0)
    }

    pub fn is_holding(&self, seat: Seat) -> bool {
        self.word(seat, STATE).load(Acquire) & HELD != 0
    }

    /// Visits one word of the handle of every message in a seat, and perhaps of other handles.
    pub fn referenced(&self, word: HandleWord, mut visit: impl FnMut(u32)) {
        M::fence(SeqCst);
        for (seat, _) in
            self.taken().filter(|&(seat, _)| self.word(seat, STATE).load(Acquire) & (TENTATIVE | HELD) != 0)
        {
            (0..2).for_each(|half| {
                visit(self.word(seat, HALVES + HALF_BYTES * half + 4 * word as usize).load(Relaxed) as u32)
            });
        }
    }

    #[inline]
    fn write_half(&self, seat: Seat, half: usize, handle: &Handle) {
        let words =
            [join(handle.offset, handle.page_id), join(handle.generation, handle.size), handle.timestamp];
        for (index, word) in words.into_iter().enumerate() {
            self.word(seat, HALVES + HALF_BYTES * half + 8 * index).store(word, Relaxed);
        }
    }

    /// A scan reads both halves, so the unused one must not go on naming an earlier chunk.
    #[inline]
    fn point_half_at(&self, seat: Seat, half: usize, handle: &Handle) {
        self.word(seat, HALVES + HALF_BYTES * half).store(handle.page_id.into(), Release);
    }

    fn owner(&self, seat: Seat) -> Owner {
        Owner::unpack(self.word(seat, OWNER).load(Acquire))
    }

    fn hand_over(&self, seat: Seat, from: Owner, to: Owner) -> bool {
        self.word(seat, OWNER).replace(from.pack(), to.pack()).is_ok()
    }

    #[inline]
    pub(super) fn word(&self, seat: Seat, field: usize) -> &M::U64 {
        self.memory.u64_at(self.offset + SEAT_BYTES * usize::from(seat.0 - 1) + field)
    }
}
