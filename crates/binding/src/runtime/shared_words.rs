//! The array through which numbers cross that would otherwise need an object.
//!
//! It starts with six words for a handle, or for whatever else a call says that it takes or passes back.

use napi::bindgen_prelude::Uint32Array;
use napi_derive::napi;

/// Each call that JavaScript may turn into a promise leaves a coarse clock here, in milliseconds. That is far
/// cheaper than any clock that JavaScript has.
#[napi]
pub const TICK_WORD: u32 = 6;

/// A number of messages.
#[napi]
pub const COUNT_WORD: u32 = 7;

/// The size of the largest message that a receive may take.
#[napi]
pub const LARGEST_WORD: u32 = 8;

/// From here on, the sizes of messages.
#[napi]
pub const SIZES_WORD: u32 = 9;

/// The most messages that cross in one call.
#[napi]
pub const MAX_SIZES: u32 = 1024;

/// The length of the array.
#[napi]
pub const SHARED_WORDS: u32 = SIZES_WORD + MAX_SIZES;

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
        self.set(TICK_WORD, bytekeel_arena::coarse_clock_ms() as usize);
    }

    #[inline]
    pub fn sizes(&mut self, count: usize) -> &mut [u32] {
        &mut self.all_mut()[SIZES_WORD as usize..][..count.min(MAX_SIZES as usize)]
    }

    #[inline]
    fn all_mut(&mut self) -> &mut [u32] {
        // SAFETY: only this thread sees the array, and it runs no JavaScript while a realm is borrowed.
        unsafe { self.0.as_mut() }
    }
}
