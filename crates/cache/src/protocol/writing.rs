//! Changing one key: look, write the new entry, and swap. If the key has changed in between, start again.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::entry::{Draft, Header, Kind, Space};
use super::index::{Sought, Vacancy};
use super::reading::Found;
use super::room::Need;
use super::seats::{Pin, Tally};
use super::segments::{Field, Queue};
use super::slot::Slot;
use super::{Host, Opener};
use crate::error::{Error, Result};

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
    #[inline]
    pub(super) fn try_put(
        &mut self,
        sought: &Sought<'_>,
        old: Option<&Found>,
        draft: Draft<'_>,
    ) -> Result<bool> {
        let header = Header::new(draft.kind, sought.key.len(), draft.value.len());
        let vacancy = old.is_none().then(|| self.make_vacancy(sought)).transpose()?;
        let is_lock = matches!(sought.space, Space::Locks | Space::Loads);
        let is_no_growth =
            old.is_some_and(|old| header.span() <= old.header.span() || draft.kind == Kind::Counter);
        let is_proven = old.is_some() || vacancy.is_some_and(|vacancy| vacancy.is_recalled);
        let need = match self.evicts {
            _ if is_lock || is_no_growth => Need::Upkeep,
            true if is_proven => Need::Upkeep,
            _ => Need::Growth,
        };
        let Some(claim) = self.claim(header.span(), need, old)? else { return Ok(false) };
        let header = self.stamp(header, claim.offset, claim.turn);
        self.note_expiry(claim.segment, draft.expiry);
        self.write_entry(claim.offset, header, sought.key, draft);
        let outcome = match (old, vacancy) {
            (Some(old), _) => Ok(self.replace(old, claim.offset, draft)),
            (None, vacancy) => {
                vacancy.map_or(Ok(false), |vacancy| self.insert(sought, vacancy, claim.offset))
            }
        };
        match outcome {
            Ok(true) if old.is_none() && sought.space == Space::User => _ = self.count(Tally::Added),
            Ok(true) => {}
            _ => self.retire(claim.offset, header),
        }
        self.unpin(Pin::Writing);
        // A load that is under way is older than this write, even once this has expired or been evicted.
        if matches!(outcome, Ok(true)) && sought.space == Space::User {
            // The write has taken place, so damage that this meets must not be reported as its failure.
            let _ = self.revoke_load(sought);
        }
        outcome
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
        let left = if cause == Cause::Rejected { slot.ghost(self.openings()) } else { Slot::EMPTY };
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
    fn replace(&self, old: &Found, offset: usize, draft: Draft<'_>) -> bool {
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

    #[inline]
    fn make_vacancy(&mut self, sought: &Sought<'_>) -> Result<Vacancy> {
        loop {
            match self.vacancy_for(sought) {
                Some(vacancy) => return Ok(vacancy),
                None => self.thin_out(sought)?,
            }
        }
    }

    /// For a key whose buckets are both full: removes one entry, unless another opener changes them first.
    #[cold]
    fn thin_out(&mut self, sought: &Sought<'_>) -> Result<()> {
        let mut entries = Vec::new();
        for at in self.slots_of(sought.hash) {
            match self.examine(at, |found| self.is_forsaken(found.slot.offset(), found.header))? {
                Some((found, is_forsaken)) if is_forsaken || self.has_expired(found.expiry) => {
                    self.try_remove(&found, Cause::Expired);
                    return Ok(());
                }
                Some((found, _)) => entries.extend(found.slot.is_counted().then_some(found)),
                None if self.vacancy_for(sought).is_some() => return Ok(()),
                None => {}
            }
        }
        let rank = |found: &&Found| {
            let birth = self.field(found.segment, Field::Birth).load(Relaxed);
            (found.slot.uses(), birth & 1 == Queue::Main as u64, birth)
        };
        let victim = entries.iter().min_by_key(rank).filter(|_| self.evicts).ok_or(Error::IndexFull)?;
        if victim.slot.uses() > 0 {
            // All have been used. Their counts must fall, or old favourites would stay for ever.
            entries.iter().for_each(|it| {
                _ = self.word(it.at).replace(it.slot.0, it.slot.with_uses(it.slot.uses() - 1).0)
            });
        }
        self.try_remove(victim, Cause::Evicted);
        self.has_met_full_index = true;
        Ok(())
    }
}
