//! Several processes write one tree on the simulated disk, and any of them makes the checkpoints.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytekeel_art::{Error, Result, Tree, TreeOptions, View, Written};
use bytekeel_io::sim::{Disk, Fault, Process, at_every_step_of};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::model::{CRAMPED, Map, Write, check_read, content_of, for_seeds, pack_bytes};

const SHARED: TreeOptions = TreeOptions { shared: true, ..CRAMPED };

fn open(process: &Process) -> Result<Tree> {
    Tree::open_in(process.folder(), SHARED)
}

fn write(tree: &Tree, map: &mut Map, rng: &mut Rng, largest: usize) -> Result<()> {
    let write = Write::random(rng, map, largest);
    assert_eq!(write.on_tree(tree)?, write.on_map(map), "{write:?}");
    Ok(())
}

#[test]
fn every_process_reads_what_any_has_written_through_checkpoints_kills_and_closes() {
    for_seeds(12, |seed| {
        let (disk, rng, mut map) = (Disk::new(seed), &mut Rng::with_seed(seed), Map::new());
        let start = || {
            let process = disk.process();
            open(&process).map(|tree| (process, tree, Vec::<(View, Map)>::new()))
        };
        let mut all = (0..3).map(|_| start()).collect::<Result<Vec<_>>>()?;
        for _ in 0..1200 {
            // The last is idle for long stretches.
            let index = if rng.u8(..40) == 0 { 2 } else { rng.usize(..2) };
            let (process, tree, snapshots) = &mut all[index];
            match rng.u8(..100) {
                0..3 => tree.checkpoint()?,
                3 => tree.checkpoint_around(|| {
                    (0..9).for_each(|_| write(tree, &mut map, rng, 99).expect("a write"))
                })?,
                4 if rng.bool() => tree.compact()?,
                4 => {
                    rng.bool().then(|| process.kill());
                    all.remove(index);
                    all.insert(index, start()?);
                }
                5..7 => snapshots.push((tree.snapshot()?, map.clone())),
                7..9 if !snapshots.is_empty() => {
                    let (snapshot, expected) = snapshots.swap_remove(rng.usize(..snapshots.len()));
                    assert!(content_of(&snapshot)? == expected);
                }
                9..40 => check_read(rng, tree, &map)?,
                _ => write(tree, &mut map, rng, usize::MAX)?,
            }
        }
        all.iter().try_for_each(|(_, tree, _)| content_of(tree).map(|found| assert!(found == map)))?;
        all.clear();
        disk.cut_power();
        let tree = Tree::open_in(disk.process().folder(), CRAMPED)?;
        assert!(content_of(&tree)? == map && tree.stats().log_bytes == 0);
        Ok(())
    });
}

/// The victim makes a checkpoint. `Fault::Kill` kills it at the step, and `Fault::PowerCut` stops it there for a while.
/// Another process writes meanwhile, and makes checkpoints, in which it may be killed in turn.
fn cut(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let (disk, rng, mut map) = (Disk::new(seed << 16 | step), &mut Rng::with_seed(seed), Map::new());
    let [victim, successor, idle] = [(); 3].map(|()| disk.process());
    let (tree, other, sleeper) = (open(&victim)?, Arc::new(open(&successor)?), open(&idle)?);
    for round in 0..60 {
        write([&tree, &other][round % 2], &mut map, rng, 33_000)?;
        (round == 30).then(|| other.checkpoint()).transpose()?;
    }
    let (map, is_killed) = (Arc::new(Mutex::new(map)), fault == Fault::Kill);
    let (inner, stopped, beside, known) =
        (disk.clone(), victim.clone(), Arc::clone(&other), Arc::clone(&map));
    disk.interrupt(step, move || {
        let (rng, map) = (&mut Rng::with_seed(seed << 16 | step), &mut *known.lock());
        is_killed.then(|| stopped.kill());
        let allow = |outcome: Result<()>| match outcome {
            Err(Error::Timeout { .. }) if !is_killed => {}
            outcome => outcome.expect("a call beside a dead process"),
        };
        (0..8).for_each(|_| allow(write(&beside, map, rng, 33_000)));
        let dying = successor.clone();
        inner.interrupt(if is_killed { rng.u64(..1200) } else { u64::MAX / 2 }, move || dying.kill());
        let outcome = beside.checkpoint();
        inner.end_interruption();
        successor.is_alive().then(|| allow(outcome));
    });
    let (outcome, has_struck) = (tree.checkpoint(), disk.end_interruption());
    victim.is_alive().then_some(outcome).transpose()?;

    let (rng, map) = (&mut Rng::with_seed(seed << 16 | step), &mut *map.lock());
    assert!(content_of(&sleeper)? == *map && (!victim.is_alive() || content_of(&tree)? == *map));
    (0..4).try_for_each(|_| write(&sleeper, map, rng, 33_000))?;
    if rng.bool() { sleeper.checkpoint() } else { sleeper.flush() }?;
    disk.cut_power();
    let options = TreeOptions { shared: rng.bool(), ..CRAMPED };
    assert!(content_of(&*Tree::open_in(disk.process().folder(), options)?)? == *map);
    Ok(has_struck)
}

