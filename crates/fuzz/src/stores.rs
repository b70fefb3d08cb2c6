//! The stack's header, and the blob store's manifest.

use bytekeel_art::{BlobId, BlobStore, StoreOptions};
use bytekeel_bstack::{Stack, StackOptions};
use bytekeel_io::sim::Disk;
use bytekeel_io::{CHECKSUM_BYTES, Result, end_with_checksum};

use crate::edit::{edits_in, read_file, unless_refused, write_file};

/// A file that is refused is left as it was. One that is taken holds what its header says.
pub fn stack(input: &[u8]) {
    let run = || -> Result<()> {
        let (folder, mut bytes) =
            (Disk::new(0).folder(), b"BSTK\0\x01\0\0\x07\0\0\0\0\0\0\0payload".to_vec());
        edits_in(input).for_each(|edit| edit.apply(&mut bytes));
        write_file(&*folder, "stack", &bytes)?;
        let open =
            |read_only| Stack::open_in(&*folder, "stack", StackOptions { read_only, atomic_push: true });
        let seen = open(true).and_then(|reader| reader.peek(0));
        let Some(stack) = unless_refused(open(false)) else {
            assert!(seen.is_err() && read_file(&*folder, "stack")? == bytes);
            return Ok(());
        };
        let committed =
            bytes.get(8..).and_then(<[u8]>::first_chunk).map_or(0, |len| u64::from_le_bytes(*len));
        let payload: Vec<u8> = bytes.iter().copied().skip(16).take(committed as usize).collect();
        assert_eq!(seen?, payload);
        assert_eq!(stack.push(b"more")?, payload.len() as u64);
        assert_eq!(stack.pop(payload.len() + 4)?, [&payload[..], b"more"].concat());
        Ok(())
    };
    run().expect("a stack that works");
}

/// A store that is taken keeps its blobs through a further commit.
pub fn manifest(input: &[u8]) {
    let run = || -> Result<()> {
        let disk = Disk::new(0);
        let open =
            |read_only| BlobStore::open_in(disk.folder(), StoreOptions { read_only, ..Default::default() });
        let store = open(false)?;
        (0..3).try_for_each(|byte| store.write(BlobId([byte; 16]), &vec![byte; 100 * usize::from(byte)]))?;
        store.close()?;
        let mut bytes = read_file(&*disk.folder(), "manifest.bin")?;
        edits_in(input).for_each(|edit| edit.apply(&mut bytes));
        if bytes.len() >= CHECKSUM_BYTES {
            end_with_checksum(&mut bytes);
        }
        write_file(&*disk.folder(), "manifest.bin", &bytes)?;

        let contents = |store: &BlobStore| -> Vec<_> {
            store.ids().into_iter().map(|id| (id, unless_refused(store.read(id)))).collect()
        };
        let seen = unless_refused(open(true)).map(|reader| contents(&reader));
        let Some(store) = unless_refused(open(false)) else {
            assert_eq!(read_file(&*disk.folder(), "manifest.bin")?, bytes);
            return Ok(());
        };
        let mut expected = contents(&store);
        assert!(seen.as_ref() == Some(&expected));
        let added = (3..).map(|byte| BlobId([byte; 16])).find(|&id| !store.contains(id)).expect("a free id");
        store.write(added, b"more").and_then(|()| store.close())?;
        expected.push((added, Some(Some(b"more".into()))));
        let found = contents(&open(true)?);
        assert!(found.len() == expected.len() && expected.iter().all(|blob| found.contains(blob)));
        Ok(())
    };
    run().expect("a store that works");
}
