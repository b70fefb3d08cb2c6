//! The directory of an arena's channels, one word a slot.
//!
//! Slots are reused, so two creators of the same channel may enter it in different slots. Each therefore enters it as
//! forming, and then looks at all other slots. At least one of the two sees the other. A creator strikes out a rival
//! that is still forming, and gives way to one that is live. Nobody waits for anybody.

use std::sync::atomic::Ordering::{Acquire, SeqCst};

use bytekeel_shm::{Atomic, Memory};

use super::{join, split};

const STAGE_MASK: u32 = 0b11;

/// Where a channel is in its life.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    Forming = 1,
    Live = 2,
    /// Anybody may finish its removal.
    Removing = 3,
}

/// One used slot: `id << 32 | hash | stage`, with the hash's two low bits dropped. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listed {
    pub slot: usize,
    pub id: u32,
    pub hash: u32,
    pub stage: Stage,
}

impl Listed {
    pub fn has_hash(&self, hash: u32) -> bool {
        self.hash == hash & !STAGE_MASK
    }

    pub fn at(&self, stage: Stage) -> Self {
        Self { stage, ..*self }
    }

    fn pack(&self) -> u64 {
        join(self.id, self.hash | self.stage as u32)
    }
}

pub struct Directory<'a, M> {
    pub memory: &'a M,
    pub offset: usize,
    pub slots: usize,
}

impl<M: Memory> Directory<'_, M> {
    pub fn entries(&self) -> impl Iterator<Item = Listed> {
        // Of two that each write and then look, at least one sees the other.
        M::fence(SeqCst);
        (0..self.slots).filter_map(|slot| self.get(slot))
    }

    pub fn get(&self, slot: usize) -> Option<Listed> {
        let (id, low) = split(self.word(slot).load(Acquire));
        let stage = match low & STAGE_MASK {
            1 => Stage::Forming,
            2 => Stage::Live,
            3 => Stage::Removing,
            _ => return None,
        };
        Some(Listed { slot, id, hash: low & !STAGE_MASK, stage })
    }

    /// Enters a forming channel. `None` where every slot is used.
    pub fn enter(&self, id: u32, hash: u32) -> Option<Listed> {
        let listed_at = |slot| Listed { slot, id, hash: hash & !STAGE_MASK, stage: Stage::Forming };
        let free = (0..self.slots).filter(|&slot| self.get(slot).is_none());
        free.map(listed_at).find(|listed| self.word(listed.slot).replace(0, listed.pack()).is_ok())
    }

    /// Makes a forming channel live, unless it was struck out, or `is_twin` finds its name on a live one.
    pub fn establish(&self, ours: &Listed, mut is_twin: impl FnMut(&Listed) -> bool) -> Option<Listed> {
        for mut rival in self.entries().filter(|other| other.hash == ours.hash && other.id != ours.id) {
            if rival.stage == Stage::Forming && self.strike_out(&rival).is_none() {
                let Some(now) = self.get(rival.slot).filter(|now| now.id == rival.id) else { continue };
                rival = now;
            }
            if rival.stage == Stage::Live && is_twin(&rival) {
                return None;
            }
        }
        self.change(ours, Stage::Live)
    }

    /// Starts a removal. `None` where the entry has changed.
    pub fn strike_out(&self, listed: &Listed) -> Option<Listed> {
        self.change(listed, Stage::Removing)
    }

    /// Frees the slot of a channel that was struck out.
    pub fn vacate(&self, listed: &Listed) {
        let _ = self.word(listed.slot).replace(listed.at(Stage::Removing).pack(), 0);
    }

    fn change(&self, listed: &Listed, stage: Stage) -> Option<Listed> {
        let changed = listed.at(stage);
        self.word(listed.slot).replace(listed.pack(), changed.pack()).ok().map(|_| changed)
    }

    fn word(&self, slot: usize) -> &M::U64 {
        self.memory.u64_at(self.offset + 8 * slot)
    }
}
