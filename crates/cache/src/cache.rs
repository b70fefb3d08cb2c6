//! An open cache: the protocol on real shared memory, with its arguments checked.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytekeel_shm::region::{self, Listing};
use bytekeel_shm::{Clock, Mapping, Membership, Name};

use crate::error::{Error, Result};
use crate::format::{CacheFormat, Control};
use crate::layout::{DOORBELL_AT, Layout};
use crate::protocol::{Attempt, Condition, Host, LockKind, NEVER, Opener, Stats};
use crate::settings::{MAX_KEY_BYTES, Options, Settings};

const LEAST_BYTES_FOR_HUGE_PAGES: usize = 12 << 20;

/// One opener of a cache. It is for one thread at a time; other threads open the cache for themselves. Dropping it
/// closes it, and lets go of its locks.
///
/// # Errors
/// Each call that takes a key gives `TooLarge` past 4,096 bytes, and `Corrupt` if it meets damage. Each that writes
/// gives `Full`, `IndexFull` or `Memory` if there is no room.
pub struct Cache {
    opener: Opener<Machine>,
    settings: Settings,
}

/// A cache as it looks from outside.
#[allow(missing_docs)]
pub struct Survey {
    pub settings: Settings,
    pub stats: Stats,
}

/// Waits, on any thread, for a lock to be let go.
pub struct Sleeper(Arc<Mapping>);

struct Machine {
    membership: Membership<CacheFormat>,
    clock: Clock,
    memory: Arc<Mapping>,
    bytes: usize,
}

impl Host for Machine {
    type Memory = Arc<Mapping>;

    const SLOTS: usize = 8;
    const BUCKETS: usize = 64;

    #[inline]
    fn now(&self) -> u64 {
        self.clock.now_us()
    }

    #[inline]
    fn has_come(&self, time: u64) -> bool {
        self.clock.has_come(time)
    }

    fn is_alive(&self, member: u64) -> bool {
        self.membership.is_alive(member)
    }

    fn touchable_bytes(&self) -> Option<usize> {
        self.membership.control_object().and_then(|object| object.size()).ok()
    }

    fn claim(&self, bytes: Range<usize>) -> Result<()> {
        let object = self.membership.control_object()?;
        if self.bytes < LEAST_BYTES_FOR_HUGE_PAGES {
            return Ok(object.allocate(bytes, self.bytes)?);
        }
        let [start, end] =
            [bytes.start, bytes.end].map(|at| at.next_multiple_of(Mapping::HUGE_PAGE_BYTES).min(self.bytes));
        if object.allocate(bytes.start..end, self.bytes).is_err() {
            return Ok(object.allocate(bytes, self.bytes)?);
        }
        self.memory.use_huge_pages(start..end);
        Ok(())
    }
}

#[allow(clippy::missing_errors_doc, reason = "the type says it once for all")]
impl Cache {
    /// Attaches, or creates. The options count only in the second case.
    pub fn open(name: &str, options: &Options) -> Result<Self> {
        let allowed_bytes =
            bytekeel_shm::total_bytes()?.min(bytekeel_shm::memory_limit_bytes().unwrap_or(u64::MAX));
        let mut cache = Self::of(region::open(&Name::new(name)?, options.settle(allowed_bytes)?)?);
        cache.opener.take_seat().map(|()| cache)
    }

    /// Returns false if there is no such cache. Fails while it is in use.
    pub fn remove(name: &str) -> Result<bool> {
        Ok(region::remove::<CacheFormat>(&Name::new(name)?)? > 0)
    }

    /// Removes the cache if nobody has it open and it does not persist. Returns whether it did.
    pub fn remove_abandoned(name: &str) -> Result<bool> {
        Ok(region::remove_abandoned::<CacheFormat>(&Name::new(name)?)?)
    }

    /// The caches that this user can open.
    pub fn list() -> Result<Vec<Listing>> {
        Ok(region::list::<CacheFormat>()?)
    }

    /// Those that [`Self::remove_abandoned`] would remove.
    pub fn list_abandoned() -> Result<Vec<Listing>> {
        Ok(region::list_abandoned::<CacheFormat>()?)
    }

    /// Looks at a cache without opening or changing it.
    pub fn survey(name: &str) -> Result<Survey> {
        let cache = Self::of(region::look_in(&Name::new(name)?)?);
        Ok(Survey { settings: cache.settings, stats: cache.opener.stats(cache.opener.count_slots()) })
    }

    /// The settings in force.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// Whether the cache's file was deleted, and another cache now has its name.
    pub fn is_replaced(&self) -> bool {
        self.opener.host.membership.is_replaced()
    }

    /// Whether a write of this opener has had to evict for lack of room in the index.
    #[inline]
    pub fn has_met_full_index(&self) -> bool {
        self.opener.has_met_full_index
    }

    /// Returns the value's length. If that is more than the target's, the target's content means nothing.
    #[inline]
    pub fn get_into(&mut self, key: &[u8], target: &mut [u8]) -> Result<Option<usize>> {
        self.opener.get(checked(key)?, target)
    }

