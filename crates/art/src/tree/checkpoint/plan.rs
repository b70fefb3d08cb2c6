//! Decides what a checkpoint writes. It must save every journal. All else is *compaction*: merging runs, splitting and
//! joining shards, and emptying packs. Compaction has a budget, and the most pressing comes first.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::victims::{Tolerance, victims_in};
use crate::tree::archive::{Edition, SavedShard, Usage};
use crate::tree::runs::Run;
use crate::tree::shards::{Latch, Shards, Snapshot};
use crate::tree::summary::Summary;

/// A lookup asks each run's filter, and a scan reads from each run.
const MAX_RUNS: usize = 6;
/// A shard is rewritten once its runs and journal hold this many times its live bytes.
const MAX_BLOAT: f64 = 1.45;
/// Compaction that is this pressing is done whatever the budget, so that no state of neglect can last.
const URGENT: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// No compaction at all, for a full disk.
    Least,
    /// Only what keeps reads fast, for a replay that runs out of memory.
    Interim,
    /// Compaction in proportion to the journals, since writers may be waiting.
    Prompt,
    Leisurely,
    /// Leaves no garbage in what has a serial below `before`.
    Thorough {
        before: u64,
    },
}

/// A shard at the cut.
pub struct Outline {
    pub latch: Arc<Latch>,
    pub saved: Arc<SavedShard>,
    pub summary: Summary,
    /// The raw size of its journal.
    journal_bytes: u64,
    pub weight: u64,
    pub is_hot: bool,
    pub is_unfit: bool,
}

/// What to write for some neighbouring shards.
#[derive(Clone)]
pub struct Task {
    pub shards: Range<usize>,
    /// The runs from this one on are merged with the journal. If that is all of them, the shards are written anew.
    pub merged_from: usize,
    /// Whether the other runs are moved, if they lie in victims.
    pub moves_runs: bool,
}

pub struct Plan {
    pub outlines: Vec<Outline>,
    /// For each shard, the task that it is a part of.
    granted: Vec<Option<Task>>,
    pub victims: BTreeSet<u64>,
    /// The serials of the large values to move.
    pub values: Vec<u64>,
    /// Whether some compaction was left for the next checkpoint.
    pub has_more: bool,
    /// Whether the disk has so little room that only compaction which frees some at once is done.
    pub is_cramped: bool,
    pub is_interim: bool,
}

pub struct Wish {
    urgency: f64,
    pub bytes: u64,
    work: Work,
}

enum Work {
    Shards(Task),
    Value(u64),
}

impl Plan {
    pub fn of(shards: &Shards, cut: &Snapshot, effort: Effort) -> Self {
        let outlines: Vec<_> = cut.latches().map(|latch| Outline::of(latch, cut.epoch)).collect();
        let journal_bytes: u64 = outlines.iter().map(|outline| outline.journal_bytes).sum();
        let shard_bytes = shards.shard_bytes as u64;
        let prompt_bytes = 4 * journal_bytes + 32 * shard_bytes;
        let incoming_bytes = shards.packs.incoming_bytes.load(Relaxed);
        let spare = match effort {
            Effort::Least => 0,
            Effort::Interim => u64::MAX,
            _ => shards
                .packs
                .reserve()
                .available_bytes()
                .saturating_sub(journal_bytes + shards.packs.unplaced_bytes()),
        };
        let wanted =
            prompt_bytes + 2 * incoming_bytes + if effort == Effort::Prompt { 0 } else { 256 * shard_bytes };
        let granted = outlines.iter().enumerate().map(|(index, outline)| outline.least_task(index)).collect();
        let (victims, values, has_more) = Default::default();
        let (is_cramped, is_interim) = (spare / 2 < prompt_bytes, effort == Effort::Interim);
        let mut plan = Self { outlines, granted, victims, values, has_more, is_cramped, is_interim };
        if plan.is_cramped {
            plan.add_cramped_compaction(
                shards,
                cut,
                effort,
                (wanted.min(spare / 8 * 7), spare, journal_bytes),
            );
        } else {
            plan.add_compaction(
                shards,
                cut,
                effort,
                if effort == Effort::Interim { 0 } else { wanted.min(spare / 2) },
            );
        }
        if !is_interim && shards.packs.has_private_stream() {
            plan.empty_private_packs(cut);
        }
        plan
    }

