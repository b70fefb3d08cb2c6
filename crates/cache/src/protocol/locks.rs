//! Named locks. Each is an entry that holds its holder's member number. It is never evicted, and it counts for nothing
//! once that member is dead.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::entry::{Draft, Header, Kind, Space};
use super::index::Sought;
use super::reading::Found;
use super::writing::Cause;
use super::{Host, NEVER, Opener};
use crate::error::Result;
use crate::layout::{DOORBELL_AT, SLEEPERS_AT};

/// Locks of different kinds do not meet, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LockKind {
    /// A lock that the user has named.
    Named,
    /// The right to load a key.
    Load,
}

/// How an attempt to take a lock has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attempt {
    /// This opener has taken it.
    Taken,
    /// A live opener holds it, perhaps this one.
    Held,
}

impl<H: Host> Opener<H> {
    pub fn try_lock(&mut self, kind: LockKind, name: &[u8], will_wait: bool) -> Result<Attempt> {
        let (sought, value) = (self.lock_named(kind, name), self.member.to_le_bytes());
        let kind = if kind == LockKind::Named { Kind::Lock } else { Kind::Load };
        let mut is_heard = !will_wait;
        loop {
            let old = self.find_lock(&sought)?;
            if old.is_none_or(|(_, holder)| !self.host.is_alive(holder)) {
                let (old, draft) = (old.map(|it| it.0), Draft { kind, value: &value, expiry: NEVER });
                if self.try_put(&sought, old.as_ref(), draft)? {
                    return Ok(Attempt::Taken);
                }
            } else if std::mem::replace(&mut is_heard, true) {
                return Ok(Attempt::Held);
            } else {
                self.word(SLEEPERS_AT).modify(|bits| Some(bits | bit_of(&sought)));
                // Pairs with the fence in `unlock`: the holder sees the bit, or the next look sees the lock free.
                H::Memory::fence(SeqCst);
            }
        }
    }

    /// Returns whether another opener may be waiting for it.
    pub fn unlock(&self, kind: LockKind, name: &[u8]) -> Result<bool> {
        let sought = self.lock_named(kind, name);
        while let Some((found, holder)) = self.find_lock(&sought)?
            && holder == self.member
            && !self.try_remove(&found, Cause::Deleted)
        {}
        H::Memory::fence(SeqCst);
        let bit = bit_of(&sought);
        let is_awaited =
            self.word(SLEEPERS_AT).modify(|bits| (bits & bit != 0).then_some(bits & !bit)).is_some();
        is_awaited.then(|| self.ring());
        Ok(is_awaited)
    }

    /// False once the key has been written or deleted: what is being loaded is older than that.
    pub(super) fn holds_load(&self, key: &Sought<'_>) -> Result<bool> {
        let lock = self.find_lock(&Sought { space: Space::Loads, ..*key })?;
        Ok(lock.is_some_and(|(_, holder)| holder == self.member))
    }

    /// Takes the right to load a key away from whoever has it.
    #[inline]
    pub(super) fn revoke_load(&self, key: &Sought<'_>) -> Result<()> {
        let sought = Sought { space: Space::Loads, ..*key };
        while self.find(&sought)?.is_some_and(|found| !self.try_remove(&found, Cause::Deleted)) {}
        Ok(())
    }

    pub(super) fn revoke_loads_in(&self, group: usize, prefix: &[u8]) -> Result<()> {
        let mut key = Vec::new();
        for at in self.slots_in(group).filter(|&at| !self.slot_at(at).is_counted()) {
            let found =
                self.examine(at, |found| self.read_key(found.slot.offset(), found.header, &mut key))?;
            if found.is_some_and(|(found, ())| found.header.space() == Space::Loads)
                && key.starts_with(prefix)
            {
                self.revoke_load(&self.sought(Space::User, &key))?;
            }
        }
        Ok(())
    }

    pub fn ticket(&self) -> u32 {
        self.memory.u32_at(DOORBELL_AT).load(Acquire)
    }

    pub fn ring(&self) {
        self.memory.u32_at(DOORBELL_AT).fetch_add(1, Release);
        self.memory.wake(DOORBELL_AT);
    }

    /// Whether an entry is the lock of a dead holder, or a fragment of no value.
    pub(super) fn is_forsaken(&self, offset: usize, header: Header) -> bool {
        match header.space() {
            Space::User => false,
            Space::Fragments => matches!(self.owner_of(offset, header), (false, None)),
            Space::Locks | Space::Loads => !self.host.is_alive(self.value_words::<1>(offset, header)[0]),
        }
    }

    fn lock_named<'a>(&self, kind: LockKind, name: &'a [u8]) -> Sought<'a> {
        self.sought(if kind == LockKind::Named { Space::Locks } else { Space::Loads }, name)
    }

    fn find_lock(&self, sought: &Sought<'_>) -> Result<Option<(Found, u64)>> {
        while let Some(found) = self.find(sought)? {
            let [holder] = self.value_words(found.slot.offset(), found.header);
            if self.is_unchanged(&found) {
                return Ok(Some((found, holder)));
            }
        }
        Ok(None)
    }
}

fn bit_of(sought: &Sought<'_>) -> u64 {
    1 << (sought.hash % 64)
}