    /// The last value that was written. A counter is its decimal digits.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut value = Vec::new();
        loop {
            match self.get_into(key, &mut value)? {
                Some(len) if len > value.len() => value.resize(len, 0),
                len => return Ok(len.map(|len| value.drain(..len).collect())),
            }
        }
    }

    /// The milliseconds left, rounded up, or [`crate::FOREVER`].
    #[inline]
    pub fn ttl_ms(&mut self, key: &[u8]) -> Result<Option<u64>> {
        let left = |expiry: u64| expiry.saturating_sub(self.opener.host.now()).div_ceil(1000).max(1);
        Ok(self
            .opener
            .expiry(checked(key)?)?
            .map(|expiry| if expiry == NEVER { crate::FOREVER } else { left(expiry) }))
    }

    /// Writes the value if the condition holds, and returns whether it did.
    #[inline]
    pub fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        ttl_ms: Option<u64>,
        condition: Condition<'_>,
    ) -> Result<bool> {
        let most = self.settings.max_value_bytes();
        if value.len() > most {
            return Err(Error::TooLarge { what: "value", size: value.len(), most });
        }
        self.opener.put(checked(key)?, value, self.expiry_of(ttl_ms), condition)
    }

    /// Returns false if the key was absent.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> Result<bool> {
        self.opener.delete(checked(key)?)
    }

    /// Returns the sum. An absent key starts from 0, and only then takes the lifetime. Gives `NotCounter` for any other
    /// value, and `OutOfRange` for a sum that JavaScript could not hold.
    #[inline]
    pub fn increment(&mut self, key: &[u8], by: i64, ttl_ms: Option<u64>) -> Result<i64> {
        self.opener.increment(checked(key)?, by, ttl_ms.unwrap_or(self.settings.ttl_ms))
    }

    /// Gives an entry a new lifetime. Returns false if the key is absent.
    pub fn touch(&mut self, key: &[u8], ttl_ms: u64) -> Result<bool> {
        self.opener.touch(checked(key)?, self.expiry_of(Some(ttl_ms)))
    }

    /// The number of groups. Each key belongs to one, for ever.
    pub fn groups(&self) -> usize {
        self.opener.layout.groups
    }

    /// A group's keys that start with the prefix.
    pub fn keys_in(&self, group: usize, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.opener.keys_in(group, prefix)
    }

    /// Deletes the keys that start with the prefix, one by one.
    pub fn clear(&mut self, prefix: &[u8]) -> Result<()> {
        (0..self.groups()).try_for_each(|group| self.opener.clear_group(group, prefix))
    }

    /// The number of entries, of which some may have expired.
    pub fn size(&mut self) -> u64 {
        self.opener.size()
    }

    /// For all openers together.
    pub fn stats(&mut self) -> Stats {
        let entries = self.size();
        self.opener.stats(entries)
    }

    /// Takes a lock, unless a live opener holds it. With `will_wait`, its holder will then ring as it lets go.
    pub fn try_lock(&mut self, kind: LockKind, name: &[u8], will_wait: bool) -> Result<Attempt> {
        self.opener.try_lock(kind, checked(name)?, will_wait)
    }

    /// Lets go of a lock, if this opener holds it. Returns whether another may be waiting for it.
    pub fn unlock(&mut self, kind: LockKind, name: &[u8]) -> Result<bool> {
        self.opener.unlock(kind, checked(name)?)
    }

    /// A number that changes each time a lock that somebody waits for is let go.
    pub fn ticket(&self) -> u32 {
        self.opener.ticket()
    }

    /// Something to wait with.
    pub fn sleeper(&self) -> Sleeper {
        Sleeper(Arc::clone(&self.opener.memory))
    }

    fn of((membership, Control { memory, preamble }): (Membership<CacheFormat>, Control)) -> Self {
        let (settings, member) = (preamble.settings, membership.member());
        let layout = Layout::of(settings.max_bytes);
        let host = Machine {
            membership,
            clock: Clock::default(),
            memory: Arc::clone(&memory),
            bytes: layout.bytes(),
        };
        Self { opener: Opener::new(host, memory, layout, preamble.secret, settings.evict, member), settings }
    }

    #[inline]
    fn expiry_of(&self, ttl_ms: Option<u64>) -> u64 {
        self.opener.expiry_after(ttl_ms.unwrap_or(self.settings.ttl_ms))
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if self.opener.host.membership.member() != 0 {
            self.opener.leave_seat();
            self.opener.host.membership.leave(self.settings.persist, || ());
            self.opener.ring();
        }
    }
}

impl Sleeper {
    /// Sleeps while the ticket is current. A holder that dies rings no bell, so the timeout should be short.
    pub fn sleep(&self, ticket: u32, timeout: Duration) {
        self.0.sleep(DOORBELL_AT, ticket, timeout);
    }
}

#[inline]
fn checked(key: &[u8]) -> Result<&[u8]> {
    let too_large = || Error::TooLarge { what: "key", size: key.len(), most: MAX_KEY_BYTES };
    if key.len() <= MAX_KEY_BYTES { Ok(key) } else { Err(too_large()) }
}
