//! A channel's object: its queue, its seats, and between them its description and gauges.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use bytekeel_shm::{Mapping, Memory, Object, Result};

use super::kinds::Kind;
use crate::channel::{MAX_CHANNEL_CAPACITY, MAX_CHANNEL_NAME_BYTES, TopicOptions};
use crate::control::Control;
use crate::protocol::directory::Listed;
use crate::protocol::queue::{self, GAUGES, Queue};
use crate::protocol::ring;
use crate::protocol::seats::{MAX_SEATS, Owner, Role};

/// A futex word. It is 1 while a receiver may be napping on it.
pub(crate) const NAP_WORD: usize = 336;
/// One more than the core of the last sender that woke a receiver.
pub(crate) const WAKERS_CORE: usize = 340;
const MAGIC_AT: usize = 344;
const IDENTITY: usize = 348;
const CAPACITY: usize = 352;
/// A u32 that is not 0 if a sender may be waiting for room in the arena.
pub(crate) const WAITERS_HINT: usize = 356;
const MAX_BYTES: usize = ring::SETTINGS;
const MAX_WAIT_MS: usize = ring::SETTINGS + 8;
/// A topic's count of the messages that were published while it had no subscription.
const DROPPED: usize = ring::SETTINGS + 16;
/// 0 if the channel was given none.
const TTL_MS: usize = 376;
/// A byte for its length, and then the name.
const NAME: usize = 384;
const DESCRIBED_BYTES: usize = NAME + 1 + MAX_CHANNEL_NAME_BYTES;

const MAGIC: u32 = u32::from_le_bytes(*b"BKQ3");
/// Seats that have their memory from the start.
const FIRST_SEATS: u16 = 48;

/// A counter or a timestamp of a channel. No gauge decides who has a message.
#[derive(Clone, Copy)]
pub(crate) enum Gauge {
    /// Messages that expired, and of which no receiver has been told.
    Unreported,
    LastMaintenanceMs,
    /// When the channel was last known to have lost a receiver.
    LastReceiverMs,
    Redelivered,
    Dead,
    /// In a topic: the messages that subscriptions have been told that they missed.
    Expired,
}

/// What a channel's creator fixes.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub capacity: u32,
    pub ttl_ms: Option<u64>,
    pub topic: Option<TopicOptions>,
}

/// A channel, mapped into this process for as long as this lives.
pub(crate) struct MappedChannel {
    pub queue: Queue<Arc<Mapping>>,
    pub listed: Listed,
    /// As it is stored: with the mark of its kind.
    pub name: String,
    pub kind: Kind,
}

/// Whether an object that starts with these bytes is a channel of some arena, formatted or not.
pub(crate) fn is_channel(start: &[u8]) -> bool {
    start.get(MAGIC_AT..IDENTITY) == Some(&MAGIC.to_le_bytes()) || start.iter().all(|&byte| byte == 0)
}

/// Gives an empty object its memory, and describes the channel in it. With no object, it is on the heap.
pub(crate) fn format_channel(
    object: Option<&Object>,
    control: &Control,
    name: &[u8],
    Shape { capacity, ttl_ms, topic }: Shape,
) -> Result<Mapping> {
    let memory = match object {
        Some(object) => {
            back(object, capacity, FIRST_SEATS).and_then(|()| object.map(0..most_bytes(capacity)))?
        }
        None => bytekeel_shm::private_memory(most_bytes(capacity))?,
    };
    for (offset, value) in [(MAGIC_AT, MAGIC), (IDENTITY, control.key() as u32), (CAPACITY, capacity)] {
        memory.u32_at(offset).store(value, Relaxed);
    }
    memory.u64_at(TTL_MS).store(ttl_ms.unwrap_or(0), Relaxed);
    for (offset, value) in
        topic.iter().flat_map(|it| [(MAX_BYTES, it.max_bytes), (MAX_WAIT_MS, it.max_wait_ms)])
    {
        memory.u64_at(offset).store(value, Relaxed);
    }
    memory.write(NAME, &[&[name.len() as u8], name].concat());
    Ok(memory)
}

pub(super) fn first_bytes(capacity: u32) -> usize {
    bytes_with(capacity, FIRST_SEATS)
}

/// Gives the seats up to this one their memory.
pub(super) fn back(object: &Object, capacity: u32, seats: u16) -> Result<()> {
    object.grow_to(bytes_with(capacity, seats), most_bytes(capacity))
}

