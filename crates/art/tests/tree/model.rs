//! Random writes and reads, and what a `BTreeMap` makes of them.

use std::collections::BTreeMap;

use bytekeel_art::{
    Batch, Direction, Error, KeyRange, Level, Listing, MAX_KEY_BYTES, Result, Tree, TreeOptions, View,
};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

pub type Bytes = Vec<u8>;
pub type Map = BTreeMap<Bytes, Bytes>;

/// Shards of a few keys and a cache of three, so that they are split, merged and evicted all the time.
pub const CRAMPED: TreeOptions = TreeOptions {
    read_only: false,
    backend: None,
    direct: true,
    cache_bytes: 3 << 19,
    flush_interval: None,
    checkpoint_bytes: 64 << 10,
    background_checkpoints: false,
    shard_bytes: 512,
    shared: false,
    busy_timeout: std::time::Duration::ZERO,
};
pub const READER: TreeOptions = TreeOptions { read_only: true, ..CRAMPED };

#[derive(Clone, Debug)]
pub enum Write {
    Put(Bytes, Bytes),
    Delete(Bytes),
    Batch { changes: Vec<(Bytes, Option<Bytes>)>, checks: Vec<(Bytes, Option<Bytes>)> },
    Rename(Bytes, Bytes, bool),
    DeletePrefix(Bytes),
    DeleteRange(KeyRange),
    RenamePrefix(Bytes, Bytes),
}

#[derive(Debug, PartialEq)]
pub enum Answer {
    Count(u64),
    Exists,
    TooLarge,
}

pub fn content_of(tree: &View) -> Result<Map> {
    let entries: Vec<_> = tree.entries(KeyRange::default(), Direction::Forward).collect::<Result<_>>()?;
    assert!(entries.is_sorted_by(|left, right| left.0 < right.0));
    assert_eq!(tree.key_count()?, entries.len() as u64);
    Ok(entries.into_iter().collect())
}

/// Mostly a known key, cut short or carried on.
pub fn key(rng: &mut Rng, map: &Map) -> Bytes {
    let mut key = map.keys().nth(rng.usize(..=map.len())).cloned().unwrap_or_default();
    match rng.u8(..8) {
        0..2 => return key,
        2..4 => key.truncate(rng.usize(..=key.len())),
        4..7 => key.truncate(key.len().saturating_sub(1)),
        _ => {}
    }
    for _ in 0..rng.usize(..4) {
        match rng.u8(..100) {
            0 if rng.u8(..8) == 0 => key.resize(key.len() + rng.usize(..MAX_KEY_BYTES * 2), b'x'),
            0 if rng.bool() => key.resize(key.len() + rng.usize(..2000), b'x'),
            0..30 => key.push(rng.u8(..)),
            _ => key.push(b"//ab\0\xFF"[rng.usize(..6)]),
        }
    }
    key.truncate(MAX_KEY_BYTES);
    key
}

/// Some are just too large for a leaf, and a few for a pack.
pub fn value(rng: &mut Rng, largest: usize) -> Bytes {
    let len = match rng.u16(..200) {
        0 => rng.usize(..1_200_000),
        1..8 => (32 << 10) + rng.usize(..3) - 1,
        _ => rng.usize(..120),
    };
    let mut value = vec![0; len.min(largest)];
    rng.fill(&mut value);
    value
}

fn under<'a>(map: &'a Map, prefix: &'a [u8]) -> impl Iterator<Item = &'a Bytes> {
    map.range(prefix.to_vec()..).map(|(key, _)| key).take_while(move |key| key.starts_with(prefix))
}

