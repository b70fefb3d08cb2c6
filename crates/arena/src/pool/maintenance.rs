//! Looking after a channel: freeing the seats of the dead, and expiring messages that have no receiver.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::{Atomic, Moment};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Gauge, Kind, MappedChannel, Pool};
use crate::handle::Handle;
use crate::protocol::request::ReplyKind;
use crate::protocol::seats::{Owner, Role, Seat};
use crate::stats::{ChannelStats, Hold};

/// However many openers ask, a channel is maintained no more often than this.
const MAINTENANCE_INTERVAL_MS: u64 = 100;

type Taken = Vec<(Seat, Owner)>;

impl Pool {
    #[inline]
    pub fn maintain_if_due(&self, channel: &MappedChannel, lately: Moment) {
        let last = channel.gauge(Gauge::LastMaintenanceMs);
        let last_ms = last.load(Relaxed);
        if lately.monotonic_ms.abs_diff(last_ms) >= MAINTENANCE_INTERVAL_MS
            && last.replace(last_ms, lately.monotonic_ms).is_ok()
        {
            self.maintain(channel);
        }
    }

    #[cold]
    pub fn maintain(&self, channel: &MappedChannel) {
        let (now, seats) = (self.clock.now(), channel.queue.seats());
        let (living, dead) = self.seats_by_life(channel);
        if !dead.is_empty() {
            self.reap(channel, &dead, now);
        }
        if channel.kind == Kind::Topic {
            return self.trim_what_is_read(channel);
        }
        // Whoever returned a message may have died before saying so.
        if !seats.may_have_returns() && living.iter().any(|(_, owner)| matches!(owner, Owner::Returned(_))) {
            seats.announce_return();
        }
        let has_receiver = living.iter().any(|(_, owner)| matches!(owner, Owner::Member(_, Role::Receiver)));
        if !has_receiver
            && !self.is_within_ttl(channel, channel.gauge(Gauge::LastReceiverMs).load(Relaxed), now)
        {
            self.expire_queued(channel, now);
            self.expire_returned(channel, now);
        }
    }

    pub fn has_receiver(&self, channel: &MappedChannel) -> bool {
        let is_live_receiver = |(_, owner)| matches!(owner, Owner::Member(member, Role::Receiver) if self.backing.is_alive(member));
        channel.queue.seats().taken().any(is_live_receiver)
    }

    /// Counts a channel's messages and members. Changes nothing, so that an onlooker can call it too.
    pub fn channel_stats(&self, channel: &MappedChannel) -> ChannelStats {
        let (seats, (living, dead)) = (channel.queue.seats(), self.seats_by_life(channel));
        let holding =
            |some: &[(Seat, Owner)]| some.iter().filter(|(seat, _)| seats.is_holding(*seat)).count() as u64;
        let members_in = |wanted: Role| {
            let member_of = |&(_, owner): &(Seat, Owner)| match owner {
                Owner::Member(member, role) if role == wanted => Some(member),
                _ => None,
            };
            living.iter().filter_map(member_of).collect::<FxHashSet<_>>().len() as u64
        };
        let (returned, owned): (Vec<_>, Vec<_>) =
            living.iter().partition(|(_, owner)| matches!(owner, Owner::Returned(_)));
        ChannelStats {
            queued: channel.queue.len() + returned.len() as u64 + holding(&dead),
            in_flight: holding(&owned),
            senders: members_in(Role::Sender),
            receivers: members_in(Role::Receiver),
            redelivered: channel.gauge(Gauge::Redelivered).load(Relaxed),
            dead: channel.gauge(Gauge::Dead).load(Relaxed),
            expired: channel.gauge(Gauge::Expired).load(Relaxed),
        }
    }

    /// The messages that live consumers hold, the oldest first. Changes nothing.
    pub fn holds(&self, channel: &MappedChannel) -> Vec<Hold> {
        let (seats, now) = (channel.queue.seats(), self.clock.now());
        let hold_in = |(seat, owner)| {
            let Owner::Member(member, Role::Holder) = owner else { return None };
            let ((handle, attempt), holder) = (seats.message(seat), seats.holder(seat, member));
            let holder = holder.map(|(pid, since_ms)| (pid, now.monotonic_ms.saturating_sub(since_ms)));
            seats.is_holding(seat).then_some(Hold { size: handle.size, attempt, holder })
        };
        let mut holds: Vec<_> = self.seats_by_life(channel).0.into_iter().filter_map(hold_in).collect();
        holds.sort_by_key(|hold| std::cmp::Reverse(hold.holder.map(|(_, held_ms)| held_ms)));
        holds
    }

