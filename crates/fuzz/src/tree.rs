//! The tree's head, catalog and nodes, and the records of its log.

use std::collections::BTreeMap;

use bytekeel_art::{BlobStore, Direction, KeyRange, Level, Listing, Result, Tree, TreeOptions};
use bytekeel_io::sim::Disk;
use bytekeel_ring::{Log, LogOptions};

use crate::edit::{edits_in, unless_refused};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

const OPTIONS: TreeOptions = TreeOptions {
    read_only: false,
    backend: None,
    direct: true,
    cache_bytes: 4 << 20,
    flush_interval: None,
    checkpoint_bytes: 1 << 20,
    background_checkpoints: false,
    blob_bytes: 4096,
};
/// A put, a delete, a rename, and the two operations on a prefix.
const RECORD: &[u8] = b"\x01\x01\0\x01\0\0\0kv\x02\x01\0\0\0\0\0a\x03\x01\0\x01\0\0\0kl\x04\x02\0\0\0\0\0ab\x05\x01\0\x01\0\0\0cx";

/// A tree that can be read whole works like the map that it showed. So does what is salvaged of any other.
pub fn tree(input: &[u8]) {
    let disk = Disk::new(0);
    spoil(&disk, input).expect("a tree to spoil");
    if let Some((salvaged, _)) = unless_refused(Tree::open_damaged_in(disk.folder())) {
        unless_refused(content_of(&salvaged));
    }
    unless_refused(Tree::open_in(disk.folder(), OPTIONS).and_then(|tree| work_on(&tree)));
}

/// Its keys make nodes of each size, keys that are prefixes of others, and a large value.
fn spoil(disk: &Disk, input: &[u8]) -> Result<()> {
    let tree = Tree::open_in(disk.folder(), OPTIONS)?;
    for (first, children) in [(b'a', 3), (b'b', 9), (b'c', 20), (b'd', 52)] {
        tree.put(&[first], b"own")?;
        (0..children).try_for_each(|last| tree.put(&[first, b'b', b'/', last], &[last]))?;
    }
    (0..3).try_for_each(|last| tree.put(&[b'e', last], &[last; 1500]))?;
    tree.put(b"large", &[7; 33_000]).and_then(|()| tree.close())?;

    let store = BlobStore::open_in(disk.folder().subfolder("blobs", false)?, Default::default())?;
    let (ids, mut record) = (store.ids(), None);
    for edit in edits_in(input) {
        let Some(&id) = ids.get(edit.part % 16 % (ids.len() + 1)) else {
            edit.apply(record.get_or_insert_with(|| RECORD.to_vec()));
            continue;
        };
        let mut bytes = store.read(id)?.expect("a blob");
        edit.apply(&mut bytes);
        store.write(id, &bytes)?;
    }
    if let Some(record) = record {
        let options = LogOptions { buffer_bytes: 8 << 10, flush_interval: None, ..Default::default() };
        let log = Log::open_in(disk.folder().subfolder("log", false)?, &options).expect("the log");
        log.put(&record).and_then(|_| log.close()).expect("a record");
    }
    store.close()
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
    tree.checkpoint()?;
    assert!(content_of(tree)? == map);
    Ok(())
}

fn content_of(tree: &Tree) -> Result<Map> {
    let entries = tree.entries(KeyRange::default(), Direction::Forward).collect::<Result<Vec<_>>>()?;
    assert!(entries.is_sorted_by(|left, right| left.0 < right.0));
    assert_eq!(tree.key_count()?, entries.len() as u64);
    Ok(entries.into_iter().collect())
}
