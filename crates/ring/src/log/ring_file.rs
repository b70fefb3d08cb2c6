//! `log.ring`: the ring's buffers as a file, so that a staged record outlives the process.
//!
//! The file has two places for each buffer. Then comes a table with each buffer's place, and the address at which its
//! present cycle began.
//!
//! The writer never syncs this file, so after a power cut it may hold any mix of old and new bytes. That is safe, because a frame
//! is valid only at its own address, and the file only for one opening of the log.

use std::sync::Arc;

use bytekeel_io::{Access, Error, File, Folder, Result, end_with_checksum};

use super::frame::BLOCK;
use super::meta::{MAX_ADDRESS, Mark};
use super::patch::{Patch, Source};

pub const NAME: &str = "log.ring";
const MAGIC: [u8; 8] = *b"BKEELRNG";
/// The table ends the file, and has room for the entries of 1,024 buffers.
pub const TABLE_BYTES: usize = 20 << 10;
pub const HEADER_BYTES: usize = 36;
const FIRST_ENTRY: usize = 64;
const ENTRY_BYTES: usize = 16;

/// Where in the file a buffer lies. The second places start the file, so that they are aligned to large pages.
#[derive(Clone, Copy)]
pub enum Place {
    First = 1,
    Second = 0,
}

/// Opens the file that a writer left, if there is one.
pub fn open(folder: &dyn Folder, access: Access) -> Result<Option<Arc<dyn File>>> {
    match folder.open(NAME, access) {
        Err(Error::NotFound { .. }) => Ok(None),
        file => file.map(Some),
    }
}

/// The addresses that the file holds, in order. There are none if it is from another opening than the mark.
pub fn patches_in(file: &Arc<dyn File>, mark: Mark) -> Result<Vec<Patch>> {
    let (table_offset, mut table) = (file.size()?.saturating_sub(TABLE_BYTES as u64), vec![0; TABLE_BYTES]);
    file.read_leniently_at(table_offset, &mut table)?;
    let buffer_bytes = word_at(&table, 24);
    let is_shaped = (BLOCK..=1 << 20).contains(&buffer_bytes);
    if !is_shaped || table[..HEADER_BYTES] != header_of(mark, buffer_bytes) {
        return Ok(Vec::new());
    }
    let (entries, buffers) =
        (table[FIRST_ENTRY..].as_chunks::<ENTRY_BYTES>().0, table_offset / buffer_bytes / 2);
    let cycle_of = |(entry, index): (&[u8; ENTRY_BYTES], u64)| {
        let address = word_at(entry, 0);
        let place =
            [Place::First, Place::Second].into_iter().find(|&place| *entry == entry_of(address, place))?;
        Some((address, place as u64 * buffers + index))
    };
    let mut cycles: Vec<(u64, u64)> = (entries.iter().zip(0..buffers).filter_map(cycle_of))
        .filter(|(address, _)| *address < MAX_ADDRESS && address.is_multiple_of(BLOCK))
        .collect();
    cycles.sort_unstable();
    let patch_of = |(rank, &(address, index)): (usize, &(u64, u64))| {
        let lead = address % buffer_bytes;
        let end = cycles.get(rank + 1).map_or(u64::MAX, |next| next.0).min(address - lead + buffer_bytes);
        Patch { range: address..end, source: Source::File(Arc::clone(file), index * buffer_bytes + lead) }
    };
    Ok(cycles.iter().enumerate().map(patch_of).collect())
}

pub fn header_of(mark: Mark, buffer_bytes: u64) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    let words = [MAGIC, mark.salt.0.to_le_bytes(), mark.opening.to_le_bytes(), buffer_bytes.to_le_bytes()];
    header[..size_of_val(&words)].copy_from_slice(words.as_flattened());
    end_with_checksum(&mut header);
    header
}

/// A cycle's entry, and its offset in the table.
pub fn entry_at(index: usize, address: u64, place: Place) -> (usize, [u8; ENTRY_BYTES]) {
    (FIRST_ENTRY + index * ENTRY_BYTES, entry_of(address, place))
}

/// An entry that is half written fails its checksum. The cycle before it is in the segments by then, and the new cycle
/// has no bytes yet.
fn entry_of(address: u64, place: Place) -> [u8; ENTRY_BYTES] {
    let mut entry = [0; ENTRY_BYTES];
    entry[..8].copy_from_slice(&address.to_le_bytes());
    entry[8] = place as u8;
    end_with_checksum(&mut entry);
    entry
}

pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[offset + index]))
}
