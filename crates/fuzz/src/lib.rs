//! Each target makes a sound store, edits its bytes as the input says, mends the checksums, and then uses it. It may
//! be refused, but nothing may panic or hang, and what it accepts has to work.
//!
//! `cargo fuzz run --fuzz-dir crates/fuzz --features libfuzzer --sanitizer none TARGET`

mod arena;
mod cache;
mod edit;
mod log;
mod stores;
mod tree;

pub use arena::{arena, handle, messaging};
pub use cache::cache;
pub use log::log;
pub use stores::{manifest, stack};
pub use tree::{inexact_tree, old_tree, tree};
