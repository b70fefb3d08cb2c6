//! Reading trees and snapshots: here and now, or as a job.
//!
//! For a batch, one call gathers it and returns its length. The next copies it into a Buffer that JavaScript has made.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytekeel_art::{KeyRange, Patience, Result, Value, View};
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::output::{Output, Scan};
use super::tally::Tally;
use super::write_queue::WOULD_WAIT;
use super::{Scope, Trees, enter};
use crate::files::Explain;
use crate::runtime::jobs::{Yield, giving};
use crate::runtime::shared_words::{ABSENT_SIZE, MAX_BATCHED_VALUE_SIZE};
use crate::runtime::{Id, Lane, Outcome};

/// A realm has up to this many threads for reads.
#[napi]
pub const READING_THREADS: u32 = 8;

/// Keys that are not cached may each build an image, so `try_get_many` looks at the clock.
const LONGEST_LOOKUP: Duration = Duration::from_millis(1);
const KEYS_PER_LOOK: usize = 32;

/// The threads for reads, each with the number of its unfinished jobs.
#[derive(Default)]
pub struct Readers([(Lane, Arc<Tally>); READING_THREADS as usize]);

/// Returns the value's size, or -1 if the key is missing. A target that is too small is left alone.
#[inline]
pub fn get(scope: &Scope, source: Id, key: &[u8], target: &mut [u8], patience: Patience) -> Outcome<i64> {
    let copy = |value: Value<'_>| {
        target.get_mut(..value.len()).map_or(Ok(()), |room| value.copy_to(room)).map(|()| value.len() as i64)
    };
    match scope.state.transactions.get(&source) {
        Some(open) => open.read(|transaction| Ok(transaction.get_with(key, copy)?.unwrap_or(-1))),
        None => number(scope, source, patience, |view| Ok(view.get_with(key, copy)?.unwrap_or(-1))),
    }
}

/// Each value starts at a multiple of 8 in the target. It stops at the first that finds no room, or once it has taken long.
pub fn try_get_many(
    scope: &mut Scope,
    source: Id,
    (mut packed, count): (&[u8], usize),
    target: &mut [u8],
) -> Outcome<i64> {
    let keys: Vec<_> =
        scope.words.sizes(count).iter().map_while(|&size| packed.split_off(..size as usize)).collect();
    let (mut sizes, mut used, started) = (Vec::with_capacity(keys.len()), 0, Instant::now());
    let copy = |index: usize, value: Option<Value<'_>>| {
        if index == 0 {
            sizes.clear();
            used = 0;
        }
        if let Some(value) = value.filter(|value| value.len() <= MAX_BATCHED_VALUE_SIZE as usize) {
            let Some(room) = target.get_mut(used..used + value.len()) else { return Ok(Break(())) };
            value.copy_to(room)?;
            used += value.len().next_multiple_of(8);
        }
        sizes.push(value.map_or(ABSENT_SIZE, |value| value.len() as u32));
        let is_late = index % KEYS_PER_LOOK == KEYS_PER_LOOK - 1 && started.elapsed() > LONGEST_LOOKUP;
        Ok(if is_late { Break(()) } else { Continue(()) })
    };
    if scope.try_read(source, |view| view.get_many(&keys, copy))?.is_none() {
        return Ok(WOULD_WAIT.into());
    }
    scope.words.sizes(sizes.len()).copy_from_slice(&sizes);
    Ok(sizes.len() as i64)
}

#[inline]
pub fn has(scope: &Scope, source: Id, key: &[u8], patience: Patience) -> Outcome<i64> {
    match scope.state.transactions.get(&source) {
        Some(open) => open.read(|transaction| transaction.contains(key).map(i64::from)),
        None => number(scope, source, patience, |view| view.contains(key).map(i64::from)),
    }
}

