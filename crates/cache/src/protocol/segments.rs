//! Segments, and the descriptor of each. A segment is free, then open, then sealed, then drained, and then free again.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytekeel_shm::{Atomic, Memory};

use super::entry::Header;
use super::seats::{PINS, Pin};
use super::{Host, NEVER, Opener, Word};
use crate::layout::{CLAIMED_AT, HEADS_AT, OPENINGS_AT};

/// The words of a descriptor.
#[derive(Clone, Copy)]
pub enum Field {
    Status = 0,
    /// The bytes of entries that have left the index. It is only a guide: nothing is freed on its word.
    Garbage = 8,
    /// No entry expires before this.
    SweepAt = 16,
    /// The count of openings at its own, doubled, plus 1 in the main the queue.
    Birth = 24,
}

/// New keys wait in a short queue. Only those that are used there reach the main one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    Probation,
    Main,
    /// New counters, where nothing is evicted. No other entry may use the room that was kept for them.
    Counters,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Free,
    Open,
    /// It takes no more claims.
    Sealed,
    /// No slot points into it.
    Drained,
}

/// `cycle << 32 | phase << 30 | used`. The cycle counts the segment's uses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status(pub u64);

/// Room in a segment, which this opener has pinned for writing.
#[derive(Clone, Copy)]
pub struct Claim {
    pub segment: usize,
    pub cycle: u32,
    pub offset: usize,
}

impl Status {
    fn new(cycle: u32, phase: Phase, used: usize) -> Self {
        Self(u64::from(cycle) << 32 | (phase as u64) << 30 | used as u64)
    }

    #[inline]
    pub fn cycle(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub fn phase(self) -> Phase {
        match self.0 >> 30 & 3 {
            0 => Phase::Free,
            1 => Phase::Open,
            2 => Phase::Sealed,
            _ => Phase::Drained,
        }
    }

    #[inline]
    pub fn used(self) -> usize {
        self.0 as usize & ((1 << 30) - 1)
    }

    /// Rises each time the segment is opened or freed.
    pub fn age(self) -> u64 {
        2 * u64::from(self.cycle()) + u64::from(self.phase() == Phase::Free)
    }

    pub fn with(self, phase: Phase) -> Self {
        Self::new(self.cycle(), phase, self.used())
    }
}

impl<H: Host> Opener<H> {
    /// The number of segments that have their memory.
    #[inline]
    pub(super) fn claimed(&self) -> usize {
        let claimed = self.word(CLAIMED_AT).load(Acquire) as usize;
        if claimed <= self.checked_segments.get() { claimed } else { self.check_claimed(claimed) }
    }

    /// A count that damage has raised would lead past the object's end, and so to SIGBUS.
    #[cold]
    fn check_claimed(&self, claimed: usize) -> usize {
        let end =
            self.host.touchable_bytes().unwrap_or(usize::MAX).clamp(self.layout.data_at, self.layout.bytes());
        self.checked_segments.set(self.layout.segment_of(end));
        claimed.min(self.checked_segments.get())
    }

    #[inline]
    pub(super) fn field(&self, segment: usize, field: Field) -> &Word<H> {
        self.word(self.layout.descriptor_at(segment) + field as usize)
    }

    #[inline]
    pub(super) fn status(&self, segment: usize) -> Status {
        Status(self.field(segment, Field::Status).load(Acquire))
    }

    pub(super) fn free_segments(&self) -> impl Iterator<Item = usize> {
        (0..self.claimed()).filter(|&segment| self.status(segment).phase() == Phase::Free)
    }

    /// The segment that a queue appends to, and its cycle.
    #[inline]
    pub(super) fn head(&self, queue: Queue) -> Option<(usize, u32)> {
        let word = self.word(HEADS_AT[queue as usize]).load(Acquire);
        let segment = (word as u32 as usize).checked_sub(1).filter(|&segment| segment < self.claimed())?;
        Some((segment, (word >> 32) as u32))
    }

