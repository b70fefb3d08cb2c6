//! The hot calls of the log.

use std::mem::MaybeUninit;

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::writing;
use crate::runtime::hot::export;

#[napi(object, object_from_js = false)]
pub struct LogCalls {
    #[napi(ts_type = "(log: number, data: Uint8Array) => number")]
    pub put: Unknown<'static>,
    /// Like `put`, for a short string. It saves making a Buffer.
    #[napi(ts_type = "(log: number, text: string) => number")]
    pub put_text: Unknown<'static>,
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
        enqueue: export!(env, 2, |scope, call| writing::enqueue(scope, call.number(0)?, call.bytes(1)?)),
    })
}
