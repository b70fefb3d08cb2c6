//! A ring that any number of processes write. Each is a *member*, and none is special.
//!
//! A member stages records under the write lock. Whoever needs a commit, or room in the ring, takes the commit lock and
//! does that for all. One that needs both takes the commit lock first.

#[allow(unsafe_code)]
mod committer;
mod control;
mod gathering;
mod joining;
mod lock;
#[allow(unsafe_code)]
mod staging;
mod turns;

use std::io::ErrorKind;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytekeel_io::{Backend, Error as FileError, File};
use bytekeel_shm::{sleep_on, wake_all};
use parking_lot::Mutex;

use self::committer::{Committer, Files};
use self::control::{Control, Futex, Word};
use self::joining::{EntryLock, Membership};
use self::lock::{Lock, Timeout};
use self::staging::Stager;
pub use self::turns::{HeldTurn, Member, News, Turn};
use super::frame::Salt;
use super::orders::Orders;
use super::segments::Segments;
use super::space::Space;
use super::writer::{Ring, check_addresses_left};
use super::{LogOptions, LogStats, meta, ring_file};
use crate::error::{Error, Result};
use crate::ring::{BufferState, WhenFull};

/// After others have so often used up the room that it had waited for, a caller makes its own.
const MAX_RACES_FOR_ROOM: u32 = 2;
/// A committer may die between its commit and its wake-up call.
const LONGEST_WATCH: Duration = Duration::from_millis(80);
const WATCHERS: u32 = 1;
/// A closer waits no longer for the entry lock. All that it may miss is the tidying up.
const CLOSING_WAIT: Duration = Duration::from_secs(1);
/// ENOENT and EIO, for failures that have no number.
const DELETION: i32 = 2;
const SOME_FAILURE: i32 = 5;
/// In place of the last committer, so that all take over from what it has handed over, itself included.
const ANOTHER_MEMBER: u64 = u64::MAX;

pub struct SharedRing {
    control: Control,
    presence: Arc<dyn File>,
    segments: Arc<Segments>,
    orders: Arc<Orders>,
    options: LogOptions,
    salt: Salt,
    discarded_bytes: u64,
    /// Taken under the commit lock.
    files: Mutex<Files>,
    /// It changes under the write lock.
    own_end: AtomicU64,
    /// The log's start and its newest segment, when the segments were last listed.
    listed: Mutex<[u64; 2]>,
    is_closing: AtomicBool,
    stop: OnceLock<Error>,
}

impl SharedRing {
    /// The caller must hold the folder's shared lock.
    pub fn join(segments: &Arc<Segments>, orders: &Arc<Orders>, options: LogOptions) -> Result<Self> {
        options.check()?;
        let Membership { presence, control, meta, discarded_bytes } = joining::join(segments, &options)?;
        Space::probe_direct(&*segments.folder, &options)?;
        let space =
            Space::detached(Arc::clone(segments), control.word(Word::OpenedAt).load(Relaxed), &options)?;
        let (segments, orders, salt) = (Arc::clone(segments), Arc::clone(orders), meta.mark().salt);
        let (files, listed, (own_end, is_closing, stop)) =
            (Files { meta, space }.into(), [u64::MAX; 2].into(), Default::default());
        Ok(Self {
            control,
            presence,
            segments,
            orders,
            options,
            salt,
            discarded_bytes,
            files,
            own_end,
            listed,
            is_closing,
            stop,
        })
    }

