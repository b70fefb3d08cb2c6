//! The calls of an arena that open and remove its channels and topics.

use std::sync::atomic::Ordering::Acquire;

use bytekeel_shm::check_name;

use super::{Channel, ChannelOptions, MAX_CHANNEL_NAME_BYTES, Replies, Topic, TopicOptions};
use crate::arena::Arena;
use crate::error::Result;
use crate::pool::Kind;
use crate::protocol::request::ReplyKind;

impl Arena {
    /// Opens the channel of this name, or creates it with these options, or with just a capacity.
    ///
    /// # Errors
    /// `InvalidName` or `OutOfRange` for a bad argument; `TooManyChannels`; `NoSpace`; `Corrupt`.
    pub fn channel(&self, name: &str, options: impl Into<ChannelOptions>) -> Result<Channel> {
        let name = marked(Kind::Channel, name)?;
        Ok(Channel::new(self.clone(), self.pool().open_channel(&name, options.into().into())?))
    }

    /// Opens the channel of this name, if there is one.
    ///
    /// # Errors
    /// `InvalidName`; `Corrupt` or `Io` where the channel cannot be opened.
    pub fn existing_channel(&self, name: &str) -> Result<Option<Channel>> {
        let mapped = self.pool().find_channel(&marked(Kind::Channel, name)?)?;
        Ok(mapped.map(|mapped| Channel::new(self.clone(), mapped)))
    }

    /// The names of the channels that exist now, sorted.
    ///
    /// # Errors
    /// `Io` where a channel cannot be opened.
    pub fn channel_names(&self) -> Result<Vec<String>> {
        let mut names: Vec<_> = self
            .pool()
            .live_channels()?
            .iter()
            .filter(|it| it.kind == Kind::Channel)
            .map(|channel| channel.name.clone())
            .collect();
        names.sort_unstable();
        Ok(names)
    }

    /// Ends the channel, drops what is queued, and frees its name and memory. Returns false if there is no such
    /// channel.
    ///
    /// # Errors
    /// `InvalidName`; `Corrupt` or `Io` where the channel cannot be opened.
    pub fn remove_channel(&self, name: &str) -> Result<bool> {
        self.pool().remove_channel(&marked(Kind::Channel, name)?, |mapped| {
            Channel::new(self.clone(), mapped).discard(u64::MAX, ReplyKind::Removed);
        })
    }

    /// Opens the topic of this name, or creates it with these options.
    ///
    /// # Errors
    /// Those of [`Self::channel`].
    pub fn topic(&self, name: &str, options: TopicOptions) -> Result<Topic> {
        Topic::open(self, &marked(Kind::Topic, name)?, options)
    }

    /// Ends the topic's subscriptions, and frees its name and memory. Returns false if there is no such topic.
    ///
    /// # Errors
    /// Those of [`Self::remove_channel`].
    pub fn remove_topic(&self, name: &str) -> Result<bool> {
        self.pool().remove_channel(&marked(Kind::Topic, name)?, |topic| {
            self.pool().trim_topic(&topic, topic.queue.ring().ends().map_or(0, |(_, tail)| tail));
        })
    }

    /// Makes this opener's reply queue.
    ///
    /// # Errors
    /// Those of [`Self::channel`].
    pub fn replies(&self) -> Result<Replies> {
        Replies::open(self)
    }

    /// How many channels and topics have been removed. Until this count changes, there is no need to check open channels for
    /// removal.
    pub fn channels_removed(&self) -> u64 {
        self.pool().control.channels_removed().load(Acquire)
    }
}

fn marked(kind: Kind, name: &str) -> Result<String> {
    check_name(name, MAX_CHANNEL_NAME_BYTES - kind.mark("").len())?;
    Ok(kind.mark(name))
}
