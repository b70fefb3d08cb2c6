//! The hot calls of the stack.

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use crate::runtime::hot::export;

#[napi(object, object_from_js = false)]
pub struct StackCalls {
    #[napi(ts_type = "(stack: number, data: Uint8Array) => number")]
    pub push: Unknown<'static>,
    /// Returns the number to give to `pushedOffset`.
    #[napi(ts_type = "(stack: number, data: Uint8Array) => number")]
    pub enqueue_push: Unknown<'static>,
    #[napi(ts_type = "(push: number) => number")]
    pub pushed_offset: Unknown<'static>,
    #[napi(ts_type = "(stack: number, offset: number, target: Uint8Array) => void")]
    pub read_stack: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn stack_calls(env: Env) -> napi::Result<StackCalls> {
    Ok(StackCalls {
        push: export!(env, 2, |scope, call| super::push(scope, call.number(0)?, call.bytes(1)?)),
        enqueue_push: export!(env, 2, |scope, call| {
            super::enqueue_push(scope, call.number(0)?, call.bytes(1)?)
        }),
        pushed_offset: export!(env, 1, |scope, call| super::pushed_offset(scope, call.number(0)?)),
        read_stack: export!(env, 3, |scope, call| {
            super::read(scope, call.number(0)?, call.number(1)?, call.target(2)?)
        }),
    })
}
