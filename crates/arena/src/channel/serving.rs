//! Taking requests, and answering them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytekeel_shm::Moment;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::holding::Holdings;
use super::receiving::Source;
use super::{Channel, Received, Sink};
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::pool::Mapped;
use crate::protocol::request::{ReplyKind, Ticket};
use crate::protocol::seats::Seat;

/// Asking the kernel whether a caller lives takes as long as a small request. A death takes longer than this.
const LIFE_SIGN_LIFETIME: Duration = Duration::from_micros(500);

/// By the id of their reply queues.
pub(super) type Callers = FxHashMap<u32, Arc<Caller>>;

pub(super) struct Caller {
    replies: Channel,
    member: u64,
    seen_alive: Mutex<Option<Instant>>,
}

impl Caller {
    #[inline]
    fn waits_for(&self, channel: &Channel, ticket: Ticket) -> bool {
        self.replies.queue().awaits_reply(channel.mapped.listed.id, ticket.number)
            && !self.replies.queue().has_ended()
            && self.is_alive()
    }

    #[inline]
    fn is_alive(&self) -> bool {
        let (mut seen_alive, now) = (self.seen_alive.lock(), Instant::now());
        if seen_alive.is_none_or(|seen| now > seen + LIFE_SIGN_LIFETIME) {
            *seen_alive = self.replies.pool().backing.is_alive(self.member).then_some(now);
        }
        seen_alive.is_some()
    }
}

impl Channel {
    /// Sends the reply to a held request, unless its caller has given up. The request must still be settled. A reply of
    /// another kind than `Result` or `Error` has no bytes, and needs no room in the arena.
    ///
    /// # Errors
    /// Those of [`Self::try_send`].
    #[inline]
    pub fn answer(&self, receipt: u16, kind: ReplyKind, data: &[u8]) -> Result<()> {
        let Some(handle) = self.held(receipt) else { return Ok(()) };
        if !matches!(kind, ReplyKind::Result | ReplyKind::Error) {
            return self.reply_bare(&handle, kind);
        }
        self.reply(&handle, |Caller { replies, .. }, ticket| {
            replies.try_send_tagged(data, Some(ticket.reply_tag(kind)))?;
            replies.queue().end_wait(self.mapped.listed.id, ticket.number);
            Ok(())
        })
    }

    /// For a held request whose caller still waits: a number that tells that caller from others, and one that rises
    /// whenever it takes a reply.
    pub fn caller_of(&self, receipt: u16) -> Option<(u32, u64)> {
        let ticket = Ticket::of(&self.held(receipt)?)?;
        let caller = self.caller(ticket).ok()??;
        caller.waits_for(self, ticket).then(|| (ticket.replies, caller.replies.progress()))
    }

    /// Does nothing for a message that is no request.
    #[inline]
    pub(super) fn reply_bare(&self, handle: &Handle, kind: ReplyKind) -> Result<()> {
        self.reply(handle, |Caller { replies, .. }, ticket| {
            let push = || replies.queue().reply_bare(self.mapped.listed.id, ticket, kind);
            replies.ending_naps(push).map_err(|refusal| replies.explain(refusal))
        })
    }

    /// `None` if its reply queue has gone.
    #[inline]
    pub(super) fn caller(&self, ticket: Ticket) -> Result<Option<Arc<Caller>>> {
        let known = self.callers.lock().get(&ticket.replies).cloned();
        known.map_or_else(|| self.meet_caller(ticket.replies), |caller| Ok(Some(caller)))
    }

    /// Unmaps their reply queues.
    pub(super) fn forget_removed_callers(&self) {
        self.callers.lock().retain(|_, caller| !caller.replies.is_removed());
    }

    /// A request is held until it is answered, even by a take that does not hold, so that no death leaves its caller
    /// waiting. One that nobody waits for is dropped.
    pub(super) fn take_request(
        &self,
        (source, handle, ticket): (Source, Handle, Ticket),
        caller: Option<Arc<Caller>>,
        chunk: Option<&Arc<Mapped>>,
        sink: &mut Sink,
        holdings: Option<&mut Holdings>,
        now: Moment,
    ) -> Result<Option<Received>> {
        let (is_kept, mut own) = (holdings.is_some(), None);
        let holdings = holdings.unwrap_or_else(|| &mut **own.insert(self.holdings.lock()));
        let Some(delivery) = self.hold(source, &handle, holdings)? else { return Ok(None) };
        let is_delivered =
            caller.is_some_and(|it| it.waits_for(self, ticket)) && self.deliver(chunk, &handle, sink);
        if is_delivered && is_kept {
            self.keep(holdings, delivery, now);
            return Ok(Some(Received::Held(delivery)));
        }
        let _ = self.reply_bare(&handle, if is_delivered { ReplyKind::Nothing } else { ReplyKind::Expired });
        self.vacate(Seat(delivery.receipt));
        match (sink, chunk) {
            (Sink::Handle(Some(given)), Some(chunk)) if chunk.holds_message(&handle) => {
                *given = chunk.untag(&handle, self.pool().clock.now());
            }
            _ => self.release(&handle, now),
        }
        self.offer_budget();
        Ok(is_delivered.then_some(Received::Taken))
    }

    #[inline]
    fn reply(&self, handle: &Handle, send: impl FnOnce(&Caller, Ticket) -> Result<()>) -> Result<()> {
        let Some(ticket) = Ticket::of(handle) else { return Ok(()) };
        let caller = self.caller(ticket)?.filter(|caller| caller.waits_for(self, ticket));
        match caller.map(|caller| send(&caller, ticket)) {
            None | Some(Err(Error::Ended)) => Ok(()),
            Some(outcome) => outcome,
        }
    }

    #[cold]
    fn meet_caller(&self, id: u32) -> Result<Option<Arc<Caller>>> {
        self.forget_removed_callers();
        let found = match self.pool().find_replies(id) {
            Err(Error::Corrupt { .. }) => None,
            found => found?,
        };
        let meet = |(mapped, member)| {
            Arc::new(Caller {
                replies: Self::new(self.arena.clone(), mapped),
                member,
                seen_alive: Mutex::default(),
            })
        };
        Ok(found.map(meet).inspect(|caller| drop(self.callers.lock().insert(id, Arc::clone(caller)))))
    }
}