    /// Does the work as the committer, unless `is_done` becomes true first. Returns whether it did.
    fn as_committer(
        &self,
        timeout: &mut Timeout,
        is_done: impl Fn() -> bool,
        work: impl FnOnce(&mut Committer<'_>) -> Result<()>,
    ) -> Result<bool> {
        self.check()?;
        let Some(held) = self.lock(Futex::CommitLock).take_unless(timeout, &is_done)? else {
            return Ok(false);
        };
        self.check()?;
        if is_done() {
            return Ok(false);
        }
        let (files, me) = (&mut *self.files.lock(), u64::from(self.control.member));
        let mut committer = Committer { ring: self, files, timeout, held: &held };
        let last = self.control.word(Word::Committer).swap(0, SeqCst);
        let taken_over = match last {
            0 => committer.take_over_from_dead(),
            _ if last == me => Ok(()),
            _ => committer.take_over(),
        };
        if let Err(error) = taken_over {
            // The last committer may have closed its files meanwhile.
            self.control.word(Word::Committer).store(if last == 0 { 0 } else { ANOTHER_MEMBER }, SeqCst);
            return Err(self.stop_unless_passing(error));
        }
        let outcome = work(&mut committer).map_err(|error| self.stop_unless_passing(error));
        // After a refusal within a record, the next committer must do as after a death.
        if self.load(Word::Failure) == 0 && !self.control.has_partial_record() {
            committer.hand_over().map_err(|error| self.stop_unless_passing(error))?;
            self.control.word(Word::Committer).store(me, SeqCst);
        } else {
            committer.files.space.detach();
        }
        outcome.map(|()| true)
    }

    /// Returns false, having staged nothing, if the ring lacks the room.
    #[inline]
    fn try_stage(
        &self,
        records: &[&[u8]],
        span: u64,
        timeout: &mut Timeout,
        addresses: &mut [u64],
    ) -> Result<bool> {
        let mut stager = Stager::take(&self.control, self.salt, timeout)?;
        self.check_takes_records()?;
        if stager.room_bytes() < span {
            return Ok(false);
        }
        let start = stager.next;
        for (data, address) in records.iter().zip(addresses) {
            *address = stager.next;
            self.salt.write_record(&mut stager, *address, data)?;
        }
        stager.publish();
        self.own_end.store(stager.next, Release);
        drop(stager);
        if self.control.limit_for(start) != self.control.limit_for(start + span) && self.options.auto_flush {
            self.orders.run_now();
        }
        Ok(true)
    }

    /// Call under the write lock.
    #[inline]
    fn check_takes_records(&self) -> Result<()> {
        self.check()?;
        if self.is_closing.load(SeqCst) {
            Err(FileError::Closed.into())
        } else {
            check_addresses_left(self.durable())
        }
    }

    /// Stops the log for all members, unless the error has changed no file.
    #[cold]
    fn stop_unless_passing(&self, error: Error) -> Error {
        let cause = match error {
            Error::Storage(FileError::NotFound { path }) => FileError::io("open", &path, ErrorKind::NotFound),
            Error::Storage(cause @ (FileError::Io { .. } | FileError::Corrupt { .. }))
                if !cause.is_lack_of_descriptors() =>
            {
                cause
            }
            passing => return passing,
        };
        let number = match &cause {
            FileError::Io { source, .. } if source.kind() == ErrorKind::NotFound => Some(DELETION),
            FileError::Io { source, .. } => source.raw_os_error(),
            _ => None,
        };
        let stop = self.stop.get_or_init(|| cause.into_stop().into()).clone();
        let _ = self.control.word(Word::Failure).compare_exchange(
            0,
            number.unwrap_or(SOME_FAILURE) as u64,
            SeqCst,
            SeqCst,
        );
        self.wake_watchers();
        stop
    }

    #[cold]
    fn failure(&self) -> Error {
        let of_another = || {
            let cause = std::io::Error::from_raw_os_error(self.load(Word::Failure) as i32);
            FileError::io("write, in another process, to", self.segments.folder.path(), cause)
                .into_stop()
                .into()
        };
        self.stop.get_or_init(of_another).clone()
    }

    fn wake_watchers(&self) {
        self.wake(Futex::Commits);
    }

    /// Call after the change that they wait for.
    #[inline]
    fn wake(&self, futex: Futex) {
        let ring = |word: u32| (word & WATCHERS != 0).then(|| word.wrapping_add(1));
        if self.control.futex(futex).fetch_update(SeqCst, SeqCst, ring).is_ok() {
            wake_all(self.control.futex(futex));
        }
    }

    /// Sleeps once, unless `is_done` or the log has stopped. Returns whether it has slept.
    fn watch_unless(&self, futex: Futex, is_done: impl Fn() -> bool) -> bool {
        let word = self.control.futex(futex).fetch_or(WATCHERS, SeqCst) | WATCHERS;
        let must_sleep = !is_done() && self.check().is_ok();
        if must_sleep {
            sleep_on(self.control.futex(futex), word, LONGEST_WATCH);
        }
        must_sleep
    }

    fn is_alone(&self) -> bool {
        self.presence.has_others().is_ok_and(|it| !it)
    }

    /// Waits until no thread of this process is at work under the lock. Those who take it later will find that they may not.
    fn wait_out(&self, futex: Futex) {
        while self.lock(futex).is_held_here() {
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// Call once it has stopped. Another process may then recover the log, with `shared` or without.
    fn leave(&self) {
        [Futex::CommitLock, Futex::WriteLock].into_iter().for_each(|futex| self.wait_out(futex));
        self.presence.set_present(false);
        self.files.lock().space.detach();
        self.segments.folder.unlock();
    }

    /// Leaves the folder as a log that is not shared would.
    fn tidy_up(&self, committer: &mut Committer<'_>, spent: Option<u64>) -> Result<()> {
        if self.durable() < self.end() {
            committer.commit(false)?;
        }
        if self.boundary() < self.end() && committer.files.space.has_room_to_pad(self.end()) {
            committer.commit(true)?;
        }
        let spent = spent.filter(|&end| [self.boundary(), self.end()] == [end; 2]);
        spent.map_or(Ok(()), |end| committer.save_start(end))?;
        let Files { meta, space } = &mut *committer.files;
        space.close(Some(meta.mark().boundary));
        // A failure is harmless: the file has nothing past the mark.
        let _ = self.segments.folder.remove(ring_file::NAME);
        meta.save(meta.mark())?;
        spent.inspect(|_| self.segments.remove_all());
        Ok(())
    }

    fn check_named(&self) -> Result<()> {
        let mut files = [(meta::NAME, &self.presence), (ring_file::NAME, &self.control.file)].into_iter();
        let named = files.try_for_each(|(name, file)| self.segments.folder.check_holds(name, &**file));
        named.map_err(|error| self.stop_unless_passing(error.into()))
    }

    fn timeout(&self) -> Timeout {
        Timeout::of(self.options.busy_timeout)
    }

    fn lock(&self, futex: Futex) -> Lock<'_> {
        Lock { control: &self.control, futex }
    }

    #[inline]
    fn load(&self, word: Word) -> u64 {
        self.control.word(word).load(SeqCst)
    }
}

impl Ring for SharedRing {
    fn stage(
        &self,
        records: &[&[u8]],
        span: usize,
        when_full: WhenFull,
        addresses: &mut [u64],
    ) -> Result<()> {
        let span = span as u64;
        if when_full == WhenFull::Refuse {
            return match self.try_stage(records, span, &mut Timeout::brief(), addresses) {
                Ok(false) | Err(Error::Storage(FileError::Timeout { .. })) => {
                    self.check().and(Err(Error::Exhausted))
                }
                outcome => outcome.map(drop),
            };
        }
        let (timeout, mut races) = (&mut self.timeout(), 0);
        while !self.try_stage(records, span, timeout, addresses)? {
            let has_room = || {
                let has_partial_record = self.control.has_partial_record();
                races < MAX_RACES_FOR_ROOM
                    && !has_partial_record
                    && self.end() + span <= self.control.limit_for(self.load(Word::Written))
            };
            if self.as_committer(timeout, has_room, |committer| committer.stage(records, addresses))? {
                break;
            }
            races += 1;
        }
        Ok(())
    }

    fn commit(&self, wanted: u64, must_pad: bool) -> Result<()> {
        let is_done = || self.load(if must_pad { Word::Boundary } else { Word::Durable }) >= wanted;
        let commit = |committer: &mut Committer<'_>| {
            if is_done() { Ok(()) } else { self.control.gathered(|| committer.commit(must_pad)) }
        };
        self.as_committer(&mut self.timeout(), is_done, commit).map(drop)
    }

    fn expect_commit(&self) {
        self.control.request_commit();
    }

    fn write_out(&self) {
        let full = self.end() / self.control.buffer_bytes * self.control.buffer_bytes;
        // If this fails, whoever needs the room will hear of it.
        let _ = self.as_committer(
            &mut self.timeout(),
            || self.load(Word::Written) >= full,
            |it| it.write_full_buffers(),
        );
    }

    fn save_start(&self, start: u64) -> Result<()> {
        self.as_committer(&mut self.timeout(), || self.start() >= start, |it| it.save_start(start)).map(drop)
    }

    fn read_staged(&self, address: u64, target: &mut [u8]) -> Result<usize> {
        self.control.read(address, target)
    }

    fn claim(&self, until: u64) -> Result<()> {
        // Its failure must not stop the log.
        let mut outcome = Ok(());
        let claim = |committer: &mut Committer<'_>| {
            outcome = committer.files.space.claim(until);
            Ok(())
        };
        self.as_committer(&mut self.timeout(), || self.claimed() >= until, claim)?;
        Ok(outcome?)
    }

