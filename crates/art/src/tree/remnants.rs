//! Checks a saved shard, and finds what can still be trusted of a damaged one.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytekeel_io::{Error, Result};

use super::archive::SavedShard;
use super::dividing::Division;
use super::journal::{Entry, Journal};
use super::layers::Layers;
use super::packs::Stream;
use super::patience::Patience::Waits;
use super::range::Bounds;
use super::runs::{KeyHash, Remnant, RunCursor, RunWriter};
use super::shards::Shards;
use super::{Direction, KeyRange};

/// Reads all of a shard's blocks, and checks that its filters and its summary agree with them.
pub fn check(shards: &Shards, shard: &SavedShard, bounds: Bounds<'_>) -> Result<()> {
    let (journal, indexes) = (&Journal::default(), &shards.cache.indexes);
    let layers = Layers::of(journal, &shard.runs, bounds, indexes);
    let (mut merge, mut keys, mut links) = (layers.merge(Some(&[]), Direction::Forward)?, 0, 0);
    while let Some((key, payload, layer)) = merge.next()? {
        if !shard.runs[layer].may_hold(KeyHash::of(key), indexes, Waits)? {
            return Err(shard.runs[layer].malformed(0));
        }
        keys += i64::from(payload.is_some());
        links += i64::from(payload.is_some_and(|payload| payload.link().is_some()));
    }
    let listed = shard.summary;
    let is_as_listed = links == listed.links && (0..=listed.blind_writes).contains(&(listed.keys - keys));
    if is_as_listed { Ok(()) } else { Err(shards.packs.damage("a shard does not match the catalog")) }
}

/// Returns shards with the keys that no damage can have changed, and a range that holds all the others. A damaged
/// block also costs the keys of older runs that it may have replaced or deleted, going by its run's filter.
pub fn rescue(
    shards: &Shards,
    shard: &SavedShard,
    bounds: Bounds<'_>,
) -> Result<(Vec<Arc<SavedShard>>, KeyRange)> {
    let (mut found, mut newest, mut lost) =
        (Journal::default(), BTreeMap::<Vec<u8>, usize>::new(), None::<KeyRange>);
    let mut pushed = Ok(());
    let mut take = |remnant: Remnant<'_>, may_hold: &dyn Fn(&[u8]) -> bool| match remnant {
        Remnant::Entry(key, None) => drop(newest.remove(key)),
        Remnant::Entry(key, payload) => {
            newest.insert(key.into(), found.len());
            pushed = pushed.clone().and_then(|()| found.try_push(Entry::new(key, payload)));
        }
        Remnant::Gap(gap) => {
            newest.retain(|key, _| !(gap.bounds().contain(key) && may_hold(key)));
            let KeyRange { start, end } = lost.take().unwrap_or_else(|| gap.clone());
            lost = Some(KeyRange {
                start: start.min(gap.start),
                end: end.zip(gap.end).map(|(one, other)| one.max(other)),
            });
        }
    };
    for run in &shard.runs {
        match RunCursor::new(
            run,
            Layers::of(&Journal::default(), &[], bounds, &shards.cache.indexes),
            Direction::Forward,
            false,
        ) {
            Err(Error::Corrupt { .. }) => take(Remnant::Gap(bounds.to_range()), &|_| true),
            cursor => {
                let may_hold =
                    |key: &[u8]| run.may_hold(KeyHash::of(key), &shards.cache.indexes, Waits).unwrap_or(true);
                cursor?.salvage(|remnant| take(remnant, &may_hold))?;
            }
        }
    }
    pushed?;
    // If every block is sound, it is the catalog or a filter that is wrong, and nothing can be trusted.
    let Some(lost) = lost else {
        return Ok((vec![SavedShard::empty(Arc::clone(&shard.low))], bounds.to_range()));
    };
    let (mut entries, mut writer) =
        (Journal::default(), RunWriter::new(&shards.packs, &shards.cache.indexes, Stream::Old));
    newest.values().try_for_each(|&index| entries.try_push(found.entry(index)))?;
    let saved =
        writer.write_shards(Division::plain(shards.shard_bytes), Arc::clone(&shard.low), &entries, false)?;
    writer.flush().map(|()| (saved, lost))
}
