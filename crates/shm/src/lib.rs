//! Shared memory for processes that may die or stop at any moment. It is to memory what `bytekeel-io` is to files.
//!
//! A *region* is a named set of objects: one control object, and any number of parts. A user of this crate
//! describes its kind of region by a [`Format`]. [`region`] then creates, joins and removes it, and [`Membership`]
//! tells which of its openers are alive.
//!
//! Protocols are written against [`Memory`]. So the code that runs on a [`Mapping`] is the code that the feature
//! `testing` checks under loom, and cuts at every step.

mod clock;
mod doorbells;
mod error;
mod format;
mod membership;
mod memory;
mod name;
mod object;
pub mod region;
mod retry;
#[allow(unsafe_code)]
mod sys;
#[cfg(feature = "testing")]
pub mod testing;

pub use clock::{Clock, Moment, coarse_clock_ms};
pub use doorbells::{DOORBELLS_BYTES, Door, Doorbells, Listeners};
pub use error::{Error, Result};
pub use format::{Condition, Format, UNFINISHED};
pub use membership::Membership;
pub use memory::{Atomic, Memory};
pub use name::{Name, check_name};
pub use object::{Object, free_bytes, private_memory, total_bytes};
pub use retry::{keep_trying, random_key};
pub use sys::{Mapping, current_core, memory_limit_bytes, page_bytes, sleep_on, wake_all};
