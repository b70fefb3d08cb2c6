//! The file's first 16 bytes: the magic number, and the committed length of the payload that follows.

use bytekeel_io::{Error, File, Folder, Result};

pub const HEADER_BYTES: u64 = 16;

const MAGIC: [u8; 8] = *b"BSTK\0\x01\0\0";
/// This many bytes of the magic number must match. The other two are for patch releases, and are left alone.
const FIXED_BYTES: usize = 6;
const NAME_BYTES: usize = 4;
const LENGTH_AT: u64 = 8;

/// The payload's length: the committed length, or what the file really holds if that is less. Returns `None` for a
/// file whose creation was never finished.
pub fn read_len(file: &dyn File) -> Result<Option<u64>> {
    let mut header = [0; HEADER_BYTES as usize];
    let count = file.read_at(0, &mut header)?;
    let size = file.size()?;
    let ([magic, committed], _) = header.as_chunks::<8>() else { unreachable!("two words") };
    if count == header.len() && magic[..FIXED_BYTES] == MAGIC[..FIXED_BYTES] {
        return Ok(Some(u64::from_le_bytes(*committed).min(size.saturating_sub(HEADER_BYTES))));
    }
    // Creation is unfinished if the header was cut short, never reached the disk, or is being written right now.
    let is_unfinished =
        *committed == [0; 8] && (MAGIC.starts_with(&magic[..count.min(FIXED_BYTES)]) || *magic == [0; 8]);
    if is_unfinished && (size <= HEADER_BYTES || count == 0) {
        Ok(None)
    } else if magic[..NAME_BYTES] != MAGIC[..NAME_BYTES] {
        Err(Error::Foreign { path: file.path().into() })
    } else if magic[..FIXED_BYTES] != MAGIC[..FIXED_BYTES] {
        Err(Error::Version {
            path: file.path().into(),
            version: u16::from_be_bytes([magic[4], magic[5]]).into(),
        })
    } else {
        Err(file.damage(size, "its header is truncated"))
    }
}

/// This is one write within one sector, so a power cut leaves either the old length or the new one.
pub fn write_len(file: &dyn File, len: u64) -> Result<()> {
    file.write_at(LENGTH_AT, &len.to_le_bytes())
}

/// Trims the file to its header and payload, makes that durable, and returns the payload's length. The caller must
/// hold the file's lock.
pub fn recover(folder: &dyn Folder, file: &dyn File) -> Result<u64> {
    // Read only what is on the disk. A killed writer leaves unsynced bytes, so sync. A failed sync leaves cached
    // bytes that will never reach the disk, so evict them.
    file.sync()?;
    file.evict_cache(0);
    let found = read_len(file)?;
    let len = found.unwrap_or(0);
    match found {
        Some(len) => write_len(file, len)?,
        None => {
            folder.sync_ancestors()?;
            file.write_at(0, [MAGIC, [0; 8]].as_flattened())?;
        }
    }
    if file.size()? != HEADER_BYTES + len {
        file.set_len(HEADER_BYTES + len)?;
    }
    file.sync()?;
    folder.sync()?;
    Ok(len)
}
