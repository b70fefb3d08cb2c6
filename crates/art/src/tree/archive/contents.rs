//! What a catalog says, and how it says it.
//!
//! An *amendment* holds what one checkpoint changed. It is a list of numbers: the log address, the next serial and the
//! first pack's number; and then any number of items, each a tag and its fields.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Edition, SavedShard};
use crate::radix::MAX_KEY_BYTES;
use crate::store::MAX_BLOB_BYTES;
use crate::tree::fields::{Fields, push_number};
use crate::tree::packs::FIRST_PRIVATE_SERIAL;
use crate::tree::runs::{Place, Sizes};
use crate::tree::summary::Summary;
use crate::tree::values::{LargeValue, Link};

const SET_SHARD: u64 = 1;
const DROP_SHARD: u64 = 2;
const SET_VALUE: u64 = 3;
const DROP_VALUE: u64 = 4;
/// Only in format 3.
const SET_INEXACT_SHARD: u64 = 5;

/// No size or offset is larger, so that sums of them cannot overflow.
const MAX_SIZE: u64 = 1 << 44;
const MAX_SERIAL: u64 = FIRST_PRIVATE_SERIAL / 2;

/// A checkpoint as it is stored, with its packs known only by number.
#[derive(Default)]
pub struct Contents {
    pub address: u64,
    pub next_serial: u64,
    /// Lower numbers are those of parcels, which format 1 left.
    pub first_pack: u64,
    /// By lower bound.
    pub shards: BTreeMap<Vec<u8>, ListedShard>,
    pub values: BTreeMap<u64, ListedValue>,
}

#[derive(Default)]
pub struct ListedShard {
    pub summary: Summary,
    pub runs: Vec<ListedRun>,
}

pub struct ListedRun {
    pub serial: u64,
    pub pack: u64,
    pub blocks_at: u64,
    pub index_at: u64,
    pub sizes: Sizes,
}

pub struct ListedValue {
    pub pack: u64,
    pub offset: u64,
    pub len: u64,
    pub checksum: u64,
}

impl Contents {
    /// Those of a tree that has no keys.
    pub fn empty() -> Self {
        Self { next_serial: 1, shards: [Default::default()].into(), ..Self::default() }
    }

    pub fn packs(&self) -> impl Iterator<Item = u64> {
        let runs = self.shards.values().flat_map(|shard| &shard.runs);
        runs.map(|run| run.pack).chain(self.values.values().map(|value| value.pack))
    }

    /// Returns `None` if the amendment is malformed. The contents are then of no use.
    pub fn amend(&mut self, amendment: &[u8]) -> Option<()> {
        let fields = &mut Fields(amendment);
        let least_serial = self.next_serial.max(1);
        [self.address, self.next_serial, self.first_pack] = fields.numbers_to(MAX_SERIAL)?;
        let last_serial = (self.next_serial >= least_serial).then(|| self.next_serial - 1)?;
        while !fields.0.is_empty() {
            match fields.number()? {
                tag @ (SET_SHARD | SET_INEXACT_SHARD) => {
                    self.shards.insert(take_key(fields)?.into(), self.take_shard(fields, tag == SET_SHARD)?);
                }
                DROP_SHARD => drop(self.shards.remove(take_key(fields)?)?),
                SET_VALUE => {
                    let ([serial, pack], [offset, len]) =
                        (fields.numbers_to(last_serial)?, fields.numbers_to(MAX_SIZE)?);
                    let checksum = u64::from_le_bytes(fields.array()?);
                    Link { serial, len }.is_sound().then_some(())?;
                    self.values.insert(serial, ListedValue { pack, offset, len, checksum });
                }
                DROP_VALUE => _ = self.values.remove(&fields.number()?)?,
                _ => return None,
            }
        }
        self.shards.contains_key(&[][..]).then_some(())
    }

