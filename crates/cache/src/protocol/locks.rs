//! Named locks. Each is an entry that holds its holder's member number, and the queue of openers that wait for it. It is
//! never evicted, and a member counts for nothing once it is dead.
//!
//! A lock that is let go is offered to the first waiter. The offer lapses, since that opener may be stopped.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::entry::{Draft, Header, Kind, Space};
use super::index::Sought;
use super::reading::Found;
use super::writing::Cause;
use super::{Host, NEVER, Opener};
use crate::error::Result;
use crate::layout::{DOORBELL_AT, SLEEPERS_AT};

/// As the holder: the lock is on offer. No member has this number, so to a release that knows no queue the holder is dead.
const NOBODY: u64 = (1 << 62) + 1;
/// Further openers wait outside the queue until it has room.
const MAX_WAITERS: usize = 64;

/// How an opener asks for a lock.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turn {
    /// If this is given, the opener joins the queue, and an offer to it stands for so long.
    pub offer_ms: Option<u64>,
    /// It has only just had the lock, and may take it again before the first waiter has.
    pub may_overtake: bool,
}

/// How an attempt to take a lock has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attempt {
    /// This opener has taken it.
    Taken,
    /// A live opener holds it, perhaps this one, or it is on offer to another.
    Held,
}

/// The value of a lock's entry.
#[derive(Clone, PartialEq)]
struct LockQueue {
    holder: u64,
    offer_ends: u64,
    /// Each is a member, and for how long an offer to it stands.
    waiters: Vec<[u64; 2]>,
}

impl<H: Host> Opener<H> {
    pub fn try_lock(&mut self, name: &[u8], Turn { offer_ms, may_overtake }: Turn) -> Result<Attempt> {
        let (sought, member, mut is_heard) =
            (self.sought(Space::Locks, name), self.member, offer_ms.is_none());
        loop {
            let (old, seen) = self.find_queue(&sought)?;
            let mut queue = seen.clone();
            if queue.holder == NOBODY || !self.host.is_alive(queue.holder) {
                self.offer(&mut queue);
                if may_overtake || queue.waiters.first().is_none_or(|first| first[0] == member) {
                    queue.holder = member;
                    queue.waiters.retain(|waiter| waiter[0] != member);
                    match self.try_put_queue(&sought, old, &queue)? {
                        true => return Ok(Attempt::Taken),
                        false => continue,
                    }
                }
            }
            offer_ms.into_iter().for_each(|offer_ms| self.join(&mut queue, offer_ms));
            // Without room for the queue, the lock is still right, and only the order is lost.
            if queue != seen && !self.try_put_queue(&sought, old, &queue).unwrap_or(true) {
                continue;
            } else if queue.offer_ends != seen.offer_ends {
                self.ring();
            }
            if std::mem::replace(&mut is_heard, true) {
                return Ok(Attempt::Held);
            }
            self.listen(&sought);
        }
    }

    /// Also leaves the queue.
    pub fn unlock(&mut self, name: &[u8]) -> Result<()> {
        let (sought, member) = (self.sought(Space::Locks, name), self.member);
        while let (Some(old), mut queue) = self.find_queue(&sought)? {
            let is_on_offer =
                queue.holder == NOBODY && queue.waiters.first().is_some_and(|it| it[0] == member);
            let (is_ours, count) = (queue.holder == member || is_on_offer, queue.waiters.len());
            queue.waiters.retain(|waiter| waiter[0] != member);
            if is_ours {
                queue.holder = member;
                self.offer(&mut queue);
            } else if queue.waiters.len() == count {
                break;
            }
            let is_unused = is_ours && queue.waiters.is_empty();
            let outcome = if is_unused { None } else { self.try_put_queue(&sought, Some(old), &queue).ok() };
            if outcome.unwrap_or_else(|| !is_ours || self.try_remove(&old, Cause::Deleted)) {
                break;
            }
        }
        self.ring_listeners(&sought);
        Ok(())
    }

    pub fn ticket(&self) -> u32 {
        self.memory.u32_at(DOORBELL_AT).load(Acquire)
    }