    fn claimed(&self) -> u64 {
        self.load(Word::Claimed)
    }

    fn refresh(&self) -> Result<()> {
        let (listed, now) =
            (&mut *self.listed.lock(), [Word::Start, Word::SegmentStart].map(|word| self.load(word)));
        if *listed != now {
            self.segments.close_files();
            self.segments.list()?;
            *listed = now;
        }
        Ok(())
    }

    fn maintain(&self) -> Result<()> {
        self.pulse();
        // An open segment would keep its space when another member trims it.
        if let Some(files) =
            self.files.try_lock().filter(|_| self.load(Word::Committer) != self.control.member.into())
        {
            files.space.detach();
        }
        self.check_named().and_then(|()| self.check()).inspect_err(|_| self.leave())
    }

    fn wait_past(&self, durable: u64) {
        while self.watch_unless(Futex::Commits, || self.durable() > durable) {}
    }

    #[inline]
    fn as_shared(&self) -> Option<&Self> {
        Some(self)
    }

    fn close(&self, spent: Option<u64>) -> Result<()> {
        self.is_closing.store(true, SeqCst);
        self.wait_out(Futex::WriteLock);
        let (committed, named) = (self.commit(self.own_end(), false), self.check_named());
        let timeout = &mut Timeout::of(self.options.busy_timeout.min(CLOSING_WAIT));
        let entry = EntryLock::take(&*self.presence, timeout).ok();
        let is_last = entry.is_some() && self.check().is_ok() && self.is_alone();
        let tidied = if is_last {
            self.as_committer(timeout, || false, |it| self.tidy_up(it, spent)).map(drop)
        } else {
            Ok(())
        };
        let _ = self.stop.set(self.check().err().unwrap_or(FileError::Closed.into()));
        self.wake_watchers();
        self.leave();
        let is_whole = self.own_end() <= self.durable();
        let tidied = tidied.or_else(|error| if self.load(Word::Failure) == 0 { Ok(()) } else { Err(error) });
        named.and(tidied).and(if is_whole { Ok(()) } else { committed })
    }

