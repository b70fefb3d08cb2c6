//! The Node-API exports of bytekeel. They convert and keep track; the subsystem crates do the work.
//!
//! `runtime` knows no subsystem, and `files` has what all stores share. Each other folder is one subsystem, with its
//! own state, hot calls and errors. A new subsystem needs a folder, and a line here.

mod arena;
mod blobs;
mod cache;
mod files;
mod log;
mod runtime;
mod stack;
mod tree;
