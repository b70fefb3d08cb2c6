//! A queue of messages that lives in an arena. This file has what its senders, receivers and consumers share.

#[cfg(feature = "testing")]
mod blocking;
mod budget;
mod holding;
mod lingering;
mod opening;
mod operating;
mod publishing;
mod receiving;
mod requesting;
mod sending;
mod serving;
mod sink;
mod subscription;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytekeel_shm::{Atomic, Mapping};
use holding::Holdings;
use parking_lot::Mutex;

use crate::arena::Arena;
use crate::error::{Error, Result};
use crate::pool::{Gauge, MappedChannel, Pool, Shape};
use crate::protocol::queue::Queue;
use crate::protocol::request::ReplyKind;
use crate::protocol::seats::{Role, Seat};
use crate::spin::{Credit, Spinner};
use crate::stats::ChannelStats;
pub use holding::{Delivery, Verdict};
pub use publishing::{Topic, TopicOptions};
pub use receiving::{Ending, Received};
pub(crate) use receiving::{is_over, is_settled};
pub use requesting::Replies;
pub use sink::{Inbox, Sink};
pub use subscription::Subscription;

/// The most handles that a channel can hold.
pub const MAX_CHANNEL_CAPACITY: u32 = 1 << 20;
pub(crate) const MAX_CHANNEL_NAME_BYTES: usize = 255;

/// A queue for many senders and many receivers, in any processes. Each message goes to one receiver, and each
/// sender's messages keep their order.
///
/// The opener counts as a sender from its first send, and as a receiver from its first try to receive. Dropping the
/// channel ends both roles, and gives back the messages that it holds.
///
/// # Examples
/// ```
/// use bytekeel_arena::{Arena, Ending, Inbox, Options, Received, Sink, Verdict};
///
/// let jobs = Arena::heap(&Options::default())?.channel("jobs", 16)?;
/// jobs.try_send(b"resize")?;
///
/// let (mut bytes, mut sizes) = ([0; 64], [0]);
/// let sink = &mut Sink::Copies(Inbox::new(&mut bytes, &mut sizes, 64));
/// let Received::Held(delivery) = jobs.take(sink, true, Ending::WithChannel)? else { unreachable!() };
/// assert_eq!(&bytes[..sizes[0] as usize], b"resize");
/// // Until this call, the holder's death would give the message to another.
/// jobs.settle(delivery.receipt, Verdict::Finished);
/// # Ok::<(), bytekeel_arena::Error>(())
/// ```
pub struct Channel {
    mapped: Arc<MappedChannel>,
    sender_seat: OnceLock<Seat>,
    receiver_seat: OnceLock<Seat>,
    holdings: Mutex<Holdings>,
    callers: Mutex<serving::Callers>,
    sender_spin: Spinner,
    receiver_credit: Credit,
    /// Whether a receive has taken more than one message since the last spin.
    has_had_several: AtomicBool,
    arena: Arena,
}

/// What the creator of a channel fixes.
#[derive(Clone, Copy, Debug)]
pub struct ChannelOptions {
    /// The most messages that it queues.
    pub capacity: u32,
    /// How long a message waits while there is no receiver. Default: the arena's; but for ever in a persistent arena
    /// that was given none.
    pub ttl_ms: Option<u64>,
}

impl From<u32> for ChannelOptions {
    fn from(capacity: u32) -> Self {
        Self { capacity, ttl_ms: None }
    }
}

impl From<ChannelOptions> for Shape {
    fn from(ChannelOptions { capacity, ttl_ms }: ChannelOptions) -> Self {
        Self { capacity, ttl_ms, topic: None }
    }
}

impl Channel {
    /// How long a message waits while there is no receiver.
    pub fn ttl_ms(&self) -> u64 {
        self.mapped.ttl_ms(&self.pool().control)
    }

    /// A number that rises whenever a message leaves the queue.
    pub fn progress(&self) -> u64 {
        self.queue().head()
    }

    pub(crate) fn new(arena: Arena, mapped: Arc<MappedChannel>) -> Self {
        let (sender_seat, receiver_seat, holdings, sender_spin, receiver_credit) = Default::default();
        let has_had_several = false.into();
        Self {
            mapped,
            sender_seat,
            receiver_seat,
            holdings,
            callers: Mutex::default(),
            sender_spin,
            receiver_credit,
            has_had_several,
            arena,
        }
    }

    /// Ends the channel for every process. Later sends fail. Receivers empty the queue and then finish.
    pub fn end(&self) {
        self.queue().end();
        // Senders may be waiting for the arena rather than the queue.
        self.pool().room_listeners().ring_all();
    }

    /// The messages that wait for a receiver.
    pub fn len(&self) -> usize {
        let returned =
            if self.queue().seats().may_have_returns() { self.mapped.seated_messages().0 } else { 0 };
        (self.queue().len() + returned) as usize
    }

    /// Whether no message waits for a receiver.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether it was removed, so that its name is free or another channel's.
    pub fn is_removed(&self) -> bool {
        self.pool().is_removed(&self.mapped)
    }

    /// Counts over all its openers.
    pub fn stats(&self) -> ChannelStats {
        self.pool().maintain(&self.mapped);
        self.pool().channel_stats(&self.mapped)
    }

    pub(crate) fn mapped(&self) -> &Arc<MappedChannel> {
        &self.mapped
    }

    #[inline]
    fn queue(&self) -> &Queue<Arc<Mapping>> {
        &self.mapped.queue
    }

    #[inline]
    fn pool(&self) -> &Pool {
        self.arena.pool()
    }

    #[inline]
    fn join_as(&self, role: Role) -> Result<()> {
        let own = if role == Role::Sender { &self.sender_seat } else { &self.receiver_seat };
        if own.get().is_some() { Ok(()) } else { self.take_first_seat(own, role) }
    }

    #[cold]
    fn take_first_seat(&self, own: &OnceLock<Seat>, role: Role) -> Result<()> {
        // Maintain it first, to drop all expired messages at once and to free the seats of dead members.
        self.pool().maintain(&self.mapped);
        if let Err(spare) = own.set(self.pool().take_seat(&self.mapped, role)?) {
            self.queue().seats().leave(spare);
        }
        Ok(())
    }

    fn corrupt(&self) -> Error {
        self.pool().backing.corrupt("a channel's head and tail disagree")
    }

    fn count(&self, gauge: Gauge) {
        self.mapped.gauge(gauge).fetch_add(1, Relaxed);
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        let (pool, queue) = (self.arena.pool(), &self.mapped.queue);
        if self.receiver_seat.get().is_some() {
            self.mapped.gauge(Gauge::LastReceiverMs).raise_to(pool.clock.now().monotonic_ms);
            queue.receivers().withdraw(pool.door);
        }
        let held = self.holdings.get_mut().all_seats();
        for seat in held.chain(self.receiver_seat.get().copied()).chain(self.sender_seat.get().copied()) {
            if queue.seats().is_holding(seat) && pool.is_removed(&self.mapped) {
                pool.refuse(&self.mapped, &queue.seats().message(seat).0, ReplyKind::Removed);
            }
            queue.seats().leave(seat);
        }
        // Other receivers may be waiting for a message that this opener held, was woken for, or might still have
        // sent.
        if !self.is_empty() || self.sender_seat.get().is_some() && self.mapped.has_lost_its_senders() {
            queue.receivers().ring_all();
        }
    }
}
