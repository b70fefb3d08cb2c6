//! Blob stores. A call that does not end in `Sync` and waits for the disk returns a job.

use std::sync::Arc;

use bytekeel_art::{BlobId, BlobStore, StoreOptions};
use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Either};
use napi_derive::napi;

use crate::engines::Share;
use crate::failure::{Explain, Outcome};
use crate::jobs::{Yield, done, giving, to_buffer};
use crate::lane::Lane;
use crate::realm::{self, Id, Realm};
use crate::stores::{self, backend_named, closed, name_of};

#[napi]
pub const MAX_BLOB_SIZE: u32 = bytekeel_art::MAX_BLOB_BYTES as u32;

pub struct OpenBlobStore {
    lane: Lane,
    share: Share<BlobStore>,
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
    let open = move || Ok(OpenBlobStore { lane: Lane::default(), share: share(&path, &options)? });
    stores::open(env, is_sync, |realm| &mut realm.blob_stores, open)
}

/// This call, and all others on one blob, find its id in the first four shared words.
#[napi]
pub fn write_blob_sync(env: Env, store: i64, data: &[u8]) -> napi::Result<()> {
    call(env, store, |store, id| store.write(id, data))
}

#[napi]
pub fn write_blob(env: Env, store: i64, data: &[u8]) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let (job, share) = (realm.new_job(), realm.blob_store(store)?);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        let on_end = move |outcome: bytekeel_art::Result<()>| {
            job.end(done(outcome.map_err(|error| error.explain(&subject))))
        };
        share.call(|store| store.write_then(realm.blob_id_in(), data, on_end)).map(|()| id)
    })
}

#[napi(ts_return_type = "Buffer | undefined")]
pub fn read_blob_sync(env: &Env, store: i64) -> napi::Result<Either<BufferSlice<'_>, ()>> {
    let buffer =
        call(*env, store, |store, id| store.read_with(id, |bytes| BufferSlice::copy_from(env, bytes)))?;
    Ok(buffer.transpose()?.map_or(Either::B(()), Either::A))
}

/// Returns the blob's size, or -1. A target that is too small is left alone.
#[inline]
pub fn read_into(realm: &mut Realm, store: Id, target: &mut [u8]) -> Outcome<i64> {
    let copy = |bytes: &[u8]| {
        target.get_mut(..bytes.len()).into_iter().for_each(|start| start.copy_from_slice(bytes));
        bytes.len() as i64
    };
    Ok(realm.blob_store(store)?.call(|store| store.read_with(realm.blob_id_in(), copy))?.unwrap_or(-1))
}

#[napi]
pub fn read_blob(env: Env, store: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let (job, share) = (realm.new_job(), realm.blob_store(store)?);
        let (id, subject) = (job.id, Arc::clone(&share.subject));
        share.engine.read_then(realm.blob_id_in(), move |outcome| {
            let outcome = outcome.map_err(|error| error.explain(&subject));
            job.end(giving(outcome.map(|bytes| bytes.map_or(Yield::Nothing, Yield::Bytes))));
        });
        Ok(id)
    })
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

/// Sixteen bytes for each.
#[napi(ts_return_type = "Buffer")]
pub fn blob_ids(env: &Env, store: i64) -> napi::Result<BufferSlice<'_>> {
    to_buffer(env, call(*env, store, |store, _| Ok(store.ids().into_iter().flat_map(|id| id.0).collect()))?)
}

#[napi]
pub fn flush_blobs_sync(env: Env, store: i64) -> napi::Result<()> {
    call(env, store, |store, _| store.flush())
}

/// What it commits is fixed by this call, so JavaScript's later writes cannot be caught halfway.
#[napi]
pub fn flush_blobs(env: Env, store: i64) -> napi::Result<i64> {
    realm::enter(env, |realm| {
        let (job, open) = (realm.new_job(), realm.blob_stores.get_mut(&store).ok_or_else(closed)?);
        let cut = open.share.call(BlobStore::cut)?;
        let (store, subject) = (Arc::clone(&open.share.engine), Arc::clone(&open.share.subject));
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

impl OpenBlobStore {
    pub fn close(mut self) -> Outcome<()> {
        self.lane.finish();
        self.share.close()
    }
}

impl Realm {
    fn blob_store(&self, id: Id) -> Outcome<&Share<BlobStore>> {
        self.blob_stores.get(&id).map(|open| &open.share).ok_or_else(closed)
    }

    fn blob_id_in(&self) -> BlobId {
        let words: [u32; 4] = self.words_in();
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

fn call<T>(
    env: Env,
    store: Id,
    operation: impl FnOnce(&BlobStore, BlobId) -> bytekeel_art::Result<T>,
) -> napi::Result<T> {
    realm::enter(env, |realm| realm.blob_store(store)?.call(|store| operation(store, realm.blob_id_in())))
}
