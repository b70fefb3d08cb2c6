//! Finds the shards of a format 1 tree whose catalog is lost.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;

use bytekeel_io::{Error, Result};

use super::head::shard_in;
use super::{Head, Parcel, adopt, links_in, serial_of};
use crate::store::BlobStore;
use crate::tree::archive::Contents;
use crate::tree::range::successor;

/// Takes the blobs that hold nodes and are not some key's value. If the keys of two overlap, the older blob is kept:
/// it belongs to the checkpoint, and the newer was written by a later eviction.
pub fn contents_of(store: &BlobStore, head: Head) -> Result<Contents> {
    let (mut found, mut values) = (Vec::new(), HashSet::new());
    for id in store.ids() {
        let bytes = match store.read(id) {
            Err(Error::Corrupt { .. }) => continue,
            outcome => outcome?.unwrap_or_default(),
        };
        let parcel = Parcel { serial: serial_of(id), len: bytes.len() as u64 };
        let is_candidate = parcel.id(0) == id && parcel.serial < head.next_serial;
        let Some(image) = adopt(bytes).filter(|_| is_candidate) else { continue };
        values.extend(links_in(&image).map(|link| link.serial));
        let first = image.walk_from(&[]).next().map(|(key, _)| key.to_vec());
        let end = image.walk_back(None).next().map(|(key, _)| successor(key));
        found.extend(first.zip(end).map(|(start, end)| (parcel, image.totals(), Range { start, end })));
    }
    found.retain(|(parcel, ..)| !values.contains(&parcel.serial));
    found.sort_by_key(|(parcel, ..)| parcel.serial);

    let mut by_end: BTreeMap<Vec<u8>, (Vec<u8>, _)> = BTreeMap::new();
    for (parcel, totals, keys) in found {
        let next = by_end.range(successor(&keys.start)..).next();
        if next.is_none_or(|(_, (low, _))| keys.end <= *low) {
            by_end.insert(keys.end, (keys.start, shard_in(parcel, totals)));
        }
    }
    let mut shards = Contents::empty().shards;
    shards.extend(by_end.into_values());
    Ok(head.contents_with(shards, store))
}
