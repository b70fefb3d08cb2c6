//! Every operation against a `BTreeMap`, and the shapes of trees that users would not think of.

use bytekeel_art::{KeyRange, MAX_KEY_BYTES, Result, Tree, TreeOptions, View};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{
    CRAMPED, Map, READER, Write, check_read, content_of, files_in, for_seeds, key, pack_bytes, value,
};

const FULL_SIZE: TreeOptions = TreeOptions { shard_bytes: 512 << 10, checkpoint_bytes: 32 << 20, ..CRAMPED };

fn live(seed: u64, options: TreeOptions, writes: usize) -> Result<()> {
    let (rng, disk, mut map) = (&mut Rng::with_seed(seed), Disk::new(seed), Map::new());
    let mut tree = Tree::open_in(disk.folder(), options)?;
    let write = |tree: &Tree, map: &mut Map, rng: &mut Rng| {
        let write = Write::random(rng, map, usize::MAX);
        assert_eq!(write.on_tree(tree).expect("a write"), write.on_map(map));
        check_read(rng, tree, map).expect("a read");
    };
    let mut snapshots: Vec<(View, Map)> = Vec::new();
    for _ in 0..writes {
        if let Some((snapshot, then)) = snapshots.get(rng.usize(..8)) {
            check_read(rng, snapshot, then)?;
        }
        let choice = rng.u8(..200);
        let released = if choice < 2 { 0..snapshots.len() } else { 0..usize::from(snapshots.len() > 6) };
        for (snapshot, then) in snapshots.drain(released) {
            assert!(content_of(&snapshot)? == then);
        }
        match choice {
            0 => {
                tree.close()?;
                tree = Tree::open_in(disk.folder(), options)?;
            }
            1 => {
                tree.flush()?;
                disk.cut_power();
                tree = Tree::open_in(disk.folder(), options)?;
            }
            2 => {
                let copy = Disk::new(seed);
                tree.backup_in(copy.folder())?;
                copy.cut_power();
                assert!(content_of(&*Tree::open_in(copy.folder(), READER)?)? == map);
            }
            3..6 => tree.checkpoint_around(|| (0..5).for_each(|_| write(&tree, &mut map, rng)))?,
            6 => tree.compact()?,
            // Only puts leave shards bare.
            14..18 => {
                for _ in 0..rng.usize(..60) {
                    let put = Write::Put(key(rng, &map), value(rng, 100));
                    assert_eq!(put.on_tree(&tree)?, put.on_map(&mut map));
                    if rng.u8(..30) == 0 {
                        snapshots.push((tree.snapshot()?, map.clone()));
                    }
                }
            }
            7..14 => snapshots.push((tree.snapshot()?, map.clone())),
            _ => write(&tree, &mut map, rng),
        }
    }
    drop(snapshots);
    assert!(content_of(&tree)? == map);
    let data_bytes: usize = map.iter().map(|(key, value)| key.len() + value.len()).sum();
    assert_eq!(tree.data_bytes(&KeyRange::default())?, data_bytes as u64);
    assert_eq!(tree.delete_prefix(b"")?, map.len() as u64);
    tree.close()?;
    assert_eq!(pack_bytes(&disk)?, 0);
    Ok(())
}

#[test]
fn every_operation_agrees_with_a_map_in_tiny_shards() {
    let options = |seed: u64| TreeOptions {
        shard_bytes: 256 << (seed % 4),
        cache_bytes: [1, 3 << 19, 64 << 20][seed as usize % 3],
        ..CRAMPED
    };
    for_seeds(24, |seed| live(seed, options(seed), 1000));
}

#[test]
fn every_operation_agrees_with_a_map_in_shards_of_full_size() {
    for_seeds(2, |seed| live(seed, FULL_SIZE, 2000));
}

#[test]
fn shards_split_as_keys_come_and_merge_as_they_go_within_the_cache() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { cache_bytes: 8 << 20, ..FULL_SIZE })?;
    let mut keys: Vec<[u8; 8]> =
        (0..60_000u64).map(|key| key.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()).collect();
    keys.iter().try_for_each(|key| tree.put(key, &key.repeat(8)))?;
    assert!((10..=20).contains(&tree.stats().shards), "{:?}", tree.stats());
    keys.drain(1000..).try_for_each(|key| tree.delete(&key).map(|was_there| assert!(was_there)))?;
    tree.checkpoint()?;
    assert_eq!(tree.stats().shards, 1);
    (0..100_000u32).try_for_each(|key| tree.put(&key.to_be_bytes(), &[7; 200]))?;
    let stats = tree.stats();
    assert!(stats.shards < 64 && stats.cached_bytes <= 8 << 20, "keys in order fill their shards: {stats:?}");
    assert_eq!(
        tree.rename_prefix(&[0], &[0, 9])?,
        100_000 + keys.iter().filter(|key| key[0] == 0).count() as u64
    );
    assert!(tree.stats().cached_bytes <= 8 << 20);
    Ok(())
}

