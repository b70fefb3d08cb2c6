//! Opening, closing and removing channels.
//!
//! JavaScript knows which channels it has closed. So an id that is unknown here belongs to a removed channel, which
//! behaves as if it had ended and were empty.

use std::ops::Deref;
use std::rc::Rc;

use bytekeel_arena::{Channel, ChannelOptions, Ending, Error, FOREVER, Goal, Replies};
use napi::Env;
use napi_derive::napi;

use super::bells::DONE;
use super::errors::{arena_subject, explain};
use super::reports::ChannelStats;
use super::shortage::Shortage;
use super::{Scope, enter};
use crate::runtime::{Failure, Id, Outcome};

/// The most messages that a channel can hold.
#[napi]
pub const MAX_CHANNEL_CAPACITY: u32 = bytekeel_arena::MAX_CHANNEL_CAPACITY;

pub const ENDINGS: [Ending; 2] = [Ending::WithChannel, Ending::WithSenders];

pub struct OpenChannel {
    pub arena: Id,
    pub channel: End,
    pub shortage: Rc<Shortage>,
    pub room_bell: Id,
    pub cell_bell: Id,
    /// This and `work_bells` are in the order of `ENDINGS`.
    pub message_bells: [Id; 2],
    pub work_bells: [Id; 2],
    subject: String,
}

pub enum End {
    Channel(Channel),
    Replies(Replies),
}

impl Deref for End {
    type Target = Channel;

    #[inline]
    fn deref(&self) -> &Channel {
        match self {
            Self::Channel(channel) => channel,
            Self::Replies(replies) => replies.channel(),
        }
    }
}

impl OpenChannel {
    pub fn explain(&self, error: Error) -> Box<Failure> {
        explain(&self.subject, error)
    }
}

#[napi]
pub fn open_channel(
    env: Env,
    arena: i64,
    name: String,
    capacity: u32,
    ttl_ms: Option<f64>,
) -> napi::Result<i64> {
    enter(env, |scope| {
        let open = scope.arena(arena)?;
        let options = ChannelOptions { capacity, ttl_ms: ttl_ms.map(|ms| ms as u64) };
        let channel = open.call(|arena| arena.channel(&name, options))?;
        let subject = format!("channel {name:?} of {}", arena_subject(open.arena.name()));
        scope.add_channel(arena, End::Channel(channel), subject)
    })
}

#[napi]
pub fn channel_names(env: Env, arena: i64) -> napi::Result<Vec<String>> {
    enter(env, |scope| scope.arena(arena)?.call(|arena| arena.channel_names()))
}

/// Also closes a topic or a subscription.
#[napi]
pub fn close_channel(env: Env, channel: i64) -> napi::Result<()> {
    enter(env, |scope| {
        scope.close_channel(channel);
        Ok(())
    })
}

#[napi]
pub fn remove_channel(env: Env, arena: i64, name: String) -> napi::Result<bool> {
    enter(env, |scope| scope.arena(arena)?.call(|arena| arena.remove_channel(&name)))
}

/// Closes the arena's channels and topics that any process has removed, and returns them.
#[napi]
pub fn close_removed_channels(env: Env, arena: i64) -> napi::Result<Option<Vec<i64>>> {
    enter(env, |scope| {
        let open = scope.arena(arena)?;
        let count = open.arena.channels_removed();
        if open.lifecycle.channels_removed.replace(count) == count {
            return Ok(None);
        }
        let removed =
            scope.state.channels.iter().filter(|(_, open)| open.arena == arena && open.channel.is_removed());
        let topics =
            scope.state.topics.iter().filter(|(_, open)| open.arena == arena && open.topic.is_removed());
        let ids: Vec<Id> = removed.map(|(&id, _)| id).chain(topics.map(|(&id, _)| id)).collect();
        ids.iter().for_each(|&id| scope.close_channel(id));
        Ok(Some(ids))
    })
}

#[napi]
pub fn become_receiver(env: Env, channel: i64) -> napi::Result<()> {
    enter(env, |scope| {
        let Some(open) = scope.state.channels.get(&channel) else { return Ok(()) };
        // Start the watcher now. A handler may block this thread for long, and the watcher lets go of freed chunks
        // meanwhile.
        scope.state.arenas.get_mut(&open.arena).map(|arena| arena.watcher.start());
        open.channel.become_receiver().map_err(|error| open.explain(error))
    })
}

