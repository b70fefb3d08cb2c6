//! A cache that all the processes of a machine share, with counters and named locks. No call waits for another
//! process, and any process may be killed or stopped at any instruction.
//!
//! ```
//! use bytekeel_cache::{Cache, Condition, Options};
//!
//! let mut cache = Cache::open(&format!("doc{}", std::process::id()), &Options::default())?;
//! cache.put(b"greeting", b"hello", None, Condition::Always)?;
//! assert_eq!(cache.get(b"greeting")?.as_deref(), Some(&b"hello"[..]));
//! assert_eq!(cache.increment(b"visits", 1, Some(60_000))?, 1);
//! # Ok::<(), bytekeel_cache::Error>(())
//! ```
//!
//! `docs/formats.md` gives the layout, and `docs/cache-internals.md` argues each death.

mod cache;
mod error;
mod format;
mod layout;
mod machine;
mod opening;
mod protocol;
mod settings;

pub use bytekeel_shm::region::Listing;
pub use cache::{Cache, Entry, Sleeper, Survey};
pub use error::{Error, Result};
pub use opening::Change;
pub use protocol::{Alarms, Attempt, Condition, Load, Stats, Turn};
pub use settings::{FOREVER, MAX_KEY_BYTES, Options, Settings};