#[test]
fn another_takes_over_a_checkpoint_after_a_kill_at_any_step_and_all_that_was_put_survives_a_kill() {
    at_every_step_of(2, Fault::Kill, cut);
}

#[test]
fn a_process_that_is_stopped_at_any_step_of_a_checkpoint_costs_only_timeouts() {
    at_every_step_of(1, Fault::PowerCut, cut);
}

#[test]
fn an_idle_process_pins_no_space_but_for_its_snapshots() -> Result<()> {
    let disk = Disk::new(0);
    let (busy, idle) = (open(&disk.process())?, open(&disk.process())?);
    (0..50u8).try_for_each(|key| busy.put(&[key], &[key; 40_000]))?;
    busy.checkpoint()?;
    let snapshot = idle.snapshot()?;
    busy.delete_prefix(b"").and_then(|_| busy.compact())?;
    assert_eq!((pack_bytes(&disk)?, snapshot.get(&[7])?, idle.get(&[7])?), (0, Some(vec![7; 40_000]), None));
    Ok(())
}

#[test]
fn a_snapshot_of_shards_that_were_only_images_outlives_the_packs_that_they_are_then_saved_to() -> Result<()> {
    let (disk, options) = (Disk::new(0), TreeOptions { cache_bytes: 64 << 20, ..SHARED });
    let tree = Tree::open_in(disk.process().folder(), options)?;
    let map: Map = (0..200u8).map(|key| (vec![key], vec![key; 20])).collect();
    // The reads give the first shard an image.
    tree.put(&[0], b"").and_then(|()| (0..99).try_for_each(|_| tree.get(&[0]).map(drop)))?;
    map.iter().try_for_each(|(key, value)| tree.put(key, value))?;
    let snapshot = tree.snapshot()?;
    tree.checkpoint().and_then(|()| tree.delete_prefix(b"")).and_then(|_| tree.compact())?;
    assert!(content_of(&snapshot)? == map);
    Ok(())
}

#[test]
fn a_watch_names_the_keys_that_another_process_has_written_across_its_checkpoint() -> Result<()> {
    let disk = Disk::new(0);
    let (writer, watcher) = (open(&disk.process())?, open(&disk.process())?);
    writer.put(b"a/early", b"")?;
    let watch = watcher.watch(b"a/")?;
    [&b"a/1"[..], b"b", b"a/1", b"a"].iter().try_for_each(|key| writer.put(key, b""))?;
    writer
        .checkpoint()
        .and_then(|()| writer.rename(b"b", b"a/2", false))
        .and_then(|_| watcher.key_count())?;
    assert_eq!(watch.take()?, Written::Keys([b"a/1".to_vec(), b"a/2".to_vec()].into()));
    writer.checkpoint().and_then(|()| watcher.key_count())?;
    assert_eq!(watch.take()?, Written::Keys(BTreeSet::new()));
    Ok(())
}