#[napi]
pub fn end_channel(env: Env, channel: i64) -> napi::Result<()> {
    ask(env, channel, Channel::end)
}

#[napi]
pub fn channel_length(env: Env, channel: i64) -> napi::Result<u32> {
    ask(env, channel, |channel| channel.len() as u32)
}

#[napi]
pub fn channel_ttl_ms(env: Env, channel: i64) -> napi::Result<f64> {
    ask(
        env,
        channel,
        |channel| if channel.ttl_ms() == FOREVER { f64::INFINITY } else { channel.ttl_ms() as f64 },
    )
}

/// A number that rises whenever a message leaves the channel or topic.
#[napi]
pub fn channel_progress(env: Env, channel: i64) -> napi::Result<f64> {
    enter(env, |scope| {
        let of_topic = || scope.state.topics.get(&channel).map_or(0, |open| open.topic.progress());
        Ok(scope.state.channels.get(&channel).map_or_else(of_topic, |open| open.channel.progress()) as f64)
    })
}

#[napi]
pub fn channel_stats(env: Env, channel: i64) -> napi::Result<ChannelStats> {
    ask(env, channel, Channel::stats).map(ChannelStats::from)
}

/// How many messages have expired since a receiver last asked.
#[napi]
pub fn take_expired_count(env: Env, channel: i64) -> napi::Result<f64> {
    ask(env, channel, |channel| channel.take_expired_count() as f64)
}

/// Says that a message of this size waits for this bell, or with `DONE` that none does.
#[napi]
pub fn note_waiting(env: Env, channel: i64, size: u32, bell: i64) -> napi::Result<()> {
    enter(env, |scope| {
        if let Some(open) = scope.state.channels.get(&channel) {
            open.channel.note_waiting(if bell == open.room_bell { size } else { 0 });
        } else if let Some(open) = scope.state.topics.get(&channel).filter(|_| bell == DONE.into()) {
            open.topic.stop_waiting();
        }
        Ok(())
    })
}

#[napi]
pub fn stop_taking(env: Env, channel: i64) -> napi::Result<()> {
    ask(env, channel, Channel::stop_taking)
}

#[napi]
pub fn set_attempts(env: Env, channel: i64, receipt: u16, attempts: u32) -> napi::Result<()> {
    ask(env, channel, |channel| channel.set_attempts(receipt, attempts))
}

/// Returns how many consumers in a row have died while they had this message in `onDead`.
#[napi]
pub fn begin_dead_letter(env: Env, channel: i64, receipt: u16) -> napi::Result<u32> {
    ask(env, channel, |channel| channel.begin_dead_letter(receipt))
}

fn ask<T: Default>(env: Env, channel: Id, question: impl FnOnce(&Channel) -> T) -> napi::Result<T> {
    enter(env, |scope| {
        Ok(scope.state.channels.get(&channel).map(|open| question(&open.channel)).unwrap_or_default())
    })
}

impl Scope<'_> {
    pub(super) fn add_channel(&mut self, arena: Id, channel: End, subject: String) -> Outcome<Id> {
        let open = self.arena(arena)?;
        let opened = OpenChannel {
            arena,
            subject,
            shortage: Rc::clone(&open.shortage),
            room_bell: open.room_bell,
            cell_bell: self.add_bell(arena, Goal::cell(&channel)),
            message_bells: ENDINGS.map(|ending| self.add_bell(arena, Goal::message(&channel, ending))),
            work_bells: ENDINGS.map(|ending| self.add_bell(arena, Goal::work(&channel, ending))),
            channel,
        };
        let id = self.new_id();
        self.state.channels.insert(id, opened);
        Ok(id)
    }

    fn close_channel(&mut self, id: Id) {
        self.close_topic_or_subscription(id);
        let Some(open) = self.state.channels.remove(&id) else { return };
        for bell in [open.cell_bell].into_iter().chain(open.message_bells).chain(open.work_bells) {
            self.remove_bell(bell);
        }
    }
}