    fn take_shard(&self, fields: &mut Fields<'_>, is_exact: bool) -> Option<ListedShard> {
        let blind_writes = if is_exact { 0 } else { fields.number_to(MAX_SIZE)? as i64 };
        let [keys, links, bytes, linked_bytes] = fields.numbers_to(MAX_SIZE)?.map(|number| number as i64);
        let take_run = |fields: &mut Fields<'_>| {
            let [serial, pack] = fields.numbers_to(self.next_serial - 1)?;
            let [blocks_at, index_at, raw, weight] = fields.numbers_to(MAX_SIZE)?;
            let [blocks, index] = fields.numbers_to(u32::MAX.into())?.map(|number| number as u32);
            let is_sound = pack >= self.first_pack || blocks as usize <= MAX_BLOB_BYTES;
            is_sound.then_some(ListedRun {
                serial,
                pack,
                blocks_at,
                index_at,
                sizes: Sizes { blocks, index, raw, weight },
            })
        };
        let runs = (0..fields.number()?).map(|_| take_run(fields)).collect::<Option<Vec<_>>>()?;
        let is_sound = links <= keys && keys <= u32::MAX.into() && (keys == 0 || !runs.is_empty());
        is_sound.then_some(ListedShard {
            summary: Summary { keys, links, bytes, linked_bytes, blind_writes },
            runs,
        })
    }
}

/// The amendment that turns one edition into another. Without `before`, it lists everything.
pub fn amendment(before: Option<&Edition>, after: &Edition, next_serial: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    push_numbers(&mut bytes, [after.address, next_serial, 0]);
    fn shards_of(edition: &Edition) -> impl Iterator<Item = (&[u8], &Arc<SavedShard>)> {
        edition.shards.iter().map(|shard| (&*shard.low, shard))
    }
    differences(before.into_iter().flat_map(shards_of), shards_of(after), Arc::ptr_eq, |low, shard| {
        let tag =
            shard.map_or(DROP_SHARD, |it| if it.summary.is_exact() { SET_SHARD } else { SET_INEXACT_SHARD });
        push_numbers(&mut bytes, [tag, low.len() as u64]);
        bytes.extend_from_slice(low);
        shard.inspect(|shard| push_shard(&mut bytes, shard));
    });
    let old_values = before.into_iter().flat_map(|edition| &edition.values);
    differences(
        old_values,
        (&after.values).into_iter(),
        LargeValue::lies_with,
        |&serial, value| match value {
            Some(LargeValue { pack, offset, len, checksum }) => {
                push_numbers(&mut bytes, [SET_VALUE, serial, pack.number, *offset, *len]);
                bytes.extend_from_slice(&checksum.to_le_bytes());
            }
            None => push_numbers(&mut bytes, [DROP_VALUE, serial]),
        },
    );
    bytes
}

/// Walks two sorted lists together. Reports each item that is new or changed, and the key of each that has gone.
fn differences<'a, K: Ord + Copy, V: 'a>(
    before: impl Iterator<Item = (K, &'a V)>,
    after: impl Iterator<Item = (K, &'a V)>,
    is_same: impl Fn(&V, &V) -> bool,
    mut report: impl FnMut(K, Option<&V>),
) {
    let mut before = before.peekable();
    for (key, item) in after {
        let mut is_new = true;
        while let Some((old_key, old)) = before.next_if(|(old_key, _)| *old_key <= key) {
            match old_key.cmp(&key) {
                Ordering::Less => report(old_key, None),
                _ => is_new = !is_same(old, item),
            }
        }
        if is_new {
            report(key, Some(item));
        }
    }
    before.for_each(|(key, _)| report(key, None));
}

fn push_shard(bytes: &mut Vec<u8>, SavedShard { summary, runs, .. }: &SavedShard) {
    if !summary.is_exact() {
        push_number(bytes, summary.blind_writes as u64);
    }
    let totals = [summary.keys, summary.links.min(summary.keys), summary.bytes, summary.linked_bytes];
    push_numbers(bytes, totals.map(|total| total.max(0) as u64));
    push_number(bytes, runs.len() as u64);
    for run in runs {
        let (Place { pack, blocks_at, index_at }, Sizes { blocks, index, raw, weight }) =
            (run.place(), run.sizes);
        push_numbers(
            bytes,
            [run.serial, pack.number, *blocks_at, *index_at, raw, weight, blocks.into(), index.into()],
        );
    }
}

fn push_numbers<const N: usize>(bytes: &mut Vec<u8>, numbers: [u64; N]) {
    numbers.into_iter().for_each(|number| push_number(bytes, number));
}

fn take_key<'a>(fields: &mut Fields<'a>) -> Option<&'a [u8]> {
    let len = fields.number_to(MAX_KEY_BYTES as u64)?;
    fields.bytes(len as usize)
}
