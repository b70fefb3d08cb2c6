//! A snapshot: the tree at one instant, for a reader or a checkpoint.
//!
//! Taking one copies no keys. It keeps the directory and the table of values as they are, and ends the *epoch*. Each
//! shard notes how long its journal was when it was first changed in a new epoch, so the snapshot can pass over the rest.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak};

use bytekeel_io::Result;
use parking_lot::Mutex;

use super::counting::KeyCount;
use super::shard::{Depth, Latch};
use super::{Directory, Lens, Shards};
use crate::tree::journal::Journal;
use crate::tree::layers::Layers;
use crate::tree::packs::Stream;
use crate::tree::patience::Patience;
use crate::tree::runs::RunWriter;
use crate::tree::values::ValueTable;

/// Replaced shards may keep this share of the cache for snapshots. Past it, their journals are written to packs.
const RETIRED_SHARE: usize = 16;

#[derive(Default)]
pub struct Epochs {
    current: AtomicU64,
    /// Those of the snapshots that are alive.
    held: Arc<Mutex<BTreeSet<u64>>>,
    /// Replaced shards that have a journal. They last as long as a snapshot has them.
    retired: Mutex<Vec<Weak<Latch>>>,
}

pub struct Snapshot {
    pub epoch: u64,
    pub(super) keys: KeyCount,
    pub(super) recounted_keys: OnceLock<u64>,
    pub values: ValueTable,
    pub(super) directory: Directory,
    held: Arc<Mutex<BTreeSet<u64>>>,
}

impl Epochs {
    #[inline]
    pub fn current(&self) -> u64 {
        self.current.load(SeqCst)
    }

    pub fn are_any_held(&self) -> bool {
        !self.held.lock().is_empty()
    }

    pub fn are_several_held(&self) -> bool {
        self.held.lock().len() > 1
    }

    pub fn retire(&self, latch: &Arc<Latch>) {
        self.retired.lock().push(Arc::downgrade(latch));
    }
}

impl Snapshot {
    /// In key order.
    pub fn latches(&self) -> impl Iterator<Item = &Arc<Latch>> {
        self.directory.latches()
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.held.lock().remove(&self.epoch);
    }
}

impl Shards {
    /// No write may be running.
    pub fn snapshot(&self) -> Snapshot {
        let mut held = self.epochs.held.lock();
        let epoch = self.epochs.current.fetch_add(1, SeqCst);
        held.insert(epoch);
        drop(held);
        let (directory, values) = (self.directory.read().clone(), self.values.read().clone());
        Snapshot {
            epoch,
            keys: self.counter.total(),
            recounted_keys: OnceLock::new(),
            values,
            directory,
            held: Arc::clone(&self.epochs.held),
        }
    }

    pub fn at<'a>(&'a self, snapshot: &'a Snapshot, patience: Patience) -> Lens<'a> {
        Lens { shards: self, snapshot: Some(snapshot), patience }
    }

    /// Frees the journals that only snapshots still need, if they take too much memory. What those snapshots see of
    /// them is written to runs, which no catalog names. Only one thread at a time may call this.
    pub fn spill_retired(&self) -> Result<()> {
        let mut retired = self.epochs.retired.lock();
        retired.retain(|latch| latch.strong_count() > 0);
        let latches: Vec<_> = retired.iter().filter_map(Weak::upgrade).collect();
        drop(retired);
        let bytes: usize = latches.iter().map(|latch| latch.read().memory_bytes()).sum();
        if bytes <= self.cache.most_bytes / RETIRED_SHARE {
            return Ok(());
        }
        let epochs = self.epochs.held.lock().clone();
        let (mut writer, mut spilled) = (
            RunWriter::new(&self.packs, &self.cache.indexes, self.packs.interim_stream(Stream::Young)),
            Vec::new(),
        );
        for latch in &latches {
            let shard = latch.read();
            let (mut runs, mut history, mut start) = (shard.runs.clone(), Vec::new(), 0);
            for &epoch in epochs.range(..shard.replaced_in.unwrap_or(0)) {
                let depth = shard.depth_in(epoch);
                let journal = &shard.journal.slice(start..depth.entries).to_journal()?;
                let layers = Layers::of(journal, &[], shard.bounds(), &self.cache.indexes);
                runs.extend(writer.write(layers.gather(0, |_, _| true)?.all(), false)?);
                history.pop_if(|(_, earlier): &mut (u64, Depth)| earlier.runs == runs.len());
                history.push((epoch + 1, Depth { runs: runs.len(), entries: 0, ..depth }));
                start = depth.entries;
            }
            spilled.push((runs, history));
        }
        writer.flush()?;
        for (latch, (runs, mut history)) in latches.iter().zip(spilled) {
            let mut shard = latch.write();
            shard.summary = history.pop().map_or(shard.summary, |(_, newest)| newest.summary);
            history.shrink_to_fit();
            (shard.runs, shard.history, shard.journal) = (runs, history, Journal::default());
            shard.recharge();
        }
        let done: BTreeSet<_> = latches.iter().map(Arc::as_ptr).collect();
        self.epochs.retired.lock().retain(|latch| !done.contains(&latch.as_ptr()));
        Ok(())
    }
}
