//! Blob stores. A call that waits for the disk returns a job, unless its name ends in `Sync`.

mod hot_calls;

use std::sync::Arc;

use bytekeel_art::{BlobBytes, BlobId, BlobStore, StoreOptions};
use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Either};
use napi_derive::napi;

use crate::files::{self, Explain, Share, Stores, backend_named, closed, impl_store, name_of};
use crate::runtime::buffers::to_buffer;
use crate::runtime::jobs::{Yield, done};
use crate::runtime::{self, Failure, Id, Lane, Outcome, Realm, Registry, Subsystem};

#[napi]
pub const MAX_BLOB_SIZE: u32 = bytekeel_art::MAX_BLOB_BYTES as u32;

pub struct OpenBlobStore {
    lane: Lane,
    share: Share<BlobStore>,
}

impl_store!(BlobStore);

/// What one realm has open.
#[derive(Default)]
pub struct BlobStores {
    open: Registry<OpenBlobStore>,
    /// What the jobs of `fetch_blob` have read, by job.
    fetched: Registry<Option<BlobBytes>>,
}

type Scope<'a> = runtime::Scope<'a, BlobStores>;

impl Subsystem for BlobStores {}

impl Stores for BlobStores {
    type Open = OpenBlobStore;

    fn registry(&mut self) -> &mut Registry<OpenBlobStore> {
        &mut self.open
    }

    fn close(mut open: OpenBlobStore) -> Outcome<()> {
        open.lane.finish();
        open.share.close()
    }
}

fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

#[napi(object, object_to_js = false)]
pub struct IoOptions {
    pub read_only: Option<bool>,
    pub io: Option<String>,
    pub direct: Option<bool>,
}

#[napi(object, object_from_js = false)]
pub struct BlobStoreStats {
    #[napi(ts_type = "'io_uring' | 'threads'")]
    pub io: String,
    pub direct: bool,
    pub blobs: u32,
    pub free_slots: i64,
    pub file_bytes: i64,
}

#[napi]
pub fn open_blob_store(env: Env, path: String, options: IoOptions, is_sync: bool) -> napi::Result<i64> {
    let open = move |path: &str| Ok(OpenBlobStore { lane: Lane::default(), share: share(path, &options)? });
    files::open::<BlobStores>(env, path, is_sync, open)
}

/// This call, like every other on one blob, finds the blob's id in the first four shared words.
#[napi]
pub fn write_blob_sync(env: Env, store: i64, data: &[u8]) -> napi::Result<()> {
    call(env, store, |store, id| store.write(id, data))
}

#[napi]
pub fn write_blob(env: Env, store: i64, data: &[u8]) -> napi::Result<i64> {
    enter(env, |scope| {
        let (job, share) = (scope.new_job(), scope.blob_store(store)?);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        let on_end = move |outcome: bytekeel_art::Result<()>| {
            job.end(done(outcome.map_err(|error| error.explain(&subject))))
        };
        share.call(|store| store.write_then(scope.blob_id_in(), data, on_end)).map(|()| id)
    })
}

#[napi(ts_return_type = "Buffer | undefined")]
pub fn read_blob_sync(env: &Env, store: i64) -> napi::Result<Either<BufferSlice<'_>, ()>> {
    let buffer =
        call(*env, store, |store, id| store.read_with(id, |bytes| BufferSlice::copy_from(env, bytes)))?;
    Ok(buffer.transpose()?.map_or(Either::B(()), Either::A))
}

/// Returns the blob's size, or -1 if it is missing. A target that is too small is left alone.
#[inline]
pub fn read_into(scope: &mut Scope, store: Id, target: &mut [u8]) -> Outcome<i64> {
    let copy = |bytes: &[u8]| copy_if_it_fits(bytes, target);
    Ok(scope.blob_store(store)?.call(|store| store.read_with(scope.blob_id_in(), copy))?.unwrap_or(-1))
}

#[napi]
pub fn read_blob(env: Env, store: i64) -> napi::Result<i64> {
    start_read(env, store, |_, _, bytes| bytes.map_or(Yield::Nothing, |bytes| Yield::Bytes(Box::new(bytes))))
}

/// Like `read_blob`, but the bytes are kept for `take_into`. So no other thread touches a user's memory, which can be
/// transferred at any time.
#[napi]
pub fn fetch_blob(env: Env, store: i64) -> napi::Result<i64> {
    start_read(env, store, |realm, job, bytes| {
        realm.scope::<BlobStores>().state.fetched.insert(job, bytes);
        Yield::Nothing
    })
}

