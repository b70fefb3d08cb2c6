//! The log's frames, marks, sides and ring file. Those that it forges follow `docs/formats.md`, not the log's own code.

use std::collections::BTreeMap;

use bytekeel_io::sim::Disk;
use bytekeel_io::{Access, BLOCK_BYTES, Folder, end_with_checksum};
use bytekeel_ring::{Error, Log, LogOptions, Result};

use crate::edit::{self, Edit, edits_in, read_file, write_file};

const BLOCK: u64 = BLOCK_BYTES as u64;
const SEGMENT_BYTES: u64 = 64 << 10;
const SIDE_BYTES: usize = 16 << 10;
const KINDS: usize = 12;
/// Edits stay below this address.
const EXTENT: u64 = 2 * SEGMENT_BYTES;

/// Without forged frames, no record is wrong. A log that a writer takes gives back what is then appended.
pub fn log(input: &[u8]) {
    run(input).expect("a log that works");
}

fn run(input: &[u8]) -> Result<()> {
    let (disk, mut records) = (Disk::new(0), BTreeMap::new());
    let options = LogOptions {
        buffer_bytes: 8 << 10,
        segment_size: SEGMENT_BYTES,
        flush_interval: None,
        ..Default::default()
    };
    let log = Log::open_in(disk.folder(), &options)?;
    for len in [0, 5, 4084, 100, 62_000, 7, 3000] {
        records.insert(log.put(&vec![len as u8; len])?, vec![len as u8; len]);
        if len % 5 != 0 {
            log.flush()?;
        }
    }
    if input.last().is_some_and(|byte| byte % 2 == 0) {
        log.close()?;
    } else {
        // A kill leaves an overhang in each side, and a record in the ring file alone.
        log.flush_to_segments()?;
        for len in [1, 2, 3] {
            log.flush()?;
            records.insert(log.put(&vec![len as u8; len])?, vec![len as u8; len]);
        }
        disk.kill();
    }
    edits_in(input).try_for_each(|edit| apply(edit, &*disk.folder()))?;
    let is_forged = edits_in(input).any(|edit| edit.part % KINDS < 2);

    if let Some(reader) = unless_refused(Log::open_read_only_in(disk.folder())) {
        let mut address = reader.start();
        loop {
            let found =
                unless_refused(reader.records(address)).into_iter().flatten().filter_map(unless_refused);
            found.for_each(|record| assert!(is_forged || records.get(&record.address) == Some(&record.data)));
            let Some(damage) = reader.next_damage(address)?.filter(|damage| damage.end < reader.end()) else {
                break;
            };
            assert!(address <= damage.start && damage.start < damage.end);
            address = damage.end;
        }
        edits_in(input).take(2).for_each(|edit| drop(unless_refused(reader.read(address_of(edit)))));
    }
    let Some(writer) = unless_refused(Log::open_in(disk.folder(), &options)) else { return Ok(()) };
    let address = writer.put(b"appended")?;
    writer.flush()?;
    unless_refused(writer.trim(address));
    writer.close()?;
    assert_eq!(Log::open_in(disk.folder(), &options)?.read(address)?.as_deref(), Some(&b"appended"[..]));
    Ok(())
}

fn apply(edit: Edit, folder: &dyn Folder) -> bytekeel_io::Result<()> {
    let (mut meta, address) = (read_file(folder, "log.meta")?, address_of(edit));
    let salt = u64::from_le_bytes(*meta[BLOCK_BYTES..].first_chunk().expect("a mark"));
    let start = address - address % SEGMENT_BYTES;
    let segment = |start: u64| folder.open(&format!("{start:016x}.seg"), Access::WriteOrCreate);
    let write = |bytes: &[u8]| segment(start)?.write_at(address - start, bytes);
    let value = edit.value as u32 & !(3 << 30);
    match edit.part % KINDS {
        0 => {
            let mut record = header(salt, address, 1 << 30 | value).to_vec();
            record.resize((value.min(10_000) as usize + 12).next_multiple_of(8), 0);
            end_with_checksum(&mut record);
            write(&record)
        }
        1 => write(
            &[
                &header(salt, address, (2 + edit.width as u32 % 2) << 30 | value)[..],
                &vec![0; (BLOCK - address % BLOCK - 8) as usize],
            ]
            .concat(),
        ),
        2 => write(&edit.bytes()),
        3 => segment(start)?.set_len(edit.offset as u64),
        4 => folder.remove(&format!("{start:016x}.seg")).or(Ok(())),
        5 => segment(edit.value / BLOCK * BLOCK)?.write_at(0, &edit.bytes()),
        6 => {
            for mark in meta.chunks_mut(BLOCK_BYTES).skip(1).take(edit.width) {
                mark[8..24].copy_from_slice(
                    [address, edit.value / BLOCK * BLOCK].map(u64::to_le_bytes).as_flattened(),
                );
                end_with_checksum(&mut mark[..28]);
                let durable = (edit.value / 8 * 8).to_le_bytes();
                mark[28..36].copy_from_slice(&durable);
                end_with_checksum(&mut mark[..48]);
            }
            write_file(folder, "log.meta", &meta)
        }
        7 => {
            let side = &mut meta[(1 + edit.part / KINDS % 2) * SIDE_BYTES..][..SIDE_BYTES];
            edit.overwrite(&mut side[..96]);
            let len = u64::from_le_bytes(*side[16..].first_chunk().expect("a length"));
            end_with_checksum(&mut side[..28 + len.min(SIDE_BYTES as u64 - 28) as usize]);
            write_file(folder, "log.meta", &meta)
        }
        kind @ 8..=10 => {
            let Ok(mut ring) = read_file(folder, "log.ring") else { return Ok(()) };
            let table = ring.len().saturating_sub(20 << 10);
            match (kind, ring.get_mut(table..table + 128)) {
                (8, Some(table)) => {
                    edit.overwrite(table);
                    end_with_checksum(&mut table[..36]);
                    table[64..].chunks_mut(16).for_each(end_with_checksum);
                }
                (9, Some(_)) => edit.overwrite(&mut ring),
                _ => ring.resize(edit.offset.max(1), 0),
            }
            write_file(folder, "log.ring", &ring)
        }
        _ => {
            edit.overwrite(&mut meta[edit.part / KINDS % 4 * BLOCK_BYTES..][..52]);
            write_file(folder, "log.meta", &meta)
        }
    }
}

fn address_of(edit: Edit) -> u64 {
    edit.offset as u64 * 8 % EXTENT
}

fn header(salt: u64, address: u64, tag: u32) -> [u8; 8] {
    let mix = |hash: u64, word: u64| {
        let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
        (product >> 64) as u64 ^ product as u64
    };
    let hash = mix(mix(salt, address), tag.into());
    ((hash ^ hash >> 32) << 32 | u64::from(tag)).to_le_bytes()
}

fn unless_refused<T>(outcome: Result<T>) -> Option<T> {
    edit::unless_refused(outcome.map_err(|error| match error {
        Error::Storage(error) => error,
        other => panic!("{other}"),
    }))
}