    /// No catalog may name them, so this is done whatever the budget.
    fn empty_private_packs(&mut self, cut: &Snapshot) {
        let run_packs = self.outlines.iter().flat_map(|it| &it.saved.runs).map(|run| &run.place().pack);
        let private: BTreeSet<_> = run_packs.filter(|pack| pack.is_private).map(|pack| pack.number).collect();
        let moves =
            self.outlines.iter().enumerate().filter_map(|(index, it)| it.move_from(&private, index, 0.0));
        self.grant(moves.collect(), 0, |_, _, _| true);
        self.victims.extend(private);
        let values = (&cut.values).into_iter().filter(|(_, value)| value.pack.is_private);
        self.values.extend(values.map(|(&serial, _)| serial));
    }

    /// In key order.
    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        let granted = self.granted.iter().enumerate();
        granted.filter_map(|(index, task)| task.as_ref().filter(|task| task.shards.start == index))
    }

    fn add_compaction(&mut self, shards: &Shards, cut: &Snapshot, effort: Effort, budget: u64) {
        let shard_bytes = shards.shard_bytes as u64;
        let mut wishes = self.joins(shard_bytes, 1.9);
        let urgency = if budget > 0 { self.pick_victims(shards, cut, effort, budget) } else { 0.0 };
        for (index, outline) in self.outlines.iter().enumerate() {
            let rewrite = outline.rewrite(index, shard_bytes, effort);
            let is_due_anyway = rewrite.is_some() && matches!(effort, Effort::Thorough { .. });
            wishes.extend(outline.merge(index).into_iter().chain(rewrite));
            // The first run is most of the shard, so writing it all anew costs little more. And a run that is moved
            // just before its shard is rewritten leaves garbage in a new pack.
            wishes.extend(outline.move_from(&self.victims, index, urgency).map(|wish| {
                let is_whole =
                    is_due_anyway || self.victims.contains(&outline.saved.runs[0].place().pack.number);
                if is_whole && !outline.is_stuck() {
                    Wish::to_merge(index, 0, urgency, outline.weight)
                } else {
                    wish
                }
            }));
        }
        wishes.extend(self.value_moves(cut, urgency));
        // Only the writes of this checkpoint can be urgent, or a burst of deletes would rewrite the whole tree.
        self.grant(wishes, budget, |wish, left, has_task| left > 0 || (wish.urgency >= URGENT && has_task));
    }

    /// Neighbours are joined only if together they are far below the size at which a shard splits.
    pub(super) fn joins(&self, shard_bytes: u64, urgency: f64) -> Vec<Wish> {
        let (mut wishes, mut start) = (Vec::new(), 0);
        while start < self.outlines.len() {
            let mut bytes = 0;
            let fits = |outline: &&Outline| {
                bytes += outline.summary.raw_bytes();
                bytes <= shard_bytes / 8 * 3 && !outline.is_stuck()
            };
            let shards = start..start + self.outlines[start..].iter().take_while(fits).count().max(1);
            start = shards.end;
            if shards.len() > 1 {
                let bytes = self.outlines[shards.clone()].iter().map(|outline| outline.weight).sum();
                let work = Work::Shards(Task { shards, merged_from: 0, moves_runs: false });
                wishes.push(Wish { urgency, bytes, work });
            }
        }
        wishes
    }

    /// Returns how pressing it is to empty them.
    fn pick_victims(&mut self, shards: &Shards, cut: &Snapshot, effort: Effort, mut budget: u64) -> f64 {
        let mut usage = self.usage(shards, cut);
        let [stored, named] = usage
            .values()
            .fold([0; 2], |[stored, named], used| [stored + used.pack.len(), named + used.named_bytes]);
        self.outlines
            .iter()
            .filter(|it| it.is_cheap_to_rewrite())
            .for_each(|it| it.discount_dead(&mut usage));
        let tolerance = match effort {
            Effort::Thorough { before } => Tolerance::Strict { parts: 64, before },
            Effort::Prompt => Tolerance::Busy,
            _ => Tolerance::Usual,
        };
        // A pack is freed only once it is empty. So the budget goes to few packs, and not a little to each.
        for used in victims_in(&usage, &shards.packs, tolerance) {
            if budget > 0 || used.named_bytes == 0 {
                self.victims.insert(used.pack.number);
                budget = budget.saturating_sub(used.named_bytes);
            } else {
                self.has_more = true;
            }
        }
        shards.packs.close_if(|pack| self.victims.contains(&pack.number));
        1.1 * stored as f64 / named.max(1) as f64
    }

    /// That of the cut. This also fits the size of new packs to it.
    pub(super) fn usage(&self, shards: &Shards, cut: &Snapshot) -> Usage {
        let sizes = self.outlines.iter().map(|it| it.weight + it.summary.linked_bytes.max(0) as u64);
        shards.packs.fit_to(sizes.sum());
        let saved = self.outlines.iter().map(|outline| Arc::clone(&outline.saved)).collect();
        Edition { shards: saved, values: cut.values.clone(), ..Edition::empty() }.usage()
    }

    pub(super) fn value_moves(&self, cut: &Snapshot, urgency: f64) -> impl Iterator<Item = Wish> {
        let values = (!self.victims.is_empty()).then_some(&cut.values).into_iter().flatten();
        let doomed = values.filter(|(_, value)| self.victims.contains(&value.pack.number));
        doomed.map(move |(&serial, value)| Wish { urgency, bytes: value.len, work: Work::Value(serial) })
    }

    /// `is_allowed` is given a wish, what is left of the budget, and whether the wish's shard has a task already.
    pub(super) fn grant(
        &mut self,
        mut wishes: Vec<Wish>,
        mut budget: u64,
        is_allowed: impl Fn(&Wish, u64, bool) -> bool,
    ) {
        wishes.sort_by(|left, right| right.urgency.total_cmp(&left.urgency));
        for wish in wishes {
            let old = if let Work::Shards(task) = &wish.work {
                self.granted[task.shards.start].clone()
            } else {
                None
            };
            let is_rewritten = old.as_ref().is_some_and(|old| old.merged_from == 0);
            if is_rewritten && matches!(&wish.work, Work::Shards(task) if task.shards.len() == 1) {
                continue;
            } else if wish.bytes > 0 && !is_allowed(&wish, budget, old.is_some()) {
                self.has_more = true;
                continue;
            }
            budget = budget.saturating_sub(wish.bytes);
            match (wish.work, old) {
                (Work::Value(serial), _) => self.values.push(serial),
                (Work::Shards(mut task), old) => {
                    task.merged_from =
                        old.as_ref().map_or(task.merged_from, |old| old.merged_from.min(task.merged_from));
                    task.moves_runs |= old.is_some_and(|old| old.moves_runs);
                    self.granted[task.shards.clone()].fill(Some(task));
                }
            }
        }
    }
}

