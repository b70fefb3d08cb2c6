//! The hot calls of the arena and its channels. What a call "takes" or "passes back" crosses in the shared words.

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::{openers, receiving, requests, sending};
use crate::runtime::hot::export;

#[napi(object, object_from_js = false)]
pub struct ArenaCalls {
    /// Passes a handle back.
    #[napi(ts_type = "(arena: number, readers: number, data: Uint8Array) => void")]
    pub append: Unknown<'static>,
    /// Takes a handle. Returns 0 where the blob is not there.
    #[napi(ts_type = "(arena: number, target: Uint8Array) => number")]
    pub resolve_into: Unknown<'static>,
    /// Takes a handle. Returns 0 where the blob is not there.
    #[napi(ts_type = "(arena: number) => number")]
    pub acknowledge: Unknown<'static>,
    /// Like `send`, but first spins briefly if receivers lag.
    #[napi(ts_type = "(channel: number, data: Uint8Array) => number")]
    pub send_paced: Unknown<'static>,
    #[napi(ts_type = "(channel: number, data: Uint8Array) => number")]
    pub send: Unknown<'static>,
    /// Sends `count` messages that lie end to end in `data`. Takes their sizes, and passes back how many were sent.
    #[napi(ts_type = "(channel: number, data: Uint8Array, count: number, isPaced: number) => number")]
    pub send_packed: Unknown<'static>,
    /// Like `sendPacked`, but each message is an argument. Only the first `count` are looked at.
    #[napi(
        ts_type = "(channel: number, count: number, isPaced: number, ...messages: Uint8Array[]) => number"
    )]
    pub send_gathered: Unknown<'static>,
    /// Takes the most messages to copy as the count, and the largest size to accept. With `DONE`, passes back the count
    /// and the sizes, or a handle. For a held message, it also passes back its receipt, its attempt, whether it was
    /// an orphan, and whether it is a request. For a reply, it passes back its kind and number.
    #[napi(
        ts_type = "(channel: number, flags: number, target: Uint8Array | undefined, from: number) => number"
    )]
    pub take: Unknown<'static>,
    #[napi(ts_type = "(channel: number, receipt: number, verdict: number) => void")]
    pub settle: Unknown<'static>,
    #[napi(ts_type = "(channel: number, replies: number, number: number, data: Uint8Array) => number")]
    pub request: Unknown<'static>,
    /// Replies to a held request. Returns `DONE`, or the bell to wait for.
    #[napi(ts_type = "(channel: number, receipt: number, kind: number, data: Uint8Array) => number")]
    pub answer: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn arena_calls(env: Env) -> napi::Result<ArenaCalls> {
    Ok(ArenaCalls {
        append: export!(env, 3, |scope, call| openers::append(
            scope,
            call.number(0)?,
            call.number(1)?,
            call.bytes(2)?
        )),
        resolve_into: export!(env, 2, |scope, call| openers::resolve_into(
            scope,
            call.number(0)?,
            call.target(1)?
        )),
        acknowledge: export!(env, 1, |scope, call| openers::acknowledge(scope, call.number(0)?)),
        send_paced: export!(env, 2, |scope, call| sending::send(
            scope,
            call.number(0)?,
            call.bytes(1)?,
            true
        )),
        send: export!(env, 2, |scope, call| sending::send(scope, call.number(0)?, call.bytes(1)?, false)),
        send_packed: export!(env, 4, |scope, call| {
            sending::send_packed(
                scope,
                call.number(0)?,
                call.bytes(1)?,
                call.number(2)?,
                call.number(3)? != 0,
            )
        }),
        send_gathered: export!(env, 10, |scope, call| sending::send_gathered(scope, call)),
        take: export!(env, 4, |scope, call| receiving::take(scope, call)),
        request: export!(env, 4, |scope, call| requests::request(scope, call)),
        answer: export!(env, 4, |scope, call| requests::answer(scope, call)),
        settle: export!(env, 3, |scope, call| {
            receiving::settle(scope, call.number(0)?, call.number(1)?, call.number(2)?)
        }),
    })
}