#[test]
fn a_queue_leaves_no_row_of_empty_shards_behind_even_before_a_checkpoint() -> Result<()> {
    for is_last_in_first_out in [false, true] {
        let tree = Tree::open_in(
            Disk::new(0).folder(),
            TreeOptions { checkpoint_bytes: 1 << 30, cache_bytes: 64 << 20, ..CRAMPED },
        )?;
        let mut keys: Vec<_> = (0..2000u16).map(u16::to_be_bytes).collect();
        keys.iter().try_for_each(|key| tree.put(key, b"job")).and_then(|()| tree.checkpoint())?;
        assert!(tree.stats().shards > 50);
        is_last_in_first_out.then(|| keys.reverse());
        keys[..1999].iter().try_for_each(|key| tree.delete(key).map(drop))?;
        assert!(tree.stats().shards <= 2 && content_of(&tree)?.into_keys().eq([keys[1999]]));
    }
    Ok(())
}

#[test]
fn deletes_from_a_full_image_do_not_cost_the_shard_its_image() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { cache_bytes: 64 << 20, ..FULL_SIZE })?;
    let keys = (0..24_000).map(|index| format!("q/{:09}", 2 * index).into_bytes());
    keys.clone().try_for_each(|key| tree.put(&key, b"x")).and_then(|()| tree.checkpoint())?;
    for (index, key) in keys.take(16_000).enumerate() {
        tree.delete(&key)?;
        (index % 10 == 0).then(|| tree.put(&key, b"again").and_then(|()| tree.delete(&key))).transpose()?;
        assert!(tree.stats().cached_bytes >= 512 << 10, "after {index}");
    }
    Ok(())
}

#[test]
fn keys_that_all_extend_each_other_need_no_deep_stack() -> Result<()> {
    let (disk, key) = (Disk::new(0), vec![0xFF; MAX_KEY_BYTES]);
    let tree = Tree::open_in(disk.folder(), FULL_SIZE)?;
    (0..8192).chain([MAX_KEY_BYTES]).rev().try_for_each(|len| tree.put(&key[..len], &len.to_le_bytes()))?;
    tree.close()?;
    let work = move || {
        let tree = Tree::open_in(disk.folder(), FULL_SIZE)?;
        assert_eq!(tree.longest_prefix(&key)?, Some((MAX_KEY_BYTES, MAX_KEY_BYTES.to_le_bytes().into())));
        assert_eq!(tree.count(&key[..8000])?, 193);
        tree.delete_prefix(&key[..8100]).map(|count| assert_eq!(count, 93))
    };
    std::thread::Builder::new().stack_size(128 << 10).spawn(work).expect("a thread").join().expect("no panic")
}

#[test]
fn a_split_halves_a_shard_whose_bytes_are_mostly_the_nodes_above_its_last_key() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { cache_bytes: 8 << 20, ..FULL_SIZE })?;
    for depth in (0..1100).rev() {
        (0..16).rev().try_for_each(|label| tree.put(&[vec![0xFF; depth], vec![label]].concat(), b""))?;
    }
    assert!(tree.stats().shards <= 16, "{:?}", tree.stats());
    assert_eq!(content_of(&tree)?.len(), 1100 * 16);
    Ok(())
}

#[test]
fn the_log_stays_bounded_even_where_no_thread_folds_it() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), CRAMPED)?;
    let log_bytes =
        || Ok(files_in(&disk, "log")?.iter().filter(|it| it.0.ends_with(".seg")).map(|it| it.1).sum::<u64>());
    for round in 0..4000u32 {
        tree.put(b"key", &round.to_le_bytes().repeat(250))?;
        assert!(tree.stats().log_bytes < 4 * CRAMPED.checkpoint_bytes + 2000);
    }
    assert!(log_bytes()? < 8 * CRAMPED.checkpoint_bytes);
    tree.close()?;
    files_in(&disk, "log").map(|files| assert_eq!(files, [("log.meta".into(), 48 << 10)]))
}

#[test]
fn shards_that_only_puts_have_filled_keep_their_keys_through_snapshots_checkpoints_and_evictions() {
    for_seeds(20, |seed| {
        let (rng, disk, mut map) = (&mut Rng::with_seed(seed), Disk::new(seed), Map::new());
        let options = TreeOptions {
            shard_bytes: 4096,
            cache_bytes: 4 << (20 + seed % 4),
            checkpoint_bytes: 1 << 20,
            ..CRAMPED
        };
        let (tree, mut held) = (Tree::open_in(disk.folder(), options)?, None);
        let put = |map: &mut Map, rng: &mut Rng| {
            for _ in 0..rng.usize(..80) {
                let put = Write::Put(rng.u16(..2000).to_be_bytes().into(), value(rng, 100));
                assert_eq!(put.on_tree(&tree).expect("a put"), put.on_map(map));
            }
        };
        for _ in 0..60 {
            put(&mut map, rng);
            match rng.u8(..10) {
                0 => tree.checkpoint_around(|| put(&mut map, rng))?,
                1 => tree.checkpoint()?,
                2..5 => held = Some((tree.snapshot()?, map.clone())),
                _ => held
                    .take()
                    .map_or(Ok(()), |(it, then)| content_of(&it).map(|content| assert!(content == then)))?,
            }
            if let Some((snapshot, _)) = held.as_ref().filter(|_| rng.bool()) {
                tree.checkpoint().and_then(|()| snapshot.key_count())?;
            }
        }
        tree.close()?;
        content_of(&*Tree::open_in(disk.folder(), READER)?).map(|content| assert!(content == map))
    });
}
