//! The word that governs one buffer: `offset << 32 | writers << 8 | flushing << 1 | sealed`.

const SEALED: u64 = 1;
pub const FLUSHING: u64 = 1 << 1;
pub const ONE_WRITER: u64 = 1 << 8;
pub const MAX_WRITERS: u32 = (1 << 24) - 1;

#[derive(Clone, Copy)]
pub struct State(pub u64);

impl State {
    #[inline]
    pub fn new(offset: usize, writers: u32, is_sealed: bool) -> Self {
        Self((offset as u64) << 32 | (u64::from(writers) * ONE_WRITER) | u64::from(is_sealed))
    }

    /// The end of the last claim. If that claim runs on into the next buffers, this lies past the buffer's end.
    #[inline]
    pub fn offset(self) -> usize {
        (self.0 >> 32) as usize
    }

    #[inline]
    pub fn writers(self) -> u32 {
        (self.0 / ONE_WRITER) as u32 & MAX_WRITERS
    }

    #[inline]
    pub fn is_sealed(self) -> bool {
        self.0 & SEALED != 0
    }

    pub fn is_flushing(self) -> bool {
        self.0 & FLUSHING != 0
    }
}
