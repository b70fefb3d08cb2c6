//! Real paths with 64-byte values, in random order, beside the crates `holt` 0.1.0 and `redb`.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use bytekeel_art::{Direction, KeyRange, Tree, TreeOptions};
use bytekeel_io::contest::{print_head, print_row};
use redb::{ReadableDatabase, ReadableTable};

const ROUNDS: usize = 5;
/// holt takes about a millisecond to load each key.
const MOST_HOLT_KEYS: usize = 5_000;
const TABLE: redb::TableDefinition<&[u8], &[u8]> = redb::TableDefinition::new("paths");

type Failure = Box<dyn std::error::Error>;
/// Nanoseconds a key to load durably, to get an owned value, and to scan.
type Times = Result<[f64; 3], Failure>;

struct Work {
    keys: Vec<Vec<u8>>,
    order: Vec<Vec<u8>>,
}

fn value_of(key: &[u8]) -> [u8; 64] {
    [key.len() as u8; 64]
}

fn check(key: &[u8], value: Option<&[u8]>) -> Result<(), Failure> {
    if value == Some(&value_of(key)) { Ok(()) } else { Err("a wrong value".into()) }
}

impl Work {
    fn new(count: usize) -> Self {
        let (mut keys, mut folders) = (Vec::new(), ["/etc", "/opt", "/usr"].map(PathBuf::from).to_vec());
        while let Some(folder) = folders.pop().filter(|_| keys.len() < count) {
            for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
                match entry.file_type() {
                    Ok(kind) if kind.is_dir() => folders.push(entry.path()),
                    _ => keys.push(entry.path().into_os_string().into_vec()),
                }
            }
        }
        keys.truncate(count);
        let [keys, order] = [1, 2].map(|seed| {
            fastrand::Rng::with_seed(seed).shuffle(&mut keys);
            keys.clone()
        });
        Self { keys, order }
    }

    fn time(&self, work: impl FnOnce() -> Result<(), Failure>) -> Result<f64, Failure> {
        let started = Instant::now();
        work().map(|()| started.elapsed().as_nanos() as f64 / self.keys.len() as f64)
    }

    fn check_count(&self, count: usize) -> Result<(), Failure> {
        if count == self.keys.len() { Ok(()) } else { Err("a wrong number of keys".into()) }
    }

    fn ours(&self, folder: &Path) -> Times {
        let (tree, mut count) = (Tree::open(folder, TreeOptions::default())?, 0);
        let load =
            || self.keys.iter().try_for_each(|key| tree.put(key, &value_of(key))).and_then(|()| tree.flush());
        Ok([
            self.time(|| Ok(load()?))?,
            self.time(|| self.order.iter().try_for_each(|key| check(key, tree.get(key)?.as_deref())))?,
            self.time(|| {
                tree.scan(&mut KeyRange::default(), Direction::Forward, |key, value| {
                    let mut copy = [0; 64];
                    value.copy_to(&mut copy)?;
                    count += usize::from(copy == value_of(key));
                    Ok(ControlFlow::Continue(()))
                })?;
                self.check_count(count)
            })?,
        ])
    }

    /// Its checkpoint is its only sync but that of every write.
    fn holt(&self, folder: &Path) -> Times {
        if self.keys.len() > MOST_HOLT_KEYS {
            return Ok([f64::NAN; 3]);
        }
        let mut config = holt::TreeConfig::new(folder);
        config.buffer_pool_size = 512;
        let tree = holt::Tree::open(config)?;
        let load = || self.keys.iter().try_for_each(|key| tree.put(key, &value_of(key)).map(drop));
        Ok([
            self.time(|| Ok(load().and_then(|()| tree.checkpoint())?))?,
            self.time(|| self.order.iter().try_for_each(|key| check(key, tree.get(key)?.as_deref())))?,
            self.time(|| self.check_count(tree.range().into_iter().filter(Result::is_ok).count()))?,
        ])
    }

    fn redb(&self, folder: &Path) -> Times {
        let database = redb::Database::create(folder.join("data.redb"))?;
        let load = self.time(|| {
            let transaction = database.begin_write()?;
            let mut table = transaction.open_table(TABLE)?;
            self.keys.iter().try_for_each(|key| table.insert(&key[..], &value_of(key)[..]).map(drop))?;
            drop(table);
            Ok(transaction.commit()?)
        })?;
        let table = database.begin_read()?.open_table(TABLE)?;
        let get =
            |key: &Vec<u8>| check(key, table.get(&key[..])?.map(|value| value.value().to_vec()).as_deref());
        let scan = || {
            let sound = table.iter()?.flatten().filter(|(key, value)| value.value() == value_of(key.value()));
            self.check_count(sound.count())
        };
        Ok([load, self.time(|| self.order.iter().try_for_each(get))?, self.time(scan)?])
    }
}

fn main() {
    print_head(&["ns a key", "bytekeel", "holt", "redb"]);
    for work in [MOST_HOLT_KEYS, 100_000].map(Work::new) {
        let run = |contestant: fn(&Work, &Path) -> Times| {
            let times = contestant(&work, tempfile::tempdir().expect("a folder").path());
            times.inspect_err(|failure| eprintln!("a contestant failed: {failure}")).unwrap_or([f64::NAN; 3])
        };
        let rounds: Vec<_> = (0..ROUNDS).map(|_| [Work::ours, Work::holt, Work::redb].map(run)).collect();
        for (row, name) in ["load", "get", "scan"].into_iter().enumerate() {
            let next = Cell::new(0);
            let recall = || rounds.as_flattened()[next.replace(next.get() + 1)][row];
            print_row(&format!("{name}, {} keys", work.keys.len()), ROUNDS, [&recall, &recall, &recall]);
        }
    }
}
