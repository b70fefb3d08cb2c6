//! Damaged and missing files, and blobs that pass their checksum but are not the tree's.

use std::fs;
use std::os::unix::fs::FileExt;

use bytekeel_art::{BlobStore, Error, Result, StoreOptions, Tree};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, Write, content_of};

fn fill(tree: Tree) -> Result<()> {
    (0..40).try_for_each(|key| tree.put(&[key], &[key; 100]))?;
    tree.put(b"large", &[7; 40_000])?;
    tree.close()
}

#[test]
fn a_damaged_blob_fails_its_own_keys_changes_nothing_and_spares_the_others() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    fill(Tree::open(scratch.path(), CRAMPED)?)?;
    let path = scratch.path().join("blobs/blobs.dat");
    let offset =
        fs::read(&path).expect("data").windows(100).position(|bytes| bytes == [20; 100]).expect("a value");
    fs::File::options()
        .write(true)
        .open(&path)
        .and_then(|file| file.write_all_at(&[0], offset as u64))
        .expect("a write");
    for options in [READER, CRAMPED] {
        let tree = Tree::open(scratch.path(), options)?;
        let Err(Error::Corrupt { path: named, offset: slot, .. }) = tree.get(&[20]) else {
            panic!("it was read")
        };
        assert_eq!((named, slot), (path.clone(), offset as u64 >> 19 << 19));
        assert_eq!(tree.get(&[39])?, Some(vec![39; 100]));
    }
    let tree = Tree::open(scratch.path(), CRAMPED)?;
    let batch = Write::Batch { changes: vec![(vec![0], None), (vec![20], None)], checks: vec![] };
    for write in [batch, Write::Rename(vec![0], vec![20], true), Write::RenamePrefix(vec![], vec![99])] {
        assert!(matches!(write.on_tree(&tree), Err(Error::Corrupt { .. })));
    }
    assert_eq!((tree.get(&[0])?, tree.key_count()?), (Some(vec![0; 100]), 41));
    tree.put(&[39], b"still writable")
}

#[test]
fn a_damaged_blob_does_not_take_over_the_range_of_neighbours_that_are_emptied() -> Result<()> {
    let disk = Disk::new(0);
    fill(Tree::open_in(disk.folder(), CRAMPED)?)?;
    let store = BlobStore::open_in(disk.folder().subfolder("blobs", false)?, StoreOptions::default())?;
    for id in store.ids() {
        if store.read(id)?.expect("a blob").windows(100).any(|bytes| bytes == [20; 100]) {
            store.write(id, b"spoiled")?;
        }
    }
    store.close()?;
    let tree = Tree::open_in(disk.folder(), CRAMPED)?;
    let later = (21..40).map(|key| vec![key]).chain([b"large".into()]);
    let sound: Vec<_> = later.filter(|key| tree.contains(key).is_ok()).collect();
    sound.iter().try_for_each(|key| tree.delete(key).map(drop))?;
    sound.iter().try_for_each(|key| tree.put(key, b"again"))?;
    assert!(sound.len() > 10 && matches!(tree.get(&[20]), Err(Error::Corrupt { .. })));
    Ok(())
}

#[test]
fn a_missing_part_is_damage_and_is_not_made_anew() -> Result<()> {
    for part in ["tree.meta", "log", "log/log.meta", "blobs", "blobs/manifest.bin", "blobs/blobs.dat"] {
        let scratch = tempfile::tempdir().expect("a folder");
        fill(Tree::open(scratch.path(), CRAMPED)?)?;
        let path = scratch.path().join(part);
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).expect("a removal");
        for options in [READER, CRAMPED] {
            assert!(matches!(Tree::open(scratch.path(), options), Err(Error::Corrupt { .. })), "{part}");
        }
        assert!(!path.exists());
    }
    Ok(())
}

#[test]
fn a_log_that_does_not_go_on_from_the_checkpoint_is_damage() -> Result<()> {
    let [old, new] = [(); 2].map(|()| tempfile::tempdir().expect("a folder"));
    Tree::open(old.path(), CRAMPED)?.close()?;
    fill(Tree::open(new.path(), CRAMPED)?)?;
    let metas = [&old, &new].map(|folder| folder.path().join("log/log.meta"));
    let contents = metas.each_ref().map(|meta| fs::read(meta).expect("a file"));
    metas
        .iter()
        .zip(contents.iter().rev())
        .try_for_each(|(meta, other)| fs::write(meta, other))
        .expect("a swap");
    for (folder, options) in [(&old, READER), (&old, CRAMPED), (&new, READER), (&new, CRAMPED)] {
        assert!(matches!(Tree::open(folder.path(), options), Err(Error::Corrupt { .. })));
    }
    Ok(())
}

#[test]
fn spoiled_blobs_with_good_checksums_are_refused_or_work_as_a_tree() -> Result<()> {
    let (rng, mut refused) = (&mut Rng::with_seed(0), 0);
    for _ in 0..400 {
        let disk = Disk::new(0);
        fill(Tree::open_in(disk.folder(), CRAMPED)?)?;
        let store = BlobStore::open_in(disk.folder().subfolder("blobs", false)?, StoreOptions::default())?;
        // The head is the first, and the catalog the last.
        let (ids, any) = (store.ids(), rng.usize(..store.len()));
        let id = ids[[0, ids.len() - 1, any, any][rng.usize(..4)]];
        let mut bytes = store.read(id)?.expect("a blob");
        let at = rng.usize(..bytes.len());
        bytes[at] ^= 1 << rng.u8(..8);
        store.write(id, &bytes).and_then(|()| store.close())?;
        let work = || {
            let tree = Tree::open_in(disk.folder(), CRAMPED)?;
            let mut map: Map = content_of(&tree)?;
            for _ in 0..10 {
                let write = Write::random(rng, &map, 100);
                assert_eq!(write.on_tree(&tree)?, write.on_map(&mut map));
            }
            tree.close()
        };
        match { work }() {
            Err(Error::Corrupt { .. }) => refused += 1,
            outcome => outcome?,
        }
    }
    assert!(refused > 100, "only {refused} were refused");
    Ok(())
}

#[test]
fn an_opening_that_fails_in_its_replay_commits_nothing() -> Result<()> {
    let disk = Disk::new(0);
    fill(Tree::open_in(disk.folder(), CRAMPED)?)?;
    let tree = Tree::open_in(disk.folder(), CRAMPED)?;
    tree.put(b"large too", &[8; 40_000])?;
    tree.rename(b"large too", b"larger", false)?;
    tree.put(&[20], b"into the blob that is lost").and_then(|()| tree.flush())?;
    disk.kill();
    let open_store = || BlobStore::open_in(disk.folder().subfolder("blobs", false)?, StoreOptions::default());
    let store = open_store()?;
    for id in store.ids() {
        if store.read(id)?.is_some_and(|blob| blob.windows(100).any(|bytes| bytes == [20; 100])) {
            store.delete(id)?;
        }
    }
    let before = store.ids();
    store.close()?;
    assert!(matches!(Tree::open_in(disk.folder(), CRAMPED), Err(Error::Corrupt { .. })));
    assert_eq!(open_store()?.ids(), before);
    Ok(())
}
