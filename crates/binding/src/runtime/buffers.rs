//! Bytes that cross between Rust and JavaScript outside hot calls.

use std::ops::DerefMut;

use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Uint8ArraySlice, Uint32Array, Uint32ArraySlice};
use napi_derive::napi;

/// A result is copied into a Buffer up to this size. Memory that a Buffer takes over is freed only as the event loop
/// turns, so it piles up. And from Node 24 on, it has to be moved again before users may have it.
#[napi]
pub const MAX_COPIED_BYTES: u32 = 1 << 20;

/// A result, which another thread may have produced.
pub type OwnedBytes = Box<dyn DerefMut<Target = [u8]> + Send>;

/// Has glibc keep freed memory, as a batch of collected Buffers is, rather than return it to the kernel and fault it in
/// again. It keeps twice the largest block that was ever freed, counting those under 32 MiB. Unlike `mallopt`, this
/// yields to the program's own settings.
#[napi(catch_unwind)]
pub fn keep_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity((32 << 20) - (64 << 10))));
}

pub fn to_buffer(env: &Env, bytes: Vec<u8>) -> napi::Result<BufferSlice<'_>> {
    hand_over(env, Box::new(bytes))
}

pub fn hand_over(env: &Env, mut bytes: OwnedBytes) -> napi::Result<BufferSlice<'_>> {
    if bytes.len() <= MAX_COPIED_BYTES as usize {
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
