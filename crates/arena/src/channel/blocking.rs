//! Calls that block their thread, or give one handle. Only tests and benchmarks use them: JavaScript may not block.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytekeel_shm::{Listeners, Mapping};

use super::{Channel, Ending, Received, Sink};
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::watcher::RECHECK_INTERVAL;

type Awaited<'a> = Option<Listeners<'a, Arc<Mapping>>>;

#[allow(clippy::missing_errors_doc, reason = "they are those of `try_send` and `take`")]
impl Channel {
    /// Like [`try_send`](Self::try_send), but paced, and waits up to `timeout` for room in the queue and arena.
    pub fn send(&self, data: &[u8], timeout: Duration) -> Result<()> {
        self.pace(data.len());
        self.wait(timeout, || match self.try_send(data) {
            full @ Err(Error::QueueFull) => (full, Some(self.queue().senders())),
            Err(error) if error.is_lack_of_room() => (Err(error), Some(self.pool().room_listeners())),
            outcome => (outcome, None),
        })
    }

    /// The next handle, if there is one. [`Error::Ended`] once the channel has ended and is empty.
    pub fn try_receive(&self) -> Result<Option<Handle>> {
        let mut sink = Sink::Handle(None);
        match (self.take(&mut sink, false, Ending::WithChannel)?, sink) {
            (Received::Finished, _) => Err(Error::Ended),
            (Received::Expired, _) if self.take_expired_count() > 0 => self.try_receive(),
            (_, Sink::Handle(handle)) => Ok(handle),
            _ => Ok(None),
        }
    }

    /// Like [`try_receive`](Self::try_receive), but lingers, and then waits up to `timeout`.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Handle>> {
        let try_lingering = || match self.try_receive() {
            Ok(None) if self.linger_for_message() => self.try_receive(),
            outcome => outcome,
        };
        self.wait(timeout, || match try_lingering() {
            Ok(None) => (Ok(None), Some(self.queue().receivers())),
            outcome => (outcome, None),
        })
    }

    /// Repeats an attempt for as long as it names listeners to join, and time remains.
    fn wait<'a, T>(&self, timeout: Duration, attempt: impl Fn() -> (T, Awaited<'a>)) -> T {
        let (pool, mut started, mut armed) = (self.pool(), None, None::<(u32, Listeners<'a, _>)>);
        loop {
            let (outcome, awaited) = attempt();
            let left = |_: &_| timeout.checked_sub(started.get_or_insert_with(Instant::now).elapsed());
            let Some(left) = awaited.as_ref().and_then(left) else {
                armed.into_iter().for_each(|(_, listeners)| listeners.withdraw(pool.door));
                return outcome;
            };
            if let Some((ticket, _)) = armed {
                pool.doorbells.memory.sleep(
                    pool.doorbells.word_at(pool.door),
                    ticket,
                    left.min(RECHECK_INTERVAL),
                );
            }
            armed = awaited.map(|listeners| (listeners.arm(pool.door), listeners));
        }
    }
}
