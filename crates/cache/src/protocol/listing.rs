//! Listing and clearing keys, a group at a time.

use std::sync::atomic::Ordering::SeqCst;

use bytekeel_shm::{Atomic, Memory};

use super::entry::{HEADER_BYTES, Prefix, Space};
use super::reading::Found;
use super::slot::{Slot, State};
use super::writing::Cause;
use super::{Host, Opener};
use crate::error::Result;

/// The entries of a group lie all over the memory. A scan fetches this many ahead of the one that it reads.
const SCAN_AHEAD: usize = 24;

impl<H: Host> Opener<H> {
    pub fn keys_in(&self, group: usize, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (mut keys, mut key, prefix) = (Vec::new(), Vec::new(), Prefix::new(prefix));
        for at in self.scan(group, Slot::is_counted) {
            while let Some(found) = self.key_at(at, Space::User, &prefix, &mut key)? {
                let Some(is_present) = self.is_present(&found) else { continue };
                keys.extend(is_present.then(|| key.clone()));
                break;
            }
        }
        // A key that was deleted and written again meanwhile may have been met in two slots.
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    pub fn clear_group(&self, group: usize, prefix: &[u8]) -> Result<()> {
        let (mut key, prefix) = (Vec::new(), Prefix::new(prefix));
        for at in self.scan(group, Slot::is_hidden) {
            if self.key_at(at, Space::Loads, &prefix, &mut key)?.is_some() {
                self.revoke_load(&self.sought(Space::User, &key))?;
            }
        }
        // Pairs with the fence in `insert`: a loader sees that its right is gone, or this sees the loader's slot.
        H::Memory::fence(SeqCst);
        for at in self.scan(group, |slot| !slot.is_vacant()) {
            self.word(at).modify(|word| (Slot(word).state() == State::Tentative).then_some(Slot::EMPTY.0));
            while self
                .key_at(at, Space::User, &prefix, &mut key)?
                .is_some_and(|found| !self.try_remove(&found, Cause::Deleted))
            {}
        }
        Ok(())
    }

    /// The offsets of the wanted slots, each of whose entries has been prefetched.
    #[inline]
    pub(super) fn scan(
        &self,
        group: usize,
        is_wanted: impl Fn(Slot) -> bool,
    ) -> impl ExactSizeIterator<Item = usize> {
        let (mut wanted, mut count) = (vec![(0, 0); H::BUCKETS * H::SLOTS], 0);
        // This loop has no branch, since none could be predicted.
        for at in self.slots_in(group) {
            let slot = self.slot_at(at);
            wanted[count] = (at, slot.offset());
            count += usize::from(is_wanted(slot));
        }
        wanted.truncate(count);
        let prefetch = |&(_, offset): &(usize, usize)| {
            self.memory.prefetch_to_read(offset);
            self.memory.prefetch_to_read(offset + HEADER_BYTES);
        };
        wanted.iter().take(SCAN_AHEAD).for_each(prefetch);
        (0..count).map(move |index| {
            wanted.get(index + SCAN_AHEAD).map(prefetch);
            wanted[index].0
        })
    }

    /// The slot's entry, if it is in that space and has the prefix. `key` then has its key.
    #[inline(always)]
    fn key_at(&self, at: usize, space: Space, prefix: &Prefix, key: &mut Vec<u8>) -> Result<Option<Found>> {
        let found = self.examine(at, |found| {
            let (offset, header) = (found.slot.offset(), found.header);
            let is_match = self.has_prefix(offset, header, prefix) && header.space() == space;
            is_match.then(|| self.read_key(offset, header, key)).is_some()
        })?;
        Ok(found.and_then(|(found, is_match)| is_match.then_some(found)))
    }
}
