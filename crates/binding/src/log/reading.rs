//! Reading logs. Records cross in batches: JavaScript brings a buffer for the bytes, and an array for their index.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::try_zeros;
use bytekeel_ring::Log;
use napi::Env;
use napi::bindgen_prelude::{Uint8ArraySlice, Uint32ArraySlice};
use napi_derive::napi;

use super::enter;
use crate::files::{Explain, closed, name_of};
use crate::runtime::buffers::Fillable;
use crate::runtime::jobs::{Yield, giving};

/// The words in each entry of a batch's index.
///
/// The first entry describes the batch: the index words used, the bytes of the log covered, and the least room that the
/// next batch needs. Each later entry is a record: its address, its `next`, and the start and end of its data. The
/// addresses count from the one that was asked for.
#[napi]
pub const INDEX_ENTRY_WORDS: u32 = 4;

const WORDS: usize = INDEX_ENTRY_WORDS as usize;

/// The name of the file that changes after each commit.
#[napi]
pub const LOG_META_FILE: &str = bytekeel_ring::META_FILE_NAME;

#[napi(object, object_from_js = false)]
pub struct LogExtent {
    pub start: i64,
    pub durable: i64,
    pub end: i64,
}

#[napi(object, object_from_js = false)]
pub struct LogStats {
    #[napi(ts_type = "'io_uring' | 'threads'")]
    pub io: String,
    pub direct: bool,
    pub start_address: i64,
    pub durable_address: i64,
    pub end_address: i64,
    pub discarded_bytes: i64,
    pub buffers: Vec<BufferState>,
}

#[napi(object, object_from_js = false)]
pub struct BufferState {
    pub used: u32,
    pub writers: u32,
    pub sealed: bool,
    pub flushing: bool,
}

/// Returns the log's addresses. A reader first catches up with the writer.
#[napi]
pub fn refresh_log(env: Env, log: i64) -> napi::Result<LogExtent> {
    call(env, log, |log| log.refresh().map(|()| extent_of(log)))
}

#[napi]
pub fn seek_log(env: Env, log: i64, address: i64) -> napi::Result<i64> {
    call(env, log, |log| Ok(log.seek(address as u64)? as i64))
}

/// The bytes needed for a batch of just the record at this address; 0 if no record starts there.
#[napi]
pub fn room_for_record(env: Env, log: i64, address: i64) -> napi::Result<u32> {
    call(env, log, |log| Ok(log.room_for(address as u64)?.unwrap_or(0) as u32))
}

#[napi]
pub fn read_batch(
    env: Env,
    log: i64,
    from: i64,
    until: i64,
    mut bytes: Uint8ArraySlice<'_>,
    mut index: Uint32ArraySlice<'_>,
) -> napi::Result<()> {
    let (bytes, index) = (bytes.to_fill(), index.to_fill());
    call(env, log, |log| {
        let mut entries = index.as_chunks_mut::<WORDS>().0.iter_mut();
        let first = entries.next().expect("an index");
        let add = |entry| *entries.next().expect("an entry for each record") = entry;
        fill(log, from as u64, from as u64..until as u64, bytes, add).map(|summary| *first = summary)
    })
}

/// For a follower. The job catches up with the writer, and gives a batch of durable records, up to `size` bytes long,
/// and its index. The batch is empty if there is nothing new.
#[napi]
pub fn follow_log(env: Env, log: i64, from: i64, is_on_frame: bool, size: u32) -> napi::Result<i64> {
    let read = move |log: &Log| {
        log.refresh()?;
        let (from, durable) = (from as u64, log.durable());
        let start = if is_on_frame || from >= durable { from } else { log.seek(from)? };
        let (mut bytes, mut entries) =
            (try_zeros(durable.saturating_sub(start).min(size.into()) as usize)?, vec![[0; WORDS]]);
        entries[0] = match bytes.is_empty() {
            true => [INDEX_ENTRY_WORDS, (start - from) as u32, 0, 0],
            false => fill(log, from, start..durable, &mut bytes, |entry| entries.push(entry))?,
        };
        let index: Vec<u8> = entries.as_flattened().iter().flat_map(|word| word.to_ne_bytes()).collect();
        Ok::<_, bytekeel_ring::Error>(Yield::Parts(vec![Box::new(bytes), Box::new(index)]))
    };
    enter(env, |scope| {
        let (job, open) = (scope.new_job(), scope.state.open.get_mut(&log).ok_or_else(closed)?);
        let (log, subject) = (Arc::clone(&open.share.store), Arc::clone(&open.share.subject));
        Ok(job.run_on(&mut open.lane, move || giving(read(&log).map_err(|error| error.explain(&subject)))))
    })
}

/// Reads a batch, and passes each record's entry to `add`. Returns the index's first entry.
fn fill(
    log: &Log,
    origin: u64,
    range: Range<u64>,
    bytes: &mut [u8],
    mut add: impl FnMut([u32; WORDS]),
) -> bytekeel_ring::Result<[u32; WORDS]> {
    let (offset_of, mut count) = (|address: u64| (address - origin) as u32, 1);
    let batch = log.read_batch(range, bytes, |entry| {
        add([
            offset_of(entry.address),
            offset_of(entry.next),
            entry.data.start as u32,
            entry.data.end as u32,
        ]);
        count += 1;
    })?;
    Ok([count * INDEX_ENTRY_WORDS, offset_of(batch.next), batch.wanted_bytes as u32, 0])
}

/// For the command line: the start and end of the next damaged stretch, or nothing.
#[napi]
pub fn next_log_damage(env: Env, log: i64, from: i64) -> napi::Result<Vec<i64>> {
    enter(env, |scope| {
        let damage = scope.log(log)?.call(|log| log.next_damage(from as u64))?;
        Ok(damage.map_or(Vec::new(), |damage| vec![damage.start as i64, damage.end as i64]))
    })
}

#[napi]
pub fn log_stats(env: Env, log: i64) -> napi::Result<LogStats> {
    call(env, log, |log| {
        let (stats, extent) = (log.stats(), extent_of(log));
        let buffers = stats.buffers.iter().map(|buffer| BufferState {
            used: buffer.used as u32,
            writers: buffer.writers,
            sealed: buffer.is_sealed,
            flushing: buffer.is_flushing,
        });
        Ok(LogStats {
            io: name_of(stats.backend).into(),
            direct: stats.is_direct,
            start_address: extent.start,
            durable_address: extent.durable,
            end_address: extent.end,
            discarded_bytes: stats.discarded_bytes as i64,
            buffers: buffers.collect(),
        })
    })
}

/// Reads the lowest address first, so that the three are in order even while other threads raise them.
fn extent_of(log: &Log) -> LogExtent {
    LogExtent { start: log.start() as i64, durable: log.durable() as i64, end: log.end() as i64 }
}

fn call<T>(env: Env, log: i64, operation: impl FnOnce(&Log) -> bytekeel_ring::Result<T>) -> napi::Result<T> {
    enter(env, |scope| scope.log(log)?.call(operation))
}
