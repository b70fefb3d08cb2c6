//! Trees of format 1. The fixture holds the blobs that the release of format 1 stored for a tree with tiny shards: each is its
//! id, its length (u32) and its bytes. Never make it anew.

use bytekeel_art::{BlobId, BlobStore, Error, Lost, Result, StoreOptions, Tree};
use bytekeel_io::Access;
use bytekeel_io::sim::Disk;
use bytekeel_ring::{Log, LogOptions};
use fastrand::Rng;

use crate::model::{CRAMPED, Map, READER, Write, check_read, content_of, files_in};

/// A put, a delete, a rename of a large value, and a deletePrefix.
const TAIL: [&[u8]; 4] = [
    b"\x01\x04\0\x01\0\0\0tailv",
    b"\x02\x03\0\0\0\0\0k/\x05",
    b"\x03\x07\0\x01\0\0\0large/ba",
    b"\x04\x03\0\0\0\0\0k/\x14",
];

fn open_store(disk: &Disk) -> Result<BlobStore> {
    BlobStore::open_in(disk.folder().subfolder("blobs", true)?, StoreOptions::default())
}

/// Makes a tree that was killed with a log tail, and returns what it holds.
pub fn create(disk: &Disk) -> Result<Map> {
    let (folder, store, mut blobs) =
        (disk.folder(), open_store(disk)?, &include_bytes!("fixtures/format-1.blobs")[..]);
    while let Some((id, rest)) = blobs.split_first_chunk() {
        let (len, rest) = rest.split_first_chunk().expect("a length");
        let bytes;
        (bytes, blobs) = rest.split_at(u32::from_le_bytes(*len) as usize);
        store.write(BlobId(*id), bytes)?;
    }
    store.close()?;
    let options = LogOptions { buffer_bytes: 8 << 10, flush_interval: None, ..LogOptions::default() };
    let log = Log::open_in(folder.subfolder("log", true)?, &options).expect("a log");
    TAIL.iter().try_for_each(|record| log.put(record).map(drop)).and_then(|()| log.close()).expect("a tail");
    let marker = folder.open("tree.meta", Access::Create)?;
    marker.write_at(0, b"BKEELART\x01\0\0\0").and_then(|()| marker.sync()).and_then(|()| folder.sync())?;
    disk.cut_power();

    let small = (0..40)
        .filter(|key| ![5, 20].contains(key))
        .map(|key| (vec![b'k', b'/', key], vec![key; 3 * key as usize]));
    let others = [("", &b"empty"[..]), ("large/a", &[7; 33_000]), ("a", &[8; 33_001]), ("tail", b"v")];
    Ok(small.chain(others.map(|(key, value)| (key.into(), value.into()))).collect())
}

#[test]
fn a_reader_sees_all_of_it_and_changes_nothing() -> Result<()> {
    let (disk, rng) = (Disk::new(0), &mut Rng::with_seed(0));
    let map = create(&disk)?;
    disk.plan(0, bytekeel_io::sim::Fault::IoError);
    let reader = Tree::open_in(disk.folder(), READER)?;
    assert!(content_of(&reader)? == map);
    (0..1000).try_for_each(|_| check_read(rng, &reader, &map))?;
    let copy = Disk::new(0);
    reader.backup_in(copy.folder()).and_then(|()| reader.close())?;
    assert!(!disk.heal(), "it changed a file");
    assert!(content_of(&*Tree::open_in(copy.folder(), CRAMPED)?)? == map);
    Ok(())
}

#[test]
fn a_writer_converts_it_at_its_opening_under_a_reader_and_its_snapshot() -> Result<()> {
    let disk = Disk::new(0);
    let map = create(&disk)?;
    let reader = Tree::open_in(disk.folder(), READER)?;
    let (snapshot, writer) = (reader.snapshot()?, Tree::open_in(disk.folder(), CRAMPED)?);
    let marker_bytes = disk.folder().open("tree.meta", Access::Read)?.size()?;
    assert_eq!((marker_bytes, files_in(&disk, "blobs")?), (32, vec![]));
    assert!(
        [&*writer, &*reader, &snapshot].into_iter().all(|view| content_of(view).is_ok_and(|it| it == map))
    );
    let data_bytes: usize = map.iter().map(|(key, value)| key.len() + value.len()).sum();
    writer.data_bytes(&Default::default()).map(|bytes| assert_eq!(bytes, data_bytes as u64))
}

