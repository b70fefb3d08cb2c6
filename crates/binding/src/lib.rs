//! The Node-API exports of bytekeel. They convert and keep track; the subsystem crates do the work.
//!
//! A native call is cheap and native-made objects are dear. So JavaScript names native objects by number,
//! and a hot call passes numbers and at most one borrowed slice. Handles cross in a small shared array.

mod arena;
mod bells;
mod blob_store;
mod channel;
mod engines;
mod exit;
mod failure;
mod hot;
mod hot_calls;
mod inspection;
mod jobs;
mod lane;
mod lease;
mod lent_buffer;
mod log;
mod log_options;
mod log_reading;
mod realm;
mod receiving;
mod reports;
mod sending;
mod shared_words;
mod shortage;
mod stack;
mod stores;
mod tree;
mod tree_calls;
mod tree_reading;
mod upkeep;
