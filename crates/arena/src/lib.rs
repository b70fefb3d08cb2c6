//! Lock-free blobs in POSIX shared memory, named by 24-byte handles, with a channel to pass them.
//!
//! ```
//! use bytekeel_arena::{Arena, Options};
//!
//! let name = format!("doc{}", std::process::id());
//! let producer = Arena::create(&name, &Options::default())?;
//! producer.channel("jobs", 16)?.try_send(b"hello")?;
//!
//! let consumer = Arena::attach(&name)?; // in any process
//! let handle = consumer.channel("jobs", 16)?.try_receive()?.expect("a queued handle");
//! assert_eq!(consumer.resolve(&handle)?.as_deref(), Some(&b"hello"[..]));
//! assert!(consumer.acknowledge(&handle)?);
//! # Ok::<(), bytekeel_arena::Error>(())
//! ```
//!
//! The layers call downward only: the public types, then `pool` (which chunk, and when to make or drop one),
//! then `protocol` (the atomic steps) and `bytekeel-shm`. `docs/arena-internals.md` argues why
//! a death at each step is safe.

mod arena;
mod backing;
mod channel;
mod control;
mod copier;
mod diagnosis;
mod error;
mod format;
mod handle;
mod pool;
mod prefetch;
mod protocol;
#[allow(unsafe_code)]
mod reservation;
mod settings;
mod spin;
mod stats;
mod upgrade;
#[allow(unsafe_code)]
mod view;
mod watcher;

pub use arena::{Arena, WeakArena};
pub use bytekeel_shm::coarse_clock_ms;
pub use bytekeel_shm::region::Listing;
pub use channel::{
    Channel, ChannelOptions, Delivery, Ending, Inbox, MAX_CHANNEL_CAPACITY, Received, Replies, Sink,
    Subscription, Topic, TopicOptions, Verdict,
};
pub use diagnosis::Pinned;
pub use error::{Error, Result};
pub use handle::Handle;
pub use protocol::request::{NUMBER_BITS, REPLY_CAPACITY, ReplyKind};
pub use reservation::Reservation;
pub use settings::{FOREVER, MAX_BLOB_BYTES, Options, Settings, UNLIMITED};
pub use stats::{ChannelStats, ChunkInfo, ChunkState, Hold, Stats, Survey, TopicStats};
pub use view::View;
pub use watcher::{Goal, RECHECK_INTERVAL, Watcher};
