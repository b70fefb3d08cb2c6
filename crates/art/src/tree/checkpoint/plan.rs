//! Decides what a checkpoint writes. It must save every journal. All else is *upkeep*: merging runs, splitting and
//! joining shards, and emptying packs. Upkeep has a budget, and the most pressing comes first.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::victims::{Tolerance, victims_in};
use crate::tree::archive::{Edition, SavedShard};
use crate::tree::runs::Run;
use crate::tree::shards::{Latch, Moment, Shards};
use crate::tree::summary::Summary;

/// A lookup asks each run's filter, and a scan reads from each run.
const MAX_RUNS: usize = 6;
/// A shard is rewritten once its runs and journal hold this many times its live bytes.
const MAX_BLOAT: f64 = 1.45;
/// Upkeep that is this pressing is done whatever the budget, so that no state of neglect can last.
const URGENT: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// No upkeep at all, for a full disk.
    Least,
    /// Only what keeps reads fast, for a replay that runs out of memory.
    Interim,
    /// Upkeep in proportion to the journals, since writers may be waiting.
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
    weight: u64,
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
    /// In key order.
    pub tasks: Vec<Task>,
    pub victims: BTreeSet<u64>,
    /// The serials of the large values to move.
    pub values: Vec<u64>,
    /// Whether some upkeep was left for the next checkpoint.
    pub has_more: bool,
    /// Whether the disk has so little room that only upkeep which frees some at once is done.
    pub is_cramped: bool,
}

struct Wish {
    urgency: f64,
    bytes: u64,
    work: Work,
}

enum Work {
    Shards(Task),
    Value(u64),
}

impl Plan {
    pub fn of(shards: &Shards, cut: &Moment, effort: Effort) -> Self {
        let outlines: Vec<_> = cut.latches().map(|latch| Outline::of(latch, cut.epoch)).collect();
        let journal_bytes: u64 = outlines.iter().map(|outline| outline.journal_bytes).sum();
        let shard_bytes = shards.shard_bytes as u64;
        let prompt_bytes = 4 * journal_bytes + 32 * shard_bytes;
        let (wanted, spare) = match effort {
            Effort::Least => (0, 0),
            Effort::Interim => (0, u64::MAX),
            _ => {
                let wanted = prompt_bytes + if effort == Effort::Prompt { 0 } else { 256 * shard_bytes };
                (wanted, shards.packs.reserve().available_bytes().saturating_sub(journal_bytes))
            }
        };
        let is_cramped = spare / 2 < prompt_bytes;
        let budget = wanted.min(if is_cramped { spare / 8 * 7 } else { spare / 2 });
        let (tasks, victims, values, has_more) = Default::default();
        let mut plan = Self { outlines, tasks, victims, values, has_more, is_cramped };
        let mut wishes = plan.joins(shard_bytes);
        let urgency = if budget > 0 { plan.pick_victims(shards, cut, effort, budget) } else { 0.0 };
        for (index, outline) in plan.outlines.iter().enumerate() {
            let mut wish = |(urgency, bytes, merged_from), moves_runs| {
                let work = Work::Shards(Task { shards: index..index + 1, merged_from, moves_runs });
                wishes.push(Wish { urgency, bytes, work });
            };
            let (kept, rewrite) =
                (outline.saved.runs.len(), outline.rewrite(shard_bytes, effort, is_cramped));
            outline.merge().into_iter().chain(rewrite).for_each(|work| wish(work, false));
            let is_due_anyway = rewrite.is_some() && matches!(effort, Effort::Thorough { .. });
            match outline.bytes_in(&plan.victims) {
                // The first run is most of the shard, so writing it all anew costs little more. And a run that is moved
                // just before its shard is rewritten leaves garbage in a new pack.
                Some((_, first)) if (first == 0 || is_due_anyway) && !is_cramped && !outline.is_stuck() => {
                    wish((urgency, outline.weight, 0), false)
                }
                Some((bytes, _)) => wish((urgency, bytes, kept), true),
                None => {}
            }
        }
        if !plan.victims.is_empty() {
            let values =
                (&cut.values).into_iter().filter(|(_, value)| plan.victims.contains(&value.pack.number));
            wishes.extend(values.map(|(&serial, value)| Wish {
                urgency,
                bytes: value.len,
                work: Work::Value(serial),
            }));
        }
        if is_cramped && budget > 0 {
            // The victims were picked to fit. Other upkeep frees nothing at once, so it hardly touches the reserve.
            let (freeing, others) = wishes.into_iter().partition(|wish| wish.urgency == f64::MAX);
            let small_budget = (shards.packs.reserve().free_bytes() / 8).max(journal_bytes).min(spare / 16);
            plan.grant([(freeing, u64::MAX), (others, small_budget)], effort);
            plan.has_more = !plan.victims.is_empty();
        } else {
            plan.grant([(wishes, budget)], effort);
        }
        plan
    }

