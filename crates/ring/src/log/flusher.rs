//! The ring's flusher in a log: writes each buffer to the segments that hold its addresses.

use std::sync::Arc;

use bytekeel_io::{Bytes, Queue, Request, Result, Transfer};

use super::orders::Orders;
use super::space::{Segment, Space};
use crate::ring::{Flush, Flusher};

/// Under automatic flushing, a commit is ordered each time the log reaches a multiple of this size, whatever the flush
/// interval. That bounds the tail that recovery has to read.
pub const MAX_COMMIT_BYTES: u64 = 64 << 20;

pub struct SegmentFlusher {
    pub space: Arc<Space>,
    pub queue: Arc<Queue>,
    pub orders: Option<Arc<Orders>>,
}

struct BufferWrite {
    flush: Flush,
    space: Arc<Space>,
    done: usize,
    under_way: usize,
}

impl Flusher for SegmentFlusher {
    fn flush(&self, flush: Flush) {
        if let Some(orders) = &self.orders
            && flush.address() % MAX_COMMIT_BYTES + flush.bytes().len() as u64 >= MAX_COMMIT_BYTES
        {
            orders.commit_now();
        }
        let is_awaited = flush.is_awaited();
        let write = Box::new(BufferWrite { flush, space: Arc::clone(&self.space), done: 0, under_way: 0 });
        if is_awaited { bytekeel_io::perform(write) } else { self.queue.submit(write) }
    }
}

impl Request for BufferWrite {
    fn next_transfer(&mut self) -> Result<Option<Transfer<'_>>> {
        if self.under_way > 0 {
            self.space.finish(self.flush.address() + self.done as u64, self.under_way)?;
            self.done += self.under_way;
        }
        let rest = &self.flush.bytes()[self.done..];
        if rest.is_empty() {
            return Ok(None);
        }
        let address = self.flush.address() + self.done as u64;
        let Segment { file, start, end, .. } = self.space.prepare(address, rest.len())?;
        self.under_way = rest.len().min((end - address) as usize);
        Ok(Some(Transfer { file, offset: address - start, bytes: Bytes::From(&rest[..self.under_way]) }))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        self.flush.complete(outcome);
    }
}
