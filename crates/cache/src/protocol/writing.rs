//! Changing one key: look, write the new entry, and swap. If the key has changed in between, start again.

use super::entry::{Draft, Header, Kind, Space};
use super::index::Sought;
use super::reading::Found;
use super::room::Need;
use super::seats::{Pin, Tally};
use super::slot::Slot;
use super::vacancies::Vacancy;
use super::{AT_ONCE, Host, Opener};
use crate::error::Result;

/// Why an entry leaves the index.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Deleted,
    Expired,
    Evicted,
    /// Evicted unread, which leaves a ghost.
    Rejected,
}

impl<H: Host> Opener<H> {
    /// Puts the draft in the place of `old`, which must be what `find` gave. Returns false if the key has changed since.
    #[inline(always)]
    pub(super) fn try_put(
        &mut self,
        sought: &Sought<'_>,
        old: Option<&Found>,
        draft: &Draft<'_>,
    ) -> Result<bool> {
        if draft.expiry == AT_ONCE {
            return self.try_put_nothing(sought, old);
        }
        let header = Header::new(draft.kind, sought.key.len(), draft.value.len());
        let need = draft.need.unwrap_or_else(|| self.need_of(header, old));
        let is_written = match old {
            Some(old) => self.write(sought, (header, draft), (need, Some(old)), |offset| {
                Ok(self.replace(old, offset, draft))
            }),
            None => self.write_new(sought, (header, draft), need),
        }?;
        // A load that is under way is older than this write, even once this has expired or been evicted.
        if is_written && sought.space == Space::User {
            // The write has taken place, so damage that this meets must not be reported as its failure.
            let _ = self.revoke_load(sought);
        }
        Ok(is_written)
    }

    fn write_new(&self, sought: &Sought<'_>, entry: (Header, &Draft<'_>), need: Need) -> Result<bool> {
        let vacancy = self.make_vacancy(sought, need)?;
        self.write(sought, entry, (self.need_with(need, Some(vacancy)), None), |offset| {
            let is_inserted = self.insert(sought, vacancy, offset)?;
            (is_inserted && sought.space == Space::User).then(|| self.count(Tally::Added));
            Ok(is_inserted)
        })
    }

    /// Writes the entry in new room, which is garbage unless `publish` returns true.
    #[inline(always)]
    fn write(
        &self,
        sought: &Sought<'_>,
        (header, draft): (Header, &Draft<'_>),
        (need, old): (Need, Option<&Found>),
        publish: impl FnOnce(usize) -> Result<bool>,
    ) -> Result<bool> {
        let Some(claim) = self.claim(header.span(), need, old)? else { return Ok(false) };
        let header = self.stamp(header, claim.offset, claim.cycle);
        self.note_expiry(claim.segment, draft.expiry);
        self.write_entry(claim.offset, header, sought.key, draft);
        let outcome = publish(claim.offset);
        if !matches!(outcome, Ok(true)) {
            self.retire(claim.offset, header);
        }
        self.unpin(Pin::Writing);
        outcome
    }

    /// A write with no lifetime ends the key's old value, and any load that is under way.
    #[cold]
    fn try_put_nothing(&self, sought: &Sought<'_>, old: Option<&Found>) -> Result<bool> {
        if old.is_some_and(|old| !self.try_remove(old, Cause::Deleted)) {
            return Ok(false);
        } else if sought.load != 0 {
            return Ok(true);
        }
        self.stop_loader(sought)?;
        // A loader may have got in first.
        Ok(old.is_some() || self.find(sought)?.is_none())
    }

    #[inline]
    pub(super) fn need_of(&self, header: Header, old: Option<&Found>) -> Need {
        match (header.kind(), old) {
            (Kind::Lock | Kind::Load, _) | (Kind::Counter, Some(_)) => Need::Essential,
            (_, Some(old)) if self.evicts || header.span() <= old.header.span() => Need::Essential,
            (Kind::Counter, None) if !self.evicts => Need::NewCounter,
            _ => Need::Growth,
        }
    }

    /// A key that has come back soon after its eviction skips probation.
    #[inline]
    pub(super) fn need_with(&self, need: Need, vacancy: Option<Vacancy>) -> Need {
        if self.evicts && vacancy.is_some_and(|it| it.is_recalled) { Need::Essential } else { need }
    }

    /// Returns false if the key has changed since it was found.
    #[inline]
    pub(super) fn try_remove(&self, found: &Found, cause: Cause) -> bool {
        let is_removed = self.expect(found) && self.unlink(found.at, found.slot, found.header, cause);
        self.unpin(Pin::Expecting);
        is_removed
    }

    /// Takes an entry out of its slot. Its segment must be pinned. This may move the pin for expecting.
    pub(super) fn unlink(&self, at: usize, slot: Slot, header: Header, cause: Cause) -> bool {
        // A long value goes with the first of its fragments, which a compaction may have moved to the main the queue unread.
        let is_recallable =
            cause == Cause::Rejected || (cause == Cause::Evicted && header.kind() == Kind::Split);
        let left = if is_recallable { slot.ghost(self.openings()) } else { Slot::EMPTY };
        self.dropping_fragments(slot.offset(), header, None, || {
            let is_swapped = self.swap(at, slot, |_| left);
            if is_swapped && slot.is_counted() {
                self.count(Tally::Removed);
                match cause {
                    Cause::Deleted => {}
                    Cause::Expired => _ = self.count(Tally::Expirations),
                    Cause::Evicted | Cause::Rejected => _ = self.count(Tally::Evictions),
                }
            }
            is_swapped.then(|| self.retire(slot.offset(), header)).is_some()
        })
    }

    #[inline]
    fn replace(&self, old: &Found, offset: usize, draft: &Draft<'_>) -> bool {
        let successor = (draft.kind == Kind::Split).then_some(draft.value);
        let is_replaced = self.expect(old)
            && self.dropping_fragments(old.slot.offset(), old.header, successor, || {
                // A write counts as one use, so that a key which is only ever written is not the first to go.
                let is_swapped = self
                    .swap(old.at, old.slot, |slot| slot.with_offset(offset).with_uses(slot.uses().max(1)));
                is_swapped.then(|| self.retire(old.slot.offset(), old.header)).is_some()
            });
        self.unpin(Pin::Expecting);
        if is_replaced && self.has_expired(old.expiry) {
            self.count(Tally::Expirations);
        }
        is_replaced
    }

    /// Pins the entry's segment. Returns whether the entry is still there, so that its slot's word can mean no other.
    #[inline]
    fn expect(&self, found: &Found) -> bool {
        self.pin(Pin::Expecting, found.segment);
        self.is_still_there(found)
    }
}
