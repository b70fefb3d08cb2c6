//! The tree's hot calls. A key or value is a Uint8Array, or a well-formed string of up to `MAX_TEXT_LENGTH`.

use std::mem::MaybeUninit;

use bytekeel_art::{Direction, KeyRange, Level, MAX_KEY_BYTES, MAX_VALUE_BYTES, Tree};
use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::reading;
use crate::runtime::hot::export;

#[napi]
pub const MAX_KEY_SIZE: u32 = MAX_KEY_BYTES as u32;
#[napi]
pub const MAX_VALUE_SIZE: u32 = MAX_VALUE_BYTES as u32;
#[napi]
pub const MAX_BATCH_SIZE: u32 = bytekeel_ring::MAX_RECORD_BYTES as u32;

#[napi(object, object_from_js = false)]
pub struct TreeCalls {
    /// Copies the value into the target at offset `at`, if it fits. Returns its size, or -1 if the key is missing.
    #[napi(ts_type = "(tree: number, key: string | Uint8Array, target: Uint8Array, at: number) => number")]
    pub get: Unknown<'static>,
    #[napi(ts_type = "(tree: number, key: string | Uint8Array) => number")]
    pub has: Unknown<'static>,
    #[napi(ts_type = "(tree: number) => number")]
    pub size: Unknown<'static>,
    #[napi(ts_type = "(tree: number, prefix: string | Uint8Array) => number")]
    pub count: Unknown<'static>,
    /// Gathers a batch and returns its length in bytes, as `list` and `longestPrefix` do. An `end` of null means no
    /// end.
    #[napi(
        ts_type = "(tree: number, start: Uint8Array, end: Uint8Array | null, isReverse: number, most: number, hasValues: number) => number"
    )]
    pub scan: Unknown<'static>,
    /// A null delimiter means a slash, and a limit of -1 means no limit.
    #[napi(
        ts_type = "(tree: number, prefix: string | Uint8Array, delimiter: string | Uint8Array | null, after: string | Uint8Array | null, limit: number) => number"
    )]
    pub list: Unknown<'static>,
    #[napi(ts_type = "(tree: number, key: string | Uint8Array) => number")]
    pub longest_prefix: Unknown<'static>,
    #[napi(ts_type = "(tree: number, target: Uint8Array) => void")]
    pub take_batch: Unknown<'static>,
    #[napi(ts_type = "(tree: number, key: string | Uint8Array, value: string | Uint8Array) => void")]
    pub put: Unknown<'static>,
    #[napi(ts_type = "(tree: number, key: string | Uint8Array) => number")]
    pub delete: Unknown<'static>,
    #[napi(
        ts_type = "(tree: number, from: string | Uint8Array, to: string | Uint8Array, mayOverwrite: number) => number"
    )]
    pub rename: Unknown<'static>,
    #[napi(ts_type = "(tree: number, prefix: string | Uint8Array) => number")]
    pub delete_prefix: Unknown<'static>,
    #[napi(ts_type = "(tree: number, from: string | Uint8Array, to: string | Uint8Array) => number")]
    pub rename_prefix: Unknown<'static>,
    /// Adds a put to the next batch of writes, or a delete if the value is null.
    #[napi(ts_type = "(tree: number, key: string | Uint8Array, value: string | Uint8Array | null) => void")]
    pub stage_change: Unknown<'static>,
    #[napi(ts_type = "(tree: number, key: string | Uint8Array, value: string | Uint8Array | null) => void")]
    pub stage_check: Unknown<'static>,
    /// Applies the staged batch if `isWanted`, and otherwise drops it. Returns 1 if it was applied.
    #[napi(ts_type = "(tree: number, isWanted: number) => number")]
    pub end_batch: Unknown<'static>,
}

/// Reads a key or value argument, with room on the stack in case it is a string.
macro_rules! input {
    ($call:ident, $index:literal) => {
        $call.input($index, &mut MaybeUninit::uninit())?
    };
    ($call:ident, $index:literal, or_null) => {
        $call.optional_input($index, &mut MaybeUninit::uninit())
    };
}

