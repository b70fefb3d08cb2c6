//! Putting messages into a channel, one at a time or in runs.

use std::time::Duration;

use bytekeel_shm::{Memory, Moment};

use super::Channel;
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::pool::{Mapped, Placed};
use crate::protocol::age::Audience;
use crate::protocol::blob;
use crate::protocol::queue::Refusal;
use crate::protocol::seats::Role;
use crate::spin::spin_until;

/// How far a paced sender runs ahead of its receivers: little enough to stay in the processor's cache.
const PACING_WINDOW_BYTES: usize = 1 << 20;
const SHORTEST_PAUSE: Duration = Duration::from_micros(150);
const LONGEST_PAUSE: Duration = Duration::from_millis(2);
const SPACING: Duration = Duration::from_micros(8);
/// A receiver's fixed cost for each message, expressed as the bytes that it could copy in that time.
const MESSAGE_COST_BYTES: usize = 2048;
/// A run of messages shares one claim and one move of the tail. Two runs fill the smallest chunk.
const RUN_BYTES: usize = (32 << 10) - 32;
pub(super) const RUN_MESSAGES: usize = 128;
pub(super) const FIRST_GRACE_MS: u64 = 1000;

impl Channel {
    /// Appends the bytes and queues their handle. On failure nothing is appended.
    ///
    /// # Errors
    /// `QueueFull`; `Ended`; `TooManySeats`; and those of [`crate::Arena::append`].
    #[inline]
    pub fn try_send(&self, data: &[u8]) -> Result<()> {
        self.try_send_tagged(data, None)
    }

    #[inline]
    pub(super) fn try_send_tagged(&self, data: &[u8], tag: Option<u64>) -> Result<()> {
        self.join_as(Role::Sender)?;
        let mut grace_ms = 0;
        loop {
            self.room(1).map_err(|refusal| self.arena.check_size(data.len()).err().unwrap_or(refusal))?;
            let now = self.pool().clock.now();
            let (Placed { chunk, claim, .. }, _placing) = self.place_message(data.len(), now)?;
            if grace_ms > 0 {
                chunk.age().touch(now.monotonic_ms + grace_ms, Audience::Channels);
            }
            self.arena.copier().write(chunk.memory(), claim.payload_at(), data);
            if self.queue_written(&chunk, &[chunk.publish(claim.tagged(tag), 1)], now, &mut 0)? {
                return Ok(());
            }
            // The chunk expired during the copy. Give the next try more time.
            grace_ms = FIRST_GRACE_MS.max(2 * grace_ms);
        }
    }

    /// Sends the messages in order. Adds one to `sent` for each message sent, even if a later one fails. With `paced`,
    /// it lets receivers catch up as [`pace`](Self::pace) does.
    ///
    /// # Errors
    /// Those of [`Self::try_send`], for the first message that is not sent.
    pub fn try_send_many(&self, mut messages: &[&[u8]], paced: bool, sent: &mut usize) -> Result<()> {
        self.join_as(Role::Sender)?;
        while let Some(&first) = messages.first() {
            let (run, sent_before) = (&messages[..run_length(messages)], *sent);
            if paced {
                self.pace_run(first.len(), run.len());
            }
            let has_run_room = run.len() > 1 && self.send_run(run, sent)?;
            if !has_run_room {
                self.try_send(first)?;
                *sent += 1;
            }
            messages = &messages[*sent - sent_before..];
        }
        Ok(())
    }

    /// Queues a blob that is already in the arena.
    ///
    /// # Errors
    /// `QueueFull`; `Ended`; and those of [`Self::check_handle`].
    pub fn try_send_handle(&self, handle: &Handle) -> Result<()> {
        self.check_handle(handle)?;
        self.join_as(Role::Sender)?;
        let (chunk, now) =
            (self.pool().find(handle.page_id)?.ok_or(Error::Expired)?, self.pool().clock.now());
        let touch = || chunk.age().touch(now.monotonic_ms, Audience::Programs);
        self.room(1)?;
        // The blob's TTL starts again when it becomes a message.
        if touch() {
            chunk.renew(handle, now);
        }
        self.ending_naps(|| self.queue().push(&[*handle], touch))
            .map_err(|(_, refusal)| self.explain(refusal))
    }

    /// Checks that the blob is there. The error tells a blob that has gone from one that never existed.
    ///
    /// # Errors
    /// `Expired` or `InvalidHandle`.
    pub fn check_handle(&self, handle: &Handle) -> Result<()> {
        if self.arena.contains(handle)? {
            return Ok(());
        }
        Err(if self.pool().may_have_issued(handle)? { Error::Expired } else { Error::InvalidHandle })
    }

    /// Before sending `size` bytes, gives receivers that are at work a moment to catch up.
    ///
    /// A sender that runs far ahead writes to cold memory, and then to fresh memory, so that both sides slow
    /// down and the arena grows. This waits 2 ms at most, and hardly ever for receivers that are absent or slow.
    #[inline]
    pub fn pace(&self, size: usize) {
        self.pace_run(size, 1);
    }

