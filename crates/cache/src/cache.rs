//! An open cache: the protocol on real shared memory, with its arguments checked.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use bytekeel_shm::region::{self, Listing};
use bytekeel_shm::{Mapping, Membership, Memory, Name};

use crate::error::{Error, Result};
use crate::format::{CacheFormat, Control};
use crate::layout::{DOORBELL_AT, PERSISTS_AT};
use crate::machine::Machine;
use crate::opening::{self, Change};
use crate::protocol::{Alarms, Attempt, Condition, Host, Load, NEVER, Opener, Purpose, Stats, Turn};
use crate::settings::{MAX_KEY_BYTES, Options, Settings};

/// One opener of a cache. It is for one thread at a time; other threads open the cache for themselves. Dropping it
/// closes it, and lets go of its locks.
///
/// # Errors
/// Each call gives `Corrupt` if it meets damage. Each that writes gives `TooLarge` for a key of over 4,096 bytes, and
/// `Full`, `IndexFull` or `Memory` if there is no room.
pub struct Cache {
    opener: Opener<Machine>,
    settings: Settings,
    change: Option<Change>,
}

/// One write of [`Cache::put_many`].
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub ttl_ms: Option<u64>,
}

/// A cache as it looks from outside.
#[allow(missing_docs)]
pub struct Survey {
    pub settings: Settings,
    pub stats: Stats,
}

/// Waits, on any thread, for a lock to be let go.
pub struct Sleeper(Arc<Mapping>);

#[allow(clippy::missing_errors_doc, reason = "the type says it once for all")]
impl Cache {
    /// Attaches, or creates. The options take effect if nobody else has the cache open, and `persist: true` always.
    pub fn open(name: &str, options: &Options) -> Result<Self> {
        let (joined, change) = opening::open(&Name::new(name)?, options)?;
        let mut cache = Self::of(joined, change);
        cache.opener.take_seat()?;
        (options.persist == Some(true)).then(|| cache.persist());
        Ok(cache)
    }

    /// Attaches, and never removes the cache as it leaves.
    pub fn visit(name: &str) -> Result<Self> {
        let mut cache = Self::of(region::visit(&Name::new(name)?)?, None);
        cache.opener.take_seat()?;
        Ok(cache)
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
        let cache = Self::of(region::look_in(&Name::new(name)?)?, None);
        Ok(Survey { settings: cache.settings, stats: cache.opener.stats(cache.opener.count_slots()) })
    }

    /// The settings in force.
    pub fn settings(&self) -> Settings {
        let persist = self.settings.persist || self.opener.memory.u64_at(PERSISTS_AT).load(Acquire) != 0;
        Settings { persist, ..self.settings }
    }

    /// What came of the options, if they differed and nobody else had the cache open.
    pub fn change(&self) -> Option<&Change> {
        self.change.as_ref()
    }

    /// Makes the cache outlive its last opener, whoever that is.
    pub fn persist(&self) {
        self.opener.memory.u64_at(PERSISTS_AT).store(1, Release);
    }

    /// Whether the cache's file still has its name.
    pub fn is_linked(&self) -> bool {
        self.opener.host.membership.is_linked()
    }

    /// Whether the cache's file was deleted, and another cache now has its name.
    pub fn is_replaced(&self) -> bool {
        self.opener.host.membership.is_replaced()
    }

    /// What this opener's writes have noticed so far.
    #[inline]
    pub fn alarms(&self) -> Alarms {
        self.opener.alarms.get()
    }

    /// Returns the value's length. If that is more than the target's, the target's content means nothing.
    #[inline]
    pub fn get_into(&mut self, key: &[u8], target: &mut [u8]) -> Result<Option<usize>> {
        self.opener.get(key, target)
    }

