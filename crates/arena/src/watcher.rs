//! One thread that waits for any number of things in an arena, for a program that cannot block.
//!
//! The thread sleeps on its opener's doorbell. It also checks its goals at intervals, because nobody rings when a
//! process dies.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bytekeel_shm::{Listeners, Mapping};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::arena::Arena;
use crate::channel::{Channel, Ending, Subscription, Topic, is_over, is_settled};
use crate::pool::{MappedChannel, Pool};
use crate::protocol::queue::Refusal;
use crate::protocol::seats::Seat;

/// A wait for room tries again this often, since room may come with no ring.
pub const RECHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Together with the interval of maintenance, this bounds how long a death goes unnoticed.
const LOOK_INTERVAL: Duration = Duration::from_millis(650);
/// A message wakes one receiver. If that receiver has not taken the message after this time, the next one is woken.
const PASS_ON_AFTER: Duration = Duration::from_millis(4);
/// With nothing to watch, the thread wakes only to unmap freed chunks. A blocked program would keep them in memory.
const DORMANT_SLEEP: Duration = Duration::from_secs(1);
const STACK_BYTES: usize = 256 << 10;

/// Something to wait for.
#[derive(Clone)]
pub struct Goal(Kind);

#[derive(Clone)]
enum Kind {
    Room,
    Cell(Arc<MappedChannel>),
    Message { channel: Arc<MappedChannel>, ending: Ending, outwaits_holders: bool },
    Publication(Arc<MappedChannel>, Seat),
    CatchingUp(Arc<MappedChannel>),
}

/// Calls back, once for each [`watch`](Self::watch), when the goal is worth another try.
pub struct Watcher {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    pool: Arc<Pool>,
    orders: Mutex<Orders>,
    on_ready: Box<dyn Fn(i64) + Send + Sync>,
}

#[derive(Default)]
struct Orders {
    /// Each goal by id, with the doorbell's ticket from when the watch began.
    watches: FxHashMap<i64, (Goal, u32)>,
    is_dormant: bool,
    stop: bool,
}

impl Goal {
    /// Room in the arena, for an append or send that lacked it.
    pub fn room() -> Self {
        Self(Kind::Room)
    }

    /// Room in the channel's queue.
    pub fn cell(channel: &Channel) -> Self {
        Self(Kind::Cell(Arc::clone(channel.mapped())))
    }

    /// News for a [`Channel::take`] that does not hold.
    pub fn message(channel: &Channel, ending: Ending) -> Self {
        Self(Kind::Message { channel: Arc::clone(channel.mapped()), ending, outwaits_holders: false })
    }

    /// News for one that holds.
    pub fn work(channel: &Channel, ending: Ending) -> Self {
        Self(Kind::Message { channel: Arc::clone(channel.mapped()), ending, outwaits_holders: true })
    }

    /// News for a subscription.
    pub fn publication(subscription: &Subscription) -> Self {
        let (topic, seat) = subscription.place();
        Self(Kind::Publication(Arc::clone(topic), seat))
    }

    /// The catching up of all the topic's subscriptions.
    pub fn catching_up(topic: &Topic) -> Self {
        Self(Kind::CatchingUp(Arc::clone(topic.mapped())))
    }

    fn listeners<'a>(&'a self, pool: &'a Pool) -> Listeners<'a, Arc<Mapping>> {
        match &self.0 {
            Kind::Room => pool.room_listeners(),
            Kind::Cell(channel) | Kind::CatchingUp(channel) => channel.queue.senders(),
            Kind::Message { channel, .. } | Kind::Publication(channel, _) => channel.queue.receivers(),
        }
    }

    /// Whether the goal is worth another try. Only a try shows if the arena has room, so for room any ring or look
    /// counts.
    fn is_met(&self, pool: &Pool, may_have_room: bool) -> bool {
        match &self.0 {
            Kind::Room => may_have_room,
            // Another publisher may have filled it again since, so only the ring tells.
            Kind::CatchingUp(_) => !self.listeners(pool).includes(pool.door),
            Kind::Publication(topic, seat) => {
                topic.queue.ring().has_news(topic.queue.ring().cursor(*seat)) || topic.queue.has_ended()
            }
            Kind::Cell(channel) => channel.queue.room(1, u64::MAX) != Err(Refusal::Full),
            Kind::Message { channel, ending, outwaits_holders } => {
                let is_finished = if *outwaits_holders { is_settled } else { is_over };
                has_message(channel) || is_finished(pool, channel, *ending)
            }
        }
    }

    fn channel(&self) -> Option<&Arc<MappedChannel>> {
        match &self.0 {
            Kind::Room => None,
            Kind::Cell(channel)
            | Kind::Message { channel, .. }
            | Kind::Publication(channel, _)
            | Kind::CatchingUp(channel) => Some(channel),
        }
    }
}

