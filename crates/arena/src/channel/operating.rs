//! What an operator does to a channel, without becoming one of its receivers.

use super::Channel;
use crate::error::Result;
use crate::handle::Handle;
use crate::protocol::request::ReplyKind;

impl Channel {
    /// Copies of the first messages that wait, which stay. One that a receiver takes meanwhile is left out.
    ///
    /// # Errors
    /// `Io` or `NoMapping` where a chunk cannot be mapped.
    pub fn peek(&self, most: usize) -> Result<Vec<Vec<u8>>> {
        let (queue, mut copies) = (self.queue(), Vec::new());
        let front = queue.front().ok();
        let behind =
            |(front, first)| [first].into_iter().chain((1..).map_while(move |at| queue.behind(&front, at)));
        let seats = queue.seats();
        let returned = seats.returned().chain(self.pool().held_by_the_dead(&self.mapped));
        for handle in returned.chain(front.into_iter().flat_map(behind)).take(most) {
            copies.extend(self.copy_of(&handle)?);
        }
        Ok(copies)
    }

    /// Drops the messages that wait now, and returns how many. Held ones stay. Their callers are told that requests have expired.
    pub fn purge(&self) -> usize {
        self.pool().maintain(&self.mapped);
        self.discard(self.queue().tail(), ReplyKind::Expired)
    }

    fn copy_of(&self, handle: &Handle) -> Result<Option<Vec<u8>>> {
        self.pool().with_chunk(handle.page_id, |chunk| {
            let mut bytes = chunk.holds_message(handle).then(|| vec![0; handle.size as usize])?;
            (chunk.read_message(handle, &mut bytes) && chunk.holds_message(handle)).then_some(bytes)
        })
    }
}