    /// Reads the keys in order, with their memory misses overlapped. Each value goes to the next multiple of 8 in the
    /// target, unless it is longer than `most_bytes`, and its length to `report`. It stops at a value that finds no room.
    pub fn get_many<'a>(
        &mut self,
        keys: impl Iterator<Item = &'a [u8]>,
        (mut target, most_bytes): (&mut [u8], usize),
        mut report: impl FnMut(Option<usize>),
    ) -> Result<()> {
        self.opener.each_prefetched(keys.map(|key| (key, ())), Purpose::Reading, |opener, sought, ()| {
            let room = target.len().min(most_bytes);
            let len = opener.get_sought(sought, &mut target[..room])?;
            match len {
                Some(len) if len <= room => {
                    _ = target.split_off_mut(..len.next_multiple_of(8).min(target.len()))
                }
                Some(len) if len <= most_bytes => return Ok(false),
                _ => {}
            }
            report(len);
            Ok(true)
        })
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
        Ok(self.opener.expiry(key)?.map(|expiry| if expiry == NEVER { crate::FOREVER } else { left(expiry) }))
    }

    /// Writes the value if the condition holds, and returns whether it did. A lifetime of 0 leaves the key absent.
    #[inline]
    pub fn put(
        &mut self,
        key: &[u8],
        value: &[u8],
        ttl_ms: Option<u64>,
        condition: Condition<'_>,
    ) -> Result<bool> {
        check_size("value", value, self.settings.max_value_bytes())?;
        let expiry = self.opener.expiry_after(ttl_ms.unwrap_or(self.settings.ttl_ms));
        self.opener.put(checked(key)?, value, expiry, condition)
    }

    /// Writes the entries in order, with their memory misses overlapped. Those before a failure stay.
    pub fn put_many<'a>(&mut self, entries: impl Iterator<Item = Entry<'a>>) -> Result<()> {
        let settings = self.settings;
        self.opener.each_prefetched(
            entries.map(|it| (it.key, it)),
            Purpose::Writing,
            |opener, sought, entry| {
                checked(entry.key)?;
                check_size("value", entry.value, settings.max_value_bytes())?;
                let expiry = opener.expiry_after(entry.ttl_ms.unwrap_or(settings.ttl_ms));
                opener.put_sought(sought, entry.value, expiry, Condition::Always)
            },
        )
    }

    /// Returns false if the key was absent.
    #[inline]
    pub fn delete(&mut self, key: &[u8]) -> Result<bool> {
        self.opener.delete(key)
    }

    /// Returns the sum. An absent key starts from 0, and only then takes the lifetime. Gives `NotCounter` for a value
    /// that is not a whole number's digits, and `OutOfRange` for a sum that JavaScript could not hold.
    #[inline]
    pub fn increment(&mut self, key: &[u8], by: i64, ttl_ms: Option<u64>) -> Result<i64> {
        self.opener.increment(checked(key)?, by, ttl_ms.unwrap_or(self.settings.ttl_ms))
    }

    /// Gives an entry a new lifetime. Returns false if the key is absent.
    pub fn touch(&mut self, key: &[u8], ttl_ms: u64) -> Result<bool> {
        self.opener.touch(key, self.opener.expiry_after(ttl_ms))
    }

    /// The number of groups. Each key belongs to one, for ever.
    pub fn groups(&self) -> usize {
        self.opener.layout.groups
    }

    /// A group's keys that start with the prefix.
    pub fn keys_in(&self, group: usize, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.opener.keys_in(group, prefix)
    }

    /// Deletes a group's keys that start with the prefix, one by one.
    pub fn clear_group(&mut self, group: usize, prefix: &[u8]) -> Result<()> {
        self.opener.clear_group(group, prefix)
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

    /// Takes a lock, unless a live opener holds it or is next in the queue for it.
    pub fn try_lock(&mut self, name: &[u8], turn: Turn) -> Result<Attempt> {
        self.opener.try_lock(checked(name)?, turn)
    }

    /// Lets go of a lock, or of this opener's place in the queue for it.
    pub fn unlock(&mut self, name: &[u8]) -> Result<()> {
        self.opener.unlock(name)
    }

    /// Takes the right to load a key, unless a live opener has it. That one will then ring as its load ends.
    pub fn begin_load(&mut self, key: &[u8]) -> Result<Load> {
        self.opener.begin_load(checked(key)?)
    }

    /// Gives up that right, unless a write has taken it away already.
    pub fn end_load(&mut self, key: &[u8], number: u64) -> Result<()> {
        self.opener.end_load(key, number)
    }

    /// A number that changes each time a lock that somebody waits for is let go.
    pub fn ticket(&self) -> u32 {
        self.opener.ticket()
    }

    /// Something to wait with.
    pub fn sleeper(&self) -> Sleeper {
        Sleeper(Arc::clone(&self.opener.memory))
    }

    fn of((membership, control): (Membership<CacheFormat>, Control), change: Option<Change>) -> Self {
        let settings = control.preamble.settings;
        Self { opener: Machine::opener(Arc::new(membership), None, control), settings, change }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if self.opener.host.membership.member() != 0 {
            self.opener.leave_seat();
            self.opener.host.membership.leave(|| self.settings().persist, || ());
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
    check_size("key", key, MAX_KEY_BYTES).map(|()| key)
}

#[inline]
fn check_size(what: &'static str, bytes: &[u8], most: usize) -> Result<()> {
    if bytes.len() <= most { Ok(()) } else { Err(Error::TooLarge { what, size: bytes.len(), most }) }
}
