//! Overwrites that read nothing, and the counts that stay exact all the same.

use bytekeel_art::{KeyRange, Result, Tree, TreeOptions, View};
use bytekeel_io::Access;
use bytekeel_io::sim::{Disk, Fault, at_every_step_of};
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, Write, content_of, files_in, for_seeds, pack_bytes, value};

/// With so small a cache, hardly a shard has an image.
const COLD: TreeOptions = TreeOptions { cache_bytes: 1, shard_bytes: 16 << 10, ..CRAMPED };
const KEYS: u16 = 4000;

fn format_of(disk: &Disk) -> Result<u8> {
    let mut bytes = [0; 9];
    disk.folder().open("tree.meta", Access::Read)?.read_at(0, &mut bytes).map(|_| bytes[8])
}

fn loaded(disk: &Disk, options: TreeOptions) -> Result<(Tree, Map)> {
    let map: Map = (0..KEYS).map(|key| (key.to_be_bytes().into(), vec![0; 100])).collect();
    let tree = Tree::open_in(disk.folder(), options)?;
    map.iter().try_for_each(|(key, value)| tree.put(key, value)).and_then(|()| tree.close())?;
    Ok((Tree::open_in(disk.folder(), options)?, map))
}

/// A third of the keys, which is too few to have the shards written anew.
fn overwrite(tree: &Tree, mut then: impl FnMut() -> Result<()>) -> Result<()> {
    let keys = (0..u32::from(KEYS) / 3).map(|step| (step * 997 % u32::from(KEYS)) as u16);
    keys.into_iter().try_for_each(|key| tree.put(&key.to_be_bytes(), &[1; 100]).and_then(|()| then()))
}

const LARGER: TreeOptions = TreeOptions { shard_bytes: 64 << 10, checkpoint_bytes: 1 << 20, ..COLD };

#[test]
fn a_tree_is_of_format_3_only_while_it_needs_a_recount() -> Result<()> {
    for shared in [false, true] {
        let disk = Disk::new(0);
        let (tree, _) = loaded(&disk, LARGER)?;
        assert_eq!(format_of(&disk)?, 2);
        overwrite(&tree, || Ok(())).and_then(|()| tree.checkpoint())?;
        disk.kill();
        assert_eq!(format_of(&disk)?, 3);
        assert_eq!(Tree::open_in(disk.folder(), READER)?.key_count()?, KEYS.into());
        assert!(Tree::open_damaged_in(disk.folder())?.1.is_empty());
        let reopen = || Tree::open_in(disk.process().folder(), TreeOptions { shared, ..LARGER });
        reopen()?.close()?;
        assert_eq!(format_of(&disk)?, 2);
        overwrite(&reopen()?, || Ok(()))?;
        assert_eq!(format_of(&disk)?, 2);
    }
    Ok(())
}

#[test]
fn a_program_that_keeps_asking_gets_no_blind_write() -> Result<()> {
    let disk = Disk::new(0);
    let (tree, _) = loaded(&disk, LARGER)?;
    overwrite(&tree, || {
        tree.checkpoint().and_then(|()| format_of(&disk)).map(|format| assert_eq!(format, 2))?;
        tree.key_count().map(|count| assert_eq!(count, KEYS.into()))
    })
}

/// Returns two keys that can no longer be read.
fn spoil(disk: &Disk) -> Result<Vec<[u8; 2]>> {
    for (name, len) in files_in(disk, "packs")?.into_iter().filter(|(name, _)| name.ends_with(".pack")) {
        disk.spoil_sector(&format!("packs/{name}"), len / 3);
    }
    let reader = Tree::open_in(disk.folder(), READER)?;
    Ok((0..KEYS).map(u16::to_be_bytes).filter(|key| reader.get(key).is_err()).take(2).collect())
}

#[test]
fn a_blind_write_over_a_damaged_block_is_replayed() -> Result<()> {
    for had_large_values in [false, true] {
        let disk = Disk::new(0);
        let (tree, _) = loaded(&disk, LARGER)?;
        let large = (0..KEYS)
            .step_by(100)
            .filter(|_| had_large_values)
            .map(|key| [&key.to_be_bytes()[..], b"+"].concat());
        overwrite(&tree, || Ok(()))?;
        large.clone().try_for_each(|key| tree.put(&key, &[2; 33_000])).and_then(|()| tree.checkpoint())?;
        large.clone().try_for_each(|key| tree.delete(&key).map(drop))?;
        let damaged = spoil(&disk)?;
        damaged.iter().try_for_each(|key| tree.put(key, b"new"))?;
        assert!(tree.delete(&damaged[1])?);
        tree.flush()?;
        disk.cut_power();
        let tree = Tree::open_in(disk.folder(), TreeOptions { checkpoint_bytes: 8 << 20, ..LARGER })?;
        assert_eq!([tree.get(&damaged[0])?, tree.get(&damaged[1])?], [Some(b"new".into()), None]);
        assert!(tree.key_count().is_err(), "a guess is never given as the count");
    }
    Ok(())
}

#[test]
fn a_replay_does_not_recount_what_the_writer_has_dropped_unread() -> Result<()> {
    let disk = Disk::new(0);
    let (tree, _) = loaded(&disk, TreeOptions { cache_bytes: 64 << 20, ..LARGER })?;
    overwrite(&tree, || tree.key_count().map(drop))?;
    assert_eq!(spoil(&disk)?.len(), 2);
    assert_eq!(tree.delete_prefix(b"")?, KEYS.into());
    tree.flush()?;
    disk.cut_power();
    Tree::open_in(disk.folder(), LARGER)?.key_count().map(|count| assert_eq!(count, 0))
}

