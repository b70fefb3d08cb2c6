//! Moving what a cleaner spares. A cleaner that takes a free segment keeps its progress in its seat. If it dies,
//! another finishes the move in the room that it had claimed, so no number of deaths can use up the free segments.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory};

use super::cleaning::Resident;
use super::entry::Header;
use super::seats::{MOVING, Pin};
use super::segments::{Claim, Queue};
use super::slot::State;
use super::{Host, Opener};

/// A seat's word for a move is this bit, then the place of the entry in hand, and then the place of its copy. Both
/// count from the start of their segments.
const UNDER_WAY: u64 = 1 << 63;
const SOURCE_SHIFT: u32 = 32;
const PLACE_MASK: u64 = (1 << 30) - 1;

impl<H: Host> Opener<H> {
    /// Into room at the end of a segment that is in use.
    pub(super) fn move_first(
        &self,
        residents: &[Resident],
        mut claim: Claim,
        uses_after: impl Fn(u64) -> u64,
    ) {
        residents.iter().for_each(|resident| self.move_one(resident, &mut claim, &uses_after));
        self.unpin(Pin::Writing);
    }

    /// Into a segment that this opener has opened alone. Until the first note, a death leaves nothing in it.
    pub(super) fn move_rest(
        &self,
        residents: &[Resident],
        mut claim: Claim,
        uses_after: impl Fn(u64) -> u64,
    ) {
        for (index, resident) in residents.iter().enumerate() {
            self.note_move(self.seat_at, resident, &claim);
            if index == 0 {
                self.make_head(&claim, Queue::Main);
            }
            self.move_one(resident, &mut claim, &uses_after);
        }
        self.word(self.seat_at + MOVING).store(0, Release);
        self.unpin(Pin::Writing);
    }

    /// For a seat that this opener has seized. Its pins still stand, so both segments are as the dead one left them,
    /// but for entries that have left the index.
    pub(super) fn finish_move(&self, seat_at: usize) {
        let note = self.word(seat_at + MOVING).load(Acquire);
        let segment_of = |pin| self.pins_of(seat_at, &[pin]).find(|&segment| segment < self.claimed());
        if note != 0
            && let [Some(source), Some(target)] = [Pin::Cleaning, Pin::Writing].map(segment_of)
        {
            let place = |word: u64| (word & PLACE_MASK) as usize % self.layout.segment_bytes / 8 * 8;
            let in_hand = self.layout.start_of(source) + place(note >> SOURCE_SHIFT);
            let (cycle, offset) = (self.status(target).cycle(), self.layout.start_of(target) + place(note));
            let mut claim = Claim { segment: target, cycle, offset };
            let is_live = |resident: &Resident| resident.slot.state() == State::Live;
            let left: Vec<_> = self.indexed_entries(source, self.status(source)).filter(is_live).collect();
            // If the entry in hand has gone, its copy may have been published. Then that room is not to be used again.
            if left.first().is_none_or(|resident| resident.slot.offset() != in_hand) {
                claim.offset += Header(self.word(in_hand).load(Relaxed)).span();
            }
            for resident in &left {
                if claim.offset + resident.header.span() > self.layout.start_of(target + 1) {
                    // Only damage leads here.
                    break;
                }
                self.note_move(seat_at, resident, &claim);
                self.move_one(resident, &mut claim, |uses| uses);
            }
        }
        self.word(seat_at + MOVING).store(0, Release);
    }

    fn note_move(&self, seat_at: usize, resident: &Resident, claim: &Claim) {
        let place = |offset: usize| ((offset - self.layout.data_at) & (self.layout.segment_bytes - 1)) as u64;
        let note = UNDER_WAY | place(resident.slot.offset()) << SOURCE_SHIFT | place(claim.offset);
        self.word(seat_at + MOVING).store(note, Release);
    }

    fn move_one(&self, resident: &Resident, claim: &mut Claim, uses_after: impl Fn(u64) -> u64) {
        let (&Resident { at, slot, header, expiry }, offset) = (resident, claim.offset);
        let copy = self.stamp(header, offset, claim.cycle);
        self.memory.copy_within(slot.offset() + 8, offset + 8, header.span() - 8);
        self.word(offset).store(copy.0, Relaxed);
        self.note_expiry(claim.segment, expiry);
        match self.swap(at, slot, |slot| slot.with_offset(offset).with_uses(uses_after(slot.uses()))) {
            true => self.retire(slot.offset(), header),
            false => self.retire(offset, copy),
        }
        claim.offset += header.span();
    }
}
