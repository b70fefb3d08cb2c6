//! The lock-free protocols, free of system calls and of `unsafe`.
//!
//! Any process may die or stop between any two steps here. Each protocol is generic over its memory,
//! so the code that runs on shared memory is the code that loom checks and that the tests cut at every step.

#![forbid(unsafe_code)]

pub mod age;
pub mod blob;
pub mod chunk;
pub mod directory;
pub mod queue;
pub mod request;
pub mod ring;
pub mod seats;
pub mod table;

#[cfg(test)]
mod tests;

fn join(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

fn split(word: u64) -> (u32, u32) {
    ((word >> 32) as u32, word as u32)
}
