//! The tree's hot calls. A key or value is a Uint8Array, or a well-formed string of up to `MAX_TEXT_LENGTH`.
//!
//! A `source` is the number of a tree or of a snapshot. A call whose name starts with `try` returns `WOULD_WAIT` if it
//! would have to wait for the disk, or for another thread.

use std::mem::MaybeUninit;

use bytekeel_art::Patience::{self, Tries, Waits};
use bytekeel_art::{Direction, KeyRange, Level, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use super::output::Scan;
use super::{Scope, reading, snapshots, transactions, write_queue};
use crate::runtime::Outcome;
use crate::runtime::hot::{Call, export};

#[napi]
pub const MAX_KEY_SIZE: u32 = MAX_KEY_BYTES as u32;
#[napi]
pub const MAX_VALUE_SIZE: u32 = MAX_VALUE_BYTES as u32;
#[napi]
pub const MAX_BATCH_SIZE: u32 = bytekeel_ring::MAX_RECORD_BYTES as u32;

#[napi(object, object_from_js = false)]
pub struct TreeCalls {
    /// Copies the value into the target at offset `at`, if it fits. Returns its size, or -1 if the key is missing.
    #[napi(ts_type = "(source: number, key: string | Uint8Array, target: Uint8Array, at: number) => number")]
    pub get: Unknown<'static>,
    #[napi(ts_type = "TreeCalls['get']")]
    pub try_get: Unknown<'static>,
    /// Takes the packed keys' sizes, and passes back the values' in their place. Returns how many it has read.
    #[napi(ts_type = "(source: number, keys: Uint8Array, count: number, target: Uint8Array) => number")]
    pub try_get_many: Unknown<'static>,
    #[napi(ts_type = "(source: number, key: string | Uint8Array) => number")]
    pub has: Unknown<'static>,
    #[napi(ts_type = "TreeCalls['has']")]
    pub try_has: Unknown<'static>,
    #[napi(ts_type = "(source: number) => number")]
    pub size: Unknown<'static>,
    #[napi(ts_type = "(source: number, prefix: string | Uint8Array) => number")]
    pub count: Unknown<'static>,
    /// Gathers a batch and returns its length in bytes, as `list` and `longestPrefix` do. An `end` of null means no
    /// end.
    #[napi(
        ts_type = "(source: number, start: Uint8Array, end: Uint8Array | null, isReverse: number, most: number, hasValues: number) => number"
    )]
    pub scan: Unknown<'static>,
    #[napi(ts_type = "TreeCalls['scan']")]
    pub try_scan: Unknown<'static>,
    /// Returns a job that gives the batch.
    #[napi(ts_type = "TreeCalls['scan']")]
    pub start_scan: Unknown<'static>,
    /// A null delimiter means a slash, and a limit of -1 means no limit.
    #[napi(
        ts_type = "(source: number, prefix: string | Uint8Array, delimiter: string | Uint8Array | null, after: string | Uint8Array | null, limit: number) => number"
    )]
    pub list: Unknown<'static>,
    #[napi(ts_type = "(source: number, key: string | Uint8Array) => number")]
    pub longest_prefix: Unknown<'static>,
    #[napi(ts_type = "(target: Uint8Array) => void")]
    pub take_batch: Unknown<'static>,
    /// Sets the key at this position of the next lookup, and drops any after it.
    #[napi(ts_type = "(position: number, key: string | Uint8Array) => void")]
    pub stage_key: Unknown<'static>,
    /// Returns a job that gives a batch of the staged keys that are found.
    #[napi(ts_type = "(source: number, hasValues: number) => number")]
    pub start_lookup: Unknown<'static>,
    /// Returns the snapshot's number.
    #[napi(ts_type = "(tree: number, mayWait: number) => number")]
    pub take_snapshot: Unknown<'static>,
    #[napi(ts_type = "(snapshot: number) => void")]
    pub release_snapshot: Unknown<'static>,
    /// Puts the key, or deletes it if the value is null. Returns 0, or a job if the write has to wait.
    #[napi(
        ts_type = "(tree: number, key: string | Uint8Array, value: string | Uint8Array | null) => number"
    )]
    pub write: Unknown<'static>,
    /// The same for the staged batch.
    #[napi(ts_type = "(tree: number, changes: number) => number")]
    pub write_batch: Unknown<'static>,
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
    /// Returns the transaction's number, which `get`, `has` and `scan` take as a source.
    #[napi(ts_type = "(tree: number) => number")]
    pub begin_transaction: Unknown<'static>,
    /// Puts the key, or deletes it if the value is null. Returns 0 if there was no key to delete.
    #[napi(
        ts_type = "(transaction: number, key: string | Uint8Array, value: string | Uint8Array | null) => number"
    )]
    pub change: Unknown<'static>,
    /// Applies its changes if `isWanted`.
    #[napi(ts_type = "(transaction: number, isWanted: number) => void")]
    pub end_transaction: Unknown<'static>,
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
        get: export!(env, 4, |scope, call| get(scope, call, Waits)),
        try_get: export!(env, 4, |scope, call| get(scope, call, Tries)),
        try_get_many: export!(env, 4, |scope, call| {
            let (source, count, mut unused) =
                (call.number(0)?, call.number(2)? as usize, MaybeUninit::uninit());
            let (packed, target) = call.input_and_target((1, &mut unused), (3, 0))?;
            reading::try_get_many(scope, source, (packed, count), target)
        }),
        has: export!(env, 2, |scope, call| has(scope, call, Waits)),
        try_has: export!(env, 2, |scope, call| has(scope, call, Tries)),
        size: export!(env, 1, |scope, call| scope.read(call.number(0)?, |view| Ok(view.key_count()? as i64))),
        count: export!(env, 2, |scope, call| {
            let count = |prefix| scope.read(call.number(0)?, |view| Ok(view.count(prefix)? as i64));
            count(input!(call, 1))
        }),
        scan: export!(env, 6, |scope, call| scan(scope, call, Waits)),
        try_scan: export!(env, 6, |scope, call| scan(scope, call, Tries)),
        start_scan: export!(env, 6, |scope, call| reading::start_scan(
            scope,
            call.number(0)?,
            scan_in(call)?
        )),
        list: export!(env, 5, |scope, call| {
            let mut list = |level: Level<'_>| -> Outcome<i64> {
                reading::gather(scope, call.number(0)?, Waits, |output, view| output.list(view, level))
            };
            list(Level {
                prefix: input!(call, 1),
                delimiter: input!(call, 2, or_null).unwrap_or(b"/"),
                after: input!(call, 3, or_null),
                limit: call.number(4)? as usize,
            })
        }),
        longest_prefix: export!(env, 2, |scope, call| {
            let mut find =
                |key| reading::gather(scope, call.number(0)?, Waits, |it, view| it.longest_prefix(view, key));
            find(input!(call, 1))
        }),
        take_batch: export!(env, 1, |scope, call| reading::take_batch(scope, call.target(0)?)),
        stage_key: export!(env, 2, |scope, call| reading::stage_key(
            scope,
            call.number(0)? as usize,
            input!(call, 1)
        )),
        start_lookup: export!(env, 2, |scope, call| reading::start_lookup(
            scope,
            call.number(0)?,
            call.number(1)? != 0
        )),
        take_snapshot: export!(env, 2, |scope, call| snapshots::take(
            scope,
            call.number(0)?,
            call.number(1)? != 0
        )),
        release_snapshot: export!(env, 1, |scope, call| snapshots::release(scope, call.number(0)?)),
        write: export!(env, 3, |scope, call| {
            let mut write = |key, value| write_queue::write(scope, call.number(0)?, key, value);
            write(input!(call, 1), input!(call, 2, or_null))
        }),
        write_batch: export!(env, 2, |scope, call| write_queue::write_batch(
            scope,
            call.number(0)?,
            call.number(1)? as usize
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
        begin_transaction: export!(env, 1, |scope, call| transactions::begin(scope, call.number(0)?)),
        change: export!(env, 3, |scope, call| {
            let mut change = |key, value| transactions::change(scope, call.number(0)?, key, value);
            change(input!(call, 1), input!(call, 2, or_null))
        }),
        end_transaction: export!(env, 2, |scope, call| transactions::end(
            scope,
            call.number(0)?,
            call.number(1)? != 0
        )),
    })
}

#[inline]
fn get(scope: &Scope, call: &mut Call<4>, patience: Patience) -> Outcome<i64> {
    let (source, at, mut room) = (call.number(0)?, call.number(3)? as usize, MaybeUninit::uninit());
    let (key, target) = call.input_and_target((1, &mut room), (2, at))?;
    reading::get(scope, source, key, target, patience)
}

#[inline]
fn has(scope: &Scope, call: &Call<2>, patience: Patience) -> Outcome<i64> {
    let has = |key| reading::has(scope, call.number(0)?, key, patience);
    has(input!(call, 1))
}

fn scan(scope: &mut Scope, call: &Call<6>, patience: Patience) -> Outcome<i64> {
    reading::scan(scope, call.number(0)?, scan_in(call)?, patience)
}

fn scan_in(call: &Call<6>) -> Outcome<Scan> {
    Ok(Scan {
        range: KeyRange { start: call.bytes(1)?.into(), end: input!(call, 2, or_null).map(Vec::from) },
        direction: if call.number(3)? == 0 { Direction::Forward } else { Direction::Backward },
        most: call.number(4)? as usize,
        has_values: call.number(5)? != 0,
    })
}