/// Like `read_into`, for what a job of `fetch_blob` has read. That is dropped, even if it does not fit.
#[inline]
pub fn take_into(scope: &mut Scope, job: Id, target: &mut [u8]) -> Outcome<i64> {
    let fetched = scope.state.fetched.remove(&job).ok_or_else(|| Failure::closed("job"))?;
    Ok(fetched.map_or(-1, |bytes| copy_if_it_fits(&bytes, target)))
}

#[napi]
pub fn delete_blob(env: Env, store: i64) -> napi::Result<bool> {
    call(env, store, BlobStore::delete)
}

#[napi]
pub fn has_blob(env: Env, store: i64) -> napi::Result<bool> {
    call(env, store, |store, id| Ok(store.contains(id)))
}

#[napi]
pub fn blob_count(env: Env, store: i64) -> napi::Result<u32> {
    call(env, store, |store, _| Ok(store.len() as u32))
}

/// The ids of all blobs, end to end, at 16 bytes each.
#[napi(ts_return_type = "Buffer")]
pub fn blob_ids(env: &Env, store: i64) -> napi::Result<BufferSlice<'_>> {
    to_buffer(env, call(*env, store, |store, _| Ok(store.ids().into_iter().flat_map(|id| id.0).collect()))?)
}

#[napi]
pub fn flush_blobs_sync(env: Env, store: i64) -> napi::Result<()> {
    call(env, store, |store, _| store.flush())
}

/// The cut is taken in this call, before the job runs. So the flush cannot catch JavaScript's later writes halfway.
#[napi]
pub fn flush_blobs(env: Env, store: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let (job, open) = (scope.new_job(), scope.state.open.get_mut(&store).ok_or_else(closed)?);
        let cut = open.share.call(BlobStore::cut)?;
        let (store, subject) = (Arc::clone(&open.share.store), Arc::clone(&open.share.subject));
        Ok(job
            .run_on(&mut open.lane, move || done(store.commit(cut).map_err(|error| error.explain(&subject)))))
    })
}

#[napi]
pub fn refresh_blobs(env: Env, store: i64) -> napi::Result<()> {
    call(env, store, |store, _| store.refresh())
}

#[napi]
pub fn blob_store_stats(env: Env, store: i64) -> napi::Result<BlobStoreStats> {
    call(env, store, |store, _| {
        store.stats().map(|stats| BlobStoreStats {
            io: name_of(store.backend()).into(),
            direct: stats.is_direct,
            blobs: store.len() as u32,
            free_slots: stats.free_slots as i64,
            file_bytes: stats.file_bytes as i64,
        })
    })
}

impl Scope<'_> {
    fn blob_store(&self, id: Id) -> Outcome<&Share<BlobStore>> {
        self.state.open.get(&id).map(|open| &open.share).ok_or_else(closed)
    }

    fn blob_id_in(&self) -> BlobId {
        let words: [u32; 4] = self.words.first();
        BlobId(std::array::from_fn(|index| words[index / 4].to_ne_bytes()[index % 4]))
    }
}

fn share(path: &str, asked: &IoOptions) -> Outcome<Share<BlobStore>> {
    let options = StoreOptions {
        read_only: asked.read_only.unwrap_or(false),
        backend: backend_named(asked.io.as_deref()),
        direct: asked.direct.unwrap_or(true),
    };
    let differences = |store: &BlobStore| {
        [
            ("io", options.backend.is_some_and(|backend| backend != store.backend())),
            ("direct", asked.direct.is_some_and(|direct| direct != store.options().direct)),
        ]
    };
    Share::in_folder(
        ("blob store", path),
        options.read_only,
        |folder| BlobStore::open_in(folder, options),
        differences,
    )
}

/// `finish` runs on the realm's thread.
fn start_read(
    env: Env,
    store: Id,
    finish: fn(&mut Realm, Id, Option<BlobBytes>) -> Yield,
) -> napi::Result<Id> {
    enter(env, |scope| {
        let (job, share) = (scope.new_job(), scope.blob_store(store)?);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        share.store.read_then(scope.blob_id_in(), move |outcome| {
            let outcome = outcome.map_err(|error| error.explain(&subject));
            job.end(Box::new(move |realm| Ok(finish(realm, id, outcome?))));
        });
        Ok(id)
    })
}

fn copy_if_it_fits(bytes: &[u8], target: &mut [u8]) -> i64 {
    target.get_mut(..bytes.len()).into_iter().for_each(|start| start.copy_from_slice(bytes));
    bytes.len() as i64
}

fn call<T>(
    env: Env,
    store: Id,
    operation: impl FnOnce(&BlobStore, BlobId) -> bytekeel_art::Result<T>,
) -> napi::Result<T> {
    enter(env, |scope| scope.blob_store(store)?.call(|store| operation(store, scope.blob_id_in())))
}
