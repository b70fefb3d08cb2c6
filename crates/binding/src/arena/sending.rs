//! The calls that send on a channel. Each returns `DONE`, or the bell to wait for.

use bytekeel_arena::{Error, Result};
use napi::Env;
use napi_derive::napi;

use crate::bells::DONE;
use crate::channel::OpenChannel;
use crate::failure::{Failure, Outcome};
use crate::hot;
use crate::realm::{self, Id, Realm, Registry};
use crate::shared_words::COUNT_WORD;

#[inline]
pub fn send(realm: &mut Realm, channel: Id, data: &[u8], is_paced: bool) -> Outcome<Id> {
    realm.tick_out();
    let open = find(&realm.channels, channel)?;
    if is_paced {
        open.channel.pace(data.len());
    }
    status_of(open, open.channel.try_send(data))
}

pub fn send_packed(realm: &mut Realm, channel: Id, data: &[u8], count: i64, is_paced: bool) -> Outcome<Id> {
    realm.tick_out();
    realm.words.set(COUNT_WORD, 0);
    let (open, sizes, mut sent) = (find(&realm.channels, channel)?, realm.words.sizes(count as usize), 0);
    if sizes.iter().map(|&size| size as usize).sum::<usize>() > data.len() {
        return Err(hot::wrong());
    }
    let outcome = open.channel.try_send_many(data, sizes, is_paced, &mut sent);
    realm.words.set(COUNT_WORD, sent);
    status_of(open, outcome)
}

/// Takes a handle.
#[napi]
pub fn send_handle(env: Env, channel: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        realm.tick_out();
        let open = find(&realm.channels, channel)?;
        status_of(open, open.channel.try_send_handle(&realm.handle_in()))
    })
}

/// Takes a handle, and throws what `sendHandle` would where the blob is not there.
#[napi]
pub fn check_handle(env: Env, channel: i64) -> napi::Result<()> {
    realm::enter(env, |realm| {
        let open = find(&realm.channels, channel)?;
        open.channel.check_handle(&realm.handle_in()).map_err(|error| open.explain(error))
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