    /// Neighbours are joined only if together they are far below the size at which a shard splits.
    fn joins(&self, shard_bytes: u64) -> Vec<Wish> {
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
                wishes.push(Wish { urgency: if self.is_cramped { 1.0 } else { 1.9 }, bytes, work });
            }
        }
        wishes
    }

    /// Returns how pressing it is to empty them.
    fn pick_victims(&mut self, shards: &Shards, cut: &Moment, effort: Effort, budget: u64) -> f64 {
        let saved = self.outlines.iter().map(|outline| Arc::clone(&outline.saved)).collect();
        let mut usage = Edition { shards: saved, values: cut.values.clone(), ..Edition::empty() }.usage();
        let [stored, named] = usage
            .values()
            .fold([0; 2], |[stored, named], used| [stored + used.pack.len(), named + used.named_bytes]);
        shards
            .packs
            .fit_to(self.outlines.iter().map(|it| it.weight + it.summary.linked_bytes.max(0) as u64).sum());
        let most_live: BTreeMap<_, _> =
            usage.iter().map(|(&number, used)| (number, used.named_bytes)).collect();
        // With no room to rewrite shards first, a run's dead entries count as garbage of its pack too.
        for outline in self.outlines.iter().filter(|outline| self.is_cramped || outline.is_cheap_to_rewrite())
        {
            for run in &outline.saved.runs {
                let live_bytes = if outline.is_cheap_to_rewrite() { 0 } else { outline.live_bytes_of(run) };
                usage
                    .entry(run.place().pack.number)
                    .and_modify(|it| it.named_bytes -= run.stored_bytes() - live_bytes);
            }
        }
        let tolerance = match effort {
            Effort::Thorough { before } => Tolerance::Strict { parts: 64, before },
            _ if self.is_cramped => {
                Tolerance::Strict { parts: 8, before: shards.since_cut.shed_before.load(Relaxed) }
            }
            Effort::Prompt => Tolerance::Busy,
            _ => Tolerance::Usual,
        };
        // A pack is freed only once it is empty. So the budget goes to few packs, and not a little to each.
        let (mut left, mut victims) = (budget, victims_in(&usage, &shards.packs, tolerance));
        if self.is_cramped {
            // The estimates may be far off. Going by age, each pack gets its turn before any gets a second.
            victims.sort_by_key(|used| used.pack.number);
        }
        for used in victims {
            let bytes = if self.is_cramped { most_live[&used.pack.number] } else { used.named_bytes };
            let fits = bytes <= left || (self.victims.is_empty() && used.named_bytes <= left / 2);
            if fits || (!self.is_cramped && left > 0) {
                self.victims.insert(used.pack.number);
                left = left.saturating_sub(bytes);
            } else {
                self.has_more = true;
            }
        }
        shards.packs.close_if(|pack| self.victims.contains(&pack.number));
        if self.is_cramped { f64::MAX } else { 1.1 * stored as f64 / named.max(1) as f64 }
    }

    /// Each list of wishes has its own budget.
    fn grant<const N: usize>(&mut self, lists: [(Vec<Wish>, u64); N], effort: Effort) {
        let needed = |(index, outline): (usize, &Outline)| {
            let is_rewritten = outline.is_cheap_to_rewrite();
            let merged_from = if is_rewritten { 0 } else { outline.saved.runs.len() };
            let has_work = outline.journal_bytes > 0 || (is_rewritten && !outline.saved.runs.is_empty());
            has_work.then_some(Task { shards: index..index + 1, merged_from, moves_runs: false })
        };
        let mut tasks: Vec<Option<Task>> = self.outlines.iter().enumerate().map(needed).collect();
        lists.into_iter().for_each(|(wishes, budget)| self.grant_within(wishes, budget, effort, &mut tasks));
        self.tasks = tasks.into_iter().flatten().collect();
        self.tasks.dedup_by_key(|task| task.shards.start);
    }

    /// `tasks` has an entry for each shard.
    fn grant_within(
        &mut self,
        mut wishes: Vec<Wish>,
        mut budget: u64,
        effort: Effort,
        tasks: &mut [Option<Task>],
    ) {
        wishes.sort_by(|left, right| right.urgency.total_cmp(&left.urgency));
        for Wish { urgency, bytes, work } in wishes {
            let old = if let Work::Shards(task) = &work { tasks[task.shards.start].clone() } else { None };
            let is_rewritten = old.as_ref().is_some_and(|old| old.merged_from == 0);
            if is_rewritten && matches!(&work, Work::Shards(task) if task.shards.len() == 1) {
                continue;
            }
            // Only the writes of this checkpoint can be urgent, or a burst of deletes would rewrite the whole tree.
            let is_urgent = urgency >= URGENT && old.is_some() && effort != Effort::Least;
            if bytes > 0 && !(if self.is_cramped { bytes <= budget } else { budget > 0 || is_urgent }) {
                self.has_more = true;
                continue;
            }
            budget = budget.saturating_sub(bytes);
            match (work, old) {
                (Work::Value(serial), _) => self.values.push(serial),
                (Work::Shards(mut task), old) => {
                    task.merged_from =
                        old.as_ref().map_or(task.merged_from, |old| old.merged_from.min(task.merged_from));
                    task.moves_runs |= old.is_some_and(|old| old.moves_runs);
                    tasks[task.shards.clone()].fill(Some(task));
                }
            }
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

    fn is_stuck(&self) -> bool {
        self.summary.keys > 0 && self.saved.runs.iter().any(|run| run.is_stuck.load(Relaxed))
    }

    /// Whether writing it anew costs no more than saving its journal.
    fn is_cheap_to_rewrite(&self) -> bool {
        let is_small = self.summary.raw_bytes() <= self.journal_bytes && !self.is_stuck();
        self.summary.keys == 0 || self.saved.runs.is_empty() || is_small
    }

    fn bloat(&self) -> f64 {
        let held: u64 = self.saved.runs.iter().map(|run| run.sizes.raw).sum();
        (held + self.journal_bytes) as f64 / self.summary.raw_bytes().max(1) as f64
    }

    /// An estimate, which takes all of the shard's runs to be equally bloated.
    fn live_bytes_of(&self, run: &Run) -> u64 {
        (run.stored_bytes() as f64 / self.bloat().max(1.0)) as u64
    }

    /// The live size of its runs that lie in these packs, and the position of the first.
    fn bytes_in(&self, packs: &BTreeSet<u64>) -> Option<(u64, usize)> {
        let lies_there = |run: &Arc<Run>| packs.contains(&run.place().pack.number);
        let first = self.saved.runs.iter().position(lies_there)?;
        Some((
            self.saved.runs.iter().filter(|run| lies_there(run)).map(|run| self.live_bytes_of(run)).sum(),
            first,
        ))
    }

    /// If there would be too many runs, the newest are merged, together with each older one that is not much larger
    /// than they are. Returns the urgency, the cost, and the first run to merge.
    fn merge(&self) -> Option<(f64, u64, usize)> {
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
        (from < runs.len()).then_some((URGENT, bytes - self.journal_bytes, from))
    }

    /// The same for writing the shard anew, if it is bloated or too large for an image.
    fn rewrite(&self, shard_bytes: u64, effort: Effort, is_cramped: bool) -> Option<(f64, u64, usize)> {
        let fullness = self.weight as f64 / shard_bytes as f64;
        let is_too_large = self.summary.keys > 1 && !self.is_hot && (self.is_unfit || fullness > 0.875);
        let is_untidy = match effort {
            Effort::Thorough { before } => {
                let has_old_run = self.saved.runs.iter().any(|run| run.serial < before);
                has_old_run && (self.saved.runs.len() > 1 || self.journal_bytes > 0)
            }
            _ => self.bloat() > MAX_BLOAT,
        };
        let is_wanted = if is_cramped { self.bloat() > 4.0 } else { is_untidy || is_too_large };
        let urgency = self.bloat().max(if is_too_large { 0.5 + fullness } else { 0.0 });
        (is_wanted && !self.is_stuck() && effort != Effort::Interim).then_some((urgency, self.weight, 0))
    }
}
