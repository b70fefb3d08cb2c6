//! The tree's catalog, runs and log records, and what format 1 stored.

use std::collections::BTreeMap;

use bytekeel_art::{BlobId, BlobStore, Direction, KeyRange, Level, Listing, Result, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use bytekeel_ring::{Log, LogOptions};

use crate::edit::{edits_in, read_file, unless_refused, write_file};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

const OPTIONS: TreeOptions = TreeOptions {
    read_only: false,
    backend: None,
    direct: true,
    cache_bytes: 4 << 20,
    flush_interval: None,
    checkpoint_bytes: 1 << 20,
    background_checkpoints: false,
    shard_bytes: 1024,
    shared: false,
    busy_timeout: std::time::Duration::ZERO,
};
/// A put, a delete, a rename, the two operations on a prefix, and the deletion of a range.
const RECORD: &[u8] = b"\x01\x01\0\x01\0\0\0kv\x02\x01\0\0\0\0\0a\x03\x01\0\x01\0\0\0kl\x04\x02\0\0\0\0\0ab\x05\x01\0\x01\0\0\0cx\x06\x01\0\x02\0\0\0bbc";
/// Each blob is its id, its length (u32) and its bytes.
const FORMAT_1_BLOBS: &[u8] = include_bytes!("../../art/tests/tree/fixtures/format-1.blobs");

/// Edits the catalog, the packs and a record. Under a fuzzer, the tree does not check its checksums.
pub fn tree(input: &[u8]) {
    let disk = Disk::new(0);
    spoil(&disk, input).expect("a tree to spoil");
    judge(&disk);
}

/// The same for a tree of format 3, whose catalog has counts that are only bounds.
pub fn inexact_tree(input: &[u8]) {
    let disk = Disk::new(0);
    write_blindly(&disk).and_then(|()| edit_files(&disk, input)).expect("a tree to spoil");
    judge(&disk);
}

/// Edits the head, the catalog and the images of a tree of format 1.
pub fn old_tree(input: &[u8]) {
    let disk = Disk::new(0);
    spoil_format_1(&disk, input).expect("a tree to spoil");
    judge(&disk);
}

/// A tree in which salvage finds no damage works like the map that it shows. No other may panic or hang.
fn judge(disk: &Disk) {
    let is_sound = |(salvaged, losses): (Tree, Vec<_>)| {
        unless_refused(content_of(&salvaged)).is_some() && losses.is_empty()
    };
    let is_sound = unless_refused(Tree::open_damaged_in(disk.folder())).is_some_and(is_sound);
    let work = |tree: Tree| if is_sound { work_on(&tree) } else { stir(&tree) };
    unless_refused(Tree::open_in(disk.folder(), OPTIONS).and_then(work));
}

/// Its shards have several runs and blocks, tombstones, keys that are prefixes of others, and a large value.
fn spoil(disk: &Disk, input: &[u8]) -> Result<()> {
    let tree = Tree::open_in(disk.folder(), OPTIONS)?;
    for (first, children) in [(b'd', 52), (b'c', 20), (b'b', 9), (b'a', 3)] {
        tree.put(&[first], b"own")?;
        (0..children).try_for_each(|last| tree.put(&[first, b'b', b'/', last], &[last]))?;
        tree.delete(&[b'd', b'b', b'/', children]).and_then(|_| tree.checkpoint())?;
    }
    tree.put(b"large", &[7; 33_000]).and_then(|()| tree.close())?;
    edit_files(disk, input)
}

/// The cache has room for one image, and too few keys are overwritten to have the shards written anew.
fn write_blindly(disk: &Disk) -> Result<()> {
    let options = TreeOptions { shard_bytes: 8 << 10, cache_bytes: 0, ..OPTIONS };
    for count in [600, 200] {
        let tree = Tree::open_in(disk.folder(), options)?;
        let mut keys =
            (0..count).map(|step: u32| step * 7 % 600).map(|it| [b'a' + (it / 150) as u8, (it % 150) as u8]);
        keys.try_for_each(|key| tree.put(&key, &key)).and_then(|()| tree.checkpoint())?;
        // A close would recount.
        disk.kill();
    }
    assert_eq!(read_file(&*disk.folder(), "tree.meta")?[8], 3);
    Ok(())
}

fn edit_files(disk: &Disk, input: &[u8]) -> Result<()> {
    let folder = disk.folder().subfolder("packs", false)?;
    let mut names: Vec<_> = folder.files()?.into_iter().map(|(name, _)| name).collect();
    names.retain(|name| name.ends_with(".pack") || name.ends_with(".catalog"));
    let mut record = None;
    for edit in edits_in(input) {
        let Some(name) = names.get(edit.part % 16 % (names.len() + 1)) else {
            edit.apply(record.get_or_insert_with(|| RECORD.to_vec()));
            continue;
        };
        let mut bytes = read_file(&*folder, name)?;
        edit.apply(&mut bytes);
        write_file(&*folder, name, &bytes)?;
        if let Some(number) = name.strip_suffix(".catalog") {
            write_file(&*folder, &format!("{number}.copy"), &bytes)?;
        }
    }
    write_log(disk, record.as_deref())
}

fn spoil_format_1(disk: &Disk, input: &[u8]) -> Result<()> {
    let (mut blobs, mut rest) = (Vec::new(), FORMAT_1_BLOBS);
    while let Some((id, after)) = rest.split_first_chunk() {
        let (len, after) = after.split_first_chunk().expect("a length");
        let bytes;
        (bytes, rest) = after.split_at(u32::from_le_bytes(*len) as usize);
        blobs.push((BlobId(*id), bytes.to_vec()));
    }
    let count = blobs.len();
    edits_in(input).for_each(|edit| edit.apply(&mut blobs[edit.part % 16 % count].1));
    let store = BlobStore::open_in(disk.folder().subfolder("blobs", true)?, Default::default())?;
    blobs.iter().try_for_each(|(id, bytes)| store.write(*id, bytes)).and_then(|()| store.close())?;
    write_file(&*disk.folder(), "tree.meta", b"BKEELART\x01\0\0\0")?;
    write_log(disk, None)
}

fn write_log(disk: &Disk, record: Option<&[u8]>) -> Result<()> {
    let options = LogOptions { buffer_bytes: 8 << 10, flush_interval: None, ..Default::default() };
    let log = Log::open_in(disk.folder().subfolder("log", true)?, &options).expect("the log");
    record.map(|record| log.put(record)).transpose().and_then(|_| log.close()).expect("a record");
    Ok(())
}

/// Uses a damaged tree in every way, and accepts any answer.
fn stir(tree: &Tree) -> Result<()> {
    for key in [&b""[..], b"a", b"bb/\x01", b"db/\x20", b"k/\x10", b"large"] {
        unless_refused((0..40).try_for_each(|_| tree.get(key).map(drop)));
        unless_refused(tree.longest_prefix(key).and(tree.list(Level::folder(key), &mut Listing::default())));
        unless_refused((0..20).try_for_each(|last| tree.put(&[key, &[last]].concat(), &[0; 60])));
    }
    tree.entries(KeyRange::default(), Direction::Backward).for_each(|entry| drop(unless_refused(entry)));
    unless_refused(tree.delete_prefix(b"d"));
    tree.compact()
}

fn work_on(tree: &Tree) -> Result<()> {
    let mut map = content_of(tree)?;
    let backward = tree.entries(KeyRange::default(), Direction::Backward).collect::<Result<Vec<_>>>()?;
    assert!(backward.iter().rev().map(|(key, value)| (key, value)).eq(&map));
    tree.list(
        Level { prefix: b"", delimiter: b"/", after: None, limit: usize::MAX },
        &mut Listing::default(),
    )?;
    for (index, (key, value)) in map.clone().into_iter().enumerate() {
        assert_eq!(tree.get(&key)?.as_ref(), map.get(&key));
        let shorter = &key[..key.len().saturating_sub(1)];
        if index % 8 == 0 && value.len() < 100 {
            tree.put(shorter, &value)?;
            map.insert(shorter.into(), value);
        } else if index % 8 < 7 {
            assert_eq!(tree.delete(&key)?, map.remove(&key).is_some());
        }
    }
    tree.compact()?;
    assert!(content_of(tree)? == map);
    Ok(())
}

fn content_of(tree: &Tree) -> Result<Map> {
    let entries = tree.entries(KeyRange::default(), Direction::Forward).collect::<Result<Vec<_>>>()?;
    assert!(entries.is_sorted_by(|left, right| left.0 < right.0));
    assert_eq!(tree.key_count()?, entries.len() as u64);
    Ok(entries.into_iter().collect())
}
