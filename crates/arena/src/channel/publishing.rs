//! A topic, and publishing on it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Mapping, Memory, Moment};
use parking_lot::Mutex;

use super::sending::{FIRST_GRACE_MS, RUN_MESSAGES, run_length};
use super::{Channel, Subscription};
use crate::arena::Arena;
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::pool::{MappedChannel, Placed, Shape};
use crate::protocol::age::Audience;
use crate::protocol::blob;
use crate::protocol::queue::RING_CELLS_PER_CELL;
use crate::protocol::ring::{Extent, Place, Ring};
use crate::protocol::seats::{Role, Seat};
use crate::settings::FOREVER;
use crate::stats::TopicStats;

/// The ring has a cell for each so many of `max_bytes`, within these bounds.
const BYTES_PER_CELL: u64 = 1024;
const LEAST_CELLS: u64 = 1 << 12;
const MOST_CELLS: u64 = 1 << 20;
/// A subscription that has been passed over loses one part in so many of its messages at a time.
const DROPPED_SHARE: u64 = 16;
/// A publisher that takes longer than this to try again was not waiting, but busy or stopped.
const LONGEST_CHARGE_MS: u64 = 300;

/// What the creator of a topic fixes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TopicOptions {
    /// Publishers wait while a subscription is this far behind. Default 4 MiB.
    pub max_bytes: u64,
    /// A subscription that has held publishers back for so long in all, without catching up, is passed over. Default 1000.
    pub max_wait_ms: u64,
}

/// Each subscription, in any process, gets each message that is published after it was made. All get them in one order.
///
/// # Examples
/// ```
/// use bytekeel_arena::{Arena, Inbox, Options, Received, TopicOptions};
///
/// let news = Arena::heap(&Options::default())?.topic("news", TopicOptions::default())?;
/// let subscriptions = [news.subscribe()?, news.subscribe()?];
/// news.try_publish(&[b"hello"], &mut 0)?;
/// for mut subscription in subscriptions {
///     let (mut bytes, mut sizes) = ([0; 5], [0]);
///     assert_eq!(subscription.take(&mut Inbox::new(&mut bytes, &mut sizes, 5))?, Received::Taken);
///     assert_eq!(&bytes, b"hello");
/// }
/// # Ok::<(), bytekeel_arena::Error>(())
/// ```
pub struct Topic {
    channel: Arc<Channel>,
    wait: Mutex<Option<Wait>>,
    /// The opener's seat has one pin, which its threads take in turns.
    pin: Mutex<()>,
}

/// Since the last refusal.
struct Wait {
    since_ms: u64,
    tail: u64,
    laggards: Vec<Seat>,
}

impl Default for TopicOptions {
    fn default() -> Self {
        Self { max_bytes: 4 << 20, max_wait_ms: 1000 }
    }
}

impl Topic {
    pub(crate) fn open(arena: &Arena, marked_name: &str, options: TopicOptions) -> Result<Self> {
        if !(1..=1 << 40).contains(&options.max_bytes) {
            return Err(Error::out_of_range("max_bytes", "from 1 to 1 TiB"));
        }
        let cells = (options.max_bytes / BYTES_PER_CELL).clamp(LEAST_CELLS, MOST_CELLS).next_power_of_two();
        let shape = Shape {
            capacity: cells as u32 / RING_CELLS_PER_CELL,
            ttl_ms: Some(FOREVER),
            topic: Some(options),
        };
        let channel = Channel::new(arena.clone(), arena.pool().open_channel(marked_name, shape)?);
        Ok(Self { channel: Arc::new(channel), wait: Mutex::default(), pin: Mutex::default() })
    }

    /// The options in force.
    pub fn options(&self) -> TopicOptions {
        self.mapped().topic_options()
    }

    /// Counts over all its openers.
    pub fn stats(&self) -> TopicStats {
        self.channel.pool().topic_stats(self.mapped())
    }

    /// This opener's number in the arena, and that of each live subscription's.
    pub fn members(&self) -> (u64, Vec<u64>) {
        let pool = self.channel.pool();
        (pool.backing.member(), pool.live_subscriptions(self.mapped()).map(|(_, member)| member).collect())
    }

    /// A number that rises whenever a message is released.
    pub fn progress(&self) -> u64 {
        self.ring().head()
    }

    /// Whether it was removed, so that its name is free or another topic's.
    pub fn is_removed(&self) -> bool {
        self.channel.is_removed()
    }