impl Wish {
    /// To merge a shard's runs, from this one on, with its journal.
    pub(super) fn to_merge(shard: usize, merged_from: usize, urgency: f64, bytes: u64) -> Self {
        Self {
            urgency,
            bytes,
            work: Work::Shards(Task { shards: shard..shard + 1, merged_from, moves_runs: false }),
        }
    }
}

impl Outline {
    fn of(latch: &Arc<Latch>, epoch: u64) -> Self {
        let shard = latch.read();
        let depth = shard.depth_in(epoch);
        let journal_bytes = match shard.bare_in {
            Some(_) => depth.summary.raw_bytes(),
            None => shard.journal.slice(0..depth.entries).raw_bytes(),
        };
        Self {
            latch: Arc::clone(latch),
            saved: Arc::clone(&shard.saved),
            summary: depth.summary,
            journal_bytes,
            weight: shard.weight(depth.summary, journal_bytes),
            is_hot: shard.image.is_some(),
            is_unfit: shard.is_unfit,
        }
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.summary.keys > 0 && self.saved.runs.iter().any(|run| run.is_stuck.load(Relaxed))
    }

    /// What it takes to save its journal, and its summary.
    fn least_task(&self, index: usize) -> Option<Task> {
        let is_rewritten = self.is_cheap_to_rewrite();
        let merged_from = if is_rewritten { 0 } else { self.saved.runs.len() };
        let is_recounted = self.summary.is_exact() && !self.saved.summary.is_exact();
        let has_work =
            self.journal_bytes > 0 || is_recounted || (is_rewritten && !self.saved.runs.is_empty());
        has_work.then_some(Task { shards: index..index + 1, merged_from, moves_runs: false })
    }

