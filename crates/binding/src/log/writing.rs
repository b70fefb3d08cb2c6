//! Opening and writing logs. A call that may wait returns a job, unless its name ends in `Sync`.

use std::sync::Arc;
use std::time::Instant;

use bytekeel_ring::{Error, Log, Queued};
use napi::Env;
use napi_derive::napi;

use super::options::LogOptions;
use super::{Logs, OpenLog, Scope, Waiting, enter};
use crate::files::{self, Explain, Share, closed};
use crate::runtime::hot::wrong;
use crate::runtime::jobs::{Yield, done};
use crate::runtime::{Id, Lane, Outcome};

/// In place of an address: the record waits for room, and the next flush job gives its address.
#[napi]
pub const WAITING: i32 = -1;

#[napi]
pub fn open_log(env: Env, path: String, options: LogOptions, is_sync: bool) -> napi::Result<i64> {
    files::open::<Logs>(env, path, is_sync, move |path| open(path, &options))
}

/// The size of the oldest segments, if the opening has found them deleted.
#[napi]
pub fn skipped_log_bytes(env: Env, log: i64) -> napi::Result<i64> {
    enter(env, |scope| Ok(scope.state.open.get(&log).ok_or_else(closed)?.skipped_bytes as i64))
}

#[inline]
pub fn put(scope: &mut Scope, log: Id, data: &[u8]) -> Outcome<i64> {
    Ok(scope.log(log)?.call(|log| log.put(data))? as i64)
}

pub fn put_many(scope: &mut Scope, log: Id, mut packed: &[u8], numbers: &mut [[u8; 8]]) -> Outcome<i64> {
    let mut records = Vec::with_capacity(numbers.len());
    for size in &*numbers {
        records.push(packed.split_off(..f64::from_ne_bytes(*size) as usize).ok_or_else(wrong)?);
    }
    let addresses = scope.log(log)?.call(|log| log.put_many(&records))?;
    numbers.iter_mut().zip(addresses).for_each(|(number, address)| *number = (address as f64).to_ne_bytes());
    Ok(0)
}

/// The most bytes of one record, and of the frames of one `putMany`.
#[napi]
pub const MAX_RECORD_SIZE: u32 = bytekeel_ring::MAX_RECORD_BYTES as u32;

#[inline]
pub fn enqueue(scope: &mut Scope, log: Id, data: &[u8]) -> Outcome<i64> {
    let open = scope.state.open.get_mut(&log).ok_or_else(closed)?;
    Ok(match open.share.call(|log| log.enqueue(data))? {
        Queued::Staged(address) => address as i64,
        Queued::Waiting(address) => {
            open.waiting.push(address);
            WAITING.into()
        }
    })
}

#[napi]
pub fn flush_log_sync(env: Env, log: i64) -> napi::Result<()> {
    enter(env, |scope| {
        let open = scope.state.open.get(&log).ok_or_else(closed)?;
        open.share.call(Log::flush).and_then(|()| open.check_untold())
    })
}

/// The job gives the addresses of the records that were `WAITING` since the last such job.
#[napi]
pub fn flush_log(env: Env, log: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let job = scope.new_job();
        let (id, open) = (job.id, scope.state.open.get_mut(&log).ok_or_else(closed)?);
        let (waiting, subject) = (std::mem::take(&mut open.waiting), Arc::clone(&open.share.subject));
        if !waiting.is_empty() {
            open.untold.insert(id, waiting.as_slice().into());
        }
        open.share.store.flush_then(move |outcome| {
            // An earlier flush may have failed to stage one of them, without stopping the log.
            let address_of = |cell: &Waiting| Some(cell.get()?.clone().map(|it| it as i64));
            let addresses = outcome.and_then(|()| waiting.iter().filter_map(address_of).collect());
            job.end(Box::new(move |realm| {
                realm.scope::<Logs>().state.open.get_mut(&log).and_then(|open| open.untold.remove(&id));
                addresses.map(Yield::Numbers).map_err(|error| error.explain(&subject))
            }));
        });
        Ok(id)
    })
}

#[napi]
pub fn trim_log_sync(env: Env, log: i64, before: i64) -> napi::Result<()> {
    enter(env, |scope| scope.log(log)?.call(|log| log.trim(before as u64)))
}

#[napi]
pub fn trim_log(env: Env, log: i64, path: String, before: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let OpenLog { share, trim_timeout, .. } = scope.state.open.get(&log).ok_or_else(closed)?;
        let (log, subject) = (Arc::clone(&share.store), Arc::clone(&share.subject));
        let (last_timeout, asked) = (Arc::clone(trim_timeout), Instant::now());
        let trim = move || match &mut *last_timeout.lock() {
            Some((at, error)) if *at > asked => Err(error.clone()),
            last => log.trim(before as u64).inspect_err(|error| {
                if matches!(error, Error::Storage(bytekeel_io::Error::Timeout { .. })) {
                    *last = Some((Instant::now(), error.clone()));
                }
            }),
        };
        Ok(scope.start_job(path, move || done(trim().map_err(|error| error.explain(&subject)))))
    })
}

/// For a writer. The job ends when the durable address may have passed `address`. Throws if the log has stopped.
#[napi]
pub fn watch_log(env: Env, log: i64, address: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let job = scope.new_job();
        let id = job.id;
        scope
            .log(log)?
            .call(|log| log.check().and_then(|()| log.watch(address as u64, || job.end(done(Ok(()))))))?;
        Ok(id)
    })
}

fn open(path: &str, asked: &LogOptions) -> Outcome<OpenLog> {
    let (read_only, mut skipped_bytes) = (asked.read_only.unwrap_or(false), 0);
    let open = |folder| {
        let log =
            if read_only { Log::open_read_only_in(folder) } else { Log::open_in(folder, &asked.settle()) }?;
        skipped_bytes = if asked.keeps_start == Some(true) { 0 } else { log.skip_deleted()? };
        Ok::<_, bytekeel_ring::Error>(log)
    };
    let share = Share::in_folder(("log", path), read_only, open, |log| asked.differences(log))?;
    let (waiting, untold, trim_timeout) = Default::default();
    Ok(OpenLog { share, waiting, untold, trim_timeout, lane: Lane::default(), skipped_bytes })
}
