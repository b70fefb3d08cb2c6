//! Finding a slot for a new key.
//!
//! An evicting cache makes one in the key's own buckets. Any other lets the key overflow into the rest of their group,
//! and keeps some slots of each group back: first for new counters, and last for locks.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::index::Sought;
use super::reading::Found;
use super::room::Need;
use super::segments::{Field, Queue};
use super::slot::{Slot, State};
use super::writing::Cause;
use super::{Alarms, Host, Opener};
use crate::error::{Error, Result};

/// Of each 64 slots, values leave so many vacant, and new counters so many.
const LEFT_BY_VALUES: usize = 7;
const LEFT_BY_COUNTERS: usize = 2;

/// A slot that a new key could take.
#[derive(Clone, Copy)]
pub struct Vacancy {
    pub at: usize,
    pub slot: Slot,
    /// Whether this key was evicted unread a short while ago.
    pub is_recalled: bool,
    /// The vacant slots of its bucket.
    count: usize,
}

impl<H: Host> Opener<H> {
    #[inline]
    pub(super) fn make_vacancy(&self, sought: &Sought<'_>, need: Need) -> Result<Vacancy> {
        loop {
            let home = self.vacancy_at_home(sought);
            // A bucket that stays a quarter empty has more than its share of what is kept back.
            if let Some(vacancy) =
                home.filter(|it| !self.layout.has_overflow || it.count > H::SLOTS.div_ceil(4))
            {
                return Ok(vacancy);
            } else if home.is_none() && self.remove_dead(self.home_slots(sought.hash))? {
                continue;
            } else if !self.layout.has_overflow {
                self.evict_at_home(sought)?;
            } else if let Some(vacancy) = self.vacancy_in_group(sought, need, home)? {
                return Ok(vacancy);
            }
        }
    }

    /// Prefers the key's own ghost, and then the emptier bucket.
    #[inline]
    pub(super) fn vacancy_at_home(&self, sought: &Sought<'_>) -> Option<Vacancy> {
        let openings = self.openings();
        let mut best = [(0, 0, (0, Slot::EMPTY)); 2];
        for (bucket, (count, oldest, vacancy)) in self.buckets_of(sought.hash).into_iter().zip(&mut best) {
            for at in (bucket..bucket + H::SLOTS * 8).step_by(8) {
                let slot = self.slot_at(at);
                let age = match slot.state() {
                    State::Empty => u64::MAX,
                    State::Ghost => slot.age(openings) + 1,
                    State::Tentative | State::Live => continue,
                };
                if slot.is(sought.tag(), State::Ghost) {
                    return Some(Vacancy { at, slot, is_recalled: age <= self.ghost_lifetime(), count: 1 });
                }
                *count += 1;
                if age > *oldest {
                    (*oldest, *vacancy) = (age, (at, slot));
                }
            }
        }
        let (count, _, (at, slot)) = best[usize::from(best[1].0 > best[0].0)];
        (count > 0).then_some(Vacancy { at, slot, is_recalled: false, count })
    }

    /// `None` if the caller has to look again.
    #[cold]
    fn vacancy_in_group(
        &self,
        sought: &Sought<'_>,
        need: Need,
        home: Option<Vacancy>,
    ) -> Result<Option<Vacancy>> {
        let left_of_64 = match need {
            Need::Growth => LEFT_BY_VALUES,
            Need::NewCounter => LEFT_BY_COUNTERS,
            Need::Essential => 0,
        };
        let group = self.group_of(sought.hash);
        let (mut total, mut emptiest) = (0, None::<Vacancy>);
        for bucket in self.slots_in(group).step_by(H::SLOTS) {
            let slots = (bucket..bucket + H::SLOTS * 8).step_by(8).map(|at| (at, self.slot_at(at)));
            for (count, (at, slot)) in (1..).zip(slots.filter(|(_, slot)| slot.is_vacant())) {
                total += 1;
                if emptiest.is_none_or(|it| count > it.count) {
                    emptiest = Some(Vacancy { at, slot, is_recalled: false, count });
                }
            }
        }
        if total > H::BUCKETS * H::SLOTS * left_of_64 / 64 {
            home.is_none().then(|| self.note_overflow(sought.hash));
            return Ok(home.or(emptiest));
        }
        let taken = self.scan(group, |slot| !slot.is_vacant());
        let has_changed = taken.len() + total < H::BUCKETS * H::SLOTS;
        if self.remove_dead(taken)? || has_changed { Ok(None) } else { Err(Error::IndexFull) }
    }

    /// Removes the entries that have expired or are forsaken. Returns whether there were any.
    #[cold]
    fn remove_dead(&self, slots: impl Iterator<Item = usize>) -> Result<bool> {
        let mut has_found_any = false;
        for at in slots {
            let seen = self.examine(at, |found| self.is_forsaken(found.slot.offset(), found.header))?;
            if let Some((found, is_forsaken)) = seen
                && (is_forsaken || self.has_expired(found.expiry))
            {
                self.try_remove(&found, Cause::Expired);
                has_found_any = true;
            }
        }
        Ok(has_found_any)
    }

    /// For a key whose buckets are both full: removes one entry, unless another opener changes them first.
    #[cold]
    fn evict_at_home(&self, sought: &Sought<'_>) -> Result<()> {
        let mut entries = Vec::new();
        for at in self.home_slots(sought.hash) {
            match self.examine(at, |_| ())? {
                Some((found, ())) => entries.extend(found.slot.is_counted().then_some(found)),
                None if self.vacancy_at_home(sought).is_some() => return Ok(()),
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
        self.alarms.update(|alarms| Alarms { is_index_full: true, ..alarms });
        Ok(())
    }

    /// A key must be recalled after a cache's worth of new ones. Cleaners may open as many segments again meanwhile.
    fn ghost_lifetime(&self) -> u64 {
        2 * self.layout.segments as u64
    }
}
