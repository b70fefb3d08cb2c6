//! The hot calls of the blob store.

use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use crate::runtime::hot::export;

#[napi(object, object_from_js = false)]
pub struct BlobCalls {
    /// Takes a blob's id in the shared words. Returns the blob's size, or -1 if it is missing.
    #[napi(ts_type = "(store: number, target: Uint8Array) => number")]
    pub read_blob_into: Unknown<'static>,
    /// The same, for what a job of `fetchBlob` has read.
    #[napi(ts_type = "(job: number, target: Uint8Array) => number")]
    pub take_blob_into: Unknown<'static>,
}

#[napi(catch_unwind)]
pub fn blob_calls(env: Env) -> napi::Result<BlobCalls> {
    Ok(BlobCalls {
        read_blob_into: export!(env, 2, |scope, call| {
            super::read_into(scope, call.number(0)?, call.target(1)?)
        }),
        take_blob_into: export!(env, 2, |scope, call| {
            super::take_into(scope, call.number(0)?, call.target(1)?)
        }),
    })
}
