//! Damaged and missing files.

use std::fs;
use std::path::{Path, PathBuf};

use bytekeel_art::{Error, Loss, Lost, Result, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use fastrand::Rng;

use crate::model::{CRAMPED, READER, Write, content_of};

fn files_ending(tree: &Path, suffix: &str) -> Vec<PathBuf> {
    let paths =
        fs::read_dir(tree.join("packs")).expect("a folder").map(|entry| entry.expect("an entry").path());
    paths.filter(|path| path.to_string_lossy().ends_with(suffix)).collect()
}

fn flip(path: &Path, offset: usize) {
    let mut bytes = fs::read(path).expect("a file");
    bytes[offset] ^= 1;
    fs::write(path, bytes).expect("a write");
}

/// Damages the value of key 20. Returns the pack, and the offset in it.
fn spoil(tree: &Path) -> (PathBuf, u64) {
    let find = |path: PathBuf| {
        let offset = fs::read(&path).expect("a pack").windows(100).position(|bytes| bytes == [20; 100])?;
        flip(&path, offset);
        Some((path, offset as u64))
    };
    files_ending(tree, ".pack").into_iter().find_map(find).expect("the value")
}

fn fill(tree: Tree) -> Result<()> {
    (0..40).try_for_each(|key| tree.put(&[key], &[key; 100]))?;
    tree.put(b"large", &[7; 40_000])?;
    tree.close()
}

#[test]
fn a_damaged_block_fails_its_own_keys_changes_nothing_and_spares_the_others() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    fill(Tree::open(scratch.path(), CRAMPED)?)?;
    let (path, offset) = spoil(scratch.path());
    for options in [READER, CRAMPED] {
        let tree = Tree::open(scratch.path(), options)?;
        for _ in 0..100 {
            let Err(Error::Corrupt { path: named, offset: block, .. }) = tree.get(&[20]) else {
                panic!("it was read")
            };
            assert!(named == path && (block..block + 128).contains(&offset));
            (0..40)
                .filter(|&key| key != 20)
                .try_for_each(|key| tree.get(&[key]).map(|it| assert_eq!(it, Some(vec![key; 100]))))?;
        }
    }
    let tree = Tree::open(scratch.path(), CRAMPED)?;
    let batch = Write::Batch { changes: vec![(vec![0], None), (vec![20], None)], checks: vec![] };
    for write in [batch, Write::Rename(vec![0], vec![20], true), Write::RenamePrefix(vec![], vec![99])] {
        assert!(matches!(write.on_tree(&tree), Err(Error::Corrupt { .. })));
    }
    assert_eq!((tree.get(&[0])?, tree.key_count()?), (Some(vec![0; 100]), 41));
    Ok(())
}

#[test]
fn salvage_loses_only_a_damaged_blocks_keys_and_brings_back_no_older_value() -> Result<()> {
    let (scratch, roomy) =
        (tempfile::tempdir().expect("a folder"), TreeOptions { shard_bytes: 512 << 10, ..CRAMPED });
    let tree = Tree::open(scratch.path(), roomy)?;
    (0..200).try_for_each(|key| tree.put(&[key], &[!key; 100])).and_then(|()| tree.checkpoint())?;
    (0..60).try_for_each(|key| tree.put(&[key], &[key; 100])).and_then(|()| tree.checkpoint())?;
    tree.put(&[21], b"newest").and_then(|()| tree.close())?;
    spoil(scratch.path());
    let (salvaged, losses) = Tree::open_damaged(scratch.path())?;
    let content = content_of(&salvaged)?;
    let expected =
        |key: u8| if key == 21 { b"newest".into() } else { vec![if key < 60 { key } else { !key }; 100] };
    assert!(content.iter().all(|(key, value)| *value == expected(key[0])));
    assert!((180..200).contains(&content.len()) && content.contains_key(&[21][..]), "{}", content.len());
    assert!(
        matches!(&losses[..], [Loss { lost: Lost::Keys(_, Some(count)), .. }] if *count as usize == 200 - content.len())
    );
    Ok(())
}

#[test]
fn salvage_keeps_the_older_keys_that_a_damaged_small_run_cannot_hold() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    let tree = Tree::open(scratch.path(), TreeOptions { shard_bytes: 512 << 10, ..CRAMPED })?;
    (0..200).try_for_each(|key| tree.put(&[key], &[!key; 100])).and_then(|()| tree.checkpoint())?;
    tree.put(&[20], &[20; 100]).and_then(|()| tree.close())?;
    spoil(scratch.path());
    let content = content_of(&Tree::open_damaged(scratch.path())?.0)?;
    assert!(content.len() > 190 && !content.contains_key(&[20][..]), "{}", content.len());
    Ok(())
}

