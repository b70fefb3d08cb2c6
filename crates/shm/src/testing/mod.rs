//! Two stand-ins for shared memory, on which a protocol's real code is tested.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

pub mod cut;
pub mod model;

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::{Atomic, Memory};

/// A copy goes word by word, so that it can be cut or raced in the middle. It must start at a word.
fn write_words(memory: &impl Memory, offset: usize, source: &[u8]) {
    for (index, bytes) in source.chunks(8).enumerate() {
        let word = bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
        memory.u64_at(offset + 8 * index).store(word, Relaxed);
    }
}

fn read_words(memory: &impl Memory, offset: usize, target: &mut [u8]) {
    for (index, bytes) in target.chunks_mut(8).enumerate() {
        bytes.copy_from_slice(&memory.u64_at(offset + 8 * index).load(Relaxed).to_le_bytes()[..bytes.len()]);
    }
}
