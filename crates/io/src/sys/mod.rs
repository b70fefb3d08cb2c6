//! All that differs between Linux and macOS. The feature `portable` takes the macOS paths on Linux.

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod linux;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod uring;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
pub use {
    linux::*,
    uring::{check_uring, serve_by_uring},
};

pub mod presence;

#[cfg(any(not(target_os = "linux"), feature = "portable"))]
mod portable;
#[cfg(any(not(target_os = "linux"), feature = "portable"))]
pub use portable::*;
