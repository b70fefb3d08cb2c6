//! Opens a damaged tree read-only. It leaves out what it cannot read, and reports each loss.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Error, Folder, Result};

use super::catalog::{CatalogEntry, Head};
use super::follower::Position;
use super::record::{Change, Operation};
use super::replay::logged;
use super::storage::{Parcel, Storage, serial_of};
use super::{KeyRange, TreeEngine, TreeOptions, from_log, opening, range};
use crate::radix::Radix;

/// A small cache is enough: the blobs are read one after another, and few are needed again.
const CACHE_BYTES: u64 = 32 << 20;

/// One piece of damage.
#[derive(Clone, Debug)]
pub struct Loss {
    /// What the damage made unreadable.
    pub lost: Lost,
    /// A description of the damage.
    pub fault: String,
}

/// What is missing from a tree that [`super::Tree::open_damaged`] gave.
#[derive(Clone, Debug, PartialEq)]
pub enum Lost {
    /// The keys in a range, except those written since. Also their number, if it is known.
    Keys(KeyRange, Option<u32>),
    /// The writes at these log addresses. Their keys are as they were before.
    Writes(Range<u64>),
    /// A rename or a prefix deletion of these keys was skipped, because it follows lost writes. Applying it might
    /// destroy data that the lost writes had moved away, or give a key a value that it never had.
    Operation(KeyRange),
    /// The list of shards. The shards were found by their contents instead, so a damaged one is missing unreported.
    Catalog,
    /// The list of shards, and also the log address of the last checkpoint. So the whole log is treated as if it
    /// followed lost writes.
    Head,
    /// `tree.meta`, which holds no data.
    Marker,
}

#[derive(Default)]
struct Losses(Vec<Loss>);

pub fn open(folder: Arc<dyn Folder>) -> Result<(Arc<TreeEngine>, Vec<Loss>)> {
    let options = TreeOptions { read_only: true, cache_bytes: CACHE_BYTES, ..TreeOptions::default() };
    let mut losses = Losses::default();
    let parts = match opening::open(&*folder, &options) {
        Err(fault) if opening::is_about_marker(&fault) => {
            losses.unless_damaged::<()>(Err(fault), || Lost::Marker)?;
            opening::open_parts(&*folder, &options)?
        }
        outcome => outcome?,
    };
    let engine = TreeEngine::without_shards(folder, options, parts);
    let head = losses.unless_damaged(Head::read(&engine.shards.storage.store), || Lost::Head)?;
    let address = head.map_or(engine.log.start(), |head| head.address);
    let outcome = keep_intact_shards(&engine, head, &mut losses)
        .and_then(|()| replay_around_damage(&engine, address, &mut losses));
    // Anything that a writer has replaced meanwhile looks like damage, so the losses would be wrong.
    if engine.is_superseded(head)? {
        return Err(Error::Locked { path: engine.folder.path().into() });
    }
    outcome?;
    *engine.gate.write() = Position::reached(head, engine.log.durable());
    Ok((engine, losses.0))
}

fn keep_intact_shards(engine: &TreeEngine, head: Option<Head>, losses: &mut Losses) -> Result<()> {
    let (shards, next_serial) = (&engine.shards, head.map_or(u64::MAX, |head| head.next_serial));
    let listed = head.map(|head| losses.unless_damaged(head.entries(&shards.storage), || Lost::Catalog));
    let mut entries = match listed.transpose()?.flatten() {
        Some(entries) => entries,
        None => find_shards(&shards.storage, next_serial)?,
    };
    shards.reset_to(entries.clone(), next_serial)?;
    let mut end = None;
    let first_loss = losses.0.len();
    for entry in entries.iter_mut().rev() {
        let range = KeyRange { start: entry.low.to_vec(), end: end.replace(entry.low.to_vec()) };
        let lost = || Lost::Keys(range, Some(entry.summary.keys));
        if losses.unless_damaged(shards.check_image_of(&entry.low), lost)?.is_none() {
            (entry.parcel, entry.summary) = Default::default();
        }
    }
    losses.0[first_loss..].reverse();
    shards.reset_to(entries, next_serial)
}

