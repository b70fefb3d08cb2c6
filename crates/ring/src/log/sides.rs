//! The two sides of `log.meta`. They hold the *overhang*: the durable bytes after the last padded commit.
//!
//! A small commit writes the whole overhang, to each side in turn. So a torn write spoils at most the newer side, which
//! was not confirmed yet.

use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{BLOCK_BYTES, CHECKSUM_BYTES, File, Result, end_with_checksum, ends_with_checksum};

use super::frame::{BLOCK, HEADER_BYTES, Salt};
use super::meta::MAX_ADDRESS;
use super::patch::Patch;

pub const OFFSET: u64 = 4 * BLOCK;
const SIDE_BYTES: usize = 16 << 10;
/// The salt, the address and the length.
const FIELD_BYTES: usize = 24;
pub const MAX_OVERHANG_BYTES: u64 = (SIDE_BYTES - FIELD_BYTES - CHECKSUM_BYTES) as u64;

/// A commit is padded as soon as that adds at most this share to the bytes since the boundary.
const PADDING_SHARE: u64 = 16;

/// Which side the writer overwrites next.
#[derive(Clone, Copy)]
pub struct Sides {
    pub older: usize,
}

impl Sides {
    /// Readies the sides for a writer. Returns `None` if the file has none yet, and the disk has no room for them.
    pub fn prepare(file: &dyn File, salt: Salt) -> Result<Option<Self>> {
        let (found, len) = (read(file, salt)?, file.size()?);
        for (side, _) in found.iter().enumerate().filter(|(_, overhang)| overhang.is_none()) {
            // A torn side is wiped. Otherwise a later torn write could complete it, with records that were dropped.
            let count = if len >= offset_of(side + 1) { BLOCK_BYTES } else { SIDE_BYTES };
            match file.write_at(offset_of(side), &vec![0; count]) {
                Err(error) if error.is_lack_of_space() && count == SIDE_BYTES => return Ok(None),
                outcome => outcome?,
            }
        }
        let [first, second] = found.map(|overhang| overhang.map(|it| it.range.end));
        Ok(Some(Self { older: usize::from(second < first) }))
    }

    /// This does not sync.
    pub fn write(&mut self, file: &dyn File, salt: Salt, address: u64, overhang: &[u8]) -> Result<()> {
        let len = FIELD_BYTES + overhang.len() + CHECKSUM_BYTES;
        // Whole blocks, so that the system need not read any of them first.
        let mut bytes = vec![0; len.next_multiple_of(BLOCK_BYTES)];
        bytes[..FIELD_BYTES]
            .copy_from_slice([salt.0, address, overhang.len() as u64].map(u64::to_le_bytes).as_flattened());
        bytes[FIELD_BYTES..][..overhang.len()].copy_from_slice(overhang);
        end_with_checksum(&mut bytes[..len]);
        file.write_at(offset_of(self.older), &bytes)?;
        self.older = 1 - self.older;
        Ok(())
    }
}

/// Whether these bytes past the boundary are better made durable on a side than by padding them.
pub fn suit(overhang: Range<u64>) -> bool {
    let (len, padding) = (overhang.end - overhang.start, BLOCK - overhang.end % BLOCK);
    len <= MAX_OVERHANG_BYTES && padding > len / PADDING_SHARE
}

/// The overhang of each side that is intact.
pub fn read(file: &dyn File, salt: Salt) -> Result<[Option<Patch>; 2]> {
    let mut bytes = vec![0; 2 * SIDE_BYTES];
    file.read_at(OFFSET, &mut bytes)?;
    Ok([0, 1].map(|side| decode(&bytes[side * SIDE_BYTES..][..SIDE_BYTES], salt)))
}

/// Of the overhangs that start at this boundary, the longest.
pub fn longest_at(boundary: u64, overhangs: [Option<Patch>; 2]) -> Option<Patch> {
    overhangs.into_iter().flatten().filter(|it| it.range.start == boundary).max_by_key(|it| it.range.end)
}

fn decode(side: &[u8], salt: Salt) -> Option<Patch> {
    let [found_salt, address, len] = side.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
    let is_plausible = found_salt == salt.0
        && len <= MAX_OVERHANG_BYTES
        && len.is_multiple_of(HEADER_BYTES as u64)
        && address < MAX_ADDRESS - SIDE_BYTES as u64
        && address.is_multiple_of(BLOCK);
    let end = is_plausible.then(|| FIELD_BYTES + len as usize)?;
    ends_with_checksum(&side[..end + CHECKSUM_BYTES])
        .then(|| Patch::of_bytes(address, Arc::from(&side[FIELD_BYTES..end])))
}

fn offset_of(side: usize) -> u64 {
    OFFSET + (side * SIDE_BYTES) as u64
}