impl Write {
    pub fn random(rng: &mut Rng, map: &Map, largest: usize) -> Self {
        let change = |rng: &mut Rng| (key(rng, map), (rng.u8(..4) > 0).then(|| value(rng, largest)));
        let check = |rng: &mut Rng| {
            let (key, other) = change(rng);
            let expected = if rng.u8(..6) > 0 { map.get(&key).cloned() } else { other };
            (key, expected)
        };
        match rng.u8(..100) {
            0..50 => Self::Put(key(rng, map), value(rng, largest)),
            50..65 => Self::Delete(key(rng, map)),
            65..80 => Self::Batch {
                changes: (0..rng.usize(..20)).map(|_| change(rng)).collect(),
                checks: (0..rng.usize(..3)).map(|_| check(rng)).collect(),
            },
            80..88 => Self::Rename(key(rng, map), key(rng, map), rng.bool()),
            88..91 => Self::DeletePrefix(key(rng, map)),
            91 => {
                // A bound may be longer than any key.
                let [start, end] = [(); 2].map(|()| [key(rng, map), vec![0; rng.usize(..2)]].concat());
                Self::DeleteRange(KeyRange { start, end: (rng.u8(..8) > 0).then_some(end) })
            }
            _ => Self::RenamePrefix(key(rng, map), key(rng, map)),
        }
    }

    pub fn on_map(&self, map: &mut Map) -> Answer {
        Answer::Count(match self {
            Self::Put(key, value) => map.insert(key.clone(), value.clone()).map_or(0, |_| 0),
            Self::Delete(key) => map.remove(key).is_some().into(),
            Self::Batch { checks, .. }
                if checks.iter().any(|(key, value)| map.get(key) != value.as_ref()) =>
            {
                0
            }
            Self::Batch { changes, .. } => {
                for (key, value) in changes {
                    map.remove(key);
                    map.extend(value.clone().map(|value| (key.clone(), value)));
                }
                1
            }
            Self::Rename(from, to, false) if map.contains_key(from) && map.contains_key(to) => {
                return Answer::Exists;
            }
            Self::Rename(from, to, _) => {
                map.remove(from).map(|value| map.insert(to.clone(), value)).is_some().into()
            }
            Self::DeletePrefix(prefix) => {
                let before = map.len();
                map.retain(|key, _| !key.starts_with(prefix));
                (before - map.len()) as u64
            }
            Self::DeleteRange(KeyRange { start, end }) => {
                let before = map.len();
                map.retain(|key, _| key < start || end.as_ref().is_some_and(|end| key >= end));
                (before - map.len()) as u64
            }
            Self::RenamePrefix(_, to) if under(map, to).next().is_some() => return Answer::Exists,
            Self::RenamePrefix(from, to) => {
                let keys: Vec<_> = under(map, from).cloned().collect();
                if keys.iter().any(|key| key.len() - from.len() + to.len() > MAX_KEY_BYTES) {
                    return Answer::TooLarge;
                }
                let renamed = |key: &Bytes| Some(([to, &key[from.len()..]].concat(), map.remove(key)?));
                let moved: Vec<_> = keys.iter().filter_map(renamed).collect();
                map.extend(moved);
                keys.len() as u64
            }
        })
    }

    pub fn on_tree(&self, tree: &Tree) -> Result<Answer> {
        let outcome = match self {
            Self::Put(key, value) => tree.put(key, value).map(|()| 0),
            Self::Delete(key) => tree.delete(key).map(u64::from),
            Self::Batch { changes, checks } => {
                let mut batch = Batch::default();
                changes.iter().try_for_each(|(key, value)| batch.set(key, value.as_deref()))?;
                checks.iter().try_for_each(|(key, value)| batch.check(key, value.as_deref()))?;
                tree.apply(&batch).map(u64::from)
            }
            Self::Rename(from, to, may_overwrite) => tree.rename(from, to, *may_overwrite).map(u64::from),
            Self::DeletePrefix(prefix) => tree.delete_prefix(prefix),
            Self::DeleteRange(range) => tree.delete_range(range),
            Self::RenamePrefix(from, to) => tree.rename_prefix(from, to),
        };
        match outcome {
            Err(Error::Exists { .. }) => Ok(Answer::Exists),
            Err(Error::TooLarge { .. }) => Ok(Answer::TooLarge),
            outcome => outcome.map(Answer::Count),
        }
    }
}

