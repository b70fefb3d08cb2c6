//! The word by which a sweeper and a chunk's users agree on whether the chunk may go.
//!
//! The word holds the last time that anybody touched the chunk. If that was long ago, a sweeper *condemns* the
//! chunk, looks for references to it in every channel, and then *reclaims* it. A touch in between cancels the
//! condemnation, and the chunk stays.

use std::sync::atomic::Ordering::Acquire;

use bytekeel_shm::Atomic;

const CONDEMNED: u64 = 1 << 63;
/// No handle into the chunk has been given to a program, so only channels can refer to it.
const PRIVATE: u64 = 1 << 62;
const TIME: u64 = PRIVATE - 1;
const RECLAIMED: u64 = u64::MAX;

/// Who may come to hold a blob's handle.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Audience {
    Channels,
    /// Once a program may hold a handle, the chunk is never private again.
    Programs,
}

pub struct Age<'a, A>(pub &'a A);

/// The word at one instant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reading(u64);

/// The right to reclaim a chunk, unless somebody has touched it since.
#[derive(Debug)]
pub struct Condemnation(u64);

impl Reading {
    pub fn touched_ms(self) -> u64 {
        self.0 & TIME
    }

    pub fn is_private(self) -> bool {
        self.0 & PRIVATE != 0 && !self.is_reclaimed()
    }

    pub fn is_reclaimed(self) -> bool {
        self.0 == RECLAIMED
    }
}

impl<A: Atomic<u64>> Age<'_, A> {
    /// Starts the age of a new chunk. Harmless when repeated, however late.
    pub fn begin(&self, now_ms: u64) {
        let _ = self.0.replace(0, PRIVATE | now_ms);
    }

    #[inline]
    pub fn read(&self) -> Reading {
        Reading(self.0.load(Acquire))
    }

    /// Keeps the chunk for another lifetime. False where it is too late.
    #[inline]
    pub fn touch(&self, now_ms: u64, audience: Audience) -> bool {
        let mut word = self.0.load(Acquire);
        loop {
            if word == RECLAIMED {
                return false;
            }
            // Cancelling a condemnation moves the time on, so that no later condemnation equals it.
            let time = now_ms.max((word & TIME) + u64::from(word & CONDEMNED != 0));
            let touched = time | if audience == Audience::Channels { word & PRIVATE } else { 0 };
            if touched == word {
                return true;
            }
            match self.0.replace(word, touched) {
                Ok(_) => return true,
                Err(newer) => word = newer,
            }
        }
    }

    /// Condemns the chunk, or takes over a dead sweeper's condemnation. Returns `None` if the word has changed since
    /// `seen`.
    pub fn condemn(&self, seen: Reading) -> Option<Condemnation> {
        self.0.replace(seen.0, seen.0 | CONDEMNED).ok().map(|_| Condemnation(seen.0 | CONDEMNED))
    }

    pub fn reclaim(&self, condemnation: Condemnation) -> bool {
        self.0.replace(condemnation.0, RECLAIMED).is_ok()
    }
}
