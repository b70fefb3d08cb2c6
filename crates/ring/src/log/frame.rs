//! The two kinds of frame that make up a log: records, and the padded commits that end a group of them at a block.
//!
//! Both start with an 8-byte header, `check << 32 | kind << 30 | value`. The check ties the header to its address and
//! its log. So a frame can be recognised without walking to it, and stale or copied bytes never pass as a frame.

use bytekeel_io::{BLOCK_BYTES, CHECKSUM_BYTES, Checksum, end_with_checksum, ends_with_checksum};

use crate::error::Result;
use crate::ring::Stream;

/// The largest record: 256 MiB.
pub const MAX_RECORD_BYTES: usize = 256 << 20;
/// The size of a frame's header, and also the alignment of every frame.
pub const HEADER_BYTES: usize = 8;
pub const MAX_SPAN: u64 = record_span(MAX_RECORD_BYTES) as u64;
pub const BLOCK: u64 = BLOCK_BYTES as u64;

const KIND_SHIFT: u32 = 30;
const MAX_VALUE: u32 = (1 << KIND_SHIFT) - 1;
const RECORD: u32 = 1;
const COMMIT: u32 = 2;
const RECOVERY: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Frame {
    /// The header, the data, zeros, and a CRC-32C of all these.
    Record { len: usize },
    /// The header, and zeros to the end of the block. `durable` is the boundary before this commit.
    Commit { durable: u64, ends_recovery: bool },
}

/// Consecutive addresses to fill, which may lie in several parts of a ring's memory.
pub trait Room {
    /// The length of the next part, if that is at hand.
    fn contiguous_bytes(&self) -> usize;
    /// Hands out the next bytes: at least one, and at most `most`.
    fn next_part(&mut self, most: usize) -> Result<&mut [u8]>;
}

impl Room for Stream<'_> {
    #[inline]
    fn contiguous_bytes(&self) -> usize {
        self.contiguous_bytes()
    }

    #[inline]
    fn next_part(&mut self, most: usize) -> Result<&mut [u8]> {
        self.next_part(most)
    }
}

/// The bytes that a record of this length takes in the log.
pub const fn record_span(len: usize) -> usize {
    (HEADER_BYTES + len + CHECKSUM_BYTES).next_multiple_of(HEADER_BYTES)
}

impl Frame {
    /// The frame's length in the log.
    #[inline]
    pub fn span(self, address: u64) -> usize {
        match self {
            Self::Record { len } => record_span(len),
            Self::Commit { .. } => (BLOCK - address % BLOCK) as usize,
        }
    }

    /// Checks what follows the header. `bytes` is the whole frame.
    #[inline]
    pub fn is_intact(self, bytes: &[u8]) -> bool {
        match self {
            Self::Record { .. } => ends_with_checksum(bytes),
            Self::Commit { .. } => bytes[HEADER_BYTES..].iter().fold(0, |any, byte| any | byte) == 0,
        }
    }
}

/// A log's random number. It goes into each header's check, so that frames of another log fail it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Salt(pub u64);

impl Salt {
    /// Parses the header at the start of `bytes`. `None` unless it is a valid header for this address.
    #[inline]
    pub fn parse(self, address: u64, bytes: &[u8]) -> Option<Frame> {
        let header = *bytes.first_chunk()?;
        let tag = u64::from_le_bytes(header) as u32;
        let value = tag & MAX_VALUE;
        let frame = match tag >> KIND_SHIFT {
            RECORD if value as usize <= MAX_RECORD_BYTES => Frame::Record { len: value as usize },
            kind @ (COMMIT | RECOVERY) => Frame::Commit {
                durable: (address / BLOCK).checked_sub(value.into())? * BLOCK,
                ends_recovery: kind == RECOVERY,
            },
            _ => return None,
        };
        (header == self.header(address, tag)).then_some(frame)
    }

    /// Writes a record's frame. The checksum is taken over the copy, since another thread may be changing `data`.
    #[inline]
    pub fn write_record(self, room: &mut impl Room, address: u64, data: &[u8]) -> Result<()> {
        let (header, span) =
            (self.header(address, RECORD << KIND_SHIFT | data.len() as u32), record_span(data.len()));
        if room.contiguous_bytes() < span {
            return write_in_parts(room, header, data);
        }
        let frame = room.next_part(span)?;
        // Up to seven zeros lie before the checksum. Zero eight bytes, and let the copies below overwrite the excess.
        frame[span - CHECKSUM_BYTES - 8..][..8].fill(0);
        frame[..HEADER_BYTES].copy_from_slice(&header);
        frame[HEADER_BYTES..][..data.len()].copy_from_slice(data);
        end_with_checksum(frame);
        Ok(())
    }

    /// Writes a commit frame into `padding`, which is the zeroed rest of a block.
    pub fn write_commit(self, address: u64, durable: u64, ends_recovery: bool, padding: &mut [u8]) {
        // The distance would overflow only after 4 TiB without a commit, and a commit is forced long before that.
        let blocks_back =
            u32::try_from(address / BLOCK - durable / BLOCK).ok().filter(|&blocks| blocks <= MAX_VALUE);
        let kind = if ends_recovery { RECOVERY } else { COMMIT };
        let tag = kind << KIND_SHIFT | blocks_back.expect("a commit of bounded length");
        padding[..HEADER_BYTES].copy_from_slice(&self.header(address, tag));
    }

    #[inline]
    fn header(self, address: u64, tag: u32) -> [u8; HEADER_BYTES] {
        let hash = [address, tag.into()].into_iter().fold(self.0, |hash, word| {
            let product = u128::from(hash ^ word) * 0x9E37_79B9_7F4A_7C15;
            (product >> 64) as u64 ^ product as u64
        });
        (((hash ^ hash << 32) & !0 << 32) | u64::from(tag)).to_le_bytes()
    }
}

#[cold]
fn write_in_parts(room: &mut impl Room, header: [u8; HEADER_BYTES], data: &[u8]) -> Result<()> {
    let zeros = &[0; HEADER_BYTES][..record_span(data.len()) - HEADER_BYTES - data.len() - CHECKSUM_BYTES];
    let mut checksum = Checksum::default();
    for bytes in [&header, data, zeros] {
        fill(room, bytes, |copy| checksum.update(copy))?;
    }
    fill(room, &checksum.to_bytes(), |_| ())
}

/// Copies the bytes in, and shows each part of the copy to `inspect`.
pub fn fill(room: &mut impl Room, mut bytes: &[u8], mut inspect: impl FnMut(&[u8])) -> Result<()> {
    while !bytes.is_empty() {
        let part = room.next_part(bytes.len())?;
        part.copy_from_slice(&bytes[..part.len()]);
        inspect(part);
        bytes = &bytes[part.len()..];
    }
    Ok(())
}