    #[inline]
    fn check(&self) -> Result<()> {
        if self.stop.get().is_some() || self.load(Word::Failure) != 0 { Err(self.failure()) } else { Ok(()) }
    }

    fn salt(&self) -> Salt {
        self.salt
    }

    fn start(&self) -> u64 {
        self.load(Word::Start)
    }

    fn boundary(&self) -> u64 {
        self.load(Word::Boundary)
    }

    fn durable(&self) -> u64 {
        self.load(Word::Durable)
    }

    fn end(&self) -> u64 {
        self.load(Word::End)
    }

    fn own_end(&self) -> u64 {
        self.own_end.load(Acquire)
    }

    fn stats(&self) -> LogStats {
        let Control { buffer_bytes, ring_bytes, .. } = self.control;
        let mut buffers = vec![BufferState::default(); (ring_bytes / buffer_bytes) as usize];
        let mut address = self.load(Word::Written);
        let end = self.end().min(self.control.limit_for(address));
        while address < end {
            let next = end.min(address - address % buffer_bytes + buffer_bytes);
            let (used, is_sealed) = ((next - address) as usize, next.is_multiple_of(buffer_bytes));
            buffers[(address % ring_bytes / buffer_bytes) as usize] =
                BufferState { address, used, is_sealed, ..BufferState::default() };
            address = next;
        }
        let is_direct = self.options.direct && self.segments.folder.allows_direct();
        LogStats { backend: Backend::Threads, is_direct, discarded_bytes: self.discarded_bytes, buffers }
    }
}