#[test]
fn a_sector_that_cannot_be_read_is_damage_like_any_other() -> Result<()> {
    let disk = Disk::new(0);
    let tree = Tree::open_in(disk.folder(), TreeOptions { shard_bytes: 512 << 10, ..CRAMPED })?;
    (0..250).try_for_each(|key| tree.put(&[key], &[key; 100])).and_then(|()| tree.close())?;
    let files = disk.folder().subfolder("packs", false)?.files()?;
    let path_of =
        |suffix| format!("packs/{}", files.iter().find(|it| it.0.ends_with(suffix)).expect("a file").0);
    disk.spoil_sector(&path_of(".catalog"), 0);
    assert_eq!(content_of(&*Tree::open_in(disk.folder(), READER)?)?.len(), 250);
    disk.spoil_sector(&path_of(".pack"), 9000);
    let (salvaged, losses) = Tree::open_damaged_in(disk.folder())?;
    let content = content_of(&salvaged)?;
    assert!(content.iter().all(|(key, value)| *value == [key[0]; 100]));
    assert!((150..250).contains(&content.len()) && losses.len() == 2, "{} {losses:?}", content.len());
    Ok(())
}

#[test]
fn checkpoints_go_on_beside_a_damaged_block_and_never_hide_it() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    fill(Tree::open(scratch.path(), CRAMPED)?)?;
    spoil(scratch.path());
    let (tree, sound) = (Tree::open(scratch.path(), CRAMPED)?, (0..40).filter(|&key| key != 20));
    for round in 0..20 {
        sound.clone().try_for_each(|key| tree.delete(&[key]).map(drop))?;
        tree.compact()?;
        sound.clone().try_for_each(|key| tree.put(&[key], &[round; 50]))?;
    }
    tree.close()?;
    let tree = Tree::open(scratch.path(), CRAMPED)?;
    assert!(matches!(tree.get(&[20]), Err(Error::Corrupt { .. })));
    sound.clone().try_for_each(|key| tree.get(&[key]).map(|value| assert_eq!(value, Some(vec![19; 50]))))?;
    assert_eq!(tree.delete_prefix(b"")?, 41);
    tree.compact().map(|()| assert_eq!(files_ending(scratch.path(), ".pack"), [] as [PathBuf; 0]))
}

#[test]
fn a_missing_part_is_damage_and_is_not_made_anew() -> Result<()> {
    for part in ["tree.meta", "log", "log/log.meta", "packs", ".pack"] {
        let scratch = tempfile::tempdir().expect("a folder");
        fill(Tree::open(scratch.path(), CRAMPED)?)?;
        let path = if part == ".pack" {
            files_ending(scratch.path(), part).remove(0)
        } else {
            scratch.path().join(part)
        };
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).expect("a removal");
        for options in [READER, CRAMPED] {
            assert!(matches!(Tree::open(scratch.path(), options), Err(Error::Corrupt { .. })), "{part}");
        }
        assert!(!path.exists());
    }
    Ok(())
}

#[test]
fn either_copy_of_the_catalog_is_enough_and_a_writer_restores_the_other() -> Result<()> {
    for (suffix, is_removed) in [(".catalog", false), (".catalog", true), (".copy", false), (".copy", true)] {
        let scratch = tempfile::tempdir().expect("a folder");
        let losses = || {
            Tree::open_damaged(scratch.path())
                .map(|(_, all)| all.into_iter().map(|it| it.lost).collect::<Vec<_>>())
        };
        fill(Tree::open(scratch.path(), CRAMPED)?)?;
        let path = files_ending(scratch.path(), suffix).remove(0);
        if is_removed {
            fs::remove_file(path).expect("a removal")
        } else {
            flip(&path, 4096 + 20)
        }
        assert_eq!(losses()?, [Lost::Copy]);
        for options in [READER, CRAMPED] {
            assert_eq!(content_of(&*Tree::open(scratch.path(), options)?)?.len(), 41);
        }
        assert_eq!(losses()?, []);
    }
    Ok(())
}

#[test]
fn a_flipped_bit_anywhere_is_noticed_or_harmless_and_salvage_invents_nothing() -> Result<()> {
    let (scratch, rng, mut noticed) = (tempfile::tempdir().expect("a folder"), &mut Rng::with_seed(0), 0);
    fill(Tree::open(scratch.path(), CRAMPED)?)?;
    let read = || content_of(&*Tree::open(scratch.path(), READER)?);
    let (whole, packs) = (read()?, files_ending(scratch.path(), ".pack"));
    let catalogs = [".catalog", ".copy"].map(|suffix| files_ending(scratch.path(), suffix).remove(0));
    for _ in 0..600 {
        let (paths, offset) = match rng.u8(..8) {
            0 => (vec![scratch.path().join("tree.meta")], rng.usize(12..32)),
            1 => (catalogs.to_vec(), 4096 * rng.usize(..2) + rng.usize(..100)),
            _ => (vec![packs[rng.usize(..packs.len())].clone()], rng.usize(..4096)),
        };
        paths.iter().for_each(|path| flip(path, offset));
        let (salvaged, losses) = Tree::open_damaged(scratch.path())?;
        let is_kept = |(key, value): (&Vec<u8>, &Vec<u8>)| match salvaged.get(key) {
            Ok(found) => found
                .inspect(|found| assert_eq!(found, value))
                .map_or_else(|| assert!(!losses.is_empty()), drop),
            Err(error) => assert!(key == b"large" && matches!(error, Error::Corrupt { .. })),
        };
        whole.iter().for_each(is_kept);
        match read() {
            Err(Error::Corrupt { .. }) => noticed += 1,
            content => assert!(content? == whole && losses.is_empty()),
        }
        paths.iter().for_each(|path| flip(path, offset));
    }
    assert!(noticed > 300, "only {noticed} were noticed");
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