    #[inline]
    fn pace_run(&self, size: usize, count: usize) {
        let queue = self.queue();
        let window = (PACING_WINDOW_BYTES / (size + blob::HEADER_BYTES as usize))
            .max(2)
            .min(queue.capacity() as usize) as u64;
        if queue.room(1, window.saturating_sub(count as u64 - 1).max(1)) != Err(Refusal::Full) {
            return;
        }
        self.sender_spin.spin_if_it_pays(|| {
            // The time that a receiver needs to copy the window at 4 GB/s.
            let copying = Duration::from_nanos(size.max(PACING_WINDOW_BYTES) as u64 / 4);
            let (budget, head) = (LONGEST_PAUSE.min(SHORTEST_PAUSE + copying), queue.head());
            // Waiting for a quarter of the window, not for one cell, keeps the two off each other's cache lines.
            let has_room = || queue.room(1, window - window / 4) != Err(Refusal::Full);
            let work_done =
                || queue.head().wrapping_sub(head).saturating_mul((size + MESSAGE_COST_BYTES) as u64);
            // Receivers that take a byte a nanosecond are worth keeping in step with, however far behind.
            spin_until(budget, SPACING, has_room) || u128::from(work_done()) >= budget.as_nanos()
        });
    }

    /// Sends as much of the run as the queue takes. Returns false if the arena has no room for that in one piece.
    fn send_run(&self, run: &[&[u8]], sent: &mut usize) -> Result<bool> {
        let (run, now) = (&run[..self.room(run.len())?], self.pool().clock.now());
        let size = run.iter().map(|data| blob::span(data.len() as u32)).sum::<u32>() - blob::HEADER_BYTES;
        let limit = self.backlog_limit(run[0].len());
        let Placed { chunk, mut claim, .. } =
            match self.pool().place(size as usize, Purpose::Message, limit, now) {
                Err(error) if error.is_lack_of_room() => return Ok(false),
                placed => placed?,
            };
        let mut handles = [Handle::from_words([0; 6]); RUN_MESSAGES];
        chunk.count_entries(run.len() as u32);
        let start = claim.payload_at() - blob::HEADER_BYTES as usize;
        self.arena.copier().write_run(chunk.memory(), start, size as usize, |mut staging| {
            for (handle, data) in handles.iter_mut().zip(run) {
                let own = claim.split_off(data.len() as u32);
                *handle = match &mut staging {
                    Some(staging) => stage_blob(staging, chunk.compose_header(own, 1), data),
                    None => {
                        chunk.memory().write(own.payload_at(), data);
                        chunk.write_header(own, 1)
                    }
                };
            }
        });
        self.queue_written(&chunk, &handles[..run.len()], now, sent).map(|_| true)
    }

    /// Queues messages, and releases those that it cannot queue. Returns false if the sender stalled until their
    /// chunk was gone. The caller must then write them again.
    #[inline]
    fn queue_written(
        &self,
        chunk: &Mapped,
        handles: &[Handle],
        now: Moment,
        sent: &mut usize,
    ) -> Result<bool> {
        let touch = || chunk.age().touch(now.monotonic_ms, Audience::Channels);
        let pushed = self.ending_naps(|| self.queue().push(handles, touch));
        let (queued, refused) = handles.split_at(pushed.err().map_or(handles.len(), |(count, _)| count));
        self.pool()
            .counters
            .count_appends(queued.len(), queued.iter().map(|handle| u64::from(handle.size)).sum());
        *sent += queued.len();
        let Err((_, refusal)) = pushed else { return Ok(true) };
        self.pool().announce(chunk, chunk.release_private(refused, now));
        if refusal == Refusal::Reclaimed { Ok(false) } else { Err(self.explain(refusal)) }
    }

    /// How many of `wanted` messages the queue would take just now. Never 0.
    #[inline]
    fn room(&self, wanted: usize) -> Result<usize> {
        let room = || self.queue().room(wanted, u64::MAX);
        let after_expiry = |_| {
            self.pool().maintain_if_due(&self.mapped, self.pool().clock.lately());
            room()
        };
        room().or_else(after_expiry).map_err(|refusal| self.explain(refusal))
    }

    pub(super) fn explain(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Full => Error::QueueFull,
            Refusal::Ended => Error::Ended,
            Refusal::Reclaimed => Error::Expired,
            Refusal::Corrupt => self.corrupt(),
        }
    }
}

/// Appends a blob as it will lie in its chunk.
#[inline]
fn stage_blob(
    staging: &mut Vec<u8>,
    (handle, header): (Handle, [u8; blob::HEADER_BYTES as usize]),
    data: &[u8],
) -> Handle {
    let end = staging.len() + blob::span(handle.size) as usize;
    staging.extend_from_slice(&header);
    staging.extend_from_slice(data);
    staging.resize(end, 0);
    handle
}

/// How many of the first messages make a run. At least one.
pub(super) fn run_length(messages: &[&[u8]]) -> usize {
    let mut bytes = 0;
    let fits = |data: &&&[u8]| {
        bytes += blob::HEADER_BYTES as usize + data.len().next_multiple_of(8);
        bytes <= RUN_BYTES
    };
    messages.iter().take(RUN_MESSAGES).take_while(fits).count().max(1)
}

#[cfg(test)]
mod tests {
    use crate::{Arena, Options};

    #[test]
    fn streamed_runs_arrive_whole_and_are_released() {
        let arena = Arena::heap(&Options::default()).unwrap();
        let channel = arena.channel("c", 1024).unwrap();
        let bytes: Vec<u8> = (0..2100).map(|index| (index % 251) as u8).collect();
        let messages: Vec<_> = (0..600).map(|index| &bytes[index..][..index * index * 7 % 1501]).collect();
        arena.copier().stream_runs();
        channel.try_send_many(&messages, false, &mut 0).unwrap();
        for message in messages {
            let handle = channel.try_receive().unwrap().unwrap();
            assert_eq!(arena.resolve(&handle).unwrap().unwrap(), message);
            assert!(arena.acknowledge(&handle).unwrap());
        }
        assert!(arena.pool().chunks().all(|(_, chunk)| chunk.is_drained()));
    }
}
