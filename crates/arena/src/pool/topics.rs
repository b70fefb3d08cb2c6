//! A topic's messages in their chunks: finding one, and releasing those that nobody will read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Gauge, Mapped, MappedChannel, Pool};
use crate::error::Result;
use crate::handle::Handle;
use crate::protocol::ring::Place;
use crate::protocol::seats::{Owner, Role, Seat};
use crate::protocol::table::Phase;
use crate::stats::TopicStats;

/// The most messages that one move of the head releases.
const TRIM_MESSAGES: u64 = 256;

/// Finds a topic's messages. Neighbours mostly share a chunk, so it keeps the last.
pub(crate) struct Finder<'a> {
    pool: &'a Pool,
    tag: u64,
    last: Option<Arc<Mapped>>,
}

impl Finder<'_> {
    /// `None` if the message has been released, or its chunk has gone. The result counts only if the ring still has
    /// the message afterwards.
    #[inline]
    pub fn find(&mut self, Place { slot, start }: Place) -> Result<Option<(&Mapped, Handle)>> {
        let entry = self.pool.control.table().get(slot.into()).filter(|entry| entry.phase == Phase::Live);
        if self.last.as_ref().map(|chunk| chunk.id()) != entry.map(|entry| entry.id) {
            self.last = entry.map(|entry| self.pool.find(entry.id)).transpose()?.flatten();
        }
        Ok(self.last.as_deref().and_then(|chunk| Some((chunk, chunk.find_sized(start, self.tag)?))))
    }
}

impl Pool {
    pub fn finder(&self, topic: &MappedChannel) -> Finder<'_> {
        Finder { pool: self, tag: topic.listed.id.into(), last: None }
    }

    /// Releases the messages before a position. If a chunk cannot be opened just now, a scan frees its messages.
    pub fn trim_topic(&self, topic: &MappedChannel, to: u64) {
        let (ring, mut finder, mut handles) = (topic.queue.ring(), self.finder(topic), Vec::new());
        while let head = ring.head()
            && head < to
        {
            let end = to.min(head + TRIM_MESSAGES);
            handles.clear();
            handles.extend((head..end).filter_map(|at| Some(finder.find(ring.get(at)?).ok()??.1)));
            if ring.trim(head, end, handles.iter().map(|handle| u64::from(handle.size)).sum()) {
                let now = self.clock.lately();
                let are_akin =
                    |a: &Handle, b: &Handle| (a.page_id, a.generation) == (b.page_id, b.generation);
                handles.chunk_by(are_akin).for_each(|run| self.release_private(run, now));
            }
        }
    }

    /// Releases what every subscription has read. Once all have caught up or been passed over, wakes the publishers.
    ///
    /// They are not woken for less. A subscription that they kept supplied could never catch up, and would be passed over.
    pub fn trim_what_is_read(&self, topic: &MappedChannel) {
        let Ok(extent) = topic.queue.ring().extent() else { return };
        self.trim_topic(topic, extent.unread);
        if extent.owed == extent.tail {
            topic.queue.senders().ring_all();
        }
    }

    /// Their seats and members.
    pub fn live_subscriptions(&self, topic: &MappedChannel) -> impl Iterator<Item = (Seat, u64)> {
        let (seats, _) = self.seats_by_life(topic);
        seats.into_iter().filter_map(|(seat, owner)| match owner {
            Owner::Member(member, Role::Receiver) if topic.queue.ring().has_started(seat, member) => {
                Some((seat, member))
            }
            _ => None,
        })
    }

    /// Changes nothing, so that an onlooker can call it too.
    pub fn topic_stats(&self, topic: &MappedChannel) -> TopicStats {
        let ring = topic.queue.ring();
        let (head, tail) = ring.ends().unwrap_or_default();
        let told = topic.gauge(Gauge::Expired).load(Relaxed);
        let untold: Vec<_> =
            self.live_subscriptions(topic).map(|(seat, _)| head.saturating_sub(ring.cursor(seat))).collect();
        TopicStats {
            subscribers: untold.len() as u64,
            published: tail.wrapping_add(topic.dropped().load(Relaxed)),
            missed: untold.into_iter().fold(told, u64::wrapping_add),
            kept: tail - head,
        }
    }
}
