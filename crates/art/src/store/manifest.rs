//! `manifest.bin`: which slot holds each blob. It is only ever replaced whole, by a rename.
//!
//! The header and the entries are the *plain format*, that of `holt`. A flag in the header announces our own trailer.
//! The trailer has each blob's length and checksum, and a checksum of the whole file.

use bytekeel_io::{
    Access, BLOCK_BYTES, CHECKSUM_BYTES, Error, File, Folder, Result, end_with_checksum, ends_with_checksum,
    try_zeros,
};

use super::{BlobId, MAX_BLOB_BYTES, MAX_BLOBS};

pub const NAME: &str = "manifest.bin";
pub const RESERVE_NAME: &str = "reserve";
pub const UNFINISHED_NAME: &str = "manifest.bin.tmp";
/// Enough slots for every blob and its last committed version, with more to spare.
pub const MAX_SLOTS: u64 = 4 * MAX_BLOBS as u64;

const MAGIC: [u8; 8] = *b"ARTSNMNF";
const VERSION: u16 = 1;
const HAS_TRAILER: u16 = 1;
const HEADER_BYTES: usize = 24;
const ENTRY_BYTES: usize = 24;
/// The last byte is the trailer's own version.
const TRAILER_MAGIC: [u8; 8] = *b"BKEELBS\x01";
const TRAILER_HEADER_BYTES: usize = 16;
const DETAIL_BYTES: usize = 12;
/// Stored in place of a length. It marks a blob of the plain format, which fills its slot and has no checksum.
const PLAIN: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    pub slot: u64,
    pub len: usize,
    pub checksum: Option<u64>,
}

#[derive(Default)]
pub struct Manifest {
    /// Counts commits; 0 in the plain format.
    pub generation: u64,
    /// In the order of their slots.
    pub entries: Vec<(BlobId, Location)>,
}

struct Header {
    count: usize,
    flags: u16,
    next_slot: u64,
    /// The generation, where a trailer follows the entries.
    trailer: Option<u64>,
}

/// This is not a CRC, because all pages of one length that end in their own CRC have the same CRC. In a reused slot,
/// one such page would pass for another.
pub fn checksum_of(blob: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(blob)
}

/// Checks the header's count against the file's size first, so a false count cannot cause a huge read.
pub fn read(file: &dyn File) -> Result<Manifest> {
    let header = read_header(file)?;
    let mut bytes = try_zeros(length(header.count, header.trailer.is_some()))?;
    file.read_exact_at(0, &mut bytes)?;
    if header.trailer.is_some() && !ends_with_checksum(&bytes) {
        return Err(file.damage(0, "its checksum is wrong"));
    }
    if bytes[..MAGIC.len()] != MAGIC || header.flags != u16::from(header.trailer.is_some()) {
        return Err(file.damage(0, "its header does not match its trailer"));
    }
    let (entries, trailer) = bytes[HEADER_BYTES..].split_at(header.count * ENTRY_BYTES);
    let details = trailer.get(TRAILER_HEADER_BYTES..).unwrap_or_default().as_chunks::<DETAIL_BYTES>().0;
    let decode = |(index, entry): (usize, &[u8; ENTRY_BYTES])| {
        let detail = details
            .get(index)
            .map(|detail| (u32::from_le_bytes(field(detail, 0)), u64::from_le_bytes(field(detail, 4))));
        let detail = detail.filter(|(len, _)| *len != PLAIN);
        let slot = u64::from_le_bytes(field(entry, 16));
        let len = detail.map_or(MAX_BLOB_BYTES, |(len, _)| len as usize);
        if slot >= header.next_slot.min(MAX_SLOTS) || len > MAX_BLOB_BYTES {
            return Err(
                file.damage((HEADER_BYTES + index * ENTRY_BYTES) as u64, "the entry there is out of range")
            );
        }
        Ok((BlobId(field(entry, 0)), Location { slot, len, checksum: detail.map(|(_, checksum)| checksum) }))
    };
    let mut entries = entries.as_chunks().0.iter().enumerate().map(decode).collect::<Result<Vec<_>>>()?;
    if has_twins(&mut entries, |(id, _)| *id) || has_twins(&mut entries, |(_, location)| location.slot) {
        return Err(file.damage(HEADER_BYTES as u64, "it lists a blob or a slot twice"));
    }
    Ok(Manifest { generation: header.trailer.unwrap_or(0), entries })
}

/// Reads none of the entries, so it is cheap however many there are.
pub fn read_generation(file: &dyn File) -> Result<u64> {
    Ok(read_header(file)?.trailer.unwrap_or(0))
}

