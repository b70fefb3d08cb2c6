//! The calls on a user's keys.

use std::io::Write;

use super::entry::{Draft, Kind, Space};
use super::index::Sought;
use super::reading::{Found, USUAL_LINES};
use super::room::Need;
use super::seats::Tally;
use super::writing::Cause;
use super::{AT_ONCE, Host, Opener};
use crate::error::{Error, Result};

/// The largest integer up to which JavaScript's numbers have no gaps.
const MAX_COUNT: i64 = (1 << 53) - 1;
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
    /// Only if the key is absent, and this opener's load of that number still has its right. Any write or delete
    /// takes that away.
    Loaded(u64),
}

impl<H: Host> Opener<H> {
    /// Returns the value's length. It is copied only if it fits.
    #[inline]
    pub fn get(&self, key: &[u8], target: &mut [u8]) -> Result<Option<usize>> {
        self.get_fetching(&self.sought(Space::User, key), USUAL_LINES, target)
    }

    /// For a key whose entry has been prefetched.
    #[inline]
    pub fn get_sought(&self, sought: &Sought<'_>, target: &mut [u8]) -> Result<Option<usize>> {
        self.get_fetching(sought, 1, target)
    }

    #[inline(always)]
    fn get_fetching(&self, sought: &Sought<'_>, lines: usize, target: &mut [u8]) -> Result<Option<usize>> {
        while let Some(found) = self.find_to_read(sought, lines)? {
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
        let load = if let Condition::Loaded(number) = condition { number } else { 0 };
        self.put_sought(&Sought { load, ..self.sought(Space::User, key) }, value, expiry, condition)
    }

    #[inline]
    pub fn put_sought(
        &mut self,
        sought: &Sought<'_>,
        value: &[u8],
        expiry: u64,
        condition: Condition<'_>,
    ) -> Result<bool> {
        self.put_draft(sought, &Draft::new(Kind::Value, value, expiry), condition)
    }

    /// The value may be of any length.
    #[inline]
    pub(super) fn put_draft(
        &mut self,
        sought: &Sought<'_>,
        draft: &Draft<'_>,
        condition: Condition<'_>,
    ) -> Result<bool> {
        if draft.value.len() <= self.layout.max_inline_bytes || draft.expiry == AT_ONCE {
            return self.put_if(sought, draft, condition);
        }
        // Look first, so that a write that will not take place evicts nothing.
        let old = self.find(sought)?;
        if self.holds(sought, old.as_ref(), condition)? == Some(false) {
            return Ok(false);
        }
        // The fragments join the queue that a short value would, since the value goes with the first of them.
        let need = draft.need.unwrap_or_else(|| match old {
            Some(_) if self.evicts => Need::Essential,
            _ => self.need_with(Need::Growth, self.vacancy_at_home(sought)),
        });
        self.with_fragments(sought.hash, draft.value, need, |opener, split| {
            let (value, need) = (&split.to_bytes(), if opener.evicts { Some(need) } else { draft.need });
            opener.put_if(sought, &Draft { kind: Kind::Split, value, need, ..*draft }, condition)
        })
    }

    #[inline]
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let sought = self.sought(Space::User, key);
        self.stop_loader(&sought)?;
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
                Some(old) if old.header.kind() == Kind::Split => return Err(Error::NotCounter),
                Some(old) => {
                    let digits = &mut digits[..old.header.value_len().min(MAX_DIGITS)];
                    if !self.copy_value(&old, digits) {
                        continue;
                    }
                    (count_in(digits).ok_or(Error::NotCounter)?, old.expiry)
                }
            };
            let sum = count.checked_add(by).filter(|sum| (-MAX_COUNT..=MAX_COUNT).contains(sum));
            let sum = sum.ok_or(Error::OutOfRange { what: "the sum", range: "a safe integer" })?;
            let mut rest = &mut digits[..];
            write!(rest, "{sum}").expect("room for any integer");
            let len = MAX_DIGITS - rest.len();
            if self.try_put(&sought, old.as_ref(), &Draft::new(Kind::Counter, &digits[..len], expiry))? {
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
                && self.try_put(&sought, Some(&old), &Draft::new(old.header.kind(), &value, expiry))?
            {
                return Ok(true);
            }
        }
        Ok(false)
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
    pub(super) fn is_present(&self, found: &Found) -> Option<bool> {
        if self.has_expired(found.expiry) { self.is_still_there(found).then_some(false) } else { Some(true) }
    }

    #[inline]
    fn put_if(&mut self, sought: &Sought<'_>, draft: &Draft<'_>, condition: Condition<'_>) -> Result<bool> {
        loop {
            let old = self.find(sought)?;
            match self.holds(sought, old.as_ref(), condition)? {
                Some(false) => return Ok(false),
                Some(true) if self.try_put(sought, old.as_ref(), draft)? => return Ok(true),
                _ => {}
            }
        }
    }

    /// `old` is what `find` gave. `None` if the entry has to be looked up again.
    #[inline(always)]
    fn holds(
        &self,
        sought: &Sought<'_>,
        old: Option<&Found>,
        condition: Condition<'_>,
    ) -> Result<Option<bool>> {
        Ok(match (condition, old) {
            (Condition::Always, _) | (Condition::Absent, None) => Some(true),
            (Condition::Absent, Some(old)) => self.is_present(old).map(|is_present| !is_present),
            (Condition::Loaded(_), None) => Some(self.holds_load(sought)?),
            (Condition::Loaded(_), Some(old)) if !self.has_expired(old.expiry) => Some(false),
            // Only an insertion can check the right at its last moment.
            (Condition::Loaded(_), Some(old)) => {
                self.try_remove(old, Cause::Expired);
                None
            }
            (Condition::Equal(_), None) => Some(false),
            (Condition::Equal(expected), Some(old)) => match self.is_present(old) {
                Some(true) => self.equals(old, expected)?,
                absent_or_unknown => absent_or_unknown,
            },
        })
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
    pub(super) fn read(&self, found: &Found, target: &mut [u8]) -> Result<Option<usize>> {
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

/// The number, if the bytes are exactly how it is written: no plus sign, no leading zero and no space.
#[inline]
fn count_in(digits: &[u8]) -> Option<i64> {
    let is_plain = matches!(digits, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    let count: i64 = str::from_utf8(digits).ok().filter(|_| is_plain)?.parse().ok()?;
    (-MAX_COUNT..=MAX_COUNT).contains(&count).then_some(count)
}
