//! A queue of handles that lives in an arena.

use std::num::NonZeroU16;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::arena::Arena;
use crate::bell::{Bell, RECHECK_INTERVAL};
use crate::directory::SharedQueue;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::protocol::blob;
use crate::protocol::queue::{self, Popped, Refusal};
use crate::spin::{Spinner, spin_until};

/// The most handles that a channel can hold.
pub const MAX_CHANNEL_CAPACITY: u32 = 1 << 20;

/// How far a paced sender runs ahead of its receivers: little enough to stay in the processor's cache.
const PACING_WINDOW_BYTES: usize = 1 << 20;
/// Longer than a sleeping process needs to wake, or two that answer each other would never stay awake.
const SHORTEST_SPIN: Duration = Duration::from_micros(150);
const LONGEST_SPIN: Duration = Duration::from_millis(2);
const SENDER_SPACING: Duration = Duration::from_micros(8);
const RECEIVER_SPACING: Duration = Duration::from_nanos(500);
/// What a message costs a receiver apart from its payload, as the bytes that it could copy meanwhile.
const MESSAGE_COST_BYTES: usize = 2048;

/// Many senders, many receivers, any processes. Each handle goes to one receiver, each sender's in order.
pub struct Channel {
    queue: SharedQueue,
    sender_spin: Spinner,
    receiver_spin: Spinner,
    last_received_size: AtomicU32,
    arena: Arena,
}

impl Channel {
    pub(crate) fn new(arena: Arena, queue: SharedQueue) -> Self {
        let (sender_spin, receiver_spin) = Default::default();
        Self { queue, sender_spin, receiver_spin, last_received_size: AtomicU32::new(0), arena }
    }

    /// Appends the bytes and queues their handle. On failure nothing is appended.
    #[inline]
    pub fn try_send(&self, data: &[u8]) -> Result<()> {
        self.queue
            .admits(u64::MAX)
            .or_else(|refusal| self.arena.check_size(data.len()).and(Err(self.explain(refusal))))?;
        let handle = self.arena.write_blob(data, NonZeroU16::MIN)?;
        if let Err(refusal) = self.queue.push(handle) {
            self.arena.acknowledge(&handle)?;
            return Err(self.explain(refusal));
        }
        self.arena.pool().counters.count_append(handle.size);
        Ok(())
    }

    /// Queues a blob that is already in the arena.
    pub fn try_send_handle(&self, handle: &Handle) -> Result<()> {
        self.check_handle(handle)?;
        self.queue.push(*handle).map_err(|refusal| self.explain(refusal))
    }

    /// Fails where the blob is not there, telling one that has gone from one that never was.
    pub fn check_handle(&self, handle: &Handle) -> Result<()> {
        if self.arena.contains(handle)? {
            return Ok(());
        }
        Err(if self.arena.pool().may_have_issued(handle)? { Error::Expired } else { Error::InvalidHandle })
    }

    /// Before sending `size` bytes, gives receivers that are at work a moment to catch up.
    ///
    /// A sender that runs far ahead writes to cold memory, and then to fresh memory, so that both sides slow
    /// down and the arena grows. This waits 2 ms at most, and hardly ever for receivers that are absent or slow.
    #[inline]
    pub fn pace(&self, size: usize) {
        let window = (PACING_WINDOW_BYTES / (size + blob::HEADER_BYTES as usize))
            .clamp(1, self.queue.capacity() as usize) as u64;
        if self.queue.admits(window) != Err(Refusal::Full) {
            return;
        }
        self.sender_spin.spin_if_it_pays(|| {
            let (budget, head) = (spin_budget(size.max(PACING_WINDOW_BYTES)), self.queue.head());
            // Waiting for a quarter of the window, not for one cell, keeps the two off each other's cache lines.
            let has_room = || self.queue.admits(window - window / 4) != Err(Refusal::Full);
            let work_done =
                || self.queue.head().wrapping_sub(head).saturating_mul((size + MESSAGE_COST_BYTES) as u64);
            // Receivers that take a byte a nanosecond are worth keeping in step with, however far behind.
            spin_until(budget, SENDER_SPACING, has_room) || u128::from(work_done()) >= budget.as_nanos()
        });
    }

