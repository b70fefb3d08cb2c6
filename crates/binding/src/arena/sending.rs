//! The calls that send on a channel. Each returns `DONE`, or the bell to wait for.

use bytekeel_arena::{Error, Result};
use napi::Env;
use napi_derive::napi;

use super::bells::DONE;
use super::channel::OpenChannel;
use super::{Scope, enter};
use crate::runtime::shared_words::COUNT_WORD;
use crate::runtime::{Failure, Id, Outcome, Registry, hot};

#[inline]
pub fn send(scope: &mut Scope, channel: Id, data: &[u8], is_paced: bool) -> Outcome<Id> {
    scope.words.set_tick();
    let open = find(&scope.state.channels, channel)?;
    if is_paced {
        open.channel.pace(data.len());
    }
    status_of(open, open.channel.try_send(data))
}

pub fn send_packed(scope: &mut Scope, channel: Id, data: &[u8], count: i64, is_paced: bool) -> Outcome<Id> {
    scope.words.set_tick();
    scope.words.set(COUNT_WORD, 0);
    let (open, sizes, mut sent) =
        (find(&scope.state.channels, channel)?, scope.words.sizes(count as usize), 0);
    if sizes.iter().map(|&size| size as usize).sum::<usize>() > data.len() {
        return Err(hot::wrong());
    }
    let outcome = open.channel.try_send_many(data, sizes, is_paced, &mut sent);
    scope.words.set(COUNT_WORD, sent);
    status_of(open, outcome)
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
fn find(channels: &Registry<OpenChannel>, id: Id) -> Outcome<&OpenChannel> {
    channels.get(&id).ok_or_else(|| Failure::new("ERR_CLOSED", "the channel was removed"))
}

#[inline]
fn status_of(open: &OpenChannel, sent: Result<()>) -> Outcome<Id> {
    match sent {
        Ok(()) => Ok(DONE.into()),
        Err(Error::QueueFull) => Ok(open.cell_bell),
        Err(error) if open.shortage.note(&error) => Ok(open.room_bell),
        Err(error) => Err(open.explain(error)),
    }
}
