//! The hot calls of the log.

use std::mem::MaybeUninit;

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::writing;
use crate::runtime::hot::{export, wrong};

#[napi(object, object_from_js = false)]
pub struct LogCalls {
    #[napi(ts_type = "(log: number, data: Uint8Array) => number")]
    pub put: Unknown<'static>,
    /// Like `put`, for a short string. It saves making a Buffer.
    #[napi(ts_type = "(log: number, text: string) => number")]
    pub put_text: Unknown<'static>,
    /// The records lie one after another. `numbers` covers a Float64Array of their sizes, which become their addresses.
    #[napi(ts_type = "(log: number, records: Uint8Array, numbers: Uint8Array, count: number) => number")]
    pub put_many: Unknown<'static>,
    /// Returns the address, or `WAITING`.
    #[napi(ts_type = "(log: number, data: Uint8Array) => number")]
    pub enqueue: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn log_calls(env: Env) -> napi::Result<LogCalls> {
    Ok(LogCalls {
        put: export!(env, 2, |scope, call| writing::put(scope, call.number(0)?, call.bytes(1)?)),
        put_text: export!(env, 2, |scope, call| {
            writing::put(scope, call.number(0)?, call.text(1, &mut MaybeUninit::uninit())?)
        }),
        put_many: export!(env, 4, |scope, call| {
            let (log, count, room) = (call.number(0)?, call.number(3)? as usize, &mut MaybeUninit::uninit());
            let (packed, numbers) = call.input_and_target((1, room), (2, 0))?;
            writing::put_many(
                scope,
                log,
                packed,
                numbers.as_chunks_mut().0.get_mut(..count).ok_or_else(wrong)?,
            )
        }),
        enqueue: export!(env, 2, |scope, call| writing::enqueue(scope, call.number(0)?, call.bytes(1)?)),
    })
}
