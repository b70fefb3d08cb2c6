//! Names and options for tests.

use std::sync::atomic::{AtomicU32, Ordering};

use bytekeel_arena::Options;

pub const CHUNK: usize = 64 << 10;

/// Unique on this machine.
pub fn new_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("t{}.{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed))
}

pub fn small(max_chunks: u32) -> Options {
    Options { chunk_size: Some(CHUNK as u32), max_chunks: Some(max_chunks), ..Options::default() }
}