pub(super) fn needs_backing(seat: u16) -> bool {
    seat > FIRST_SEATS
}

fn bytes_with(capacity: u32, seats: u16) -> usize {
    queue::bytes_for(capacity, seats).next_multiple_of(bytekeel_shm::page_bytes())
}

/// The size with every seat. All of it is mapped at once, so a seat that another process adds needs no new mapping.
fn most_bytes(capacity: u32) -> usize {
    bytes_with(capacity, MAX_SEATS)
}

impl MappedChannel {
    pub(super) fn new(
        memory: Mapping,
        control: &Control,
        listed: Listed,
        name: String,
        capacity: u32,
    ) -> Self {
        Self {
            queue: Queue::new(Arc::new(memory), control.doorbells(), capacity),
            listed,
            kind: Kind::of(&name),
            name,
        }
    }

    /// Maps a channel that is, or was, live.
    pub(super) fn open(object: &Object, control: &Control, listed: Listed) -> Result<Self> {
        let start = object.read_start(DESCRIBED_BYTES)?;
        let short = |offset| Some(u32::from_le_bytes(*start.get(offset..)?.first_chunk()?));
        let is_ours = short(MAGIC_AT) == Some(MAGIC) && short(IDENTITY) == Some(control.key() as u32);
        let capacity = short(CAPACITY).filter(|capacity| (1..=MAX_CHANNEL_CAPACITY).contains(capacity));
        let name = start.get(NAME..).and_then(|rest| rest.get(1..=usize::from(*rest.first()?)));
        let (true, Some(capacity), Some(name)) = (is_ours, capacity, name) else {
            return Err(object.corrupt("it is not a channel of this arena"));
        };
        let name = String::from_utf8_lossy(name).into_owned();
        let channel = Self::new(object.map(0..most_bytes(capacity))?, control, listed, name, capacity);
        let seats = channel.queue.seats().extent().max(FIRST_SEATS);
        // Read the size after the seat count, because seats get their memory before they are counted.
        if object.size()? < bytes_with(capacity, seats) {
            return Err(object.corrupt("it is truncated"));
        }
        Ok(channel)
    }

    /// How long a message waits while the channel has no receiver.
    pub fn ttl_ms(&self, control: &Control) -> u64 {
        match self.queue.memory().u64_at(TTL_MS).load(Relaxed) {
            0 => control.settings().channel_ttl_ms(),
            own => own,
        }
    }

    #[inline]
    pub fn topic_options(&self) -> TopicOptions {
        let [max_bytes, max_wait_ms] =
            [MAX_BYTES, MAX_WAIT_MS].map(|at| self.queue.memory().u64_at(at).load(Relaxed));
        TopicOptions { max_bytes, max_wait_ms }
    }

    #[inline]
    pub fn dropped(&self) -> &AtomicU64 {
        self.queue.memory().u64_at(DROPPED)
    }

    #[inline]
    pub fn gauge(&self, gauge: Gauge) -> &AtomicU64 {
        self.queue.memory().u64_at(GAUGES + 8 * gauge as usize)
    }

    /// Counts messages that will never be delivered, so that one receiver can be told of them all.
    pub fn count_expired(&self, count: u64) {
        self.gauge(Gauge::Expired).fetch_add(count, Relaxed);
        self.gauge(Gauge::Unreported).fetch_add(count, Relaxed);
    }

    #[inline]
    pub fn has_unreported(&self) -> bool {
        self.gauge(Gauge::Unreported).load(Acquire) != 0
    }

    /// Whether somebody has sent, and all who have are gone.
    pub fn has_lost_its_senders(&self) -> bool {
        // A sender takes its seat before its first position.
        self.queue.tail() > 0
            && !self.queue.seats().taken().any(|(_, owner)| matches!(owner, Owner::Member(_, Role::Sender)))
    }

    /// Counts the messages in seats, as `(returned, held)`.
    pub fn seated_messages(&self) -> (u64, u64) {
        let seats = self.queue.seats();
        seats.taken().fold((0, 0), |(returned, held), (seat, owner)| match owner {
            Owner::Returned(_) => (returned + 1, held),
            _ => (returned, held + u64::from(seats.is_holding(seat))),
        })
    }
}
