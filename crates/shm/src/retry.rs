//! Trying again after a lost race.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use crate::error::Error;
use crate::sys;

/// How long to wait for another process to finish building or removing something.
const PATIENCE: Duration = Duration::from_secs(3);

/// Repeats an attempt that lost a race, with random pauses so that rivals fall out of step.
///
/// # Errors
/// The attempt's own, or `Stalled` after 3 s.
pub fn keep_trying<T, E: From<Error>>(mut attempt: impl FnMut() -> Result<Option<T>, E>) -> Result<T, E> {
    let started = Instant::now();
    let mut longest_pause_us = 50;
    loop {
        // Judged before the attempt: a caller that was itself stopped gets one more.
        let is_last = started.elapsed() > PATIENCE;
        match attempt()? {
            Some(outcome) => return Ok(outcome),
            None if is_last => return Err(Error::Stalled.into()),
            None => std::thread::sleep(Duration::from_micros(random_key() % longest_pause_us)),
        }
        longest_pause_us = (longest_pause_us * 2).min(10_000);
    }
}

/// A random number. The standard library seeds its hashers from the operating system.
pub fn random_key() -> u64 {
    RandomState::new().hash_one(sys::monotonic_ns())
}