#[napi(catch_unwind)]
pub fn tree_calls(env: Env) -> napi::Result<TreeCalls> {
    Ok(TreeCalls {
        get: export!(env, 4, |scope, call| {
            let (tree, at, mut room) = (call.number(0)?, call.number(3)? as usize, MaybeUninit::uninit());
            let (key, target) = call.input_and_target((1, &mut room), (2, at))?;
            reading::get(scope, tree, key, target)
        }),
        has: export!(env, 2, |scope, call| {
            let has = |key| super::call(scope, call.number(0)?, |tree| tree.contains(key));
            has(input!(call, 1))
        }),
        size: export!(env, 1, |scope, call| super::call(scope, call.number(0)?, Tree::key_count)),
        count: export!(env, 2, |scope, call| {
            let count = |prefix| super::call(scope, call.number(0)?, |tree| tree.count(prefix));
            count(input!(call, 1))
        }),
        scan: export!(env, 6, |scope, call| {
            let range =
                KeyRange { start: call.bytes(1)?.into(), end: input!(call, 2, or_null).map(Vec::from) };
            let direction = if call.number(3)? == 0 { Direction::Forward } else { Direction::Backward };
            reading::scan(
                scope,
                call.number(0)?,
                range,
                direction,
                (call.number(4)? as usize, call.number(5)? != 0),
            )
        }),
        list: export!(env, 5, |scope, call| reading::list(
            scope,
            call.number(0)?,
            Level {
                prefix: input!(call, 1),
                delimiter: input!(call, 2, or_null).unwrap_or(b"/"),
                after: input!(call, 3, or_null),
                limit: call.number(4)? as usize
            }
        )),
        longest_prefix: export!(env, 2, |scope, call| reading::longest_prefix(
            scope,
            call.number(0)?,
            input!(call, 1)
        )),
        take_batch: export!(env, 2, |scope, call| reading::take_batch(
            scope,
            call.number(0)?,
            call.target(1)?
        )),
        put: export!(env, 3, |scope, call| {
            let put =
                |key, value| super::call(scope, call.number(0)?, |tree| tree.put(key, value).map(|()| true));
            put(input!(call, 1), input!(call, 2))
        }),
        delete: export!(env, 2, |scope, call| {
            let delete = |key| super::call(scope, call.number(0)?, |tree| tree.delete(key));
            delete(input!(call, 1))
        }),
        rename: export!(env, 4, |scope, call| {
            let may_overwrite = call.number(3)? != 0;
            let rename =
                |from, to| super::call(scope, call.number(0)?, |tree| tree.rename(from, to, may_overwrite));
            rename(input!(call, 1), input!(call, 2))
        }),
        delete_prefix: export!(env, 2, |scope, call| {
            let delete = |prefix| super::call(scope, call.number(0)?, |tree| tree.delete_prefix(prefix));
            delete(input!(call, 1))
        }),
        rename_prefix: export!(env, 3, |scope, call| {
            let rename = |from, to| super::call(scope, call.number(0)?, |tree| tree.rename_prefix(from, to));
            rename(input!(call, 1), input!(call, 2))
        }),
        stage_change: export!(env, 3, |scope, call| {
            let mut stage = |key, value| super::stage(scope, call.number(0)?, |batch| batch.set(key, value));
            stage(input!(call, 1), input!(call, 2, or_null))
        }),
        stage_check: export!(env, 3, |scope, call| {
            let mut stage =
                |key, value| super::stage(scope, call.number(0)?, |batch| batch.check(key, value));
            stage(input!(call, 1), input!(call, 2, or_null))
        }),
        end_batch: export!(env, 2, |scope, call| super::end_batch(
            scope,
            call.number(0)?,
            call.number(1)? != 0
        )),
    })
}