/// Rebuilds a lost catalog from the blobs that hold nodes and are not some key's value. If the keys of two overlap,
/// the older blob is kept: it belongs to the checkpoint, and the newer was written by a later eviction.
fn find_shards(storage: &Storage, next_serial: u64) -> Result<Vec<CatalogEntry>> {
    let (mut found, mut values) = (Vec::new(), HashSet::new());
    for id in storage.store.ids() {
        let bytes = match storage.store.read(id) {
            Err(Error::Corrupt { .. }) => continue,
            outcome => outcome?.unwrap_or_default(),
        };
        let parcel = Parcel { serial: serial_of(id), len: bytes.len() as u64 };
        let is_candidate = parcel.id(0) == id && parcel.serial < next_serial;
        let Some(nodes) = Radix::adopt(bytes, parcel.len as usize).filter(|_| is_candidate) else { continue };
        let (mut walk, mut keys) = (nodes.walk_from(&[]), None::<Range<Vec<u8>>>);
        while let Some((key, payload)) = walk.next() {
            keys.get_or_insert_with(|| key.to_vec()..Vec::new()).end = range::successor(key);
            values.extend(payload.link().map(|link| Parcel::from_bytes(link).serial));
        }
        found.extend(keys.map(|keys| (parcel, nodes.summary(), keys)));
    }
    found.retain(|(parcel, ..)| !values.contains(&parcel.serial));
    found.sort_by_key(|(parcel, ..)| parcel.serial);

    let mut by_end: BTreeMap<Vec<u8>, CatalogEntry> = BTreeMap::new();
    for (parcel, summary, keys) in found {
        let next = by_end.range(range::successor(&keys.start)..).next();
        if next.is_none_or(|(_, next)| *keys.end <= *next.low) {
            by_end.insert(keys.end, CatalogEntry { low: keys.start.into(), parcel: Some(parcel), summary });
        }
    }
    let mut entries: Vec<CatalogEntry> = by_end.into_values().collect();
    entries.resize_with(entries.len().max(1), CatalogEntry::default);
    entries[0].low = Box::default();
    Ok(entries)
}

fn replay_around_damage(engine: &TreeEngine, mut address: u64, losses: &mut Losses) -> Result<()> {
    let (start, durable) = (engine.log.start(), engine.log.durable());
    let lost = || Lost::Writes(address..start.max(address));
    if losses.unless_damaged(engine.check_log_covers(address), lost)?.is_none() {
        address = if address < start { start } else { durable };
    }
    while address < durable {
        let damage = engine.log.next_damage(address).map_err(from_log)?;
        let Range { start: intact_end, end: next } = damage.clone().unwrap_or(durable..durable);
        let is_unbroken = !losses.0.iter().any(|loss| matches!(loss.lost, Lost::Writes(_) | Lost::Head));
        engine.replay_judging(address..intact_end, is_unbroken, |at, operation| {
            losses.0.push(match operation {
                Some(operation) if !is_unbroken => left_out(operation),
                operation => pass_over(engine, at, operation)?,
            });
            Ok(())
        })?;
        if let Some(damage) = damage {
            let failure = engine.read_log(intact_end..durable, |_| Ok(()));
            losses.unless_damaged(failure, || Lost::Writes(damage))?;
        }
        address = next;
    }
    Ok(())
}

impl Losses {
    /// If the outcome is damage, notes the loss and returns `None`.
    fn unless_damaged<T>(&mut self, outcome: Result<T>, lost: impl FnOnce() -> Lost) -> Result<Option<T>> {
        match outcome {
            Err(fault @ Error::Corrupt { .. }) => {
                self.0.push(Loss { lost: lost(), fault: fault.to_string() })
            }
            outcome => return outcome.map(Some),
        }
        Ok(None)
    }
}

fn left_out(operation: Operation<'_>) -> Loss {
    let (keys, fault) = match operation {
        Operation::Change(Change { key, .. }) | Operation::Rename { from: key, .. } => {
            (only(key), "it is a rename")
        }
        Operation::RenamePrefix { from, .. } => (KeyRange::under(from), "it is a renamePrefix"),
        Operation::DeletePrefix(prefix) => (KeyRange::under(prefix), "it is a deletePrefix"),
    };
    Loss { lost: Lost::Operation(keys), fault: format!("{fault} that follows lost writes") }
}

fn pass_over(engine: &TreeEngine, address: u64, operation: Option<Operation<'_>>) -> Result<Loss> {
    let (lost, fault) = match operation {
        Some(Operation::Rename { to, .. }) => {
            // Otherwise `to` would keep the value that the rename replaced.
            engine.shards.delete(to, logged)?;
            (Lost::Keys(only(to), Some(1)), "it was renamed from a key that is lost")
        }
        Some(Operation::RenamePrefix { to, .. }) => {
            (Lost::Keys(KeyRange::under(to), None), "they were renamed from keys that are lost")
        }
        _ => (Lost::Writes(address..address + 1), "the record there is none of this tree's"),
    };
    Ok(Loss { lost, fault: fault.into() })
}

fn only(key: &[u8]) -> KeyRange {
    KeyRange { start: key.into(), end: Some(range::successor(key)) }
}
