//! Sending requests. All the replies to one opener come to one queue, which goes with that opener.

use rustc_hash::FxHashSet;

use super::Channel;
use crate::arena::Arena;
use crate::error::Result;
use crate::pool::{Kind, Shape};
use crate::protocol::request::{NUMBER_BITS, REPLY_CAPACITY, Ticket};
use crate::protocol::seats::HandleWord;
use crate::settings::FOREVER;

/// An opener's reply queue. It may have only one at a time.
///
/// # Examples
/// ```
/// use bytekeel_arena::{Arena, Ending, Inbox, Options, Received, ReplyKind, Sink, Verdict};
///
/// let arena = Arena::heap(&Options::default())?;
/// let (jobs, replies) = (arena.channel("jobs", 16)?, arena.replies()?);
/// replies.try_request(&jobs, 7, b"ping")?;
///
/// let Received::Held(request) = jobs.take(&mut Sink::View(None), true, Ending::WithChannel)? else { unreachable!() };
/// jobs.answer(request.receipt, ReplyKind::Result, b"pong")?;
/// jobs.settle(request.receipt, Verdict::Finished);
///
/// let (mut bytes, mut sizes) = ([0; 4], [0]);
/// let mut sink = Sink::Copies(Inbox::new(&mut bytes, &mut sizes, 4));
/// replies.channel().take(&mut sink, false, Ending::WithChannel)?;
/// assert!(matches!(sink, Sink::Copies(inbox) if inbox.last_tag() == 7) && &bytes == b"pong");
/// # Ok::<(), bytekeel_arena::Error>(())
/// ```
pub struct Replies(Channel);

impl Channel {
    /// Those of the numbers whose requests have left the channel. If one has no reply by now, it will get none.
    pub fn requests_gone(&self, numbers: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let mut gone: FxHashSet<_> = numbers.into_iter().collect();
        self.queue().referenced(HandleWord::Ticket, |word| _ = gone.remove(&(word % (1 << NUMBER_BITS))));
        gone.into_iter().collect()
    }
}

impl Replies {
    pub(crate) fn open(arena: &Arena) -> Result<Self> {
        let name = Kind::Replies { caller: arena.pool().backing.member() }.mark("");
        let shape = Shape { capacity: REPLY_CAPACITY, ttl_ms: Some(FOREVER), topic: None };
        let replies = Self(Channel::new(arena.clone(), arena.pool().open_channel(&name, shape)?));
        replies.0.become_receiver().map(|()| replies)
    }

    /// To take the replies from.
    #[inline]
    pub fn channel(&self) -> &Channel {
        &self.0
    }

    /// Sends a request on a channel of the same opener. Of the numbers that wait, no two may have the same remainder by
    /// [`crate::REPLY_CAPACITY`].
    ///
    /// # Errors
    /// Those of [`Channel::try_send`].
    #[inline]
    pub fn try_request(&self, channel: &Channel, number: u32, data: &[u8]) -> Result<()> {
        self.0.queue().await_reply(channel.mapped.listed.id, number);
        channel.try_send_tagged(data, Some(Ticket { replies: self.0.mapped.listed.id, number }.tag()))
    }

    /// From now on, the request is not started. A reply that is on its way may still come.
    pub fn give_up(&self, number: u32) {
        self.0.queue().give_up(number);
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        self.0.pool().remove_replies(&self.0.mapped);
    }
}
