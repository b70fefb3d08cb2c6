//! The cache's protocol, on any [`Memory`].
//!
//! An entry is written once, at the end of a segment, and published by one swap of its slot in the index. A reader
//! copies it, and then checks that its segment was not reused meanwhile. A writer pins the segments that it relies on,
//! and those are not reused until it has finished or died.

mod batches;
mod calls;
mod cleaning;
mod copying;
mod entry;
mod fragments;
mod index;
mod listing;
mod loads;
mod locks;
mod moving;
mod reading;
mod room;
mod scan;
mod seats;
mod segments;
mod slot;
mod stats;
#[cfg(test)]
mod tests;
mod vacancies;
mod writing;

use std::cell::Cell;
use std::ops::Range;

use bytekeel_shm::Memory;

pub use self::batches::Purpose;
pub use self::calls::Condition;
pub use self::loads::Load;
pub use self::locks::{Attempt, Turn};
pub use self::stats::Stats;
use crate::error::Result;
use crate::layout::Layout;

/// As an expiry: never.
pub const NEVER: u64 = u64::MAX;
/// As an expiry: at once. Such a write only removes the key's old value.
const AT_ONCE: u64 = 0;

/// What the program should be warned of.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Alarms {
    /// A write has had to evict for lack of room in the index.
    pub is_index_full: bool,
    /// The cache may not evict, and four fifths of its memory or of its entries are in use.
    pub is_nearly_full: bool,
}

/// What the protocol needs besides its memory.
pub trait Host {
    type Memory: Memory;

    /// The slots in a bucket.
    const SLOTS: usize;
    /// The buckets in a group: a power of two, from 2 to 64.
    const BUCKETS: usize;

    /// Microseconds, on a clock that all openers share.
    fn now(&self) -> u64;
    fn has_come(&self, time: u64) -> bool;
    /// True in case of doubt. Once it is false, that member never runs again.
    fn is_alive(&self, member: u64) -> bool;
    /// Lets other openers run for a moment.
    fn pause(&self) {}
    /// Gives a range its memory.
    fn claim(&self, bytes: Range<usize>) -> Result<()>;
    /// How much of the memory can be touched, if that can be found out.
    fn touchable_bytes(&self) -> Option<usize>;
}

pub struct Opener<H: Host> {
    pub host: H,
    pub memory: H::Memory,
    pub layout: Layout,
    pub alarms: Cell<Alarms>,
    secret: [u64; 2],
    evicts: bool,
    member: u64,
    /// The loads that this opener has begun.
    loads: u64,
    /// The offset of this opener's seat, or 0 while it has none.
    seat_at: usize,
    /// The segments that this opener has seen for itself to have memory.
    checked_segments: Cell<usize>,
}

type Word<H> = <<H as Host>::Memory as Memory>::U64;

impl<H: Host> Opener<H> {
    pub fn new(
        host: H,
        memory: H::Memory,
        layout: Layout,
        secret: [u64; 2],
        evicts: bool,
        member: u64,
    ) -> Self {
        Self {
            host,
            memory,
            layout,
            alarms: Cell::default(),
            secret,
            evicts,
            member,
            loads: 0,
            seat_at: 0,
            checked_segments: Cell::new(0),
        }
    }

    #[inline]
    pub fn expiry_after(&self, ttl_ms: u64) -> u64 {
        match ttl_ms {
            crate::FOREVER => NEVER,
            0 => AT_ONCE,
            _ => self.host.now().saturating_add(ttl_ms.saturating_mul(1000)),
        }
    }

    #[inline]
    fn has_expired(&self, expiry: u64) -> bool {
        expiry != NEVER && self.host.has_come(expiry)
    }

    #[inline]
    fn word(&self, offset: usize) -> &Word<H> {
        self.memory.u64_at(offset)
    }
}