    /// It gets each message that is published from now on.
    ///
    /// # Errors
    /// `TooManySeats`, or `NoSpace` for a further seat; `Corrupt`.
    pub fn subscribe(&self) -> Result<Subscription> {
        Subscription::new(Arc::clone(&self.channel))
    }

    /// Publishes the messages in order. Adds one to `sent` for each, even if a later one fails. While it is refused, try
    /// again at least every 250 ms, since only publishers count how long a subscription holds them back.
    ///
    /// # Errors
    /// `QueueFull` while a subscription is too far behind; `Ended` once the topic is removed; `TooManySeats`; and those of
    /// [`Arena::append`].
    #[inline]
    pub fn try_publish(&self, mut messages: &[&[u8]], sent: &mut usize) -> Result<()> {
        let (channel, mut grace_ms) = (&*self.channel, 0);
        channel.join_as(Role::Sender)?;
        channel.pool().maintain_if_due(self.mapped(), channel.pool().clock.lately());
        let was_waiting = self.stop_waiting();
        while let Some(first) = messages.first() {
            channel.arena.check_size(first.len())?;
            if channel.queue().has_ended() {
                return Err(Error::Ended);
            }
            let count = if self.ring().may_have_subscriptions() {
                match self.publish_run(&messages[..run_length(messages)], &mut grace_ms) {
                    Err(refusal) if matches!(refusal, Error::QueueFull) || refusal.is_lack_of_room() => {
                        self.make_room(refusal, was_waiting).map(|()| 0)?
                    }
                    count => count?,
                }
            } else {
                self.mapped().dropped().fetch_add(1, Relaxed);
                1
            };
            (messages, *sent) = (&messages[count..], *sent + count);
        }
        Ok(())
    }

    /// Charges the subscriptions that have held this publisher back since it was refused. Returns false if it was not.
    #[inline]
    pub fn stop_waiting(&self) -> bool {
        let Some(Wait { since_ms, tail, laggards }) = self.wait.lock().take() else { return false };
        let (ring, now_ms) = (self.ring(), self.channel.pool().clock.now().monotonic_ms);
        let waited_ms = now_ms.saturating_sub(since_ms).min(LONGEST_CHARGE_MS);
        for seat in laggards.into_iter().filter(|&seat| ring.cursor(seat) < tail) {
            ring.charge(seat, now_ms, waited_ms, self.options().max_wait_ms);
            // It may have caught up, and cleared its debt, just before the charge.
            (ring.cursor(seat) >= tail).then(|| ring.clear_debt(seat));
        }
        true
    }

    pub(crate) fn mapped(&self) -> &Arc<MappedChannel> {
        &self.channel.mapped
    }

