//! The calls on a user's keys.

use std::io::Write;

use super::entry::{Draft, Kind, Space};
use super::index::Sought;
use super::reading::Found;
use super::seats::Tally;
use super::writing::Cause;
use super::{Host, Opener};
use crate::error::{Error, Result};

/// The largest integer up to which JavaScript's numbers have no gaps.
const MAX_COUNT: i64 = (1 << 53) - 1;
/// The cache lines that a read expects an entry to cover.
const USUAL_LINES: usize = 6;
const MAX_DIGITS: usize = 24;

/// When a write takes place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition<'a> {
    /// Whatever the key holds.
    Always,
    /// Only if the key is absent.
    Absent,
    /// Only if it holds these bytes.
    Equal(&'a [u8]),
    /// Only if the key is absent, and this opener has the right to load it. Any write or delete takes that away.
    Loaded,
}

impl<H: Host> Opener<H> {
    /// Returns the value's length. It is copied only if it fits.
    #[inline]
    pub fn get(&self, key: &[u8], target: &mut [u8]) -> Result<Option<usize>> {
        let sought = self.sought(Space::User, key);
        while let Some(found) = self.find_to_read(&sought, USUAL_LINES)? {
            if self.has_expired(found.expiry) {
                // If it has gone, it may have been renewed in time.
                if self.try_remove(&found, Cause::Expired) {
                    break;
                }
                continue;
            }
            let Some(len) = self.read(&found, target)? else { continue };
            if len <= target.len() {
                self.note_use(&found);
                self.count(Tally::Hits);
            }
            return Ok(Some(len));
        }
        self.count(Tally::Misses);
        Ok(None)
    }

    #[inline]
    pub fn expiry(&self, key: &[u8]) -> Result<Option<u64>> {
        Ok(self.find_unexpired(&self.sought(Space::User, key))?.map(|found| found.expiry))
    }

    #[inline]
    pub fn put(&mut self, key: &[u8], value: &[u8], expiry: u64, condition: Condition<'_>) -> Result<bool> {
        let sought = Sought { is_loaded: condition == Condition::Loaded, ..self.sought(Space::User, key) };
        if value.len() <= self.layout.max_inline_bytes {
            return self.put_if(&sought, Draft { kind: Kind::Value, value, expiry }, condition);
        }
        // Look first, so that a write that will not take place evicts nothing.
        if self.find_if(&sought, condition)?.is_none() {
            return Ok(false);
        }
        self.with_fragments(sought.hash, value, |opener, split| {
            opener.put_if(&sought, Draft { kind: Kind::Split, value: &split.to_bytes(), expiry }, condition)
        })
    }

