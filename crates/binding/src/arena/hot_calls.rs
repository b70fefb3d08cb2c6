//! The hot calls of the arena, the log, the stack and the blob store.

use std::mem::MaybeUninit;

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use crate::hot::{TEXT_BYTES, export};
use crate::{arena, blob_store, log, receiving, sending, stack};

/// The longest string that a hot call takes. A UTF-16 unit is at most three bytes, and Node adds a NUL.
#[napi]
pub const MAX_TEXT_LENGTH: u32 = (TEXT_BYTES as u32 - 1) / 3;

#[napi(object, object_from_js = false)]
pub struct HotCalls {
    /// Passes a handle back.
    #[napi(ts_type = "(arena: number, readers: number, data: Uint8Array) => void")]
    pub append: Unknown<'static>,
    /// Takes a handle. Returns 0 where the blob is not there.
    #[napi(ts_type = "(arena: number, target: Uint8Array) => number")]
    pub resolve_into: Unknown<'static>,
    /// Takes a handle. Returns 0 where the blob is not there.
    #[napi(ts_type = "(arena: number) => number")]
    pub acknowledge: Unknown<'static>,
    /// First spins briefly for receivers that lag.
    #[napi(ts_type = "(channel: number, data: Uint8Array) => number")]
    pub send_paced: Unknown<'static>,
    #[napi(ts_type = "(channel: number, data: Uint8Array) => number")]
    pub send: Unknown<'static>,
    /// Takes the sizes of `count` messages that lie end to end, and passes back the count of those sent.
    #[napi(ts_type = "(channel: number, data: Uint8Array, count: number, isPaced: number) => number")]
    pub send_packed: Unknown<'static>,
    /// Passes a handle back with `DONE`.
    #[napi(ts_type = "(channel: number, manner: number) => number")]
    pub receive_handle: Unknown<'static>,
    /// Takes the most messages as the count, and the largest size. Passes a count and sizes back with `DONE`.
    #[napi(ts_type = "(channel: number, manner: number, target: Uint8Array, from: number) => number")]
    pub receive_into: Unknown<'static>,
    /// Takes the largest size. Passes a size back with `DONE`, and a receipt, an attempt and whether it is an orphan.
    #[napi(ts_type = "(channel: number, manner: number, target: Uint8Array, from: number) => number")]
    pub take: Unknown<'static>,
    #[napi(ts_type = "(channel: number, receipt: number, verdict: number) => void")]
    pub settle: Unknown<'static>,
    #[napi(ts_type = "(log: number, data: Uint8Array) => number")]
    pub put: Unknown<'static>,
    /// Spares a short string the making of a Buffer.
    #[napi(ts_type = "(log: number, text: string) => number")]
    pub put_text: Unknown<'static>,
    /// Returns the address, or `WAITING`.
    #[napi(ts_type = "(log: number, data: Uint8Array) => number")]
    pub enqueue: Unknown<'static>,
    #[napi(ts_type = "(stack: number, data: Uint8Array) => number")]
    pub push: Unknown<'static>,
    /// Returns the number to give to `pushedOffset`.
    #[napi(ts_type = "(stack: number, data: Uint8Array) => number")]
    pub enqueue_push: Unknown<'static>,
    #[napi(ts_type = "(push: number) => number")]
    pub pushed_offset: Unknown<'static>,
    #[napi(ts_type = "(stack: number, offset: number, target: Uint8Array) => void")]
    pub read_stack: Unknown<'static>,
    /// Takes a blob's id. Returns its size, or -1.
    #[napi(ts_type = "(store: number, target: Uint8Array) => number")]
    pub read_blob_into: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn hot_calls(env: Env) -> napi::Result<HotCalls> {
    Ok(HotCalls {
        append: export!(env, 3, |realm, call| arena::append(
            realm,
            call.number(0)?,
            call.number(1)?,
            call.bytes(2)?
        )),
        resolve_into: export!(env, 2, |realm, call| arena::resolve_into(
            realm,
            call.number(0)?,
            call.target(1)?
        )),
        acknowledge: export!(env, 1, |realm, call| arena::acknowledge(realm, call.number(0)?)),
        send_paced: export!(env, 2, |realm, call| sending::send(
            realm,
            call.number(0)?,
            call.bytes(1)?,
            true
        )),
        send: export!(env, 2, |realm, call| sending::send(realm, call.number(0)?, call.bytes(1)?, false)),
        send_packed: export!(env, 4, |realm, call| {
            sending::send_packed(
                realm,
                call.number(0)?,
                call.bytes(1)?,
                call.number(2)?,
                call.number(3)? != 0,
            )
        }),
        receive_handle: export!(env, 2, |realm, call| {
            receiving::receive_handle(realm, call.number(0)?, call.number(1)?)
        }),
        receive_into: export!(env, 4, |realm, call| {
            let (channel, manner, from) = (call.number(0)?, call.number(1)?, call.number(3)?);
            receiving::receive_into(realm, channel, manner, call.target_from(2, from)?)
        }),
        take: export!(env, 4, |realm, call| {
            let (channel, manner, from) = (call.number(0)?, call.number(1)?, call.number(3)?);
            receiving::take(realm, channel, manner, call.target_from(2, from)?)
        }),
        settle: export!(env, 3, |realm, call| {
            receiving::settle(realm, call.number(0)?, call.number(1)?, call.number(2)?)
        }),
        put: export!(env, 2, |realm, call| log::put(realm, call.number(0)?, call.bytes(1)?)),
        put_text: export!(env, 2, |realm, call| {
            log::put(realm, call.number(0)?, call.text(1, &mut MaybeUninit::uninit())?)
        }),
        enqueue: export!(env, 2, |realm, call| log::enqueue(realm, call.number(0)?, call.bytes(1)?)),
        push: export!(env, 2, |realm, call| stack::push(realm, call.number(0)?, call.bytes(1)?)),
        enqueue_push: export!(env, 2, |realm, call| {
            stack::enqueue_push(realm, call.number(0)?, call.bytes(1)?)
        }),
        pushed_offset: export!(env, 1, |realm, call| stack::pushed_offset(realm, call.number(0)?)),
        read_stack: export!(env, 3, |realm, call| {
            stack::read(realm, call.number(0)?, call.number(1)?, call.target(2)?)
        }),
        read_blob_into: export!(env, 2, |realm, call| {
            blob_store::read_into(realm, call.number(0)?, call.target(1)?)
        }),
    })
}
