//! The compaction on a disk that is nearly full. It empties as many packs as there is room for, since only that frees
//! space at once. Other compaction hardly touches the reserve.

use std::sync::atomic::Ordering::Relaxed;

use super::plan::{Effort, Plan, Wish};
use super::victims::{Tolerance, victims_in};
use crate::tree::shards::{Shards, Snapshot};

/// Only a shard that holds this many times its live bytes is written anew.
const MAX_BLOAT: f64 = 4.0;

impl Plan {
    /// `budget` is for emptying packs. `spare` is all the room that the journals leave.
    pub(super) fn add_cramped_compaction(
        &mut self,
        shards: &Shards,
        cut: &Snapshot,
        effort: Effort,
        (budget, spare, journal_bytes): (u64, u64, u64),
    ) {
        if budget > 0 {
            self.pick_oldest_victims(shards, cut, effort, budget);
        }
        let mut moves: Vec<_> = self.value_moves(cut, 0.0).collect();
        let mut others = self.joins(shards.shard_bytes as u64, 1.0);
        for (index, outline) in self.outlines.iter().enumerate() {
            let is_bloated = outline.bloat() > MAX_BLOAT && !outline.is_stuck();
            moves.extend(outline.move_from(&self.victims, index, 0.0));
            others.extend(outline.merge(index));
            others.extend(is_bloated.then(|| Wish::to_merge(index, 0, outline.bloat(), outline.weight)));
        }
        self.grant(moves, 0, |_, _, _| true);
        let small_budget = (shards.packs.reserve().free_bytes() / 8).max(journal_bytes).min(spare / 16);
        self.grant(others, small_budget, |wish, left, _| wish.bytes <= left);
        self.has_more = !self.victims.is_empty() || (self.has_more && budget == 0);
    }

    fn pick_oldest_victims(&mut self, shards: &Shards, cut: &Snapshot, effort: Effort, mut budget: u64) {
        let (whole, mut usage) = (self.usage(shards, cut), self.usage(shards, cut));
        // There is no room to rewrite shards first.
        self.outlines.iter().for_each(|outline| outline.discount_dead(&mut usage));
        let tolerance = match effort {
            Effort::Thorough { before } => Tolerance::Strict { parts: 64, before },
            _ => Tolerance::Strict { parts: 8, before: shards.since_cut.shed_before.load(Relaxed) },
        };
        let mut victims = victims_in(&usage, &shards.packs, tolerance);
        // The estimates may be far off. Going by age, each pack gets its turn before any gets a second.
        victims.sort_by_key(|used| used.pack.number);
        for used in victims {
            let most_bytes = whole[&used.pack.number].named_bytes;
            if most_bytes <= budget || (self.victims.is_empty() && used.named_bytes <= budget / 2) {
                self.victims.insert(used.pack.number);
                budget = budget.saturating_sub(most_bytes);
            }
        }
        shards.packs.close_if(|pack| self.victims.contains(&pack.number));
    }
}