fn check_counts(rng: &mut Rng, view: &View, map: &Map) -> Result<()> {
    let prefix = [rng.u8(..=KEYS.to_be_bytes()[0])];
    match rng.u8(..3) {
        0 => assert_eq!(view.key_count()?, map.len() as u64),
        1 => {
            assert_eq!(view.count(&prefix)?, map.keys().filter(|key| key.starts_with(&prefix)).count() as u64)
        }
        _ => {
            let bytes: usize = map.iter().map(|(key, value)| key.len() + value.len()).sum();
            assert_eq!(view.data_bytes(&KeyRange::default())?, bytes as u64);
        }
    }
    Ok(())
}

fn write_some(rng: &mut Rng, tree: &Tree, map: &mut Map) {
    let key = |rng: &mut Rng| rng.u16(..KEYS + 200).to_be_bytes().to_vec();
    for _ in 0..rng.usize(..1500) {
        let write = match rng.u16(..3000) {
            0 => Write::DeletePrefix(key(rng)[..1].into()),
            1 => Write::RenamePrefix(key(rng)[..1].into(), key(rng)[..1].into()),
            2 => Write::Put(key(rng), vec![2; 40_000]),
            3..200 => Write::Delete(key(rng)),
            200..250 => Write::Rename(key(rng), key(rng), rng.bool()),
            250..400 => Write::Batch {
                changes: (0..4).map(|_| (key(rng), (rng.u8(..5) > 0).then(|| value(rng, 200)))).collect(),
                checks: vec![],
            },
            _ => Write::Put(key(rng), value(rng, 200)),
        };
        assert_eq!(write.on_tree(tree).expect("a write"), write.on_map(map));
    }
}

#[test]
fn counts_are_exact_through_blind_writes_snapshots_checkpoints_replicas_and_crashes() {
    let inexact_editions = std::cell::Cell::new(0);
    for_seeds(8, |seed| {
        let (rng, disk) = (&mut Rng::with_seed(seed), Disk::new(seed));
        let options = TreeOptions { cache_bytes: [1, 3 << 20][seed as usize % 2], ..COLD };
        let (mut tree, mut map) = loaded(&disk, options)?;
        let (mut reader, mut held) =
            (Tree::open_in(disk.folder(), TreeOptions { read_only: true, ..COLD })?, None);
        for _ in 0..25 {
            write_some(rng, &tree, &mut map);
            inexact_editions.set(inexact_editions.get() + u32::from(format_of(&disk)? == 3));
            match rng.u8(..10) {
                0 => check_counts(rng, &tree, &map)?,
                1 | 2 => tree
                    .flush()
                    .and_then(|()| reader.refresh())
                    .and_then(|()| check_counts(rng, &reader, &map))?,
                3 | 4 => held = Some((tree.snapshot()?, map.clone())),
                5 | 6 => {
                    held.as_ref().map_or(Ok(()), |(snapshot, then)| check_counts(rng, snapshot, then))?
                }
                7 => tree.checkpoint_around(|| {
                    write_some(rng, &tree, &mut map);
                    rng.bool().then(|| check_counts(rng, &tree, &map).expect("a count"));
                })?,
                8 => {
                    held = None;
                    tree.flush().map(|()| disk.kill())?;
                    tree = Tree::open_in(disk.folder(), options)?;
                    reader = Tree::open_in(disk.folder(), TreeOptions { read_only: true, ..COLD })?;
                }
                _ => {}
            }
        }
        drop((held, reader));
        tree.flush()?;
        disk.cut_power();
        let tree = Tree::open_in(disk.folder(), options)?;
        if rng.bool() {
            assert!(content_of(&tree)? == map);
        }
        assert_eq!(tree.delete_prefix(b"")?, map.len() as u64);
        tree.close().and_then(|()| pack_bytes(&disk)).map(|bytes| assert_eq!(bytes, 0))
    });
    assert!(inexact_editions.get() > 10, "only {} rounds had blind writes", inexact_editions.get());
}

#[test]
fn a_process_that_asks_keeps_its_counts_through_the_checkpoints_of_one_that_writes_blindly() {
    for_seeds(3, |seed| {
        let (rng, disk) = (&mut Rng::with_seed(seed), Disk::new(seed));
        let (tree, mut map) = loaded(&disk, COLD)?;
        tree.close()?;
        let open = || Tree::open_in(disk.process().folder(), TreeOptions { shared: true, ..COLD });
        let (writer, asker) = (open()?, open()?);
        for _ in 0..20 {
            let is_asked = rng.bool();
            writer.checkpoint_around(|| {
                write_some(rng, &writer, &mut map);
                is_asked.then(|| check_counts(rng, &asker, &map).expect("a count"));
            })?;
            check_counts(rng, &asker, &map)?;
        }
        content_of(&writer).map(|content| assert!(content == map))
    });
}

/// The tree goes to format 3 and back.
fn change_format(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let disk = Disk::new(seed << 16 | step);
    let (tree, _) = loaded(&disk, LARGER)?;
    overwrite(&tree, || Ok(())).and_then(|()| tree.flush())?;
    disk.plan(step, fault);
    let _ = tree.checkpoint().and_then(|()| tree.key_count()).and_then(|_| tree.checkpoint());
    let has_struck = disk.heal();
    disk.cut_power();
    let content = content_of(&*Tree::open_in(disk.folder(), LARGER)?)?;
    assert_eq!(
        (content.len(), content.values().filter(|it| it[0] == 1).count()),
        (KEYS.into(), (KEYS / 3).into())
    );
    Ok(has_struck)
}

#[test]
fn a_change_of_format_that_is_cut_at_any_step_loses_nothing() {
    at_every_step_of(1, Fault::PowerCut, change_format);
}
