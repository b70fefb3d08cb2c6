//! What every subsystem needs of Node: a thread's state, hot calls, jobs, errors and the process's exit.
//!
//! A native call is cheap, but making an object natively is slow. So JavaScript names native objects by number, and a
//! hot call passes only numbers, short strings and borrowed bytes. Other numbers cross in a shared array.

#[allow(unsafe_code)]
pub mod buffers;
#[allow(unsafe_code)]
pub mod exit;
mod failure;
#[allow(unsafe_code)]
pub mod hot;
pub mod jobs;
mod lane;
mod realm;
pub mod shared_words;
#[allow(unsafe_code)]
pub mod weak;

pub use failure::{Details, Failure, Outcome};
pub use lane::Lane;
pub use realm::{Id, OnRing, Realm, Registry, Scope, Subsystem, each_state, enter};
