//! Reply queues: finding a caller's, and removing those of the dead.

use std::sync::Arc;

use super::kinds::{Kind, may_be_of_replies};
use super::{MappedChannel, Pool};
use crate::error::Result;
use crate::handle::Handle;
use crate::protocol::directory::{Listed, Stage};
use crate::protocol::request::{ReplyKind, Ticket};

impl Pool {
    /// The reply queue with this id, and its caller.
    pub fn find_replies(&self, id: u32) -> Result<Option<(Arc<MappedChannel>, u64)>> {
        let listed = self.control.directory().entries().find(|it| it.id == id && it.stage == Stage::Live);
        Ok(listed.map(|listed| self.map_channel(listed)).transpose()?.flatten().and_then(with_caller))
    }

    /// If the message is a request, tells its caller that it will not be served.
    pub fn refuse(&self, channel: &MappedChannel, handle: &Handle, kind: ReplyKind) {
        if let Some(ticket) = Ticket::of(handle)
            && let Ok(Some((replies, _))) = self.find_replies(ticket.replies)
        {
            let _ = replies.queue.reply_bare(channel.listed.id, ticket, kind);
        }
    }

    pub(super) fn remove_replies_of_the_dead(&self) {
        let (directory, mut callers) = (self.control.directory(), self.channels.callers.lock());
        let known = std::mem::take(&mut *callers);
        let open = |listed: Listed| self.map_channel(listed).ok().flatten().and_then(with_caller);
        for listed in directory.entries().filter(|it| it.stage == Stage::Live && may_be_of_replies(it.hash)) {
            match known.get(&listed.id).copied().or_else(|| Some(open(listed)?.1)) {
                Some(caller) if self.backing.is_alive(caller) => drop(callers.insert(listed.id, caller)),
                Some(_) => drop(open(listed).inspect(|(replies, _)| self.remove_replies(replies))),
                None => {}
            }
        }
    }

    pub fn remove_replies(&self, replies: &Arc<MappedChannel>) {
        let now = self.clock.now();
        self.remove_mapped(replies, || {
            while let Ok((front, handle)) = replies.queue.front() {
                replies.queue.advance(&front, 1).then(|| self.release_private(&[handle], now));
            }
        });
    }
}

fn with_caller(channel: Arc<MappedChannel>) -> Option<(Arc<MappedChannel>, u64)> {
    let Kind::Replies { caller } = channel.kind else { return None };
    Some((channel, caller))
}
