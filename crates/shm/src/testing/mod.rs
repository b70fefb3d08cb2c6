//! Two stand-ins for shared memory, on which a protocol's real code is tested.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

pub mod cut;
pub mod model;
