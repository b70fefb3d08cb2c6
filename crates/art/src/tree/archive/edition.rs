//! An edition: the tree as one checkpoint saved it.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use bytekeel_io::{BLOCK_BYTES, Result};

use super::contents::{Contents, ListedRun, ListedValue};
use crate::tree::packs::{Pack, Packs};
use crate::tree::range::Fence;
use crate::tree::runs::{Place, Run};
use crate::tree::summary::Summary;
use crate::tree::values::{LargeValue, ValueTable};

#[derive(Clone)]
pub struct Edition {
    /// It holds every record before this log address, and none after.
    pub address: u64,
    /// In key order. The first starts at the empty key, and each reaches up to the next.
    pub shards: Vec<Arc<SavedShard>>,
    pub values: ValueTable,
}

#[derive(Default)]
pub struct SavedShard {
    pub low: Fence,
    /// The oldest first.
    pub runs: Vec<Arc<Run>>,
    pub summary: Summary,
}

/// The packs of an edition, by number.
pub type Usage = BTreeMap<u64, PackUse>;

pub struct PackUse {
    pub pack: Arc<Pack>,
    /// The size of the runs and values that the edition has in this pack.
    pub named_bytes: u64,
}

impl SavedShard {
    pub fn empty(low: Fence) -> Arc<Self> {
        Arc::new(Self { low, ..Self::default() })
    }
}

impl Edition {
    pub fn empty() -> Self {
        Self { address: 0, shards: vec![Arc::default()], values: ValueTable::new() }
    }

    /// Opens the packs that the contents name.
    pub fn open(contents: Contents, packs: &Packs) -> Result<Self> {
        packs.skip_serials_to(contents.next_serial);
        let mut opened = BTreeMap::new();
        let mut open = |number| match opened.entry(number) {
            Entry::Occupied(known) => Ok(Arc::clone(known.get())),
            Entry::Vacant(new) => packs.open_file(number).map(|pack| Arc::clone(new.insert(pack))),
        };
        let (mut shards, mut values) = (Vec::new(), Vec::new());
        for (low, shard) in contents.shards {
            let open_run = |ListedRun { serial, pack, blocks_at, index_at, sizes }| {
                open(pack).map(|pack| Run::at(serial, sizes, Place { pack, blocks_at, index_at }))
            };
            let runs = shard.runs.into_iter().map(open_run).collect::<Result<_>>()?;
            shards.push(Arc::new(SavedShard { low: low.into(), runs, summary: shard.summary }));
        }
        for (serial, ListedValue { pack, offset, len, checksum }) in contents.values {
            values.push((serial, LargeValue { pack: open(pack)?, offset, len, checksum }));
        }
        Ok(Self { address: contents.address, shards, values: values.into_iter().collect() })
    }

    /// Takes the earlier edition's runs in place of the same ones, since they may have their indexes in memory.
    pub fn share_runs_with(&mut self, earlier: &Self) {
        let known: BTreeMap<_, _> = earlier.runs().map(|run| (run.serial, run)).collect();
        for run in self.shards.iter_mut().filter_map(Arc::get_mut).flat_map(|shard| &mut shard.runs) {
            let is_same = |old: &&&Arc<Run>| Arc::ptr_eq(&old.place().pack, &run.place().pack);
            if let Some(old) = known.get(&run.serial).filter(is_same) {
                *run = Arc::clone(old);
            }
        }
    }

    /// The oldest that can hold it, so that as many releases as possible open it.
    pub fn format(&self) -> u32 {
        if self.shards.iter().all(|shard| shard.summary.is_exact()) { 2 } else { 3 }
    }

    pub fn runs(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.shards.iter().flat_map(|shard| &shard.runs)
    }

    pub fn usage(&self) -> Usage {
        let runs = self.runs().map(|run| (&run.place().pack, run.stored_bytes()));
        let values =
            (&self.values).into_iter().map(|(_, it)| (&it.pack, it.len.next_multiple_of(BLOCK_BYTES as u64)));
        let mut usage = Usage::new();
        for (pack, bytes) in runs.chain(values) {
            let unused = || PackUse { pack: Arc::clone(pack), named_bytes: 0 };
            usage.entry(pack.number).or_insert_with(unused).named_bytes += bytes;
        }
        usage
    }

    /// About the size of an amendment that lists everything.
    pub fn listed_bytes(&self) -> u64 {
        let shards = self.shards.iter().map(|shard| 16 + shard.low.len() + 24 * shard.runs.len());
        (shards.sum::<usize>() + 24 * self.values.len()) as u64
    }
}