#[test]
fn salvage_finds_the_shards_without_the_head_or_the_catalog() -> Result<()> {
    for (is_head, expected) in [(true, Lost::Head), (false, Lost::Catalog)] {
        let disk = Disk::new(0);
        let (map, store) = (create(&disk)?, open_store(&disk)?);
        store.delete(store.ids()[if is_head { 0 } else { store.len() - 1 }]).and_then(|_| store.close())?;
        assert!(matches!(Tree::open_in(disk.folder(), CRAMPED), Err(Error::Corrupt { .. })));
        let (salvaged, losses) = Tree::open_damaged_in(disk.folder())?;
        assert_eq!(losses[0].lost, expected);
        // Without the head, the rename and the deletePrefix are left out.
        assert_eq!(content_of(&salvaged)?.len(), map.len() + usize::from(is_head));
    }
    Ok(())
}

#[test]
fn spoiled_blobs_with_good_checksums_are_refused_or_work_as_a_tree() -> Result<()> {
    let (rng, mut refused) = (&mut Rng::with_seed(0), 0);
    for _ in 0..400 {
        let disk = Disk::new(0);
        let store = create(&disk).and_then(|_| open_store(&disk))?;
        // The head is the first, and the catalog the last.
        let (ids, any) = (store.ids(), rng.usize(..store.len()));
        let id = ids[[0, ids.len() - 1, any, any][rng.usize(..4)]];
        let mut bytes = store.read(id)?.expect("a blob");
        let at = rng.usize(..bytes.len());
        bytes[at] ^= 1 << rng.u8(..8);
        store.write(id, &bytes).and_then(|()| store.close())?;
        let work = || {
            let (salvaged, losses) = Tree::open_damaged_in(disk.folder())?;
            content_of(&salvaged)?;
            if !losses.is_empty() {
                return Ok(false);
            }
            let tree = Tree::open_in(disk.folder(), CRAMPED)?;
            let mut map: Map = content_of(&tree)?;
            for _ in 0..10 {
                let write = Write::random(rng, &map, 100);
                assert_eq!(write.on_tree(&tree)?, write.on_map(&mut map));
            }
            tree.compact()
                .and_then(|()| content_of(&tree))
                .map(|content| assert!(content == map))
                .map(|()| true)
        };
        match { work }() {
            Err(Error::Corrupt { .. }) | Ok(false) => refused += 1,
            outcome => drop(outcome?),
        }
    }
    assert!(refused > 100, "only {refused} were refused");
    Ok(())
}

#[test]
fn a_damaged_shard_keeps_it_from_being_converted_and_salvage_finds_the_others() -> Result<()> {
    let disk = Disk::new(0);
    let store = create(&disk).and_then(|_| open_store(&disk))?;
    for id in store.ids() {
        if store.read(id)?.is_some_and(|blob| blob.windows(60).any(|bytes| bytes == [20; 60])) {
            store.delete(id)?;
        }
    }
    let before = store.ids();
    store.close()?;
    assert!(matches!(Tree::open_in(disk.folder(), CRAMPED), Err(Error::Corrupt { .. })));
    assert_eq!(
        (open_store(&disk)?.ids(), disk.folder().open("tree.meta", Access::Read)?.size()?),
        (before, 12)
    );
    assert_eq!(files_in(&disk, "packs")?, [("reserve".into(), 0)]);
    let (salvaged, losses) = Tree::open_damaged_in(disk.folder())?;
    assert!(matches!(losses[0].lost, Lost::Keys(..)) && salvaged.get(b"large/a")? == Some(vec![7; 33_000]));
    Ok(())
}
