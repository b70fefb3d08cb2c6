//! The head of format 1, and the catalog that it names.

use std::collections::{BTreeMap, HashSet};

use bytekeel_io::Result;

use super::{Parcel, serial_of};
use crate::radix::{MAX_KEY_BYTES, Totals};
use crate::store::{BlobId, BlobStore, MAX_BLOB_BYTES};
use crate::tree::archive::{Contents, ListedRun, ListedShard, ListedValue};
use crate::tree::fields::Fields;
use crate::tree::packs::FIRST_PRIVATE_SERIAL;
use crate::tree::runs::Sizes;
use crate::tree::summary::Summary;
use crate::tree::values::Link;

const HEAD_ID: BlobId = BlobId([0; 16]);
/// The last byte is the version.
const MAGIC: [u8; 8] = *b"BKEELCP\x01";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Head {
    /// The checkpoint holds every record before this log address, and none after.
    pub address: u64,
    /// Parcels with this serial or a higher one are not part of the checkpoint.
    pub next_serial: u64,
    /// Empty for a tree that has had no checkpoint.
    catalog: Parcel,
}

impl Head {
    /// Stands in for a head that is lost.
    pub fn guess(address: u64) -> Self {
        Self { address, next_serial: FIRST_PRIVATE_SERIAL / 2, catalog: Parcel { serial: 0, len: 0 } }
    }

    pub fn read(store: &BlobStore) -> Result<Self> {
        let head = store.read_with(HEAD_ID, Self::decode)?.flatten();
        head.ok_or_else(|| store.damage(HEAD_ID, "the tree's head is missing, or malformed"))
    }

    pub fn contents(self, store: &BlobStore) -> Result<Contents> {
        if self.catalog.len == 0 {
            return Ok(self.contents_with(Contents::empty().shards, store));
        }
        let malformed = || self.catalog.damage(store, "the tree's catalog is missing, or malformed");
        // A damaged head can claim any length. Check that the catalog's last blob exists before allocating.
        if !store.contains(self.catalog.id((self.catalog.len as usize - 1) / MAX_BLOB_BYTES)) {
            return Err(malformed());
        }
        let bytes = self.catalog.read(store)?;
        let (mut fields, mut shards) = (Fields(&bytes), BTreeMap::new());
        while !fields.0.is_empty() {
            let (low, shard) = self.take_shard(&mut fields).ok_or_else(malformed)?;
            let is_in_order =
                shards.last_key_value().map_or(low.is_empty(), |(last, _): (&Vec<u8>, _)| **last < *low);
            is_in_order.then(|| shards.insert(low.into(), shard)).ok_or_else(malformed)?;
        }
        Ok(self.contents_with(shards, store))
    }

    /// Format 1 did not list the large values. They are all the parcels that are nothing else.
    pub(super) fn contents_with(self, shards: BTreeMap<Vec<u8>, ListedShard>, store: &BlobStore) -> Contents {
        let images: HashSet<u64> =
            shards.values().flat_map(|shard| &shard.runs).map(|run| run.pack).collect();
        let is_value = |serial| {
            (1..self.next_serial).contains(&serial)
                && serial != self.catalog.serial
                && !images.contains(&serial)
        };
        let mut values = BTreeMap::new();
        for (serial, len) in store.lengths().into_iter().map(|(id, len)| (serial_of(id), len as u64)) {
            if is_value(serial) {
                values
                    .entry(serial)
                    .or_insert(ListedValue { pack: serial, offset: 0, len: 0, checksum: 0 })
                    .len += len;
            }
        }
        values.retain(|&serial, &mut ListedValue { len, .. }| Link { serial, len }.is_sound());
        let Self { address, next_serial, .. } = self;
        Contents { address, next_serial, first_pack: next_serial, shards, values }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let fields: [[u8; 8]; 4] = bytes.strip_prefix(&MAGIC)?.as_chunks().0.try_into().ok()?;
        let [address, next_serial, serial, len] = fields.map(u64::from_le_bytes);
        let is_sound = serial < next_serial && next_serial.max(address) < FIRST_PRIVATE_SERIAL / 4;
        is_sound.then_some(Self { address, next_serial, catalog: Parcel { serial, len } })
    }

    fn take_shard<'a>(self, fields: &mut Fields<'a>) -> Option<(&'a [u8], ListedShard)> {
        let serial = u64::from_le_bytes(fields.array()?);
        let numbers: [[u8; 4]; 5] = fields.array::<20>()?.as_chunks().0.try_into().ok()?;
        let [len, keys, links, live_bytes, low_len] = numbers.map(u32::from_le_bytes);
        let low = fields.bytes(low_len as usize)?;
        let is_sound = (keys == 0 || (1..self.next_serial).contains(&serial))
            && [links, keys, live_bytes, len, MAX_BLOB_BYTES as u32].is_sorted()
            && (keys == 0) == (len == 0)
            && low.len() <= MAX_KEY_BYTES;
        is_sound
            .then(|| (low, shard_in(Parcel { serial, len: len.into() }, Totals { keys, links, live_bytes })))
    }
}

pub(super) fn shard_in(
    Parcel { serial, len }: Parcel,
    Totals { keys, links, live_bytes }: Totals,
) -> ListedShard {
    let sizes = Sizes { blocks: len as u32, index: 0, raw: live_bytes.into(), weight: live_bytes.into() };
    let run = ListedRun { serial, pack: serial, blocks_at: 0, index_at: 0, sizes };
    let summary =
        Summary { keys: keys.into(), links: links.into(), bytes: live_bytes.into(), ..Summary::default() };
    ListedShard { summary, runs: (keys > 0).then_some(run).into_iter().collect() }
}