/// Replaces the manifest, which is the commit point. The blobs that it names must already be durable.
pub fn replace<'a>(
    folder: &dyn Folder,
    generation: u64,
    entries: impl ExactSizeIterator<Item = (&'a BlobId, Location)>,
) -> Result<()> {
    let (count, mut next_slot) = (entries.len(), 0);
    let mut bytes = try_zeros(length(count, true))?;
    let (front, trailer) = bytes.split_at_mut(length(count, false));
    let (header, table) = front.split_at_mut(HEADER_BYTES);
    let (trailer_header, details) = trailer.split_at_mut(TRAILER_HEADER_BYTES);
    let rows = table.chunks_exact_mut(ENTRY_BYTES).zip(details.chunks_exact_mut(DETAIL_BYTES));
    for ((id, location), (entry, detail)) in entries.zip(rows) {
        entry[..16].copy_from_slice(&id.0);
        entry[16..].copy_from_slice(&location.slot.to_le_bytes());
        detail[..4].copy_from_slice(&location.checksum.map_or(PLAIN, |_| location.len as u32).to_le_bytes());
        detail[4..].copy_from_slice(&location.checksum.unwrap_or(0).to_le_bytes());
        next_slot = next_slot.max(location.slot + 1);
    }
    let (version, count, flags) =
        (VERSION.to_le_bytes(), (count as u32).to_le_bytes(), HAS_TRAILER.to_le_bytes());
    header.copy_from_slice(&[&MAGIC[..], &version, &count, &flags, &next_slot.to_le_bytes()].concat());
    trailer_header.copy_from_slice([TRAILER_MAGIC, generation.to_le_bytes()].as_flattened());
    end_with_checksum(&mut bytes);

    let write = |access| {
        let file = folder.open(UNFINISHED_NAME, access)?;
        file.write_at(0, &bytes).map(|()| file)
    };
    let file = match write(Access::Create) {
        Err(error) if error.is_lack_of_space() => {
            folder.rename(RESERVE_NAME, UNFINISHED_NAME).map_err(|_| error)?;
            write(Access::Write).and_then(|file| file.set_len(bytes.len() as u64).map(|()| file))?
        }
        file => file?,
    };
    file.sync()?;
    folder.rename(UNFINISHED_NAME, NAME)?;
    folder.sync()
}

/// Keeps room for a manifest of this many blobs, if the disk has it. A flush that deletes can then be made on a full
/// disk.
pub fn keep_reserve(folder: &dyn Folder, count: usize) {
    let wanted = length(count, true) as u64;
    let Ok(file) = folder.open(RESERVE_NAME, Access::WriteOrCreate) else { return };
    match file.size() {
        Ok(len) if len < wanted => {
            let claim = |bytes: u64| file.claim(0, bytes.next_multiple_of(BLOCK_BYTES as u64));
            // An eighth more, so that it grows seldom. A claim that fails may have lengthened the file.
            let _ = claim(wanted + wanted / 8).or_else(|_| claim(wanted)).or_else(|_| file.set_len(len));
        }
        Ok(len) if len > 2 * wanted + BLOCK_BYTES as u64 => drop(file.set_len(wanted)),
        _ => {}
    }
}

fn read_header(file: &dyn File) -> Result<Header> {
    let (mut bytes, mut trailer_header) = ([0; HEADER_BYTES], [0; TRAILER_HEADER_BYTES]);
    let found = file.read_at(0, &mut bytes)?;
    let version = u16::from_le_bytes(field(&bytes, 8));
    let (count, flags) =
        (u32::from_le_bytes(field(&bytes, 10)) as usize, u16::from_le_bytes(field(&bytes, 14)));
    let is_whole = file.read_at(length(count, false) as u64, &mut trailer_header)? == TRAILER_HEADER_BYTES;
    // Look for the trailer whatever the flag says. Otherwise one flipped bit would switch all the checksums off.
    let has_trailer = trailer_header[..7] == TRAILER_MAGIC[..7];
    if !MAGIC.starts_with(&bytes[..found.min(MAGIC.len())]) && !has_trailer {
        Err(Error::Foreign { path: file.path().into() })
    } else if found == HEADER_BYTES && version != VERSION {
        Err(Error::Version { path: file.path().into(), version: version.into() })
    } else if has_trailer && is_whole && trailer_header[7] != TRAILER_MAGIC[7] {
        Err(Error::Version { path: file.path().into(), version: trailer_header[7].into() })
    } else if count > MAX_BLOBS || file.size()? < length(count, has_trailer) as u64 {
        Err(file.damage(file.size()?, "it is too short for its count of entries"))
    } else {
        let trailer = has_trailer.then(|| u64::from_le_bytes(field(&trailer_header, 8)));
        Ok(Header { count, flags, next_slot: u64::from_le_bytes(field(&bytes, 16)), trailer })
    }
}

fn length(count: usize, has_trailer: bool) -> usize {
    let trailer = if has_trailer { TRAILER_HEADER_BYTES + count * DETAIL_BYTES + CHECKSUM_BYTES } else { 0 };
    HEADER_BYTES + count * ENTRY_BYTES + trailer
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[offset + index])
}

/// Whether two items have the same key. Leaves the items sorted by that key.
fn has_twins<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) -> bool {
    items.sort_unstable_by_key(&key);
    items.windows(2).any(|pair| key(&pair[0]) == key(&pair[1]))
}