    #[inline]
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let sought = self.sought(Space::User, key);
        self.revoke_load(&sought)?;
        self.empty_tentative(self.slots_of(sought.hash), |slot| slot.tag() == sought.tag());
        while let Some(found) = self.find(&sought)? {
            let has_expired = self.has_expired(found.expiry);
            if self.try_remove(&found, if has_expired { Cause::Expired } else { Cause::Deleted }) {
                return Ok(!has_expired);
            }
        }
        Ok(false)
    }

    #[inline]
    pub fn increment(&mut self, key: &[u8], by: i64, ttl_ms: u64) -> Result<i64> {
        let (sought, mut digits) = (self.sought(Space::User, key), [0; MAX_DIGITS]);
        loop {
            let old = self.find(&sought)?;
            let (count, expiry) = match old.filter(|old| !self.has_expired(old.expiry)) {
                None => (0, self.expiry_after(ttl_ms)),
                Some(old) if old.header.kind() != Kind::Counter => return Err(Error::NotCounter),
                Some(old) => {
                    let digits = &mut digits[..old.header.value_len().min(MAX_DIGITS)];
                    if !self.copy_value(&old, digits) {
                        continue;
                    }
                    let count = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i64>().ok());
                    (count.ok_or(Error::Corrupt("a counter is no number"))?, old.expiry)
                }
            };
            let sum = count.checked_add(by).filter(|sum| (-MAX_COUNT..=MAX_COUNT).contains(sum));
            let sum = sum.ok_or(Error::OutOfRange { what: "the sum", range: "a safe integer" })?;
            let mut rest = &mut digits[..];
            write!(rest, "{sum}").expect("room for any integer");
            let len = MAX_DIGITS - rest.len();
            if self.try_put(
                &sought,
                old.as_ref(),
                Draft { kind: Kind::Counter, value: &digits[..len], expiry },
            )? {
                return Ok(sum);
            }
        }
    }

    /// An entry never changes, so this writes it again. A long value's fragments stay as they are.
    pub fn touch(&mut self, key: &[u8], expiry: u64) -> Result<bool> {
        let sought = self.sought(Space::User, key);
        while let Some(old) = self.find_unexpired(&sought)? {
            let mut value = vec![0; old.header.value_len()];
            if self.copy_value(&old, &mut value)
                && self.try_put(
                    &sought,
                    Some(&old),
                    Draft { kind: old.header.kind(), value: &value, expiry },
                )?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn keys_in(&self, group: usize, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut keys = Vec::new();
        for at in self.slots_in(group) {
            while let Some((found, key)) = self.key_at(at, prefix)? {
                let Some(is_present) = self.is_present(&found) else { continue };
                keys.extend(is_present.then_some(key));
                break;
            }
        }
        // A key that was deleted and written again meanwhile may have been met in two slots.
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    pub fn clear_group(&self, group: usize, prefix: &[u8]) -> Result<()> {
        self.revoke_loads_in(group, prefix)?;
        self.empty_tentative(self.slots_in(group), |_| true);
        for at in self.slots_in(group) {
            while self.key_at(at, prefix)?.is_some_and(|(found, _)| !self.try_remove(&found, Cause::Deleted))
            {
            }
        }
        Ok(())
    }

    #[inline]
    fn key_at(&self, at: usize, prefix: &[u8]) -> Result<Option<(Found, Vec<u8>)>> {
        if !self.slot_at(at).is_counted() {
            return Ok(None);
        }
        let mut key = Vec::new();
        let found = self.examine(at, |found| self.read_key(found.slot.offset(), found.header, &mut key))?;
        Ok(found
            .filter(|(found, ())| found.slot.is_counted() && key.starts_with(prefix))
            .map(|(found, ())| (found, key)))
    }

    #[inline]
    fn find_unexpired(&self, sought: &Sought<'_>) -> Result<Option<Found>> {
        while let Some(found) = self.find(sought)? {
            if let Some(is_present) = self.is_present(&found) {
                return Ok(is_present.then_some(found));
            }
        }
        Ok(None)
    }

    /// `None` if the entry has to be looked up again: its time has come, but it may have been renewed before that.
    #[inline]
    fn is_present(&self, found: &Found) -> Option<bool> {
        if self.has_expired(found.expiry) { self.is_still_there(found).then_some(false) } else { Some(true) }
    }

    #[inline]
    fn put_if(&mut self, sought: &Sought<'_>, draft: Draft<'_>, condition: Condition<'_>) -> Result<bool> {
        while let Some(old) = self.find_if(sought, condition)? {
            if self.try_put(sought, old.as_ref(), draft)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// If the condition holds, gives what `find` did.
    #[inline]
    fn find_if(&self, sought: &Sought<'_>, condition: Condition<'_>) -> Result<Option<Option<Found>>> {
        loop {
            let old = self.find(sought)?;
            let holds = match (condition, &old) {
                (Condition::Always, _) | (Condition::Absent, None) => Some(true),
                (Condition::Absent, Some(old)) => self.is_present(old).map(|is_present| !is_present),
                (Condition::Loaded, None) => Some(self.holds_load(sought)?),
                (Condition::Loaded, Some(old)) if !self.has_expired(old.expiry) => Some(false),
                // Only an insertion can check the right at its last moment.
                (Condition::Loaded, Some(old)) => {
                    self.try_remove(old, Cause::Expired);
                    None
                }
                (Condition::Equal(_), None) => Some(false),
                (Condition::Equal(expected), Some(old)) => match self.is_present(old) {
                    Some(true) => self.equals(old, expected)?,
                    absent_or_unknown => absent_or_unknown,
                },
            };
            if let Some(holds) = holds {
                return Ok(holds.then_some(old));
            }
        }
    }

    /// `None` if the entry has to be looked up again.
    fn equals(&self, found: &Found, expected: &[u8]) -> Result<Option<bool>> {
        let mut value = Vec::new();
        value.try_reserve_exact(expected.len()).map_err(|_| Error::OutOfMemory { bytes: expected.len() })?;
        value.resize(expected.len(), 0);
        Ok(self.read(found, &mut value)?.map(|len| len == expected.len() && value == expected))
    }

    /// Returns the value's length, and copies it if it fits. `None` if the entry has to be looked up again.
    #[inline]
    fn read(&self, found: &Found, target: &mut [u8]) -> Result<Option<usize>> {
        if found.header.kind() == Kind::Split {
            return self.read_split(found, target);
        }
        let len = found.header.value_len();
        Ok(target.get_mut(..len).is_none_or(|target| self.copy_value(found, target)).then_some(len))
    }

    fn read_split(&self, found: &Found, target: &mut [u8]) -> Result<Option<usize>> {
        let split = self.split_at(found.slot.offset(), found.header);
        if !self.is_unchanged(found) {
            return Ok(None);
        } else if target.get_mut(..split.len).map_or(Ok(true), |target| self.read_fragments(split, target))? {
            return Ok(Some(split.len));
        }
        // Fragments go only after the entry that names them.
        if self.is_still_there(found) {
            Err(Error::Corrupt("a part of a value is missing"))
        } else {
            Ok(None)
        }
    }
}
