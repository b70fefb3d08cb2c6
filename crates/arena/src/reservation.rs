//! Writing a blob in place.

use std::num::NonZeroU16;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::arena::Arena;
use crate::error::{Error, Result};
use crate::handle::Handle;
use crate::pool::{Mapped, Placed};
use crate::protocol::chunk::Claim;

/// Room in an arena that becomes a blob when committed, and is given back when dropped.
///
/// # Examples
/// ```
/// use bytekeel_arena::{Arena, Options};
///
/// let arena = Arena::heap(&Options::default())?;
/// let mut room = arena.reserve(4096, std::num::NonZeroU16::MIN)?;
/// room.bytes_mut()[..2].copy_from_slice(b"hi");
/// assert_eq!(room.commit(2)?.size, 2);
/// # Ok::<(), bytekeel_arena::Error>(())
/// ```
pub struct Reservation {
    chunk: Arc<Mapped>,
    /// Taken by `commit` or by `drop`.
    claim: Option<Claim>,
    payload_at: usize,
    size: usize,
    readers: NonZeroU16,
    arena: Arena,
}

impl Reservation {
    pub(crate) fn new(arena: Arena, Placed { chunk, claim, .. }: Placed, readers: NonZeroU16) -> Self {
        let (payload_at, size) = (claim.payload_at(), claim.size() as usize);
        Self { chunk, claim: Some(claim), payload_at, size, readers, arena }
    }

    /// The room, 8-byte aligned. The address stays writable for the life of the process.
    pub fn as_ptr(&self) -> NonNull<[u8]> {
        self.chunk.memory().lend(self.payload_at, self.size)
    }

    /// The room. It holds what earlier blobs left there.
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: `self.chunk` keeps the bytes mapped, and nobody else is given them while the claim is out:
        // an undrained chunk is never rewound, not even an expired one.
        unsafe { self.as_ptr().as_mut() }
    }

    /// Publishes the first `size` bytes. On failure the room is given back.
    ///
    /// # Errors
    /// `OutOfRange` for more than was reserved; `Expired` once the TTL has passed.
    pub fn commit(mut self, size: usize) -> Result<Handle> {
        if size > self.size {
            return Err(Error::out_of_range("size", format!("at most the {} bytes reserved", self.size)));
        }
        let pool = self.arena.pool();
        let lately = pool.clock.lately();
        let mut claim =
            self.claim.take_if(|claim| pool.is_alive(claim.born_ms(), lately)).ok_or(Error::Expired)?;
        self.chunk.shrink(&mut claim, size as u32);
        if size < self.size {
            pool.room_listeners().ring_all();
        }
        pool.counters.count_appends(1, claim.size().into());
        Ok(self.chunk.publish(claim, self.readers.get()))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(claim) = self.claim.take() {
            let pool = self.arena.pool();
            pool.announce(&self.chunk, self.chunk.abandon(claim, pool.clock.now()));
        }
    }
}
