//! Every operation against a `BTreeMap`, and the shapes of trees that users would not think of.

use bytekeel_art::{BlobStore, MAX_KEY_BYTES, Result, StoreOptions, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, Write, check_read, content_of, for_seeds};

const FULL_SIZE: TreeOptions = TreeOptions { blob_bytes: 512 << 10, checkpoint_bytes: 32 << 20, ..CRAMPED };

fn stored_blobs(disk: &Disk) -> Result<usize> {
    let options = StoreOptions { read_only: true, ..StoreOptions::default() };
    Ok(BlobStore::open_in(disk.folder().subfolder("blobs", false)?, options)?.len())
}

fn live(seed: u64, options: TreeOptions, writes: usize) -> Result<()> {
    let (rng, disk, mut map) = (&mut Rng::with_seed(seed), Disk::new(seed), Map::new());
    let mut tree = Tree::open_in(disk.folder(), options)?;
    let write = |tree: &Tree, map: &mut Map, rng: &mut Rng| {
        let write = Write::random(rng, map, usize::MAX);
        assert_eq!(write.on_tree(tree).expect("a write"), write.on_map(map));
        check_read(rng, tree, map).expect("a read");
    };
    for _ in 0..writes {
        match rng.u8(..200) {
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
                tree.backup_in(&*copy.folder())?;
                copy.cut_power();
                assert!(content_of(&Tree::open_in(copy.folder(), READER)?)? == map);
            }
            3..6 => tree.checkpoint_around(|| (0..5).for_each(|_| write(&tree, &mut map, rng)))?,
            _ => write(&tree, &mut map, rng),
        }
    }
    assert!(content_of(&tree)? == map);
    assert_eq!(tree.delete_prefix(b"")?, map.len() as u64);
    tree.close()?;
    assert_eq!(stored_blobs(&disk)?, 2, "more is left than the head and the catalog");
    Ok(())
}

#[test]
fn every_operation_agrees_with_a_map_in_tiny_blobs() {
    for_seeds(12, |seed| live(seed, TreeOptions { blob_bytes: 256 << (seed % 4), ..CRAMPED }, 700));
}

#[test]
fn every_operation_agrees_with_a_map_in_blobs_of_full_size() {
    for_seeds(2, |seed| live(seed, FULL_SIZE, 2000));
}

#[test]
fn blobs_split_as_keys_come_and_merge_as_they_go_within_the_cache() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { cache_bytes: 8 << 20, ..FULL_SIZE })?;
    let mut keys: Vec<[u8; 8]> =
        (0..60_000u64).map(|key| key.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()).collect();
    keys.iter().try_for_each(|key| tree.put(key, &key.repeat(8)))?;
    assert!((10..=16).contains(&tree.stats()?.blobs), "{:?}", tree.stats());
    keys.drain(1000..).try_for_each(|key| tree.delete(&key).map(|was_there| assert!(was_there)))?;
    assert_eq!(tree.stats()?.blobs, 1);
    (0..100_000u32).try_for_each(|key| tree.put(&key.to_be_bytes(), &[7; 200]))?;
    let stats = tree.stats()?;
    assert!(stats.blobs < 60 && stats.cached_bytes <= 8 << 20, "keys in order fill their blobs: {stats:?}");
    assert_eq!(
        tree.rename_prefix(&[0], &[0, 9])?,
        100_000 + keys.iter().filter(|key| key[0] == 0).count() as u64
    );
    assert!(tree.stats()?.cached_bytes <= 8 << 20);
    Ok(())
}

#[test]
fn keys_that_all_extend_each_other_need_no_deep_stack() -> Result<()> {
    let (disk, key) = (Disk::new(0), [0xFF; MAX_KEY_BYTES]);
    let tree = Tree::open_in(disk.folder(), FULL_SIZE)?;
    (0..=MAX_KEY_BYTES).rev().try_for_each(|len| tree.put(&key[..len], &len.to_le_bytes()))?;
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
fn a_split_halves_a_blob_whose_bytes_are_mostly_the_nodes_above_its_last_key() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), TreeOptions { cache_bytes: 8 << 20, ..FULL_SIZE })?;
    for depth in (0..1100).rev() {
        (0..16).rev().try_for_each(|label| tree.put(&[vec![0xFF; depth], vec![label]].concat(), b""))?;
    }
    assert!(tree.stats()?.blobs <= 3, "{:?}", tree.stats());
    assert_eq!(content_of(&tree)?.len(), 1100 * 16);
    Ok(())
}

#[test]
fn the_log_stays_bounded_even_where_no_thread_folds_it() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), CRAMPED)?;
    let log_bytes =
        || Ok(disk.folder().subfolder("log", false)?.files()?.iter().map(|(_, len)| len).sum::<u64>());
    for round in 0..4000u32 {
        tree.put(b"key", &round.to_le_bytes().repeat(250))?;
        assert!(tree.stats()?.log_bytes < 4 * CRAMPED.checkpoint_bytes + 2000);
    }
    assert!(log_bytes()? < 8 * CRAMPED.checkpoint_bytes);
    tree.close()?;
    log_bytes().map(|bytes| assert_eq!(bytes, 4 * 4096, "more is left than log.meta"))
}
