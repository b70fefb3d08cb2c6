//! Many threads on one tree, with checkpoints in the background.

use std::fs;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use bytekeel_art::{Batch, Direction, KeyRange, Level, Listing, Result, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, content_of};

const LIVELY: TreeOptions =
    TreeOptions { background_checkpoints: true, checkpoint_bytes: 16 << 10, cache_bytes: 8 << 20, ..CRAMPED };
const ACCOUNTS: u8 = 60;

fn balance_in(value: &[u8]) -> i64 {
    i64::from_le_bytes(value.try_into().expect("a balance"))
}

/// Moves one unit by compare-and-swap, and a token between two folders by each kind of rename.
fn churn(tree: &Tree, rng: &mut Rng, own: u8) -> Result<()> {
    let (from, mut batch) = (rng.u8(..ACCOUNTS), Batch::default());
    for (account, change) in [(from, -1), ((from + rng.u8(1..ACCOUNTS)) % ACCOUNTS, 1)] {
        let key = [b'a', account];
        let balance = tree.get(&key)?.expect("an account");
        batch.check(&key, Some(&balance))?;
        batch.set(&key, Some(&(balance_in(&balance) + change).to_le_bytes()))?;
    }
    tree.apply(&batch)?;
    assert!(tree.rename(&[b't', 0, own], &[b't', 0xFF, own], false)?);
    assert_eq!(tree.rename_prefix(&[b't', 0xFF, own], &[b't', 0, own])?, 1);
    // Between and among the others' keys, so that their shards split and merge.
    let filler = [b'a', rng.u8(..ACCOUNTS), own];
    if rng.bool() { tree.put(&filler, &[0; 150]) } else { tree.delete_prefix(&filler).map(drop) }
}

fn check_books(content: &Map) {
    let balances = content.iter().filter(|(key, _)| key.len() == 2).map(|(_, value)| balance_in(value));
    assert_eq!(balances.sum::<i64>(), 0);
    assert_eq!(content.keys().filter(|key| key[0] == b't').count(), 103);
}

#[test]
fn no_reader_backup_or_crash_meets_half_a_write() -> Result<()> {
    let (disk, is_done) = (Disk::new(0), AtomicBool::new(false));
    let tree = &Tree::open_in(disk.folder(), LIVELY)?;
    (0..ACCOUNTS).try_for_each(|account| tree.put(&[b'a', account], &[0; 8]))?;
    (0..3).try_for_each(|own| tree.put(&[b't', 0, own], b"token"))?;
    (1..=100).try_for_each(|middle| tree.put(&[b't', middle, 0], &[0; 20]))?;
    tree.flush()?;
    let reader = Tree::open_in(disk.folder(), READER)?;
    let watch = |round: u32| {
        assert_eq!(tree.count(b"t")?, 103);
        let mut listing = Listing::default();
        tree.list(Level { delimiter: b"", ..Level::folder(b"t") }, &mut listing)?;
        assert_eq!(listing.items().len(), 103);
        let entries = tree
            .entries(KeyRange::under(b"a"), [Direction::Forward, Direction::Backward][round as usize % 2]);
        assert_eq!(
            entries.filter(|entry| entry.as_ref().is_ok_and(|(key, _)| key.len() == 2)).count(),
            ACCOUNTS.into()
        );
        check_books(&content_of(&tree.snapshot()?)?);
        reader.refresh()?;
        check_books(&content_of(&reader.snapshot()?)?);
        assert_eq!(reader.count(b"t")?, 103);
        if round.is_multiple_of(16) {
            tree.compact()?;
            let copy = Disk::new(0);
            tree.backup_in(copy.folder())?;
            check_books(&content_of(&*Tree::open_in(copy.folder(), READER)?)?);
        }
        Ok(())
    };
    thread::scope(|scope| {
        let watcher = scope.spawn(|| (0..).take_while(|_| !is_done.load(Relaxed)).try_for_each(watch));
        let work = |own: u8| {
            let mut rng = Rng::with_seed(own.into());
            scope.spawn(move || (0..1500).try_for_each(|_| churn(tree, &mut rng, own)))
        };
        let outcomes = [0, 1, 2].map(work).map(|worker| worker.join());
        is_done.store(true, Relaxed);
        outcomes.into_iter().chain([watcher.join()]).try_for_each(|outcome| outcome.expect("no panic"))
    })?;
    check_books(&content_of(tree)?);
    disk.cut_power();
    check_books(&content_of(&*Tree::open_in(disk.folder(), CRAMPED)?)?);
    Ok(())
}

