//! Opens a damaged tree read-only. It leaves out what it cannot read, and reports each loss.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Error, Folder, Result};

use super::archive::marker::Marker;
use super::archive::{self, Contents, Edition, Reading, Stamp};
use super::follower::Position;
use super::legacy::{self, Head};
use super::patience::Patience::Waits;
use super::range::Bounds;
use super::record::{Change, Operation, range_of};
use super::replay::logged;
use super::shards::{Origin, Shards};
use super::{KeyRange, TreeEngine, TreeOptions, from_log, opening, remnants};

/// A small cache is enough: the shards are read one after another, and few are needed again.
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
    /// The list of shards, or its newer part. What could be found without it may lack keys, or have older values.
    Catalog,
    /// One of the catalog's two copies. The other made up for it.
    Copy,
    /// The list of shards, and also the log address of the last checkpoint. So the whole log is treated as if it
    /// followed lost writes.
    Head,
    /// `tree.meta`, which holds no data.
    Marker,
}

#[derive(Default)]
struct Losses(Vec<Loss>);

/// What is left of the last checkpoint.
struct Remains {
    stamp: Option<Stamp>,
    contents: Contents,
}

pub fn open(folder: Arc<dyn Folder>) -> Result<(Arc<TreeEngine>, Vec<Loss>)> {
    let options = TreeOptions { read_only: true, cache_bytes: CACHE_BYTES, ..TreeOptions::default() };
    let mut losses = Losses::default();
    let (parts, marker) = match opening::open(&folder, &options) {
        Err(fault) if opening::is_about_marker(&fault) => {
            losses.note(Lost::Marker, &fault);
            (opening::open_for_reading(&folder, &options)?, None)
        }
        parts => (parts?, Some(Marker::read(&*folder)?)),
    };
    let engine = TreeEngine::without_shards(folder, options, parts);
    let Remains { stamp, contents } = find_remains(&engine, marker, &mut losses)?;
    let stamp = stamp.filter(|_| marker.is_some());
    let outcome =
        legacy::open_edition(contents, &*engine.folder, &engine.shards.packs).and_then(|mut edition| {
            drop_damaged_keys(&engine.shards, &mut edition, &mut losses)?;
            engine.shards.reset(&edition);
            engine.log.refresh().map_err(from_log)?;
            replay_around_damage(&engine, edition.address, &mut losses)
        });
    // Anything that a writer has replaced meanwhile looks like damage, so the losses would be wrong.
    if engine.is_superseded(stamp)? {
        return Err(Error::Locked { path: engine.folder.path().into() });
    }
    outcome?;
    *engine.gate.write() = Position::reached(stamp, engine.log.durable());
    Ok((engine, losses.0))
}

/// `marker` is `None` if it is lost, and `Some(None)` for format 1.
fn find_remains(engine: &TreeEngine, marker: Option<Option<Marker>>, losses: &mut Losses) -> Result<Remains> {
    let home = &*engine.folder;
    let reading = if marker == Some(None) { None } else { archive::read_leniently(home, marker.flatten())? };
    let Some(Reading { mut contents, bytes, fault, wear }) = reading else {
        return find_remains_of_format_1(engine, losses);
    };
    // Without the marker, a bad end of the catalog may just be a checkpoint that was cut short.
    if marker.is_some() {
        wear.inspect(|wear| losses.note(Lost::Copy, wear));
        fault.inspect(|fault| losses.note(if bytes > 0 { Lost::Catalog } else { Lost::Head }, fault));
    }
    if bytes == 0 {
        contents = Contents { address: engine.log.start(), ..Contents::empty() };
    }
    Ok(Remains { stamp: marker.flatten().map(Stamp::Marked), contents })
}

fn find_remains_of_format_1(engine: &TreeEngine, losses: &mut Losses) -> Result<Remains> {
    let store = legacy::open_store(&*engine.folder)?;
    let head = losses.unless_damaged(Head::read(&store), || Lost::Head)?;
    let listed = head.map(|head| losses.unless_damaged(head.contents(&store), || Lost::Catalog));
    let contents = match listed.transpose()?.flatten() {
        Some(contents) => contents,
        None => legacy::search::contents_of(&store, head.unwrap_or(Head::guess(engine.log.start())))?,
    };
    Ok(Remains { stamp: head.map(Stamp::Format1), contents })
}

fn drop_damaged_keys(shards: &Shards, edition: &mut Edition, losses: &mut Losses) -> Result<()> {
    let mut kept = Vec::new();
    for (index, shard) in edition.shards.iter().enumerate() {
        let bounds = Bounds { low: &shard.low, high: edition.shards.get(index + 1).map(|next| &*next.low) };
        match remnants::check(shards, shard, bounds) {
            Err(fault @ Error::Corrupt { .. }) => {
                let (rescued, range) = remnants::rescue(shards, shard, bounds)?;
                let count = shard.summary.keys - rescued.iter().map(|it| it.summary.keys).sum::<i64>();
                losses
                    .note(Lost::Keys(range, shard.summary.is_exact().then_some(count.max(0) as u32)), &fault);
                kept.extend(rescued);
            }
            checked => checked.map(|()| kept.push(Arc::clone(shard)))?,
        }
    }
    edition.shards = kept;
    Ok(())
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
        engine.replay_judging(address..intact_end, Origin::Log, is_unbroken, |at, operation| {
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
    fn note(&mut self, lost: Lost, fault: &Error) {
        self.0.push(Loss { lost, fault: fault.to_string() });
    }

    /// If the outcome is damage, notes the loss and returns `None`.
    fn unless_damaged<T>(&mut self, outcome: Result<T>, lost: impl FnOnce() -> Lost) -> Result<Option<T>> {
        match outcome {
            Err(fault @ Error::Corrupt { .. }) => self.note(lost(), &fault),
            outcome => return outcome.map(Some),
        }
        Ok(None)
    }
}

fn left_out(operation: Operation<'_>) -> Loss {
    let (keys, fault) = match operation {
        Operation::Change(Change { key, .. }) | Operation::Rename { from: key, .. } => {
            (KeyRange::only(key), "it is a rename")
        }
        Operation::RenamePrefix { from, .. } => (KeyRange::under(from), "it is a renamePrefix"),
        Operation::DeletePrefix(prefix) => (KeyRange::under(prefix), "it is a deletePrefix"),
        Operation::DeleteRange { start, end } => (range_of(start, end), "it is a clear"),
    };
    Loss { lost: Lost::Operation(keys), fault: format!("{fault} that follows lost writes") }
}

fn pass_over(engine: &TreeEngine, address: u64, operation: Option<Operation<'_>>) -> Result<Loss> {
    let (lost, fault) = match operation {
        Some(Operation::Rename { to, .. }) => {
            // Otherwise `to` would keep the value that the rename replaced.
            engine.shards.delete(to, Waits, logged)?;
            (Lost::Keys(KeyRange::only(to), Some(1)), "it was renamed from a key that is lost")
        }
        Some(Operation::RenamePrefix { to, .. }) => {
            (Lost::Keys(KeyRange::under(to), None), "they were renamed from keys that are lost")
        }
        _ => (Lost::Writes(address..address + 1), "the log record there is not a valid tree operation"),
    };
    Ok(Loss { lost, fault: fault.into() })
}
