//! Requests and their replies.

use bytekeel_arena::{Error, Replies, ReplyKind};
use napi::Env;
use napi_derive::napi;

use super::channel::End;
use super::errors::arena_subject;
use super::sending::{find, status_of};
use super::{Scope, enter};
use crate::runtime::hot::{self, Call};
use crate::runtime::{Failure, Id, Outcome};

#[napi]
pub const REPLY_CAPACITY: u32 = bytekeel_arena::REPLY_CAPACITY;
/// A reply's kind lies above this many bits of its request's number.
#[napi]
pub const NUMBER_BITS: u32 = bytekeel_arena::NUMBER_BITS;
#[napi]
pub const REPLY_RESULT: u32 = ReplyKind::Result as u32;
#[napi]
pub const REPLY_NOTHING: u32 = ReplyKind::Nothing as u32;
#[napi]
pub const REPLY_ERROR: u32 = ReplyKind::Error as u32;
#[napi]
pub const REPLY_DEAD: u32 = ReplyKind::Dead as u32;
#[napi]
pub const REPLY_EXPIRED: u32 = ReplyKind::Expired as u32;
#[napi]
pub const REPLY_UNREAD: u32 = ReplyKind::Unread as u32;

#[napi(object, object_from_js = false)]
pub struct Caller {
    pub id: u32,
    /// It rises whenever the caller takes a reply.
    pub progress: f64,
}

/// Returns the number of the opener's reply queue, which is taken from and closed like a channel.
#[napi]
pub fn open_replies(env: Env, arena: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let open = scope.arena(arena)?;
        let subject = format!("the replies of {}", arena_subject(open.arena.name()));
        scope.add_channel(arena, End::Replies(open.call(|arena| arena.replies())?), subject)
    })
}

#[inline]
pub fn request(scope: &mut Scope, call: &Call<4>) -> Outcome<Id> {
    scope.words.set_tick();
    let (open, replies) = (find(&scope.state.channels, call.number(0)?)?, scope.replies(call.number(1)?)?);
    status_of(open, replies.try_request(&open.channel, call.number(2)? as u32, call.bytes(3)?))
}

#[napi]
pub fn requests_gone(env: Env, channel: i64, numbers: Vec<u32>) -> napi::Result<Vec<u32>> {
    enter(env, |scope: &mut Scope| Ok(find(&scope.state.channels, channel)?.channel.requests_gone(numbers)))
}

#[napi]
pub fn give_up(env: Env, replies: i64, number: u32) -> napi::Result<()> {
    enter(env, |scope| {
        let _ = scope.replies(replies).inspect(|replies| replies.give_up(number));
        Ok(())
    })
}

#[inline]
pub fn answer(scope: &mut Scope, call: &Call<4>) -> Outcome<Id> {
    let kind = match call.number(2)? as u32 {
        REPLY_RESULT => ReplyKind::Result,
        REPLY_ERROR => ReplyKind::Error,
        REPLY_UNREAD => ReplyKind::Unread,
        _ => return Err(hot::wrong()),
    };
    let Some(open) = scope.state.channels.get(&call.number(0)?) else { return Ok(super::bells::DONE.into()) };
    match open.channel.answer(call.number(1)? as u16, kind, call.bytes(3)?) {
        // It is the caller's queue that is full, which has no bell here.
        Err(Error::QueueFull) => Ok(open.room_bell),
        outcome => status_of(open, outcome),
    }
}

/// The caller of a held request, unless it has given up.
#[napi]
pub fn caller_of(env: Env, channel: i64, receipt: u16) -> napi::Result<Option<Caller>> {
    enter(env, |scope| {
        let caller = scope.state.channels.get(&channel).and_then(|open| open.channel.caller_of(receipt));
        Ok(caller.map(|(id, progress)| Caller { id, progress: progress as f64 }))
    })
}

impl Scope<'_> {
    #[inline]
    fn replies(&self, id: Id) -> Outcome<&Replies> {
        match self.state.channels.get(&id).map(|open| &open.channel) {
            Some(End::Replies(replies)) => Ok(replies),
            _ => Err(Failure::closed("reply queue")),
        }
    }
}
