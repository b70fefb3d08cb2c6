//! Topics and their subscriptions. They are sent on, taken from and closed by the calls of channels.

use std::rc::Rc;

use bytekeel_arena::{Error, FOREVER, Goal, Inbox, Received, Sink, Subscription, Topic};
use napi::Env;
use napi_derive::napi;

use super::bells::DONE;
use super::errors::{arena_subject, explain};
use super::receiving::{ENDED, EXPIRED, NEEDS_ROOM};
use super::shortage::Shortage;
use super::{Scope, enter};
use crate::runtime::shared_words::{COUNT_WORD, LARGEST_WORD, SIZES_WORD, SharedWords};
use crate::runtime::{Failure, Id, Outcome};

pub struct OpenTopic {
    pub arena: Id,
    pub topic: Topic,
    shortage: Rc<Shortage>,
    room_bell: Id,
    bell: Id,
    subject: Rc<str>,
}

pub struct OpenSubscription {
    pub arena: Id,
    subscription: Subscription,
    bell: Id,
    subject: Rc<str>,
}

#[napi(object, object_from_js = false)]
pub struct OpenedTopic {
    pub id: i64,
    pub max_bytes: f64,
    pub max_wait_ms: f64,
}

#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct TopicStats {
    pub subscribers: f64,
    pub published: f64,
    pub missed: f64,
    /// The messages that are not yet released.
    pub kept: f64,
}

#[napi(object, object_from_js = false)]
pub struct TopicMembers {
    pub own: f64,
    pub subscribers: Vec<f64>,
}

impl From<bytekeel_arena::TopicStats> for TopicStats {
    fn from(stats: bytekeel_arena::TopicStats) -> Self {
        let [subscribers, published, missed, kept] =
            [stats.subscribers, stats.published, stats.missed, stats.kept].map(|count| count as f64);
        Self { subscribers, published, missed, kept }
    }
}

#[napi]
pub fn open_topic(
    env: Env,
    arena: i64,
    name: String,
    max_bytes: Option<f64>,
    max_wait_ms: Option<f64>,
) -> napi::Result<OpenedTopic> {
    enter(env, |scope| {
        let (open, usual) = (scope.arena(arena)?, bytekeel_arena::TopicOptions::default());
        let options = bytekeel_arena::TopicOptions {
            max_bytes: max_bytes.map_or(usual.max_bytes, |bytes| bytes as u64),
            max_wait_ms: max_wait_ms.map_or(usual.max_wait_ms, |ms| ms as u64),
        };
        let topic = open.call(|arena| arena.topic(&name, options))?;
        let bytekeel_arena::TopicOptions { max_bytes, max_wait_ms } = topic.options();
        let opened = OpenTopic {
            arena,
            subject: format!("topic {name:?} of {}", arena_subject(open.arena.name())).into(),
            shortage: Rc::clone(&open.shortage),
            room_bell: open.room_bell,
            bell: scope.add_bell(arena, Goal::catching_up(&topic)),
            topic,
        };
        let (id, max_wait_ms) =
            (scope.new_id(), if max_wait_ms == FOREVER { f64::INFINITY } else { max_wait_ms as f64 });
        scope.state.topics.insert(id, opened);
        Ok(OpenedTopic { id, max_bytes: max_bytes as f64, max_wait_ms })
    })
}

#[napi]
pub fn remove_topic(env: Env, arena: i64, name: String) -> napi::Result<bool> {
    enter(env, |scope| scope.arena(arena)?.call(|arena| arena.remove_topic(&name)))
}

#[napi]
pub fn topic_stats(env: Env, topic: i64) -> napi::Result<TopicStats> {
    enter(env, |scope| {
        Ok(scope.state.topics.get(&topic).map(|open| open.topic.stats().into()).unwrap_or_default())
    })
}

#[napi]
pub fn topic_members(env: Env, topic: i64) -> napi::Result<TopicMembers> {
    enter(env, |scope| {
        let (own, subscribers) =
            scope.state.topics.get(&topic).map(|open| open.topic.members()).unwrap_or_default();
        Ok(TopicMembers {
            own: own as f64,
            subscribers: subscribers.into_iter().map(|it| it as f64).collect(),
        })
    })
}

/// Returns the subscription's number. That of a removed topic has ended.
#[napi]
pub fn subscribe(env: Env, topic: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let id = scope.new_id();
        let Some(OpenTopic { arena, topic, subject, .. }) = scope.state.topics.get(&topic) else {
            return Ok(id);
        };
        let subscription = topic.subscribe().map_err(|error| explain(subject, error))?;
        let (arena, subject) = (*arena, Rc::clone(subject));
        let bell = scope.add_bell(arena, Goal::publication(&subscription));
        scope.state.subscriptions.insert(id, OpenSubscription { arena, subscription, bell, subject });
        // As for a receiver.
        scope.state.arenas.get_mut(&arena).map(|arena| arena.watcher.start());
        Ok(id)
    })
}

#[napi]
pub fn take_missed_count(env: Env, subscription: i64) -> napi::Result<f64> {
    enter(env, |scope| {
        let open = scope.state.subscriptions.get_mut(&subscription);
        Ok(open.map_or(0.0, |open| open.subscription.take_missed_count() as f64))
    })
}

impl OpenTopic {
    #[inline]
    pub fn publish(&self, messages: &[&[u8]], sent: &mut usize) -> Outcome<Id> {
        match self.topic.try_publish(messages, sent) {
            Ok(()) => Ok(DONE.into()),
            Err(Error::QueueFull) => Ok(self.bell),
            Err(Error::Ended) => Err(Failure::new("ERR_CLOSED", format!("{} was removed", self.subject))),
            Err(error) if self.shortage.note(&error) => Ok(self.room_bell),
            Err(error) => Err(explain(&self.subject, error)),
        }
    }
}

impl OpenSubscription {
    #[inline]
    pub fn take(&mut self, target: &mut [u8], mut may_linger: bool, words: &mut SharedWords) -> Outcome<Id> {
        let (most, largest) = (words.get(COUNT_WORD), words.get(LARGEST_WORD));
        let mut inbox = Inbox::new(target, words.sizes(most), largest);
        let received = loop {
            match self.subscription.take(&mut inbox).map_err(|error| explain(&self.subject, error))? {
                Received::Nothing
                    if std::mem::take(&mut may_linger) && self.subscription.linger_for_message() => {}
                received => break received,
            }
        };
        let (count, _) = Sink::Copies(inbox).totals();
        words.set(COUNT_WORD, count);
        Ok(match received {
            Received::Taken | Received::Held(_) => DONE.into(),
            Received::Nothing => self.bell,
            Received::Finished => ENDED.into(),
            Received::Expired => EXPIRED.into(),
            Received::NeedsRoom(size) => {
                words.set(SIZES_WORD, size);
                NEEDS_ROOM.into()
            }
        })
    }
}

impl Scope<'_> {
    pub(super) fn close_topic_or_subscription(&mut self, id: Id) {
        let topic = self.state.topics.remove(&id).map(|open| open.bell);
        let bell = topic.or_else(|| self.state.subscriptions.remove(&id).map(|open| open.bell));
        bell.into_iter().for_each(|bell| self.remove_bell(bell));
    }
}
