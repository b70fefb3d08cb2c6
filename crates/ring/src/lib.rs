//! A latch-free ring of flush buffers, and a durable append log on it.
//!
//! ```
//! use bytekeel_ring::{Log, LogOptions};
//!
//! # let scratch = tempfile::tempdir().expect("a folder");
//! let log = Log::open(scratch.path(), &LogOptions::default())?;
//! let address = log.put(b"hello")?; // from any number of threads
//! log.flush()?;
//! assert_eq!(log.read(address)?.as_deref(), Some(&b"hello"[..]));
//! # Ok::<(), bytekeel_ring::Error>(())
//! ```
//!
//! [`FlushRing`] serves protocols other than the log's. `docs/log-internals.md` gives the ring's protocol and
//! the log's format, and argues crash point by crash point why confirmed records survive.

mod error;
mod log;
#[allow(unsafe_code)]
mod platform;
mod ring;

pub use error::{Error, Result};
pub use log::{
    Batch, Entry, HeldTurn, Log, LogOptions, LogStats, MAX_RECORD_BYTES, MAX_WAITING_BYTES, META_FILE_NAME,
    Member, News, Queued, Record, Records, Turn, record_span,
};
pub use ring::{
    BufferState, Builder, Dispatch, Flush, FlushRing, Flusher, MemoryFlusher, Reservation, Sealed, Stream,
};
