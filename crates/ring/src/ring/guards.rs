//! The guards through which callers hold claims. Dropping a guard finishes its claim.

use std::ops::{Deref, DerefMut};

use bytekeel_io::check_size;

use super::claim::Claim;
use crate::error::{Error, Result};

/// Room in one buffer. Until it is filled, it holds stale bytes from an earlier cycle. Dropping it publishes the bytes.
pub struct Reservation<'a>(Claim<'a>);

impl<'a> Reservation<'a> {
    #[inline]
    pub(super) fn new(claim: Claim<'a>) -> Self {
        Self(claim)
    }

    /// The address of the first byte.
    #[inline]
    pub fn address(&self) -> u64 {
        self.0.address
    }
}

impl Deref for Reservation<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.bytes()
    }
}

impl DerefMut for Reservation<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }
}

/// A buffer that takes no more claims. It is dispatched once this guard is dropped and its other writers have left.
pub struct Sealed<'a>(Reservation<'a>);

impl<'a> Sealed<'a> {
    pub(super) fn new(mut claim: Claim<'a>) -> Self {
        claim.bytes_mut().fill(0);
        Self(Reservation(claim))
    }

    /// The padding that fills the buffer's last block. It starts as zeros.
    pub fn padding(&mut self) -> &mut Reservation<'a> {
        &mut self.0
    }

    /// Waits until this buffer and all before it are written. Returns the address that follows them.
    ///
    /// # Errors
    /// The error that has stopped the ring.
    pub fn flush(self) -> Result<u64> {
        let mut claim = self.0.0;
        let (core, count, end) =
            (claim.core, claim.cycle + u64::from(claim.seals), claim.address + claim.len() as u64);
        core.release(count);
        claim.is_awaited = true;
        drop(claim);
        core.wait_until_freed(count).map(|()| end)
    }
}

/// A claim on consecutive addresses, in any number of buffers. It is filled in order. Dropping it zeroes what is left.
pub struct Stream<'a> {
    /// `None` if the ring stopped while the stream was moving to its next buffer.
    claim: Option<Claim<'a>>,
    address: u64,
    filled_in_claim: usize,
    remaining: usize,
}

impl<'a> Stream<'a> {
    #[inline]
    pub(super) fn new(claim: Claim<'a>, len: usize) -> Self {
        Self { address: claim.address, claim: Some(claim), filled_in_claim: 0, remaining: len }
    }

    /// The address of the first byte.
    #[inline]
    pub fn address(&self) -> u64 {
        self.address
    }

    /// The bytes not yet handed out.
    #[inline]
    pub fn remaining(&self) -> usize {
        self.remaining
    }

    /// Hands out the next bytes to fill in place: at most `most`, and fewer at the end of a buffer.
    /// Going on to the next buffer may wait for the flusher.
    ///
    /// # Errors
    /// The error that has stopped the ring.
    #[inline]
    pub fn next_part(&mut self, most: usize) -> Result<&mut [u8]> {
        if self.remaining > 0
            && let Some(full) = self.claim.take_if(|claim| claim.len() == self.filled_in_claim)
        {
            let (core, cycle) = (full.core, full.cycle);
            drop(full);
            (self.claim, self.filled_in_claim) = (Some(core.follow(cycle + 1, self.remaining)?), 0);
        }
        let Some(claim) = &mut self.claim else { return Err(Error::Abandoned) };
        let (start, len) = (self.filled_in_claim, most.min(claim.len() - self.filled_in_claim));
        self.filled_in_claim += len;
        self.remaining -= len;
        Ok(&mut claim.bytes_mut()[start..start + len])
    }

    /// Copies the bytes in, and shows each part of the copy to `inspect`.
    ///
    /// # Errors
    /// `Storage` with `TooLarge` if the bytes exceed what remains; or the error that has stopped the ring.
    pub fn write(&mut self, mut bytes: &[u8], mut inspect: impl FnMut(&[u8])) -> Result<()> {
        check_size(bytes.len(), self.remaining)?;
        while !bytes.is_empty() {
            let part = self.next_part(bytes.len())?;
            part.copy_from_slice(&bytes[..part.len()]);
            inspect(part);
            bytes = &bytes[part.len()..];
        }
        Ok(())
    }

    /// Whether the rest lies in one buffer, so that the next part can be all of it.
    #[inline]
    pub fn is_contiguous(&self) -> bool {
        self.claim.as_ref().is_some_and(|claim| claim.len() - self.filled_in_claim == self.remaining)
    }

    /// What is left of it in the present buffer.
    #[inline]
    pub(crate) fn contiguous_bytes(&self) -> usize {
        self.claim.as_ref().map_or(0, |claim| claim.len() - self.filled_in_claim)
    }

    /// Ends a stream that is filled, and waits until all earlier claims are too. No gap is then left before its bytes.
    /// Fails if the ring has stopped meanwhile, since whoever stopped it may not have seen this claim.
    #[inline]
    pub(crate) fn finish_in_order(self) -> Result<()> {
        let last = self.claim.as_ref().map(|claim| (claim.core, claim.cycle));
        drop(self);
        last.map_or(Ok(()), |(core, cycle)| core.wait_for_writers(cycle))
    }

    #[cold]
    fn zero_the_rest(&mut self) {
        while self.remaining > 0
            && let Ok(part) = self.next_part(usize::MAX)
        {
            part.fill(0);
        }
    }
}

impl Drop for Stream<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.remaining > 0 {
            self.zero_the_rest();
        }
    }
}
