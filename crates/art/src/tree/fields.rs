//! The pieces that the tree's files are made of: numbers of varying length, and checksums.

use twox_hash::XxHash3_64;

pub const CHECKSUM_BYTES: usize = 8;

/// The unread part of some stored bytes.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// Seven bits to a byte, the lowest first. A byte's top bit says that another follows.
    #[inline]
    pub fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    #[inline]
    pub fn number_to(&mut self, most: u64) -> Option<u64> {
        self.number().filter(|&number| number <= most)
    }

    pub fn numbers_to<const N: usize>(&mut self, most: u64) -> Option<[u64; N]> {
        let mut numbers = [0; N];
        numbers.iter_mut().try_for_each(|number| self.number_to(most).map(|found| *number = found))?;
        Some(numbers)
    }

    #[inline]
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }
}

#[inline]
pub fn push_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

/// Ties a checksum to where its bytes belong, so that sound bytes in the wrong place do not pass.
#[derive(Clone, Copy)]
pub struct Salt(u64);

impl Salt {
    #[inline]
    pub fn of(serial: u64, offset: u64) -> Self {
        Self(serial.rotate_left(32) ^ offset)
    }

    #[inline]
    pub fn checksum(self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot_with_seed(self.0, bytes)
    }

    /// A fuzzer cannot forge checksums, and must get past them to reach the parsers.
    #[inline]
    pub fn confirms(self, bytes: &[u8], checksum: u64) -> bool {
        self.checksum(bytes) == checksum || cfg!(fuzzing)
    }

    /// Appends the checksum of the bytes from `start` on.
    pub fn append_checksum(self, bytes: &mut Vec<u8>, start: usize) {
        bytes.extend_from_slice(&self.checksum(&bytes[start..]).to_le_bytes());
    }

    /// Returns the bytes before the checksum, if it is theirs.
    #[inline]
    pub fn strip_checksum(self, bytes: &[u8]) -> Option<&[u8]> {
        let (covered, checksum) = bytes.split_last_chunk::<CHECKSUM_BYTES>()?;
        self.confirms(covered, u64::from_le_bytes(*checksum)).then_some(covered)
    }
}
