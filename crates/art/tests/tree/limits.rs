//! The bounds on a tree's memory and disk space, and on how long its calls wait.

use std::ops::ControlFlow;

use bytekeel_art::{Direction, Error, KeyRange, Result, Tree, TreeOptions};
use bytekeel_io::sim::{Disk, Fault};
use fastrand::Rng;

use crate::model::{CRAMPED, content_of, files_in, pack_bytes};

const SMALL: TreeOptions =
    TreeOptions { shard_bytes: 16 << 10, cache_bytes: 1 << 20, checkpoint_bytes: 1 << 20, ..CRAMPED };
const KEYS: u32 = 20_000;
const LIVE_BYTES: u64 = KEYS as u64 * 204;

fn key(number: u32) -> [u8; 4] {
    number.wrapping_mul(0x9E37_79B9).to_be_bytes()
}

fn fill(tree: &Tree, round: u8) -> Result<()> {
    (0..KEYS).try_for_each(|number| {
        assert!(tree.stats().cached_bytes <= tree.options().cache_bytes, "{:?}", tree.stats());
        tree.put(&key(number), &[round; 200])
    })
}

#[test]
fn overwriting_takes_bounded_space_and_compacting_gives_back_the_rest() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), TreeOptions { shard_bytes: 64 << 10, ..SMALL })?;
    for round in 0..4 {
        fill(&tree, round)?;
        assert!(pack_bytes(&disk)? < 2 * LIVE_BYTES, "{} in round {round}", pack_bytes(&disk)?);
    }
    tree.compact()?;
    assert!(pack_bytes(&disk)? < LIVE_BYTES / 10 * 11, "{}", pack_bytes(&disk)?);
    (0..KEYS).filter(|number| number % 10 > 0).try_for_each(|number| tree.delete(&key(number)).map(drop))?;
    tree.compact()?;
    assert!(pack_bytes(&disk)? < LIVE_BYTES / 8, "{}", pack_bytes(&disk)?);
    Ok(())
}

#[test]
fn large_values_that_outlive_their_neighbours_are_moved() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), TreeOptions { shard_bytes: 512 << 10, ..SMALL })?;
    (0..200).try_for_each(|key| tree.put(&[key], &[key; 40_960]))?;
    (0..200).filter(|key| key % 10 > 0).try_for_each(|key| tree.delete(&[key]).map(drop))?;
    tree.checkpoint()?;
    assert!(pack_bytes(&disk)? < 3 << 20, "{}", pack_bytes(&disk)?);
    tree.compact()?;
    assert!(pack_bytes(&disk)? < 21 * 40_960, "{}", pack_bytes(&disk)?);
    content_of(&tree).map(|content| assert!(content.iter().all(|(key, value)| *value == [key[0]; 40_960])))
}

#[test]
fn many_openings_leave_few_files() -> Result<()> {
    let disk = Disk::new(0);
    for number in 0..200 {
        let tree = Tree::open_in(disk.folder(), TreeOptions { shard_bytes: 512 << 10, ..SMALL })?;
        tree.put(&key(number), &[7; 40_000]).and_then(|()| tree.close())?;
        assert!(files_in(&disk, "packs")?.len() < 40, "{:?}", files_in(&disk, "packs"));
    }
    Ok(())
}

#[test]
fn snapshots_keep_their_keys_within_the_cache_and_give_their_space_back() -> Result<()> {
    let disk = Disk::new(0);
    let (tree, mut snapshots) = (Tree::open_in(disk.folder(), SMALL)?, Vec::new());
    for round in 0..8 {
        fill(&tree, round)?;
        snapshots.push(tree.snapshot()?);
        tree.put(b"between", &[round])?;
        snapshots.push(tree.snapshot()?);
    }
    tree.compact()?;
    for (index, snapshot) in snapshots.drain(..).enumerate() {
        let (mut content, round) = (content_of(&snapshot)?, index as u8 / 2);
        assert_eq!(
            content.remove(&b"between"[..]),
            (index as u8).checked_sub(1).map(|before| vec![before / 2])
        );
        assert!(content.len() == KEYS as usize && content.values().all(|value| *value == [round; 200]));
    }
    tree.compact()?;
    assert!(pack_bytes(&disk)? < LIVE_BYTES / 2 * 3, "{}", pack_bytes(&disk)?);
    Ok(())
}

#[test]
fn indexes_that_outgrow_the_cache_are_read_again() -> Result<()> {
    let (tree, rng) = (
        Tree::open_in(Disk::new(0).folder(), TreeOptions { shard_bytes: 1024, ..SMALL })?,
        &mut Rng::with_seed(0),
    );
    fill(&tree, 1)?;
    assert!(tree.stats().shards > 5000);
    for _ in 0..2 * KEYS {
        assert_eq!(tree.get(&key(rng.u32(..KEYS)))?, Some(vec![1; 200]));
        assert!(tree.stats().cached_bytes <= SMALL.cache_bytes);
    }
    Ok(())
}

#[test]
fn keys_in_demand_take_the_images_of_others_and_then_need_no_disk() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), TreeOptions { cache_bytes: 4 << 20, ..SMALL })?;
    fill(&tree, 1).and_then(|()| tree.compact())?;
    (0..KEYS).try_for_each(|number| tree.get(&key(number)).map(drop))?;
    (0..2000).try_for_each(|number| tree.get(&key(number % 3)).map(drop))?;
    disk.kill();
    let readable = (0..1000).filter(|&number| tree.get(&key(number)).is_ok()).collect::<Vec<_>>();
    assert!(readable.starts_with(&[0, 1, 2]) && readable.len() < 100, "{readable:?}");
    Ok(())
}

#[test]
fn a_full_disk_refuses_a_put_without_stopping_the_tree() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), SMALL)?;
    tree.put(b"before", b"1").and_then(|()| tree.flush())?;
    disk.plan(0, Fault::Full);
    assert!(tree.checkpoint().is_err_and(|error| error.is_lack_of_space()));
    assert!(tree.put(b"refused", b"2").is_err_and(|error| error.is_lack_of_space()));
    disk.heal();
    tree.put(b"after", b"3").and_then(|()| tree.checkpoint())?;
    disk.cut_power();
    let content = content_of(&*Tree::open_in(disk.folder(), SMALL)?)?;
    assert_eq!(content.into_keys().collect::<Vec<_>>(), [&b"after"[..], b"before"]);
    Ok(())
}

#[test]
fn a_call_that_may_not_wait_changes_nothing_where_it_would_have_to() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), SMALL)?;
    fill(&tree, 1)?;
    let would_wait =
        |call: &dyn Fn(&Tree) -> Result<()>| matches!(call(&tree.without_waiting()), Err(Error::WouldWait));
    assert!(would_wait(&|tree| tree.delete_prefix(b"").map(drop)));
    // The scan holds the first shard's latch.
    tree.scan(&mut KeyRange::default(), Direction::Forward, |_, _| {
        assert!(would_wait(&|tree| tree.put(b"", b"")));
        Ok(ControlFlow::Break(()))
    })?;
    let refused = (0..KEYS).find(|&number| would_wait(&|tree| tree.put(&key(number), &[2; 200])));
    assert_eq!(tree.get(&key(refused.expect("no write waited for a checkpoint")))?, Some(vec![1; 200]));
    tree.key_count().map(|count| assert_eq!(count, KEYS.into()))
}
