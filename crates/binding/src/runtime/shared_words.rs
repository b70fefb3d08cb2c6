//! An array that Rust and JavaScript share. It carries the numbers that would otherwise need an object.
//!
//! The first six words are for general use. When a call's comment says that it "takes" or "passes back" a value, such
//! as a handle, that value is in this array.

use napi::Env;
use napi::bindgen_prelude::{Uint32Array, Uint32ArraySlice};
use napi_derive::napi;

use super::buffers::Fillable;

/// Each call that JavaScript may turn into a promise writes a coarse clock here, in milliseconds. Reading it is far
/// cheaper than any clock that JavaScript has.
#[napi]
pub const TICK_WORD: u32 = 6;

/// A number of items, for a call that passes many.
#[napi]
pub const COUNT_WORD: u32 = 7;

/// The size of the largest item that a call may pass back.
#[napi]
pub const LARGEST_WORD: u32 = 8;

/// From here on, the sizes of the items.
#[napi]
pub const SIZES_WORD: u32 = 9;

/// The most items that cross in one call.
#[napi]
pub const MAX_SIZES: u32 = 1024;

/// As a value's size in a batch: the key is absent.
#[napi]
pub const ABSENT_SIZE: u32 = u32::MAX;

/// A longer value is left to a call of its own, which copies it only once.
#[napi]
pub const MAX_BATCHED_VALUE_SIZE: u32 = 4096;

/// The length of the array.
const SHARED_WORDS: u32 = SIZES_WORD + MAX_SIZES;

/// The addon makes the array, since one made by JavaScript would keep a test runner's context alive.
#[napi(catch_unwind)]
pub fn new_shared_words(env: &Env) -> napi::Result<Uint32ArraySlice<'_>> {
    Uint32ArraySlice::copy_from(env, [0; SHARED_WORDS as usize])
}

pub struct SharedWords(Uint32Array);

impl SharedWords {
    pub fn new(array: Uint32Array) -> napi::Result<Self> {
        if array.len() != SHARED_WORDS as usize {
            return Err(napi::Error::from_reason("the shared array has the wrong length"));
        }
        Ok(Self(array))
    }

    #[inline]
    pub fn first<const N: usize>(&self) -> [u32; N] {
        std::array::from_fn(|index| self.0[index])
    }

    #[inline]
    pub fn set_first(&mut self, words: &[u32]) {
        self.all_mut()[..words.len()].copy_from_slice(words);
    }

    #[inline]
    pub fn get(&self, word: u32) -> usize {
        self.0[word as usize] as usize
    }

    #[inline]
    pub fn set(&mut self, word: u32, value: usize) {
        self.all_mut()[word as usize] = value as u32;
    }

    #[inline]
    pub fn set_tick(&mut self) {
        self.set(TICK_WORD, bytekeel_shm::coarse_clock_ms() as usize);
    }

    #[inline]
    pub fn sizes(&mut self, count: usize) -> &mut [u32] {
        &mut self.all_mut()[SIZES_WORD as usize..][..count.min(MAX_SIZES as usize)]
    }

    #[inline]
    fn all_mut(&mut self) -> &mut [u32] {
        self.0.to_fill()
    }
}
