//! Counts the free space that the log may be about to take. A failed write would stop the log, so all else leaves it that.
//!
//! A record counts from before it is logged, and any number of threads may write and recount at once.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};

#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Store,
    /// Only deletes, which may use the reserve.
    Delete,
}

/// Each field is a running total of the bytes of records.
#[derive(Default)]
pub struct LogRoom {
    /// Those that are logged, or on their way there.
    expected: AtomicU64,
    logged: AtomicU64,
    /// Those that had their room on the disk at a recount, or would find it there. An older figure only errs on the
    /// safe side.
    placed: AtomicI64,
    /// For each intent, how far `expected` may rise with no look at the disk.
    allowed: [AtomicU64; 2],
}

/// A record on its way to the log. If it is dropped before it gets there, it stops counting.
pub struct Expected<'a> {
    room: &'a LogRoom,
    bytes: u64,
    /// The total of the records before it.
    start: u64,
}

impl LogRoom {
    #[inline]
    pub fn expect(&self, bytes: u64) -> Expected<'_> {
        Expected { room: self, bytes, start: self.expected.fetch_add(bytes, SeqCst) }
    }

    /// What is read first may only make the answer larger, if it changes meanwhile.
    pub fn needed_bytes(&self) -> u64 {
        let placed = self.placed.load(SeqCst);
        let allowed = self.allowed.iter().map(|allowed| allowed.load(SeqCst)).max().unwrap_or(0);
        allowed.max(self.expected.load(SeqCst)).saturating_add_signed(-placed)
    }

    pub fn unlogged_bytes(&self) -> u64 {
        self.expected.load(SeqCst).saturating_sub(self.logged.load(SeqCst))
    }

    /// Ends what was allowed, and stops counting what has its room. `unclaimed_bytes` gives how far the log's end lies
    /// past that room. It is negative if the log has claimed room ahead.
    pub fn recount(&self, unclaimed_bytes: impl FnOnce() -> i64) {
        self.allowed.iter().for_each(|allowed| allowed.store(0, SeqCst));
        // Read first, so that a record that is logged between the two counts twice rather than not at all.
        let logged = self.logged.load(SeqCst);
        self.placed.store(logged as i64 - unclaimed_bytes(), SeqCst);
    }

    /// Allows so many bytes of further records. Room for stores is room for deletes too.
    pub fn allow(&self, bytes: u64, intent: Intent) {
        // Not from `expected`, which may include a large record that will not be allowed.
        let until = self.logged.load(SeqCst) + bytes;
        for intent in [Intent::Delete, intent] {
            self.allowed[intent as usize].store(until, SeqCst);
        }
    }
}

impl Expected<'_> {
    #[inline]
    pub fn is_allowed(&self, intent: Intent) -> bool {
        self.start + self.bytes <= self.room.allowed[intent as usize].load(SeqCst)
    }

    #[inline]
    pub fn note_logged(self) {
        self.room.logged.fetch_add(self.bytes, SeqCst);
        std::mem::forget(self);
    }
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        self.room.expected.fetch_sub(self.bytes, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::{Intent, LogRoom};

    #[test]
    fn records_under_way_do_not_share_what_is_allowed() {
        let room = LogRoom::default();
        room.allow(64, Intent::Store);
        let (first, second) = (room.expect(50), room.expect(50));
        assert_eq!([&first, &second].map(|it| it.is_allowed(Intent::Store)), [true, false]);
        assert_eq!(room.needed_bytes(), 100);
        drop(second);
        assert_eq!(room.needed_bytes(), 64);
    }

    #[test]
    fn a_recount_keeps_a_record_that_is_logged_during_it_or_later() {
        let room = LogRoom::default();
        let (during, later) = (room.expect(500), room.expect(30));
        room.recount(|| {
            during.note_logged();
            0
        });
        later.note_logged();
        assert_eq!(room.needed_bytes(), 530);
        room.recount(|| 30);
        assert_eq!(room.needed_bytes(), 30);
    }

    #[test]
    fn a_refused_record_leaves_no_room_to_others() {
        let room = LogRoom::default();
        let refused = room.expect(1000);
        room.allow(64, Intent::Store);
        drop(refused);
        assert!(!room.expect(65).is_allowed(Intent::Store));
    }

    #[test]
    fn room_for_deletes_admits_no_store() {
        let room = LogRoom::default();
        room.allow(64, Intent::Delete);
        let record = room.expect(8);
        assert_eq!([Intent::Delete, Intent::Store].map(|intent| record.is_allowed(intent)), [true, false]);
    }
}