    /// The messages that dead members hold, which the next maintenance returns. A handle may be torn.
    pub fn held_by_the_dead(&self, channel: &MappedChannel) -> Vec<Handle> {
        let (seats, (_, dead)) = (channel.queue.seats(), self.seats_by_life(channel));
        dead.iter()
            .filter(|(seat, _)| seats.is_holding(*seat))
            .map(|(seat, _)| seats.message(*seat).0)
            .collect()
    }

    /// The seats of live members and of returned messages; and the seats of dead members.
    pub(super) fn seats_by_life(&self, channel: &MappedChannel) -> (Taken, Taken) {
        let mut lives = FxHashMap::default();
        channel.queue.seats().taken().partition(|&(_, owner)| match owner {
            Owner::Member(member, _) => *lives.entry(member).or_insert_with(|| self.backing.is_alive(member)),
            _ => true,
        })
    }

    fn reap(&self, channel: &MappedChannel, dead: &[(Seat, Owner)], now: Moment) {
        let queue = &channel.queue;
        queue.confirm_last_take();
        if dead.iter().any(|(_, owner)| matches!(owner, Owner::Member(_, Role::Receiver))) {
            // Note the time before freeing the seat. Otherwise another opener could find no receiver and an old time.
            channel.gauge(Gauge::LastReceiverMs).raise_to(now.monotonic_ms);
        }
        let returned = dead.iter().filter(|&&(seat, owner)| queue.seats().reap(seat, owner)).count();
        if dead.iter().any(|(_, owner)| matches!(owner, Owner::Member(_, Role::Sender))) {
            queue.receivers().ring_all();
        } else {
            queue.receivers().ring_some(returned, now.monotonic_ms);
        }
    }

    fn expire_queued(&self, channel: &MappedChannel, now: Moment) {
        let mut expired = 0;
        for _ in 0..channel.queue.capacity() {
            match channel.queue.front() {
                Ok((front, handle)) if self.has_outlived_ttl(channel, &handle, now) => {
                    // First, since a death after the move would leave a caller waiting.
                    channel
                        .queue
                        .is_current(&front)
                        .then(|| self.refuse(channel, &handle, ReplyKind::Expired));
                    if channel.queue.advance(&front, 1) {
                        self.drop_expired(&handle, now);
                        expired += 1;
                    }
                }
                _ => break,
            }
        }
        channel.count_expired(expired);
    }

    fn expire_returned(&self, channel: &MappedChannel, now: Moment) {
        let seats = channel.queue.seats();
        let adopted: Vec<_> = std::iter::from_fn(|| seats.adopt(self.backing.member())).collect();
        for (seat, how) in adopted {
            let (handle, _) = seats.message(seat);
            if self.has_outlived_ttl(channel, &handle, now) {
                self.refuse(channel, &handle, ReplyKind::Expired);
                seats.clear(seat);
                seats.leave(seat);
                self.drop_expired(&handle, now);
                channel.count_expired(1);
            } else {
                seats.give_back(seat, how);
            }
        }
    }

    /// True for a blob that is gone, and false where its chunk cannot be opened just now.
    fn has_outlived_ttl(&self, channel: &MappedChannel, handle: &Handle, now: Moment) -> bool {
        let born = self.with_chunk(handle.page_id, |chunk| chunk.born_ms(handle));
        born.is_ok_and(|born| born.is_none_or(|born_ms| !self.is_within_ttl(channel, born_ms, now)))
    }

    fn is_within_ttl(&self, channel: &MappedChannel, since_ms: u64, now: Moment) -> bool {
        self.clock.is_alive(since_ms, channel.ttl_ms(&self.control), now)
    }

    /// Releases an expired message if its chunk is private. Any other blob may be in view, so it stays until its
    /// chunk goes.
    fn drop_expired(&self, handle: &Handle, now: Moment) {
        let _ = self.with_chunk(handle.page_id, |chunk| {
            chunk.age().read().is_private().then(|| {
                self.control.blobs_expired().fetch_add(1, Relaxed);
                self.announce(chunk, chunk.release_private(&[*handle], now));
            })
        });
    }
}
