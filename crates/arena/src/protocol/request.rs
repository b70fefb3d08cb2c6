//! What makes a message a request, and the way of its reply.
//!
//! A request's handle has a *ticket* in place of its time of creation, so its bytes are those of any message. The ticket
//! names the caller's *reply queue* and a number. The caller notes that number in the queue's memory for as long as it
//! waits. A server starts and answers only what is still noted there.

use std::sync::atomic::Ordering::{Acquire, Release};

use bytekeel_shm::{Atomic, Memory};

use super::queue::{Queue, Refusal};
use crate::handle::Handle;

/// Numbers that wait at the same time must differ in their remainders by this.
pub const REPLY_CAPACITY: u32 = 4096;
/// A request's number has this many bits. In a reply's tag, its kind lies above them.
pub const NUMBER_BITS: u32 = 28;
const NUMBER_MASK: u32 = (1 << NUMBER_BITS) - 1;
/// No time of creation has this bit.
const IS_TICKET: u64 = 1 << 63;
/// In place of a chunk: the reply has no bytes.
const BARE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ticket {
    /// The id of the caller's reply queue.
    pub replies: u32,
    pub number: u32,
}

/// What a reply says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyKind {
    /// Its bytes are the result.
    Result,
    /// The request was handled, and has no result.
    Nothing,
    /// Its bytes describe an error.
    Error,
    /// The request has used up its attempts.
    Dead,
    /// No receiver took the request in time.
    Expired,
    /// The request's channel was removed.
    Removed,
    /// The result was dropped, since the caller had left too many unread.
    Unread,
}

impl Ticket {
    #[inline]
    pub fn of(handle: &Handle) -> Option<Self> {
        let Handle { timestamp: tag, .. } = *handle;
        (tag & IS_TICKET != 0)
            .then_some(Self { replies: (tag >> NUMBER_BITS) as u32, number: tag as u32 & NUMBER_MASK })
    }

    #[inline]
    pub fn tag(self) -> u64 {
        pack(self.replies, self.number)
    }

    #[inline]
    pub fn reply_tag(self, kind: ReplyKind) -> u64 {
        (kind as u64) << NUMBER_BITS | u64::from(self.number)
    }
}

#[inline]
pub fn is_bare(handle: &Handle) -> bool {
    handle.page_id == BARE && handle.size == 0
}

#[inline]
fn pack(id: u32, number: u32) -> u64 {
    IS_TICKET | u64::from(id) << NUMBER_BITS | u64::from(number & NUMBER_MASK)
}

/// For a reply queue. `channel` is the id of the channel that the request is sent on.
impl<M: Memory> Queue<M> {
    /// For the caller, before it sends the request.
    #[inline]
    pub fn await_reply(&self, channel: u32, number: u32) {
        self.spare_word(number.into()).store(pack(channel, number), Release);
    }

    #[inline]
    pub fn awaits_reply(&self, channel: u32, number: u32) -> bool {
        self.spare_word(number.into()).load(Acquire) == pack(channel, number)
    }

    pub fn give_up(&self, number: u32) {
        self.spare_word(number.into()).modify(|_| Some(0));
    }

    /// For a server, once the reply is queued. In that order, its death can only bring a second reply, which the caller
    /// ignores.
    #[inline]
    pub fn end_wait(&self, channel: u32, number: u32) {
        let _ = self.spare_word(number.into()).replace(pack(channel, number), 0);
    }

    /// Queues a reply that needs no chunk, unless nobody waits for it.
    #[inline]
    pub fn reply_bare(&self, channel: u32, ticket: Ticket, kind: ReplyKind) -> Result<(), Refusal> {
        if self.awaits_reply(channel, ticket.number) {
            let handle = Handle {
                page_id: BARE,
                offset: 0,
                size: 0,
                generation: 0,
                timestamp: ticket.reply_tag(kind),
            };
            self.push(&[handle], || true).map_err(|(_, refusal)| refusal)?;
            self.end_wait(channel, ticket.number);
        }
        Ok(())
    }
}