    #[inline]
    fn ring(&self) -> Ring<'_, Arc<Mapping>> {
        self.channel.queue().ring()
    }

    /// Publishes as much of the run as has room, and returns how many. With 0, another try is worthwhile.
    #[inline]
    fn publish_run(&self, run: &[&[u8]], grace_ms: &mut u64) -> Result<usize> {
        let (channel, ring, now) = (&*self.channel, self.ring(), self.channel.pool().clock.now());
        let ends = ring.ends().map_err(|refusal| channel.explain(refusal))?;
        let run = self.admitted(run, ends)?;
        let Placed { chunk, mut claim, .. } = self.place(run, ends.0 == ends.1, now)?;
        if *grace_ms > 0 {
            chunk.age().touch(now.monotonic_ms + *grace_ms, Audience::Channels);
        }
        chunk.count_entries(run.len() as u32);
        let (tag, mut one, mut many) = (self.mapped().listed.id.into(), [Place::default()], None);
        let places =
            if run.len() == 1 { &mut one } else { &mut many.insert([one[0]; RUN_MESSAGES])[..run.len()] };
        let mut first = None;
        for (place, data) in places.iter_mut().zip(run) {
            let own = claim.split_off(data.len() as u32);
            *place = Place { slot: chunk.slot(), start: own.start() };
            chunk.memory().write(own.payload_at(), data);
            first.get_or_insert(chunk.write_sized_header(own, tag));
        }

        ring.add_to_backlog(bytes_of(run));
        let pushed = channel.ending_naps(|| {
            let _turn = self.pin.lock();
            ring.pin(channel.seat(), chunk.slot());
            let pushed =
                chunk.age().touch(now.monotonic_ms, Audience::Channels).then(|| ring.push(ends, places));
            ring.unpin(channel.seat());
            channel.queue().receivers().ring_all();
            pushed
        });
        let count = pushed.map_or(0, |pushed| pushed.err().map_or(run.len(), |(count, _)| count));
        channel.pool().counters.count_appends(count, bytes_of(&run[..count]) as u64);
        if let Some(first) = first.filter(|_| count < run.len()) {
            let handle_of = |(place, data): (&Place, &&[u8])| Handle {
                offset: place.start + blob::HEADER_BYTES,
                size: data.len() as u32,
                ..first
            };
            let refused: Vec<_> = places.iter().zip(run).skip(count).map(handle_of).collect();
            ring.add_to_backlog(-bytes_of(&run[count..]));
            channel.pool().announce(&chunk, chunk.release_private(&refused, now));
        }
        match pushed {
            // The chunk expired during the copy. Give the next try more time.
            None => *grace_ms = FIRST_GRACE_MS.max(2 * *grace_ms),
            Some(Err((0, refusal))) => return Err(channel.explain(refusal)),
            Some(_) => {}
        }
        Ok(count)
    }

    /// A message of any size is admitted while the backlog is under `max_bytes`, so that small ones cannot keep it out.
    #[inline]
    fn admitted<'a>(&self, run: &'a [&'a [u8]], (head, tail): (u64, u64)) -> Result<&'a [&'a [u8]]> {
        let (ring, most_bytes) = (self.ring(), self.options().max_bytes.clamp(1, 1 << 40) as i64);
        let mut backlog = ring.backlog_bytes();
        if head == tail && backlog != 0 {
            ring.add_to_backlog(std::mem::take(&mut backlog).wrapping_neg());
        }
        let has_room = |data: &&&[u8]| {
            let after = backlog.saturating_add(data.len() as i64);
            std::mem::replace(&mut backlog, after) < most_bytes
        };
        match run.iter().take((ring.capacity() - (tail - head)) as usize).take_while(has_room).count() {
            0 => Err(Error::QueueFull),
            count => Ok(&run[..count]),
        }
    }

    /// A topic that keeps nothing may use half of the headroom, so that a full arena does not stop it.
    #[inline]
    fn place(&self, run: &[&[u8]], is_empty: bool, now: Moment) -> Result<Placed> {
        let (pool, (last, others)) = (self.channel.pool(), run.split_last().expect("a message"));
        let size =
            others.iter().map(|data| blob::span(data.len() as u32) as usize).sum::<usize>() + last.len();
        match pool.place(size, Purpose::Message, self.channel.backlog_limit(size), now) {
            Err(refusal) if refusal.is_lack_of_room() && is_empty => {
                pool.measure_shortfall();
                pool.place(size, Purpose::Headroom, pool.leaving(pool.reachable_bytes() / 6), now)
            }
            placed => placed,
        }
    }

    /// Releases what no subscription may keep. If there is nothing, notes who holds this publisher back, and refuses.
    #[cold]
    fn make_room(&self, refusal: Error, was_waiting: bool) -> Result<()> {
        let (pool, ring) = (self.channel.pool(), self.ring());
        for has_maintained in [was_waiting, true, true] {
            let Extent { head, tail, unread, owed } = ring.extent().map_err(|it| self.channel.explain(it))?;
            // Each of its messages may keep a whole chunk from being reused.
            let dropped =
                if refusal.is_lack_of_room() { owed } else { head + (tail - head).div_ceil(DROPPED_SHARE) };
            if head < owed {
                pool.trim_topic(self.mapped(), unread.max(dropped.min(owed)));
                return Ok(());
            } else if head == tail {
                return if refusal.is_lack_of_room() { Err(refusal) } else { Ok(()) };
            } else if !has_maintained {
                pool.maintain(self.mapped());
                if ring.head() > head {
                    return Ok(());
                }
                continue;
            }
            let is_laggard =
                |&seat: &Seat| !ring.is_passed_over(seat) && ring.cursor(seat) <= head.midpoint(tail - 1);
            let (since_ms, laggards) =
                (pool.clock.now().monotonic_ms, ring.subscriptions().filter(is_laggard).collect());
            *self.wait.lock() = Some(Wait { since_ms, tail, laggards });
            if self.options().max_wait_ms > 0 {
                break;
            }
            self.stop_waiting();
        }
        Err(Error::QueueFull)
    }
}

#[inline]
fn bytes_of(messages: &[&[u8]]) -> i64 {
    messages.iter().map(|data| data.len() as i64).sum()
}