#[test]
fn a_thread_that_stalls_in_one_shard_holds_up_no_work_in_another() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    let tree = Tree::open(scratch.path(), CRAMPED)?;
    (0..100).try_for_each(|key| tree.put(&[key], &[0; 100]))?;
    tree.checkpoint()?;
    let elsewhere = || {
        (0..100).try_for_each(|key| tree.put(&[90, key], &[1; 100]))?;
        assert_eq!(tree.rename_prefix(&[90], &[200])?, 101);
        tree.delete_prefix(&[200]).map(|count| assert_eq!(count, 101))
    };
    // The scan holds the first shard's latch until the other thread has split, evicted and merged shards.
    tree.scan(&mut KeyRange::default(), Direction::Forward, |_, _| {
        thread::scope(|scope| scope.spawn(elsewhere).join().expect("no panic")).map(ControlFlow::Break)
    })
}

#[test]
fn a_short_record_that_moves_many_keys_starts_a_checkpoint() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { shard_bytes: 512 << 10, ..LIVELY })?;
    (0..200).try_for_each(|key| tree.put(&[b'a', key], &[0; 100]))?;
    tree.checkpoint()?;
    assert_eq!(tree.rename_prefix(b"a", b"b")?, 200);
    let deadline = Instant::now() + Duration::from_secs(20);
    while tree.stats().log_bytes > 0 {
        assert!(Instant::now() < deadline, "each opening would have to move them again");
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Returns once the new thread sleeps, or has ended. Only Linux tells; elsewhere it returns at once.
fn spawn_until_blocked<'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: &'scope (dyn Fn() -> Result<()> + Sync),
) -> ScopedJoinHandle<'scope, Result<()>> {
    let (sender, task) = mpsc::channel();
    let handle = scope.spawn(move || {
        sender.send(fs::canonicalize("/proc/thread-self/stat")).expect("a listener");
        work()
    });
    if let Ok(stat) = task.recv().expect("a sender") {
        while fs::read_to_string(&stat).is_ok_and(|fields| !fields.contains(") S ")) {
            thread::yield_now();
        }
    }
    handle
}

#[test]
fn those_who_wait_for_a_shard_while_it_is_split_go_on_to_the_right_part() -> Result<()> {
    let tree = &Tree::open_in(Disk::new(0).folder(), CRAMPED)?;
    [0, 200].into_iter().try_for_each(|key| tree.put(&[key], b"old"))?;
    let mut batch = Batch::default();
    (1..40).try_for_each(|key| batch.set(&[key], Some(&[key; 100])))?;
    let split = || tree.apply(&batch).map(drop);
    let write = || tree.put(&[201], b"new");
    let read = || tree.get(&[200]).map(|value| assert_eq!(value, Some(b"old".into())));
    thread::scope(|scope| {
        let mut waiting = Vec::new();
        // They queue for the only shard's latch, which the scan holds. Any other order passes too.
        tree.scan(&mut KeyRange::default(), Direction::Forward, |_, _| {
            for work in [&split as &(dyn Fn() -> Result<()> + Sync), &write, &read] {
                waiting.push(spawn_until_blocked(scope, work));
            }
            Ok(ControlFlow::Break(()))
        })?;
        waiting.into_iter().try_for_each(|thread| thread.join().expect("no panic"))
    })?;
    assert_eq!(tree.get(&[201])?, Some(b"new".into()));
    content_of(tree).map(|content| assert_eq!(content.len(), 42))
}
