//! One word of the index.
//!
//! | bits | field |
//! |---|---|
//! | 63 to 41 | a tag, from the key's hash |
//! | 40 | whether the key is a user's, and not that of a fragment or a lock |
//! | 39, 38 | the state |
//! | 37, 36 | the uses since the entry was last spared |
//! | 35 to 0 | the entry's offset, in words; in a ghost, when it was evicted |

const USES_SHIFT: u32 = 36;
const STATE_SHIFT: u32 = 38;
const TAG_SHIFT: u32 = 40;
const PLACE_MASK: u64 = (1 << USES_SHIFT) - 1;
pub const MAX_USES: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Empty,
    /// As good as empty. It recalls a key that was evicted before it was ever read.
    Ghost,
    /// A new key, whose writer is checking that it has no rival. Readers pass it by, and a rival may empty it.
    Tentative,
    Live,
}

impl Slot {
    pub const EMPTY: Self = Self(0);

    /// `tag` includes the bit for a user's key, as its lowest.
    #[inline]
    pub fn new(tag: u64, state: State, uses: u64, offset: usize) -> Self {
        Self(tag << TAG_SHIFT | (state as u64) << STATE_SHIFT | uses << USES_SHIFT | (offset as u64 / 8))
    }

    pub fn ghost(self, openings: u64) -> Self {
        Self(Self::new(self.tag(), State::Ghost, 0, 0).0 | openings & PLACE_MASK)
    }

    /// For a ghost: the segments that have been opened since.
    #[inline]
    pub fn age(self, openings: u64) -> u64 {
        openings.wrapping_sub(self.0) & PLACE_MASK
    }

    #[inline]
    pub fn is(self, tag: u64, state: State) -> bool {
        self.0 >> STATE_SHIFT == tag << 2 | state as u64
    }

    #[inline]
    pub fn tag(self) -> u64 {
        self.0 >> TAG_SHIFT
    }

    /// Whether it is live, and a user's.
    #[inline]
    pub fn is_counted(self) -> bool {
        self.0 >> STATE_SHIFT & 7 == 7
    }

    /// Whether it is live, and a fragment's or a lock's.
    #[inline]
    pub fn is_hidden(self) -> bool {
        self.0 >> STATE_SHIFT & 7 == 3
    }

    /// Whether a new key may take it.
    #[inline]
    pub fn is_vacant(self) -> bool {
        matches!(self.state(), State::Empty | State::Ghost)
    }

    #[inline]
    pub fn state(self) -> State {
        match self.0 >> STATE_SHIFT & 3 {
            0 => State::Empty,
            1 => State::Ghost,
            2 => State::Tentative,
            _ => State::Live,
        }
    }

    #[inline]
    pub fn uses(self) -> u64 {
        self.0 >> USES_SHIFT & MAX_USES
    }

    #[inline]
    pub fn with_uses(self, uses: u64) -> Self {
        Self(self.0 & !(MAX_USES << USES_SHIFT) | uses.min(MAX_USES) << USES_SHIFT)
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 & PLACE_MASK) as usize * 8
    }

    #[inline]
    pub fn with_offset(self, offset: usize) -> Self {
        Self(self.0 & !PLACE_MASK | (offset as u64 / 8))
    }

    /// Readers change the uses at any time, so a swap must not depend on them.
    #[inline]
    pub fn is_same_entry(self, other: Self) -> bool {
        self.with_uses(0) == other.with_uses(0)
    }
}
