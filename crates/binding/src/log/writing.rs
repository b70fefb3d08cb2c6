//! Opening and writing logs. A call that does not end in `Sync` and may wait returns a job.

use std::sync::{Arc, OnceLock};

use bytekeel_ring::{Log, Queued};
use napi::Env;
use napi_derive::napi;

use crate::engines::Share;
use crate::failure::{Explain, Outcome};
use crate::jobs::{Yield, done, giving};
use crate::log_options::LogOptions;
use crate::realm::{self, Id, Realm};
use crate::stores::{self, closed};

/// In place of an address: the record waits for room, and the next flush job gives its address.
#[napi]
pub const WAITING: i32 = -1;

pub struct OpenLog {
    pub share: Share<Log>,
    waiting: Vec<Arc<OnceLock<u64>>>,
}

#[napi]
pub fn open_log(env: Env, path: String, options: LogOptions, is_sync: bool) -> napi::Result<i64> {
    let open = move || Ok(OpenLog { share: share(&path, &options)?, waiting: Vec::new() });
    stores::open(env, is_sync, |realm| &mut realm.logs, open)
}

#[inline]
pub fn put(realm: &mut Realm, log: Id, data: &[u8]) -> Outcome<i64> {
    Ok(realm.log(log)?.call(|log| log.put(data))? as i64)
}

#[inline]
pub fn enqueue(realm: &mut Realm, log: Id, data: &[u8]) -> Outcome<i64> {
    let open = realm.logs.get_mut(&log).ok_or_else(closed)?;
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
    realm::enter(env, |realm| realm.log(log)?.call(Log::flush))
}

/// The job gives the addresses of the records that were `WAITING` since the last such job.
#[napi]
pub fn flush_log(env: Env, log: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let job = realm.new_job();
        let (id, open) = (job.id, realm.logs.get_mut(&log).ok_or_else(closed)?);
        let (waiting, subject) = (std::mem::take(&mut open.waiting), Arc::clone(&open.share.subject));
        open.share.engine.flush_then(move |outcome| {
            let addresses = waiting.iter().filter_map(|address| Some(*address.get()? as i64)).collect();
            job.end(giving(
                outcome.map(|()| Yield::Numbers(addresses)).map_err(|error| error.explain(&subject)),
            ));
        });
        Ok(id)
    })
}

#[napi]
pub fn trim_log_sync(env: Env, log: i64, before: i64) -> napi::Result<()> {
    realm::enter(env, |realm| realm.log(log)?.call(|log| log.trim(before as u64)))
}

#[napi]
pub fn trim_log(env: Env, log: i64, before: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let Share { engine, subject, .. } = realm.log(log)?;
        let (log, subject) = (Arc::clone(engine), Arc::clone(subject));
        Ok(realm.start_job(move || done(log.trim(before as u64).map_err(|error| error.explain(&subject)))))
    })
}

/// For a writer. The job ends when the durable address may have passed this one. Throws where it never will.
#[napi]
pub fn watch_log(env: Env, log: i64, address: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let job = realm.new_job();
        let id = job.id;
        realm
            .log(log)?
            .call(|log| log.check().and_then(|()| log.watch(address as u64, || job.end(done(Ok(()))))))?;
        Ok(id)
    })
}

impl Realm {
    #[inline]
    pub fn log(&self, id: Id) -> Outcome<&Share<Log>> {
        self.logs.get(&id).map(|open| &open.share).ok_or_else(closed)
    }
}

fn share(path: &str, asked: &LogOptions) -> Outcome<Share<Log>> {
    let read_only = asked.read_only.unwrap_or(false);
    let open = |folder| {
        if read_only { Log::open_read_only_in(folder) } else { Log::open_in(folder, &asked.settle()) }
    };
    Share::in_folder(("log", path), read_only, open, |log| asked.differences(log))
}
