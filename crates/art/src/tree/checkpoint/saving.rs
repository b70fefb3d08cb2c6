//! Carries out a plan: writes the runs, and later puts them to use. No latch is held while the disk is used.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};

use super::plan::{Outline, Plan, Task};
use crate::tree::archive::SavedShard;
use crate::tree::dividing::Division;
use crate::tree::journal::Journal;
use crate::tree::layers::Layers;
use crate::tree::packs::Stream;
use crate::tree::patience::Patience;
use crate::tree::range::{Bounds, Fence};
use crate::tree::runs::{Run, RunWriter};
use crate::tree::shards::{Shards, Snapshot};
use crate::tree::values::{LargeValue, ValueTable};

/// What a plan has written.
pub struct Saved {
    plan: Plan,
    /// Some neighbouring shards of the plan, and what takes their place. In key order.
    successions: Vec<(Range<usize>, Vec<Arc<SavedShard>>)>,
    moved_values: Vec<(u64, LargeValue)>,
}

struct Saver<'a> {
    shards: &'a Shards,
    cut: &'a Snapshot,
    plan: &'a Plan,
    young: RunWriter<'a>,
    old: RunWriter<'a>,
}

/// A shard at the cut, with a copy of its journal.
struct Detached<'a> {
    outline: &'a Outline,
    journal: Journal,
    high: Option<Fence>,
}

impl Plan {
    pub fn is_empty(&self) -> bool {
        self.tasks().next().is_none() && self.values.is_empty()
    }

    /// Compaction that meets damage is given up, and is not tried again while the tree is open.
    pub fn carry_out(self, shards: &Shards, cut: &Snapshot) -> Result<Saved> {
        let stream_for = |usual| if self.is_interim { shards.packs.interim_stream(usual) } else { usual };
        let writer = |stream| RunWriter::new(&shards.packs, &shards.cache.indexes, stream_for(stream));
        let mut saver =
            Saver { shards, cut, plan: &self, young: writer(Stream::Young), old: writer(Stream::Old) };
        let (mut successions, mut moved_values) = (Vec::new(), Vec::new());
        for task in self.tasks() {
            match saver.save(task) {
                Err(Error::Corrupt { .. }) => {
                    for index in task.shards.clone() {
                        successions.push((index..index + 1, saver.save_beside_damage(index)?));
                    }
                }
                saved => successions.push((task.shards.clone(), saved?)),
            }
            // The new runs' indexes take room.
            shards.cache.trim();
        }
        saver.young.flush().and_then(|()| saver.old.flush())?;
        for (serial, value) in
            self.values.iter().filter_map(|&serial| Some((serial, cut.values.get(&serial)?)))
        {
            match value.copy_to(&shards.packs, serial) {
                Err(Error::Corrupt { .. }) => value.pack.is_stuck.store(true, Relaxed),
                moved => moved_values.push((serial, moved?)),
            }
        }
        Ok(Saved { plan: self, successions, moved_values })
    }
}

impl Saved {
    /// All the shards and large values as of the cut.
    pub fn contents(&self, cut: &Snapshot) -> (Vec<Arc<SavedShard>>, ValueTable) {
        let unchanged =
            |shards: Range<usize>| self.plan.outlines[shards].iter().map(|it| Arc::clone(&it.saved));
        let (mut shards, mut next) = (Vec::with_capacity(self.plan.outlines.len()), 0);
        for (replaced, successors) in &self.successions {
            shards.extend(unchanged(next..replaced.start).chain(successors.iter().cloned()));
            next = replaced.end;
        }
        shards.extend(unchanged(next..self.plan.outlines.len()));
        (shards, cut.values.insert_many(self.moved_values.iter().cloned()))
    }

    /// Lets the live tree read from the new runs, which frees the journals.
    pub fn install(self, shards: &Shards, cut: &Snapshot) {
        for (replaced, successors) in &self.successions {
            let latches: Vec<_> =
                self.plan.outlines[replaced.clone()].iter().map(|it| Arc::clone(&it.latch)).collect();
            // Without memory for this, the old shards stay. The next checkpoint saves them again.
            let _ = shards.install(&latches, successors, cut.epoch);
        }
        shards.install_values(self.moved_values);
        shards.cache.trim();
    }
}