    /// Like [`try_send`](Self::try_send), but paced, and waits up to `timeout` for room in queue and arena.
    pub fn send(&self, data: &[u8], timeout: Duration) -> Result<()> {
        self.pace(data.len());
        wait(timeout, || match self.try_send(data) {
            full @ Err(Error::QueueFull) => (full, Some(self.emptied_bell())),
            Err(error) if error.is_lack_of_room() => (Err(error), Some(self.arena.room_bell())),
            outcome => (outcome, None),
        })
    }

    /// The next handle, if there is one. [`Error::Ended`] once the channel has ended and is drained.
    #[inline]
    pub fn try_receive(&self) -> Result<Option<Handle>> {
        match self.queue.pop() {
            Popped::Handle(handle) => {
                self.last_received_size.store(handle.size, Relaxed);
                Ok(Some(handle))
            }
            Popped::Empty => Ok(None),
            Popped::Ended => Err(Error::Ended),
            Popped::Corrupt => Err(self.explain(Refusal::Corrupt)),
        }
    }

    /// Like [`try_receive`](Self::try_receive), but spins for up to 2 ms where that has paid of late.
    #[inline]
    pub fn receive_soon(&self) -> Result<Option<Handle>> {
        let mut outcome = self.try_receive();
        if matches!(outcome, Ok(None)) {
            self.receiver_spin.spin_if_it_pays(|| {
                spin_until(
                    spin_budget(self.last_received_size.load(Relaxed) as usize),
                    RECEIVER_SPACING,
                    || {
                        outcome = self.try_receive();
                        !matches!(outcome, Ok(None))
                    },
                )
            });
        }
        outcome
    }

    /// Like [`try_receive`](Self::try_receive), but waits up to `timeout`.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Handle>> {
        if let Some(handle) = self.receive_soon()? {
            return Ok(Some(handle));
        }
        wait(timeout, || match self.try_receive() {
            Ok(None) => (Ok(None), Some(self.filled_bell())),
            outcome => (outcome, None),
        })
    }

    /// For every process: later sends fail, and receivers drain the queue and then finish.
    pub fn end(&self) {
        self.queue.end();
        // Senders may be waiting for the arena rather than the queue.
        self.arena.pool().ring_room();
    }

    /// The handles queued.
    pub fn len(&self) -> usize {
        self.queue.len() as usize
    }

    /// Whether no handle is queued.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Rings when a receive is worth another try.
    pub fn filled_bell(&self) -> Bell {
        Bell::new(self.queue.memory(), queue::FILLED_BELL)
    }

    /// Rings when a send that found the queue full is worth another try.
    pub fn emptied_bell(&self) -> Bell {
        Bell::new(self.queue.memory(), queue::EMPTIED_BELL)
    }

    #[inline]
    fn explain(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Full => Error::QueueFull,
            Refusal::Ended => Error::Ended,
            Refusal::Corrupt => self.arena.pool().store.corrupt("a channel's head and tail disagree"),
        }
    }
}

/// Allows the other side to copy `size` bytes at 4 GB/s.
fn spin_budget(size: usize) -> Duration {
    LONGEST_SPIN.min(SHORTEST_SPIN + Duration::from_nanos(size as u64 / 4))
}

/// Repeats an attempt for as long as it names a bell to wait for, and time remains.
fn wait<T>(timeout: Duration, attempt: impl Fn() -> (T, Option<Bell>)) -> T {
    let mut started = None;
    loop {
        let (outcome, bell) = attempt();
        let Some(bell) = bell else { return outcome };
        let Some(remaining) = timeout.checked_sub(started.get_or_insert_with(Instant::now).elapsed()) else {
            return outcome;
        };
        let ticket = bell.arm();
        match attempt() {
            (outcome, None) => return outcome,
            _ => bell.sleep(ticket, remaining.min(RECHECK_INTERVAL)),
        }
    }
}
