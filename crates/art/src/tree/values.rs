//! Large values. An entry holds only a *link* to such a value, and a table says where in the packs it lies. So a value
//! can be moved without touching its key, and a key can be renamed without touching its value.

use std::sync::Arc;

use bytekeel_io::{Error, Result};
use immutable_chunkmap::map::Map;

use super::fields::Salt;
use super::packs::{Pack, Packs, Stream};
use super::patience::Patience;
use super::record::MAX_VALUE_BYTES;
use crate::radix::{LINK_BYTES, MAX_INLINE_BYTES};

/// By serial. A copy takes constant time, and keeps the packs that it names.
pub type ValueTable = Map<u64, LargeValue, 32>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Link {
    pub serial: u64,
    pub len: u64,
}

#[derive(Clone)]
pub struct LargeValue {
    pub pack: Arc<Pack>,
    pub offset: u64,
    pub len: u64,
    pub checksum: u64,
}

impl Link {
    pub const BYTES: usize = LINK_BYTES;

    #[inline]
    pub fn from_bytes(bytes: [u8; LINK_BYTES]) -> Self {
        let both = u128::from_le_bytes(bytes);
        Self { serial: both as u64, len: (both >> 64) as u64 }
    }

    pub fn to_bytes(self) -> [u8; LINK_BYTES] {
        (u128::from(self.len) << 64 | u128::from(self.serial)).to_le_bytes()
    }

    /// Whether a link read from disk has a length that a large value could have.
    pub fn is_sound(self) -> bool {
        (MAX_INLINE_BYTES as u64 + 1..=MAX_VALUE_BYTES as u64).contains(&self.len)
    }

    pub fn dangling(packs: &Packs) -> Error {
        packs.damage("a key links to a value that the catalog does not list")
    }
}

impl LargeValue {
    pub fn write(packs: &Packs, stream: Stream, serial: u64, bytes: &[u8]) -> Result<Self> {
        let (pack, offset) = packs.append(stream, bytes)?;
        Ok(Self { pack, offset, len: bytes.len() as u64, checksum: Salt::of(serial, 0).checksum(bytes) })
    }

    /// The target must be as long as the value.
    pub fn read(&self, serial: u64, target: &mut [u8], patience: Patience) -> Result<()> {
        self.pack.read(self.offset, target, patience)?;
        let is_sound = Salt::of(serial, 0).confirms(target, self.checksum);
        if is_sound { Ok(()) } else { Err(self.pack.damage(self.offset, "a value has a wrong checksum")) }
    }

    /// Writes the value again, into a pack of `packs`.
    pub fn copy_to(&self, packs: &Packs, serial: u64) -> Result<Self> {
        let mut bytes = bytekeel_io::try_zeros(self.len as usize)?;
        self.read(serial, &mut bytes, Patience::Waits)?;
        Self::write(packs, Stream::Old, serial, &bytes)
    }

    pub fn lies_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.pack, &other.pack) && self.offset == other.offset
    }
}