    pub fn ring(&self) {
        self.memory.u32_at(DOORBELL_AT).fetch_add(1, Release);
        self.memory.wake(DOORBELL_AT);
    }

    /// Asks to be rung when the lock or load ends. The caller must then look at it once more.
    pub(super) fn listen(&self, sought: &Sought<'_>) {
        self.word(SLEEPERS_AT).modify(|bits| Some(bits | bit_of(sought)));
        // Pairs with the fence in `ring_listeners`: the holder sees the bit, or the next look sees the change.
        H::Memory::fence(SeqCst);
    }

    pub(super) fn ring_listeners(&self, sought: &Sought<'_>) {
        H::Memory::fence(SeqCst);
        let bit = bit_of(sought);
        if self.word(SLEEPERS_AT).modify(|bits| (bits & bit != 0).then_some(bits & !bit)).is_some() {
            self.ring();
        }
    }

    /// Whether an entry is a lock or a load of the dead alone, or a fragment of no value.
    pub(super) fn is_forsaken(&self, offset: usize, header: Header) -> bool {
        match header.space() {
            Space::User => false,
            Space::Fragments => matches!(self.owner_of(offset, header), (false, None)),
            Space::Locks | Space::Loads => {
                let LockQueue { holder, waiters, .. } = self.queue_at(offset, header);
                !self.host.is_alive(holder) && !waiters.iter().any(|waiter| self.host.is_alive(waiter[0]))
            }
        }
    }

    /// For a lock that no live opener holds. Passes over the dead, and another opener that has let its offer lapse.
    fn offer(&self, queue: &mut LockQueue) {
        let mut is_new = std::mem::replace(&mut queue.holder, NOBODY) != NOBODY;
        while let Some(&[first, offer_ms]) = queue.waiters.first() {
            let has_lapsed = !is_new && first != self.member && self.host.has_come(queue.offer_ends);
            if !has_lapsed && self.host.is_alive(first) {
                queue.offer_ends = if is_new { self.expiry_after(offer_ms) } else { queue.offer_ends };
                return;
            }
            queue.waiters.remove(0);
            is_new = true;
        }
    }

    fn join(&self, queue: &mut LockQueue, offer_ms: u64) {
        let has_room = queue.waiters.len() < MAX_WAITERS.min(self.layout.max_inline_bytes / 16 - 1);
        match queue.waiters.iter_mut().find(|waiter| waiter[0] == self.member) {
            Some(waiter) => waiter[1] = offer_ms,
            None => queue.waiters.extend(has_room.then_some([self.member, offer_ms])),
        }
    }

    fn find_queue(&self, sought: &Sought<'_>) -> Result<(Option<Found>, LockQueue)> {
        while let Some(found) = self.find(sought)? {
            let queue = self.queue_at(found.slot.offset(), found.header);
            if self.is_unchanged(&found) {
                return Ok((Some(found), queue));
            }
        }
        Ok((None, LockQueue { holder: NOBODY, offer_ends: 0, waiters: Vec::new() }))
    }

    /// The caller must check that this is sound.
    fn queue_at(&self, offset: usize, header: Header) -> LockQueue {
        let pair = |index: usize| {
            [0, 8].map(|at| self.word(offset + header.value_offset() + 16 * index + at).load(Relaxed))
        };
        let ([holder], [_, offer_ends]) =
            (self.value_words(offset, header), self.value_words(offset, header));
        LockQueue {
            holder,
            offer_ends,
            waiters: (1..header.value_len() / 16).take(MAX_WAITERS).map(pair).collect(),
        }
    }

    fn try_put_queue(&mut self, sought: &Sought<'_>, old: Option<Found>, queue: &LockQueue) -> Result<bool> {
        let words =
            [queue.holder, queue.offer_ends].into_iter().chain(queue.waiters.iter().flatten().copied());
        let count = if queue.waiters.is_empty() { 1 } else { usize::MAX };
        let value: Vec<u8> = words.take(count).flat_map(u64::to_le_bytes).collect();
        self.try_put(sought, old.as_ref(), &Draft::new(Kind::Lock, &value, NEVER))
    }
}

fn bit_of(sought: &Sought<'_>) -> u64 {
    1 << (sought.hash % 64)
}
