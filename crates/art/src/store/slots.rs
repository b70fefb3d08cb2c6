//! Which slots of `blobs.dat` are free, and giving their space back to the file system.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{BLOCK_BYTES, Error, File, Result};
use parking_lot::Mutex;

use super::MAX_BLOB_BYTES;
use super::manifest::MAX_SLOTS;

pub const SLOT_BYTES: u64 = MAX_BLOB_BYTES as u64;

pub struct Slots {
    file: Arc<dyn File>,
    free: Mutex<Free>,
    /// The number of whole slots in the file. Its lock is held while the file is resized or holes are made in it.
    file_slots: Mutex<u64>,
}

struct Free {
    /// The free ranges below `top`, as a map from start to end. No range touches another, or touches `top`.
    ranges: BTreeMap<u64, u64>,
    /// This slot and all later ones are free.
    top: u64,
    /// Free slots that may still take up disk blocks, each with the size of those blocks.
    stale_bytes: BTreeMap<u64, usize>,
    /// False until the slots that were free at the opening have been given back.
    is_swept: bool,
}

/// A slot that is not reused while this lives.
pub struct SlotHold {
    pub slot: u64,
    /// The size of the blocks that this slot's blob takes. `stale_bytes` is the same for blocks left by earlier blobs.
    own_bytes: usize,
    stale_bytes: usize,
    slots: Arc<Slots>,
}

impl Slots {
    /// Every slot starts out free. `keep` marks those that are in use.
    pub fn new(file: Arc<dyn File>) -> Result<Arc<Self>> {
        let file_slots = (file.size()? / SLOT_BYTES).into();
        let free = Free { ranges: BTreeMap::new(), top: 0, stale_bytes: BTreeMap::new(), is_swept: false };
        Ok(Arc::new(Self { file, free: free.into(), file_slots }))
    }

    /// Marks a slot that the manifest names as in use. Calls must come in rising order of slot.
    pub fn keep(self: &Arc<Self>, slot: u64, len: usize) -> SlotHold {
        let mut free = self.free.lock();
        let gap = std::mem::replace(&mut free.top, slot + 1)..slot;
        if !gap.is_empty() {
            free.ranges.insert(gap.start, gap.end);
        }
        self.hold(slot, len, 0)
    }

    /// Takes the lowest free slot, which keeps the file short.
    pub fn take(self: &Arc<Self>, len: usize) -> Result<SlotHold> {
        let mut free = self.free.lock();
        let slot = match free.ranges.pop_first() {
            Some((start, end)) => {
                free.ranges.extend((start + 1 < end).then_some((start + 1, end)));
                start
            }
            None if free.top == MAX_SLOTS => return Err(Error::Busy { what: "all the slots" }),
            None => {
                free.top += 1;
                free.top - 1
            }
        };
        Ok(self.hold(slot, len, free.stale_bytes.remove(&slot).unwrap_or(0)))
    }

    pub fn free_count(&self) -> u64 {
        self.free.lock().ranges.iter().map(|(start, end)| end - start).sum()
    }

    /// Gives the space of free slots back to the file system. Failures are ignored, since they only leave space taken.
    ///
    /// Another thread may take one of these slots meanwhile. That is safe: it calls `prepare` before it writes, and
    /// `prepare` waits for this call.
    pub fn give_back(&self) {
        let mut file_slots = self.file_slots.lock();
        let (top, holes) = self.free.lock().take_holes();
        if self.file.size().is_ok_and(|size| size > top * SLOT_BYTES) {
            // Even after a failure, the file may be shorter.
            *file_slots = top;
            let _ = self.file.set_len(top * SLOT_BYTES);
        }
        for hole in holes {
            self.file.deallocate(hole.start * SLOT_BYTES, (hole.end - hole.start) * SLOT_BYTES);
        }
    }

    /// Gives back the unused ends of these slots, if the file takes clearly more space than their blobs. Tools such as
    /// `tar` fill a file's holes when they copy it.
    pub fn restore_holes<'a>(&self, holds: impl Iterator<Item = &'a SlotHold> + Clone) {
        let needed: u64 = holds.clone().map(|hold| hold.own_bytes as u64).sum();
        if self.file.allocated_bytes().is_ok_and(|taken| taken > needed + needed / 8 + SLOT_BYTES) {
            for hold in holds.filter(|hold| hold.own_bytes < MAX_BLOB_BYTES) {
                let own_bytes = hold.own_bytes as u64;
                self.file.deallocate(hold.slot * SLOT_BYTES + own_bytes, SLOT_BYTES - own_bytes);
            }
        }
    }

    fn hold(self: &Arc<Self>, slot: u64, len: usize, stale_bytes: usize) -> SlotHold {
        SlotHold { slot, own_bytes: len.next_multiple_of(BLOCK_BYTES), stale_bytes, slots: Arc::clone(self) }
    }
}

impl Free {
    fn insert(&mut self, slot: u64) {
        let before = self.ranges.range(..slot).next_back().filter(|(_, end)| **end == slot);
        let start = before.map_or(slot, |(start, _)| *start);
        let end = self.ranges.remove(&(slot + 1)).unwrap_or(slot + 1);
        if end == self.top {
            self.ranges.remove(&start);
            self.top = start;
        } else {
            self.ranges.insert(start, end);
        }
    }

    /// Returns `top`, and the free ranges that may still take up disk blocks.
    fn take_holes(&mut self) -> (u64, Vec<Range<u64>>) {
        let (stale, was_swept) =
            (std::mem::take(&mut self.stale_bytes), std::mem::replace(&mut self.is_swept, true));
        let ranges = self.ranges.iter().map(|(start, end)| *start..*end);
        (self.top, ranges.filter(|range| !was_swept || stale.range(range.clone()).next().is_some()).collect())
    }
}

impl SlotHold {
    /// Call before writing to the slot. It extends the file to cover the whole slot, for two reasons: the plain
    /// format reads slots whole, and writes within a file's length can run in parallel.
    pub fn prepare(&self) -> Result<()> {
        let Slots { file, free, file_slots } = &*self.slots;
        let mut file_slots = file_slots.lock();
        if self.slot >= *file_slots {
            let wanted = free.lock().top;
            file.set_len(wanted * SLOT_BYTES)?;
            *file_slots = wanted;
        }
        if self.stale_bytes > self.own_bytes {
            file.deallocate(
                self.slot * SLOT_BYTES + self.own_bytes as u64,
                (self.stale_bytes - self.own_bytes) as u64,
            );
        }
        Ok(())
    }
}

impl Drop for SlotHold {
    fn drop(&mut self) {
        let mut free = self.slots.free.lock();
        free.insert(self.slot);
        free.stale_bytes.insert(self.slot, self.own_bytes.max(self.stale_bytes));
    }
}
