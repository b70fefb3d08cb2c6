//! A durable byte stack in one file, in the format of the crate `bstack` 0.1.
//!
//! ```
//! use bytekeel_bstack::{Stack, StackOptions};
//!
//! # let scratch = tempfile::tempdir().expect("a folder");
//! let stack = Stack::open(&scratch.path().join("stack"), StackOptions::default())?;
//! assert_eq!([stack.push(b"hello ")?, stack.push(b"world")?], [0, 6]);
//! assert_eq!(stack.pop(5)?, b"world");
//! assert_eq!(stack.get(0..5)?, b"hello");
//! # Ok::<(), bytekeel_bstack::Error>(())
//! ```
//!
//! `docs/formats.md` gives the format, and `docs/stack.md` argues why confirmed pushes and pops survive.

#![forbid(unsafe_code)]

mod header;
mod queue;
mod stack;
mod writer;

pub use bytekeel_io::{Error, Result};
pub use queue::{MAX_WAITING_BYTES, Pending};
pub use stack::{MAX_POP_BYTES, Stack, StackOptions, split_path};

/// Another name for [`Pending`].
pub type Ticket<T> = Pending<T>;
