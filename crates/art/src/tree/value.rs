//! A borrowed value, which may be inline or in a pack.

use bytekeel_io::{Result, try_zeros};

use super::shards::Lens;
use super::summary::value_len;
use super::values::Link;
use crate::radix::Payload;

/// A value in the tree. A large one is read from disk only when it is copied.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    pub(super) payload: Payload<'a>,
    pub(super) lens: Lens<'a>,
}

impl Value<'_> {
    /// In bytes.
    #[inline]
    pub fn len(self) -> usize {
        value_len(self.payload.into())
    }

    /// Whether it has no bytes.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Copies the value into the target. Panics unless the two have the same length.
    ///
    /// # Errors
    /// `Corrupt` or `Io` where a large value cannot be read.
    #[inline]
    pub fn copy_to(self, target: &mut [u8]) -> Result<()> {
        assert_eq!(target.len(), self.len());
        match self.payload {
            Payload::Inline(bytes) => target.copy_from_slice(bytes),
            Payload::Link(link) => self.lens.read_linked(Link::from_bytes(link), target)?,
        }
        Ok(())
    }

    /// A copy.
    ///
    /// # Errors
    /// `OutOfMemory`, and those of [`Self::copy_to`].
    #[inline]
    pub fn to_vec(self) -> Result<Vec<u8>> {
        if let Payload::Inline(bytes) = self.payload {
            return Ok(bytes.into());
        }
        let mut bytes = try_zeros(self.len())?;
        self.copy_to(&mut bytes).map(|()| bytes)
    }

    pub(super) fn equals(self, other: &[u8]) -> Result<bool> {
        Ok(self.len() == other.len() && self.to_vec()? == other)
    }
}