impl<'a> Saver<'a> {
    fn save(&mut self, task: &Task) -> Result<Vec<Arc<SavedShard>>> {
        let outlines = &self.plan.outlines[task.shards.clone()];
        if task.merged_from == 0 {
            self.rewrite(outlines)
        } else {
            self.amend(&outlines[0], task).map(|it| vec![it])
        }
    }

    /// Saves only the journal and the private runs, which needs no read of the others.
    fn save_beside_damage(&mut self, index: usize) -> Result<Vec<Arc<SavedShard>>> {
        let runs = &self.plan.outlines[index].saved.runs;
        for run in runs {
            run.is_stuck.store(true, Relaxed);
            run.place().pack.is_stuck.store(true, Relaxed);
        }
        let merged_from = runs.iter().take_while(|run| !run.place().pack.is_private).count();
        let merged_from = if self.plan.is_interim { runs.len() } else { merged_from };
        self.save(&Task { shards: index..index + 1, merged_from, moves_runs: false })
    }

    fn rewrite(&mut self, outlines: &'a [Outline]) -> Result<Vec<Arc<SavedShard>>> {
        let (first, mut entries) = (&outlines[0], self.live_entries_of(&outlines[0])?);
        for outline in &outlines[1..] {
            self.live_entries_of(outline)?.all().iter().try_for_each(|entry| entries.try_push(entry))?;
        }
        // A shard that has an image is split by the write that fills it, and the pieces then get images too.
        let is_hot = first.is_hot && outlines.len() == 1;
        let shard_bytes = if is_hot { u32::MAX as usize } else { self.shards.shard_bytes };
        let division =
            Division { must_split: first.is_unfit && outlines.len() == 1, ..Division::plain(shard_bytes) };
        self.old.write_shards(division, Arc::clone(&first.saved.low), &entries, !is_hot)
    }

    fn live_entries_of(&self, outline: &'a Outline) -> Result<Journal> {
        if outline.summary.keys == 0 {
            return Ok(Journal::default());
        } else if let Some(entries) =
            self.shards.at(self.cut, Patience::Waits).gather_from_image(&outline.saved.low)?
        {
            return Ok(entries);
        }
        let shard = Detached::of(outline, self.cut)?;
        shard.layers_from(0, self.shards).gather(outline.summary.raw_bytes(), |is_tombstone, _| !is_tombstone)
    }

    fn amend(&mut self, outline: &'a Outline, task: &Task) -> Result<Arc<SavedShard>> {
        let (shard, mut runs) = (Detached::of(outline, self.cut)?, Vec::<Arc<Run>>::new());
        for (index, run) in outline.saved.runs[..task.merged_from].iter().enumerate() {
            if !task.moves_runs || !self.plan.victims.contains(&run.place().pack.number) {
                runs.push(Arc::clone(run));
                continue;
            }
            // What a newer layer hides is left behind.
            let is_live = |is_tombstone: bool, layer| layer == 0 && !(is_tombstone && runs.is_empty());
            let entries = shard.layers_from(index, self.shards).gather(run.sizes.raw, is_live)?;
            runs.extend(self.old.write(entries.all(), !outline.is_hot)?);
        }
        let layers = shard.layers_from(task.merged_from, self.shards);
        let entries = layers.gather(u64::MAX, |is_tombstone, _| !(is_tombstone && runs.is_empty()))?;
        runs.extend(self.young.write(entries.all(), !outline.is_hot)?);
        let summary = if runs.is_empty() { Default::default() } else { outline.summary };
        Ok(Arc::new(SavedShard { low: Arc::clone(&outline.saved.low), runs, summary }))
    }
}

impl<'a> Detached<'a> {
    fn of(outline: &'a Outline, cut: &Snapshot) -> Result<Self> {
        let shard = outline.latch.read();
        Ok(Self {
            outline,
            journal: shard.journal.slice(0..shard.depth_in(cut.epoch).entries).to_journal()?,
            high: shard.high.clone(),
        })
    }

    fn layers_from<'b>(&'b self, first_run: usize, shards: &'b Shards) -> Layers<'b> {
        let SavedShard { low, runs, .. } = &*self.outline.saved;
        let bounds = Bounds { low, high: self.high.as_deref() };
        Layers::of(&self.journal, &runs[first_run..], bounds, &shards.cache.indexes)
    }
}
