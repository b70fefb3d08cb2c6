//! The Node-API exports of bytekeel. They convert and keep track; the subsystem crates do the work.
//!
//! `runtime` knows no subsystem, and `files` has what all stores on disk share. Each other folder is one subsystem,
//! with its own state, hot calls and errors. A new one needs its folder, and a line here.

mod arena;
mod blobs;
mod files;
mod log;
mod runtime;
mod stack;
mod tree;
