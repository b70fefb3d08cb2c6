//! Reading a topic.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytekeel_shm::Memory;

use super::{Channel, Inbox, Received};
use crate::error::Result;
use crate::pool::{Gauge, MappedChannel};
use crate::protocol::chunk::payload_at;
use crate::protocol::seats::{Role, Seat};

const PAUSE_IN_STREAM: Duration = Duration::from_micros(100);

/// One reader of a [`super::Topic`]. Dropping it ends it.
pub struct Subscription {
    channel: Arc<Channel>,
    seat: Seat,
    cursor: u64,
    /// Not yet told.
    missed: u64,
}

impl Subscription {
    pub(super) fn new(channel: Arc<Channel>) -> Result<Self> {
        channel.pool().maintain_if_due(&channel.mapped, channel.pool().clock.lately());
        let seat = channel.pool().take_seat(&channel.mapped, Role::Receiver)?;
        let member = channel.pool().backing.member();
        let mut subscription = Self { channel, seat, cursor: 0, missed: 0 };
        let cursor = subscription.channel.queue().ring().subscribe(seat, member);
        subscription.cursor = cursor.map_err(|refusal| subscription.channel.explain(refusal))?;
        Ok(subscription)
    }

    /// Copies as many messages as are there and fit. `Expired` means that some were missed: nothing more comes until
    /// [`Self::take_missed_count`] is called. `Finished` means that the topic was removed.
    ///
    /// # Errors
    /// `Io` or `NoMapping` where a chunk cannot be mapped. The message is not lost.
    #[inline]
    pub fn take(&mut self, inbox: &mut Inbox) -> Result<Received> {
        let (channel, ring) = (&*self.channel, self.channel.queue().ring());
        if self.missed > 0 {
            return Ok(Received::Expired);
        } else if !ring.has_news(self.cursor) {
            return Ok(if channel.queue().has_ended() { Received::Finished } else { Received::Nothing });
        }
        let (mut finder, mut next, mut bytes) = (channel.pool().finder(&channel.mapped), self.cursor, 0);
        let stop = loop {
            let Some(place) = ring.get(next).filter(|_| inbox.room() > 0) else {
                break Ok(Received::Nothing);
            };
            match finder.find(place) {
                Ok(Some((chunk, handle))) if inbox.fitting([handle].into_iter()).next().is_some() => {
                    inbox.push(&handle, |target| {
                        chunk.memory().read(payload_at(handle.offset), target);
                        true
                    });
                    (next, bytes) = (next + 1, bytes + u64::from(handle.size));
                }
                Ok(Some((_, handle))) => break Ok(Received::NeedsRoom(handle.size as usize)),
                // A release that knows no topics may have freed its chunk.
                Ok(None) => break Ok(Received::Expired),
                Err(error) => break Err(error),
            }
        };
        let count = next - self.cursor;
        if !ring.still_has(self.cursor) {
            inbox.clear();
            if channel.queue().has_ended() {
                return Ok(Received::Finished);
            }
            self.miss(ring.head().saturating_sub(self.cursor));
            return Ok(Received::Expired);
        } else if count == 0 {
            matches!(stop, Ok(Received::Expired)).then(|| self.miss(1));
            return stop;
        }
        channel.receiver_credit.earn(count as usize, bytes);
        (count > 1).then(|| channel.has_had_several.store(true, Relaxed));
        channel.pool().counters.count_reads(count as usize, bytes);
        self.move_to(next);
        Ok(Received::Taken)
    }

    /// How many messages it has missed just before the next.
    pub fn take_missed_count(&mut self) -> u64 {
        std::mem::take(&mut self.missed)
    }

    /// As [`Channel::linger_for_message`], if each subscription and a publisher can have a core. Otherwise a spin would keep
    /// them from running, and a wake-up for each message would too. So it then sleeps briefly, if messages are coming fast.
    pub fn linger_for_message(&self) -> bool {
        static CORES: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        let ring = self.channel.queue().ring();
        if ring.subscriptions().nth(CORES.max(2) - 1).is_none() {
            return self.channel.linger(|| ring.has_news(self.cursor));
        }
        let is_stream = self.channel.has_had_several.swap(false, Relaxed);
        is_stream.then(|| std::thread::sleep(PAUSE_IN_STREAM)).is_some() && ring.has_news(self.cursor)
    }

    pub(crate) fn place(&self) -> (&Arc<MappedChannel>, Seat) {
        (&self.channel.mapped, self.seat)
    }

    fn miss(&mut self, count: u64) {
        self.missed = count;
        self.move_to(self.cursor + count);
        self.channel.mapped.gauge(Gauge::Expired).fetch_add(count, Relaxed);
    }

    #[inline]
    fn move_to(&mut self, position: u64) {
        let ring = self.channel.queue().ring();
        self.cursor = position;
        ring.set_cursor(self.seat, position);
        if !ring.has_news(position) {
            ring.clear_debt(self.seat);
            self.channel.pool().trim_what_is_read(&self.channel.mapped);
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.channel.queue().seats().leave(self.seat);
        self.channel.pool().trim_what_is_read(&self.channel.mapped);
    }
}
