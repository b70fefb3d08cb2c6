//! Bytes that cross between Rust and JavaScript outside hot calls.

use std::ops::DerefMut;

use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Uint8ArraySlice, Uint32Array, Uint32ArraySlice};
use napi_derive::napi;

/// A job's result below this size is copied into a Buffer. That is cheaper than having a Buffer take the memory over.
#[napi]
pub const LEAST_ADOPTED_BYTES: u32 = 64 << 10;
/// A blocking call's result is copied up to this size. Memory that a Buffer takes over is freed only as the event loop
/// turns, so it would pile up in a loop of blocking calls.
const MAX_COPIED_BYTES: usize = 1 << 20;

/// Bytes that another thread has produced.
pub type OwnedBytes = Box<dyn DerefMut<Target = [u8]> + Send>;

/// For the result of a blocking call.
pub fn to_buffer(env: &Env, bytes: Vec<u8>) -> napi::Result<BufferSlice<'_>> {
    if bytes.len() <= MAX_COPIED_BYTES {
        BufferSlice::copy_from(env, bytes)
    } else {
        BufferSlice::from_data(env, bytes)
    }
}

/// For the result of a job.
pub fn adopt(env: &Env, mut bytes: OwnedBytes) -> napi::Result<BufferSlice<'_>> {
    if bytes.len() < LEAST_ADOPTED_BYTES as usize {
        return BufferSlice::copy_from(env, &**bytes);
    }
    let (start, len) = (bytes.as_mut_ptr(), bytes.len());
    // SAFETY: the bytes do not move with their box, which is untouched until the Buffer has been collected.
    unsafe { BufferSlice::from_external(env, start, len, bytes, |_, bytes| drop(bytes)) }
}

/// An array that our TypeScript layer has made for a call to fill, and has shown to no other code.
pub trait Fillable<T> {
    fn to_fill(&mut self) -> &mut [T];
}

macro_rules! fillable {
    ($($array:ty: $element:ty),*) => {$(
        impl Fillable<$element> for $array {
            #[inline]
            fn to_fill(&mut self) -> &mut [$element] {
                // SAFETY: only this thread sees the array, and it runs no JavaScript during a call's body.
                unsafe { self.as_mut() }
            }
        }
    )*};
}

fillable!(Uint8ArraySlice<'_>: u8, Uint32ArraySlice<'_>: u32, Uint32Array: u32);