/// Returns the length of the batch.
pub fn scan(scope: &mut Scope, source: Id, scan: Scan, patience: Patience) -> Outcome<i64> {
    let Trees { transactions, output, .. } = &mut *scope.state;
    let Some(open) = transactions.get(&source) else {
        return gather(scope, source, patience, |output, view| output.scan(view, scan));
    };
    output.clear();
    open.read(|transaction| output.scan(transaction, scan)).map(|()| output.len() as i64)
}

#[inline]
pub fn number(
    scope: &Scope,
    source: Id,
    patience: Patience,
    read: impl FnOnce(&View) -> Result<i64>,
) -> Outcome<i64> {
    match patience {
        Patience::Waits => scope.read(source, read),
        Patience::Tries => Ok(scope.try_read(source, read)?.unwrap_or(WOULD_WAIT.into())),
    }
}

/// Returns the length of the batch.
pub fn gather(
    scope: &mut Scope,
    source: Id,
    patience: Patience,
    fill: impl FnOnce(&mut Output, &View) -> Result<()>,
) -> Outcome<i64> {
    let mut output = std::mem::take(&mut scope.state.output);
    output.clear();
    let len = number(scope, source, patience, |view| fill(&mut output, view).map(|()| output.len() as i64))?;
    scope.state.output = output;
    Ok(len)
}

/// Copies the gathered batch out. The target must have at least the length that the gathering call returned.
pub fn take_batch(scope: &mut Scope, target: &mut [u8]) -> Outcome<i64> {
    scope.state.output.copy_to(target);
    scope.state.output.clear();
    Ok(0)
}

/// Returns a job that gives the batch.
pub fn start_scan(scope: &mut Scope, source: Id, scan: Scan) -> Outcome<Id> {
    start_batch(scope, source, |output, view| output.scan(view, scan))
}

pub fn stage_key(scope: &mut Scope, position: usize, key: &[u8]) -> Outcome<i64> {
    scope.state.staged_keys.truncate(position);
    scope.state.staged_keys.push(key.into());
    Ok(0)
}

/// Returns a job that gives a batch of the staged keys that are found.
pub fn start_lookup(scope: &mut Scope, source: Id, has_values: bool) -> Outcome<Id> {
    let keys = std::mem::take(&mut scope.state.staged_keys);
    start_batch(scope, source, move |output, view| output.look_up(view, &keys, has_values))
}

/// Returns a job that gives the size of the keys and values from `start` up to `end`.
#[napi]
pub fn measure_tree(
    env: Env,
    tree: i64,
    start: Uint8ArraySlice<'_>,
    end: Uint8ArraySlice<'_>,
) -> napi::Result<i64> {
    let range = KeyRange { start: start.to_vec(), end: Some(end.to_vec()) };
    enter(env, |scope| {
        start_read(scope, tree, move |view| Ok(Yield::Numbers(vec![view.data_bytes(&range)? as i64])))
    })
}

fn start_batch(
    scope: &mut Scope,
    source: Id,
    fill: impl FnOnce(&mut Output, &View) -> Result<()> + Send + 'static,
) -> Outcome<Id> {
    start_read(scope, source, |view| {
        let mut output = Output::default();
        fill(&mut output, view)?;
        Ok(Yield::Bytes(Box::new(output.to_vec()?)))
    })
}

fn start_read(
    scope: &mut Scope,
    source: Id,
    read: impl FnOnce(&View) -> Result<Yield> + Send + 'static,
) -> Outcome<Id> {
    let (job, (open, snapshot)) = (scope.new_job(), scope.freeze(source)?);
    let (subject, for_tree) = (Arc::clone(&open.share.subject), open.unfinished_reads.count(1));
    // The first idle thread is taken, so that the others start only if they are needed.
    let (lane, jobs) = scope.state.readers.0.iter_mut().min_by_key(|(_, jobs)| jobs.total()).expect("a lane");
    let for_lane = jobs.count(1);
    Ok(job.run_on(lane, move || {
        let (_counted, snapshot) = ([for_tree, for_lane], snapshot);
        giving(snapshot.wait().and_then(read).map_err(|error| error.explain(&subject)))
    }))
}