    /// Whether writing it anew costs no more than saving its journal.
    fn is_cheap_to_rewrite(&self) -> bool {
        let is_small = self.summary.raw_bytes() <= self.journal_bytes && !self.is_stuck();
        self.summary.keys == 0 || self.saved.runs.is_empty() || is_small
    }

    pub(super) fn bloat(&self) -> f64 {
        let held: u64 = self.saved.runs.iter().map(|run| run.sizes.raw).sum();
        (held + self.journal_bytes) as f64 / self.summary.raw_bytes().max(1) as f64
    }

    /// An estimate, which takes all of the shard's runs to be equally bloated.
    fn live_bytes_of(&self, run: &Run) -> u64 {
        (run.stored_bytes() as f64 / self.bloat().max(1.0)) as u64
    }

    /// Counts what is dead in its runs as garbage of their packs.
    pub(super) fn discount_dead(&self, usage: &mut Usage) {
        for run in &self.saved.runs {
            let live_bytes = if self.is_cheap_to_rewrite() { 0 } else { self.live_bytes_of(run) };
            usage
                .entry(run.place().pack.number)
                .and_modify(|it| it.named_bytes -= run.stored_bytes() - live_bytes);
        }
    }

    pub(super) fn move_from(&self, victims: &BTreeSet<u64>, index: usize, urgency: f64) -> Option<Wish> {
        let doomed = self.saved.runs.iter().filter(|run| victims.contains(&run.place().pack.number));
        let bytes = doomed.map(|run| self.live_bytes_of(run)).reduce(|sum, bytes| sum + bytes)?;
        let task = Task { shards: index..index + 1, merged_from: self.saved.runs.len(), moves_runs: true };
        Some(Wish { urgency, bytes, work: Work::Shards(task) })
    }

    /// If there would be too many runs, the newest are merged, together with each older one that is not much larger
    /// than they are.
    pub(super) fn merge(&self, index: usize) -> Option<Wish> {
        let runs = &self.saved.runs;
        let first_movable =
            runs.iter().rposition(|run| run.is_stuck.load(Relaxed)).map_or(0, |stuck| stuck + 1);
        let (mut from, mut bytes) = (runs.len(), self.journal_bytes);
        while self.journal_bytes > 0
            && runs.len() >= first_movable + MAX_RUNS
            && from > first_movable
            && (from >= first_movable + MAX_RUNS || runs[from - 1].sizes.raw <= bytes)
        {
            from -= 1;
            bytes += runs[from].sizes.raw;
        }
        (from < runs.len()).then(|| Wish::to_merge(index, from, URGENT, bytes - self.journal_bytes))
    }

    /// A shard is written anew if it is bloated or too large for an image.
    fn rewrite(&self, index: usize, shard_bytes: u64, effort: Effort) -> Option<Wish> {
        let fullness = self.weight as f64 / shard_bytes as f64;
        let is_too_large = self.summary.keys > 1 && !self.is_hot && (self.is_unfit || fullness > 0.875);
        let is_untidy = match effort {
            Effort::Thorough { before } => {
                let has_old_run = self.saved.runs.iter().any(|run| run.serial < before);
                has_old_run
                    && (self.saved.runs.len() > 1 || self.journal_bytes > 0 || !self.summary.is_exact())
            }
            _ => self.bloat() > MAX_BLOAT,
        };
        let urgency = self.bloat().max(if is_too_large { 0.5 + fullness } else { 0.0 });
        let is_wanted = (is_untidy || is_too_large) && !self.is_stuck() && effort != Effort::Interim;
        is_wanted.then(|| Wish::to_merge(index, 0, urgency, self.weight))
    }
}
