//! `log.ring`: the ring's buffers as a file, so that a staged record outlives the process.
//!
//! The buffers come first. Then comes a table with the address at which each buffer's present turn began. The writer
//! never syncs this file, so after a power cut it may hold any mix of old and new bytes. That is safe, because a frame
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
const HEADER_BYTES: usize = 36;
const FIRST_ENTRY: usize = 64;
const ENTRY_BYTES: usize = 16;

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
    let entries =
        table[FIRST_ENTRY..].as_chunks::<ENTRY_BYTES>().0.iter().zip(0..table_offset / buffer_bytes);
    let mut turns: Vec<(u64, u64)> = entries
        .filter(|(entry, _)| **entry == entry_of(word_at(*entry, 0)))
        .map(|(entry, index)| (word_at(entry, 0), index))
        .filter(|(address, _)| *address < MAX_ADDRESS && address.is_multiple_of(BLOCK))
        .collect();
    turns.sort_unstable();
    let patch_of = |(place, &(address, index)): (usize, &(u64, u64))| {
        let lead = address % buffer_bytes;
        let end = turns.get(place + 1).map_or(u64::MAX, |next| next.0).min(address - lead + buffer_bytes);
        Patch { range: address..end, source: Source::File(Arc::clone(file), index * buffer_bytes + lead) }
    };
    Ok(turns.iter().enumerate().map(patch_of).collect())
}

pub fn header_of(mark: Mark, buffer_bytes: u64) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    let words = [MAGIC, mark.salt.0.to_le_bytes(), mark.opening.to_le_bytes(), buffer_bytes.to_le_bytes()];
    header[..size_of_val(&words)].copy_from_slice(words.as_flattened());
    end_with_checksum(&mut header);
    header
}

/// A turn's entry, and its offset in the table.
pub fn entry_at(index: usize, address: u64) -> (usize, [u8; ENTRY_BYTES]) {
    (FIRST_ENTRY + index * ENTRY_BYTES, entry_of(address))
}

/// An entry that is half written fails its checksum. The turn before it is in the segments by then, and the new turn
/// has no bytes yet.
fn entry_of(address: u64) -> [u8; ENTRY_BYTES] {
    let mut entry = [0; ENTRY_BYTES];
    entry[..8].copy_from_slice(&address.to_le_bytes());
    end_with_checksum(&mut entry);
    entry
}

fn word_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[offset + index]))
}
