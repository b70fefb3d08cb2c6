//! What a store needs to keep a replica in each member of a shared log: turns among them, and news of each other.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::Ordering::SeqCst;

use bytekeel_io::Error as FileError;

use super::SharedRing;
use super::control::{Futex, Word};
use super::lock::Timeout;
use super::staging::Stager;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::log::frame::BLOCK;
use crate::log::writer::{Ring, Writer};

/// Each is had by one thread of one member at a time, and passes on when that member dies.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    /// If all members put records only in this turn, its holder knows all that come before its own.
    Writing,
    /// For long work. Others wait for as long as its holder is not stopped.
    Checkpoint,
}

/// Dropping it ends the turn.
pub struct HeldTurn {
    writer: Arc<Writer>,
    turn: Turn,
}

/// What the members of a shared log have done so far. Both numbers only rise.
#[derive(Clone, Copy, Debug)]
pub struct News {
    /// The address that follows all records.
    pub end: u64,
    /// How often [`Log::give_notice`] has been called.
    pub notices: u64,
}

/// A writer of a shared log. Numbers start again once all have left, as at a reboot, but the log has grown by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// The log's end when the first of the writers that were there with it opened it.
    pub opened_at: u64,
    /// Its number among those.
    pub number: u32,
}

impl Turn {
    fn futex(self) -> Futex {
        if self == Self::Writing { Futex::WritingTurn } else { Futex::CheckpointTurn }
    }
}

impl Log {
    /// Returns `None` if `is_moot` becomes true first.
    ///
    /// # Errors
    /// `Exhausted` where it would have to wait and may not; or `Storage`, with `Timeout`, `Stopped`, `Closed`, or
    /// `OutOfRange` for a log that is not shared.
    #[inline]
    pub fn take_turn(
        &self,
        turn: Turn,
        may_wait: bool,
        is_moot: impl Fn() -> bool,
    ) -> Result<Option<HeldTurn>> {
        let (ring, writer) = (self.shared_ring()?, self.writer()?);
        let timeout = &mut if may_wait { ring.timeout() } else { Timeout::brief() };
        let mut take = || {
            let held = ring.lock(turn.futex()).take_unless(timeout, || ring.check().is_err() || is_moot())?;
            ring.check()?;
            // The last holder may have died with a record that the next to stage anything will publish.
            if turn == Turn::Writing && held.is_some() && ring.lock(Futex::WriteLock).holder() != 0 {
                Stager::take(&ring.control, ring.salt, timeout)?;
            }
            Ok(held.map(std::mem::forget).map(|()| HeldTurn { writer: Arc::clone(writer), turn }))
        };
        take().map_err(|error| match error {
            Error::Storage(FileError::Timeout { .. }) if !may_wait => Error::Exhausted,
            error => error,
        })
    }

    /// Waits until a record of this size fits the ring, or as much of it as can.
    ///
    /// # Errors
    /// Those of [`Self::take_turn`].
    #[inline]
    pub fn wait_for_room(&self, record_bytes: usize) -> Result<()> {
        let ring = self.shared_ring()?;
        // A commit may pad the log meanwhile.
        let wanted =
            (record_bytes as u64 + 2 * BLOCK).min(ring.control.ring_bytes - ring.control.buffer_bytes);
        let has_room = || ring.end() + wanted <= ring.control.limit_for(ring.load(Word::Written));
        if has_room() {
            return Ok(());
        }
        ring.as_committer(&mut ring.timeout(), has_room, |it| it.write_full_buffers()).map(drop)
    }

    /// For a shared log.
    ///
    /// # Errors
    /// `Storage`, with `Stopped`, `Closed`, or `OutOfRange` for a log that is not shared.
    #[inline]
    pub fn news(&self) -> Result<News> {
        let ring = self.shared_ring()?;
        ring.check().map(|()| News { notices: ring.load(Word::Notices), end: ring.end() })
    }

    /// Tells all members that something has changed outside the log. Returns the new count of notices.
    pub fn give_notice(&self) -> u64 {
        self.shared_ring().map_or(0, |ring| ring.control.word(Word::Notices).fetch_add(1, SeqCst) + 1)
    }

    /// Blocks until a turn for writing may have added records past this address, and for at most 80 ms.
    pub fn wait_for_records(&self, end: u64) {
        let _ = self.shared_ring().map(|ring| ring.watch_unless(Futex::Records, || ring.end() > end));
    }

    /// Ends every [`Log::wait_for_records`].
    pub fn end_waits_for_records(&self) {
        let _ = self.shared_ring().map(|ring| ring.wake(Futex::Records));
    }

    /// Whether no other process has the log open for writing.
    pub fn is_alone(&self) -> bool {
        self.shared_ring().ok().is_none_or(SharedRing::is_alone)
    }

    /// Names this process among all that have ever written a record to the log.
    ///
    /// # Errors
    /// `Storage`, with `Closed`, or `OutOfRange` for a log that is not shared.
    pub fn member(&self) -> Result<Member> {
        let control = &self.shared_ring()?.control;
        Ok(Member { opened_at: control.word(Word::OpenedAt).load(Relaxed), number: control.member })
    }

    /// Whether that process still has the log open.
    ///
    /// # Errors
    /// Those of [`Self::member`].
    pub fn is_alive(&self, member: Member) -> Result<bool> {
        Ok(member.opened_at == self.member()?.opened_at
            && self.shared_ring()?.control.is_alive(member.number)?)
    }

    #[inline]
    fn shared_ring(&self) -> Result<&SharedRing> {
        let unshared = || FileError::OutOfRange { what: "the log", range: "shared" }.into();
        self.writer()?.ring.as_shared().ok_or_else(unshared)
    }
}

impl SharedRing {
    /// Shows the others that this process has not been stopped.
    pub(super) fn pulse(&self) {
        if self.lock(Futex::CheckpointTurn).is_held_here() {
            self.control.word(Word::Pulse).fetch_add(1, SeqCst);
        }
    }
}

impl Drop for HeldTurn {
    #[inline]
    fn drop(&mut self) {
        if let Some(ring) = self.writer.ring.as_shared() {
            ring.lock(self.turn.futex()).release();
            ring.wake(Futex::Records);
        }
    }
}
