//! The calls that send on a channel, or publish on a topic. Each returns `DONE`, or the bell to wait for.

use bytekeel_arena::{Error, Result};
use napi::Env;
use napi_derive::napi;

use super::bells::DONE;
use super::channel::OpenChannel;
use super::{Scope, enter};
use crate::runtime::hot::{self, Call};
use crate::runtime::shared_words::COUNT_WORD;
use crate::runtime::{Failure, Id, Outcome, Registry};

/// The most messages that `sendGathered` takes.
#[napi]
pub const MAX_GATHERED: u32 = 7;

#[inline]
pub fn send(scope: &mut Scope, channel: Id, data: &[u8], is_paced: bool) -> Outcome<Id> {
    let Some(open) = scope.state.channels.get(&channel) else {
        return send_many(scope, channel, &[data], false);
    };
    scope.words.set_tick();
    if is_paced {
        open.channel.pace(data.len());
    }
    status_of(open, open.channel.try_send(data))
}

pub fn send_packed(
    scope: &mut Scope,
    channel: Id,
    mut data: &[u8],
    count: i64,
    is_paced: bool,
) -> Outcome<Id> {
    scope.words.set(COUNT_WORD, 0);
    let sizes = scope.words.sizes(count as usize);
    let mut messages = Vec::with_capacity(sizes.len());
    for &size in &*sizes {
        messages.push(data.split_off(..size as usize).ok_or_else(hot::wrong)?);
    }
    send_many(scope, channel, &messages, is_paced)
}

/// The arguments are the channel, the count, whether to pace, and then the messages.
pub fn send_gathered(scope: &mut Scope, call: &Call<{ 3 + MAX_GATHERED as usize }>) -> Outcome<Id> {
    scope.words.set(COUNT_WORD, 0);
    let mut messages = [&[][..]; MAX_GATHERED as usize];
    let messages = messages.get_mut(..call.number(1)? as usize).ok_or_else(hot::wrong)?;
    for (index, message) in messages.iter_mut().enumerate() {
        *message = call.bytes(3 + index)?;
    }
    send_many(scope, call.number(0)?, messages, call.number(2)? != 0)
}

fn send_many(scope: &mut Scope, channel: Id, messages: &[&[u8]], is_paced: bool) -> Outcome<Id> {
    scope.words.set_tick();
    let mut sent = 0;
    let status = match scope.state.topics.get(&channel) {
        Some(open) => open.publish(messages, &mut sent),
        None => find(&scope.state.channels, channel)
            .and_then(|open| status_of(open, open.channel.try_send_many(messages, is_paced, &mut sent))),
    };
    scope.words.set(COUNT_WORD, sent);
    status
}

/// Takes a handle.
#[napi]
pub fn send_handle(env: Env, channel: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        scope.words.set_tick();
        let open = find(&scope.state.channels, channel)?;
        status_of(open, open.channel.try_send_handle(&scope.handle_in()))
    })
}

/// Takes a handle, and throws what `sendHandle` would where the blob is not there.
#[napi]
pub fn check_handle(env: Env, channel: i64) -> napi::Result<()> {
    enter(env, |scope| {
        let open = find(&scope.state.channels, channel)?;
        open.channel.check_handle(&scope.handle_in()).map_err(|error| open.explain(error))
    })
}

#[inline]
pub(super) fn find(channels: &Registry<OpenChannel>, id: Id) -> Outcome<&OpenChannel> {
    channels.get(&id).ok_or_else(|| Failure::new("ERR_CLOSED", "the channel or topic was removed"))
}

#[inline]
pub(super) fn status_of(open: &OpenChannel, sent: Result<()>) -> Outcome<Id> {
    match sent {
        Ok(()) => Ok(DONE.into()),
        Err(Error::QueueFull) => Ok(open.cell_bell),
        Err(error) if open.shortage.note(&error) => Ok(open.room_bell),
        Err(error) => Err(open.explain(error)),
    }
}
