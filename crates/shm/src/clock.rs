//! Time as all the processes of a machine see it. Lifetimes run on the monotonic clock, so a step of the wall clock expires
//! nothing; the wall clock is only for labels.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::sys;

const NS_PER_MS: u64 = 1_000_000;
/// Two ticks of the slowest kernel.
const MAX_LAG_MS: u64 = 20;

/// A monotonic clock that is cheap to read, and moves in steps of up to 10 ms.
#[inline]
pub fn coarse_clock_ms() -> u64 {
    sys::coarse_monotonic_ns() as u64 / NS_PER_MS
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// The same in every process, whatever its time namespace.
    pub monotonic_ms: u64,
    /// Since the Unix epoch.
    pub wall_ms: u64,
}

/// Gives [`Moment`]s at the price of one reading of the system's clock.
pub struct Clock {
    /// What this process's time namespace adds to the machine's monotonic clock.
    namespace_offset_ns: i64,
    /// Wall time minus monotonic time. Measuring it once a millisecond saves every call a second clock.
    wall_offset_ns: AtomicI64,
    measured_at_ms: AtomicU64,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            namespace_offset_ns: sys::monotonic_offset_ns(),
            wall_offset_ns: AtomicI64::new(wall_offset_ns()),
            measured_at_ms: AtomicU64::new(0),
        }
    }
}

impl Clock {
    /// The exact time.
    #[inline]
    pub fn now(&self) -> Moment {
        self.moment_at(sys::monotonic_ns())
    }

    /// Up to 20 ms behind `now`, and much cheaper.
    #[inline]
    pub fn lately(&self) -> Moment {
        self.moment_at(sys::coarse_monotonic_ns())
    }

    /// The exact monotonic time in microseconds, which is the same in every process.
    #[inline]
    pub fn now_us(&self) -> u64 {
        (sys::monotonic_ns() - self.namespace_offset_ns) as u64 / 1000
    }

    /// Whether `now_us` has reached this time. Only a close call, or a time that has come, reads the exact clock.
    #[inline]
    pub fn has_come(&self, time_us: u64) -> bool {
        let lately_us = (sys::coarse_monotonic_ns() - self.namespace_offset_ns) as u64 / 1000;
        time_us <= lately_us + MAX_LAG_MS * 1000 && time_us <= self.now_us()
    }

    /// Whether at most `ttl_ms` have passed since `born_ms`. Only a close call reads the exact clock.
    #[inline]
    pub fn is_alive(&self, born_ms: u64, ttl_ms: u64, lately: Moment) -> bool {
        let last_ms = born_ms.saturating_add(ttl_ms);
        lately.monotonic_ms + MAX_LAG_MS <= last_ms || self.now().monotonic_ms <= last_ms
    }

    #[inline]
    fn moment_at(&self, monotonic_ns: i64) -> Moment {
        let monotonic_ms = (monotonic_ns - self.namespace_offset_ns) as u64 / NS_PER_MS;
        if self.measured_at_ms.load(Relaxed) < monotonic_ms {
            self.wall_offset_ns.store(wall_offset_ns(), Relaxed);
            self.measured_at_ms.store(monotonic_ms, Relaxed);
        }
        let wall_ns = monotonic_ns + self.wall_offset_ns.load(Relaxed);
        Moment { monotonic_ms, wall_ms: wall_ns.max(0) as u64 / NS_PER_MS }
    }
}

#[cold]
fn wall_offset_ns() -> i64 {
    // Keep the quicker of two samples: a thread preempted between the two clocks would measure that pause too.
    let sample = || {
        let before_ns = sys::monotonic_ns();
        let wall_ns = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64);
        (sys::monotonic_ns() - before_ns, wall_ns - before_ns)
    };
    sample().min(sample()).1
}
