//! CRC-32C, by the processor's own instructions if it has them. A checksum is stored after the bytes that it covers.

use crc_fast::{CrcAlgorithm, Digest};

/// The length of a stored checksum.
pub const CHECKSUM_BYTES: usize = 4;

/// The checksum of any bytes that end in their own checksum.
const RESIDUE: u32 = 0x4867_4BC7;

#[inline]
fn checksum_of(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Overwrites the last four bytes with the checksum of those before.
#[inline]
pub fn end_with_checksum(bytes: &mut [u8]) {
    let (covered, checksum) = bytes.split_at_mut(bytes.len() - CHECKSUM_BYTES);
    checksum.copy_from_slice(&checksum_of(covered).to_le_bytes());
}

/// Whether the last four bytes are the checksum of those before.
#[inline]
pub fn ends_with_checksum(bytes: &[u8]) -> bool {
    checksum_of(bytes) == RESIDUE
}

/// Computes or checks a checksum over bytes that come in parts.
pub struct Checksum(Digest);

impl Default for Checksum {
    fn default() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }
}

impl Checksum {
    /// Takes the next part.
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    /// The checksum to store after the parts.
    pub fn to_bytes(&self) -> [u8; CHECKSUM_BYTES] {
        (self.0.finalize() as u32).to_le_bytes()
    }

    /// Whether the parts ended with their own checksum.
    pub fn has_ended_well(&self) -> bool {
        self.0.finalize() as u32 == RESIDUE
    }
}