/// The name and length of each file in a folder of the tree.
pub fn files_in(disk: &Disk, folder: &str) -> Result<Vec<(String, u64)>> {
    disk.folder().subfolder(folder, false)?.files()
}

pub fn pack_bytes(disk: &Disk) -> Result<u64> {
    Ok(files_in(disk, "packs")?.iter().filter(|(name, _)| name.ends_with(".pack")).map(|(_, len)| len).sum())
}

/// One read of a random kind, which must agree with the map.
pub fn check_read(rng: &mut Rng, tree: &View, map: &Map) -> Result<()> {
    let (key, other, limit) = (key(rng, map), key(rng, map), [0, 1, 3, 40, usize::MAX][rng.usize(..5)]);
    let prefix = &key[..rng.usize(..=key.len())];
    match rng.u8(..6) {
        0 => assert!(tree.get(&key)?.as_ref() == map.get(&key)),
        5 => {
            let keys: Vec<_> = (0..rng.usize(..40)).map(|_| self::key(rng, map)).collect();
            let mut found = vec![Some(b"not visited".to_vec()); keys.len()];
            tree.get_many(&keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), |index, value| {
                found[index] = value.map(|value| value.to_vec()).transpose()?;
                Ok(std::ops::ControlFlow::Continue(()))
            })?;
            assert!(found.iter().map(Option::as_ref).eq(keys.iter().map(|key| map.get(key))));
        }
        1 => assert_eq!(tree.count(prefix)?, under(map, prefix).count() as u64),
        2 => {
            let longest = map.iter().rfind(|(stored, _)| key.starts_with(stored));
            assert!(tree.longest_prefix(&key)? == longest.map(|(key, value)| (key.len(), value.clone())));
        }
        3 => {
            let delimiter = [&b"/"[..], b"/", b"\xFF", b"a/", b""][rng.usize(..5)];
            let after = [None, Some(&key[..]), Some(&other[..])][rng.usize(..3)];
            let roll = |key: &Bytes| {
                let is_end =
                    |&end: &usize| !delimiter.is_empty() && key[prefix.len()..end].ends_with(delimiter);
                (prefix.len()..=key.len())
                    .find(is_end)
                    .map_or((key.clone(), false), |end| (key[..end].into(), true))
            };
            let mut expected: Vec<_> =
                under(map, prefix).map(roll).filter(|(key, _)| Some(&key[..]) > after).collect();
            expected.dedup();
            expected.truncate(limit);
            let mut listing = Listing::default();
            tree.list(Level { prefix, delimiter, after, limit }, &mut listing)?;
            assert!(listing.items().map(|item| (item.key.to_vec(), item.is_prefix)).eq(expected));
        }
        _ => {
            let (mut range, bound) = (KeyRange::under(prefix), rng.usize(..5));
            [KeyRange::start_at, KeyRange::start_after, KeyRange::end_before, KeyRange::end_at]
                .get(bound)
                .inspect(|narrow| narrow(&mut range, &other));
            let is_in = |key: &Bytes| {
                key.starts_with(prefix)
                    && [*key >= other, *key > other, *key < other, *key <= other, true][bound]
            };
            let mut expected: Vec<_> = map.iter().filter(|(key, _)| is_in(key)).collect();
            let direction = if rng.bool() { Direction::Forward } else { Direction::Backward };
            if direction == Direction::Backward {
                expected.reverse();
            }
            let found: Vec<_> = tree.entries(range, direction).take(limit).collect::<Result<_>>()?;
            assert!(found.iter().map(|(key, value)| (key, value)).eq(expected.into_iter().take(limit)));
        }
    }
    Ok(())
}

/// Runs for each seed, and names the one that fails. `SIM_SEEDS` raises their number.
pub fn for_seeds(usual: u64, run: impl Fn(u64) -> Result<()>) {
    for seed in 0..std::env::var("SIM_SEEDS").map_or(usual, |seeds| seeds.parse().expect("a number of seeds"))
    {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| run(seed)));
        assert!(matches!(outcome, Ok(Ok(()))), "seed {seed}: {outcome:?}");
    }
}