fn has_message(channel: &MappedChannel) -> bool {
    channel.queue.len() > 0 || channel.queue.seats().may_have_returns() || channel.has_unreported()
}

impl Watcher {
    /// `on_ready` is called on the watcher's thread, which starts at the first watch.
    pub fn new(arena: &Arena, on_ready: impl Fn(i64) + Send + Sync + 'static) -> Self {
        let shared =
            Shared { pool: Arc::clone(arena.pool()), orders: Mutex::default(), on_ready: Box::new(on_ready) };
        Self { shared: Arc::new(shared), thread: None }
    }

    /// Asks for one callback with this id. The caller must then try once more, since the goal may be met already.
    /// Returns false if no thread can be started. The caller must then poll.
    pub fn watch(&mut self, id: i64, goal: &Goal) -> bool {
        let (pool, mut orders) = (&self.shared.pool, self.shared.orders.lock());
        if std::mem::take(&mut orders.is_dormant) {
            pool.doorbells.ring(pool.door);
        }
        orders.watches.insert(id, (goal.clone(), goal.listeners(pool).arm(pool.door)));
        drop(orders);
        self.start()
    }

    /// Starts the thread ahead of the first watch. Returns false if no thread can be started.
    pub fn start(&mut self) -> bool {
        if self.thread.is_none() {
            let shared = Arc::clone(&self.shared);
            let builder = thread::Builder::new().name("bytekeel-watch".into()).stack_size(STACK_BYTES);
            self.thread = builder.spawn(move || shared.serve()).ok();
        }
        self.thread.is_some()
    }

    /// Ends the thread, for good.
    pub fn stop(&mut self) {
        if let Some(thread) = self.thread.take() {
            self.shared.orders.lock().stop = true;
            self.shared.pool.doorbells.ring(self.shared.pool.door);
            let _ = thread.join();
        }
    }

    /// Ends a watch, and lets go of its channel.
    pub fn forget(&self, id: i64) {
        self.shared.orders.lock().watches.remove(&id);
    }
}

impl Shared {
    fn serve(&self) {
        let (pool, mut last_look) = (&*self.pool, Instant::now());
        let mut woken_for: Vec<(Arc<MappedChannel>, Instant)> = Vec::new();
        loop {
            let (ticket, now) = (pool.doorbells.ticket(pool.door), Instant::now());
            for (channel, _) in woken_for.extract_if(.., |(_, when)| now >= *when + PASS_ON_AFTER) {
                if has_message(&channel) {
                    channel.queue.receivers().ring_some(1, channel.queue.head());
                }
            }
            let mut orders = self.orders.lock();
            if orders.stop {
                return;
            }
            let wants_room = orders.watches.values().any(|(goal, _)| goal.channel().is_none());
            // A thread that is awake anyway looks early, and so need not wake for that alone.
            let is_look = now >= last_look + if wants_room { RECHECK_INTERVAL } else { LOOK_INTERVAL / 4 };
            if is_look {
                last_look = now;
                orders.is_dormant = orders.watches.is_empty() && woken_for.is_empty();
            }
            let is_due =
                |_: &i64, (goal, asked_at): &mut (Goal, u32)| self.is_due(goal, is_look, *asked_at != ticket);
            let due: Vec<_> = orders.watches.extract_if(is_due).collect();
            let until_look = (last_look + LOOK_INTERVAL).saturating_duration_since(now);
            let timeout = if orders.is_dormant {
                DORMANT_SLEEP
            } else if wants_room {
                until_look.min(RECHECK_INTERVAL)
            } else {
                until_look
            };
            drop(orders);

            for (id, (goal, _)) in due {
                (self.on_ready)(id);
                if let Kind::Message { channel, .. } = goal.0
                    && !channel.queue.receivers().is_empty()
                {
                    woken_for.push((channel, now));
                }
            }
            if is_look {
                pool.forget_newly_freed();
            }
            let timeout = if woken_for.is_empty() { timeout } else { PASS_ON_AFTER };
            pool.doorbells.memory.sleep(pool.doorbells.word_at(pool.door), ticket, timeout);
        }
    }

    fn is_due(&self, goal: &Goal, is_look: bool, has_rung: bool) -> bool {
        let (pool, listeners) = (&*self.pool, goal.listeners(&self.pool));
        if let Some(channel) = goal.channel().filter(|_| is_look) {
            pool.maintain_if_due(channel, pool.clock.lately());
        }
        // The ring may have been for something that is already taken, or for another opener at this door.
        let is_due = goal.is_met(pool, is_look || has_rung)
            || !listeners.includes(pool.door) && {
                listeners.arm(pool.door);
                goal.is_met(pool, true)
            };
        // Other subscriptions of this opener may wait at the same listeners.
        if is_due && matches!(goal.0, Kind::Cell(_) | Kind::Message { .. }) {
            // Otherwise the next message would wake this thread, although no call is waiting.
            listeners.withdraw(pool.door);
        }
        is_due
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.stop();
    }
}