    /// Claims as many bytes as `wanted` picks, given the room that is left. Returns that number too, unless it is 0.
    #[inline(always)]
    pub(super) fn claim_in_head(
        &self,
        queue: Queue,
        wanted: impl Fn(usize) -> usize,
    ) -> Option<(Claim, usize)> {
        let (segment, cycle) = self.head(queue)?;
        self.pin(Pin::Writing, segment);
        let mut len = 0;
        let before = self.field(segment, Field::Status).modify(|word| {
            let status = Status(word);
            len = wanted(self.layout.segment_bytes.saturating_sub(status.used()));
            let is_open = status.cycle() == cycle && status.phase() == Phase::Open;
            // Only damage leaves an end that is not aligned.
            (is_open && len > 0 && status.used().is_multiple_of(8)).then_some(word + len as u64)
        });
        if before.is_none() {
            self.unpin(Pin::Writing);
        }
        before.map(|word| {
            (Claim { segment, cycle, offset: self.layout.start_of(segment) + Status(word).used() }, len)
        })
    }

    /// Undoes a claim in which nothing has been written. Returns false if another claim or a cleaner has come since.
    #[cold]
    pub(super) fn give_back(&self, claim: Claim, len: usize) -> bool {
        let start = claim.offset - self.layout.start_of(claim.segment);
        let [before, after] = [start, start + len].map(|used| Status::new(claim.cycle, Phase::Open, used).0);
        let is_undone = self.field(claim.segment, Field::Status).replace(after, before).is_ok();
        is_undone.then(|| self.unpin(Pin::Writing)).is_some()
    }

    /// Opens a free segment as the queue's head, with its first bytes claimed. `None` if it is no longer free.
    pub(super) fn open(&self, segment: usize, queue: Queue, len: usize) -> Option<Claim> {
        self.open_alone(segment, queue, len).inspect(|claim| self.make_head(claim, queue))
    }

    /// The same, but nobody else can claim room in it before `make_head`.
    pub(super) fn open_alone(&self, segment: usize, queue: Queue, len: usize) -> Option<Claim> {
        self.pin(Pin::Writing, segment);
        let opened = |status: Status| Status::new(status.cycle().wrapping_add(1), Phase::Open, len);
        let is_free = |word: &u64| Status(*word).phase() == Phase::Free;
        let Some(before) = self
            .field(segment, Field::Status)
            .modify(|word| Some(word).filter(is_free).map(|it| opened(Status(it)).0))
        else {
            self.unpin(Pin::Writing);
            return None;
        };
        let cycle = opened(Status(before)).cycle();
        self.memory.u32_at(self.layout.generation_at(segment)).store(cycle, Release);
        // Readers must be able to see the new generation before any new byte. See `is_unchanged`.
        H::Memory::fence(Release);
        let birth = self.word(OPENINGS_AT).fetch_add(1, Relaxed) << 1 | u64::from(queue == Queue::Main);
        for (field, value) in [(Field::Garbage, 0), (Field::SweepAt, NEVER), (Field::Birth, birth)] {
            self.field(segment, field).store(value, Relaxed);
        }
        Some(Claim { segment, cycle, offset: self.layout.start_of(segment) })
    }

    /// The old head may stay open: its cleaner seals it.
    pub(super) fn make_head(&self, &Claim { segment, cycle, .. }: &Claim, queue: Queue) {
        self.word(HEADS_AT[queue as usize]).store(u64::from(cycle) << 32 | (segment as u64 + 1), Release);
    }

    /// Frees a drained segment, unless it is pinned. Whoever pins it later will find that nothing points there.
    pub(super) fn free(&self, segment: usize) {
        let status = self.status(segment);
        if status.phase() == Phase::Drained && !self.pinned(&PINS).contains(&segment) {
            let _ = self.field(segment, Field::Status).replace(status.0, status.with(Phase::Free).0);
        }
    }

    /// Notes that an entry has left the index, or never got there. Its segment must be pinned.
    #[inline]
    pub(super) fn retire(&self, offset: usize, header: Header) {
        self.word(offset).store(header.retired().0, Relaxed);
        self.field(self.layout.segment_of(offset), Field::Garbage).fetch_add(header.span() as u64, Relaxed);
    }

    #[inline]
    pub(super) fn note_expiry(&self, segment: usize, expiry: u64) {
        if expiry != NEVER {
            self.field(segment, Field::SweepAt).modify(|known| (expiry < known).then_some(expiry));
        }
    }

    pub(super) fn order_sweep(&self, segment: usize) {
        self.field(segment, Field::SweepAt).store(0, Release);
    }
}
