//! The stack as its users see it.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use bytekeel_io::{Access, Chore, Error, File, Folder, OsFolder, Result, Turns, check_size, try_zeros};
use parking_lot::RwLock;

use crate::header::{self, HEADER_BYTES};
use crate::queue::{CallQueue, Pending};
use crate::writer::Writer;

/// The most that one pop or peek returns: a byte under 2 GiB.
pub const MAX_POP_BYTES: usize = (1 << 31) - 1;
/// A blocking push of more than this is not worth copying for the chance to share a sync.
const MAX_SHARED_PUSH_BYTES: usize = 1 << 20;

/// How to open a stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StackOptions {
    /// Takes no lock and changes nothing. Default false.
    pub read_only: bool,
    /// Default true: the data is synced before the header, so that a power cut leaves a push whole or absent.
    /// When false, one sync covers both, and an unfinished push may survive in part.
    pub atomic_push: bool,
}

impl Default for StackOptions {
    fn default() -> Self {
        Self { read_only: false, atomic_push: true }
    }
}

/// An open stack, which any number of threads may share. Dropping it closes it.
///
/// # Examples
/// ```
/// use bytekeel_bstack::{Stack, StackOptions};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let stack = Stack::open(&scratch.path().join("stack"), StackOptions::default())?;
/// let (first, second) = (stack.enqueue_push(b"one")?, stack.enqueue_push(b"two")?);
/// stack.flush(); // both share its syncs
/// assert_eq!([first.outcome()?, second.outcome()?], [0, 3]);
/// # Ok::<(), bytekeel_bstack::Error>(())
/// ```
pub struct Stack {
    file: Arc<dyn File>,
    options: StackOptions,
    len: RwLock<u64>,
    queue: CallQueue,
    /// The thread that has the turn is the writer. It carries out the calls of all waiting threads.
    turns: Turns,
    is_closed: AtomicBool,
    stop: Arc<OnceLock<Error>>,
    /// Notices a deleted file.
    maintenance: Chore,
}

/// Splits a stack's path into its folder and its file name.
///
/// # Errors
/// `Foreign` where the path names no file.
pub fn split_path(path: &Path) -> Result<(&Path, &str)> {
    let parts = path.parent().zip(path.file_name().and_then(|name| name.to_str()));
    let (folder, name) = parts.ok_or_else(|| Error::Foreign { path: path.into() })?;
    Ok((if folder.as_os_str().is_empty() { Path::new(".") } else { folder }, name))
}

impl Stack {
    /// Creates the file and its folders where they are missing, unless read-only.
    ///
    /// # Errors
    /// `Locked` where another process writes to it; `NotFound` for a reader where there is none; `Foreign`,
    /// `Version` or `Corrupt` where its files cannot be used; `Io`.
    pub fn open(path: &Path, options: StackOptions) -> Result<Self> {
        let (folder, name) = split_path(path)?;
        let folder =
            if options.read_only { OsFolder::open(folder) } else { OsFolder::open_or_create(folder) };
        Self::open_in(&folder?, name, options)
    }

    /// Like [`Stack::open`], but takes any [`Folder`], such as one on a simulated disk.
    ///
    /// # Errors
    /// Those of [`Self::open`].
    pub fn open_in(folder: &dyn Folder, name: &str, options: StackOptions) -> Result<Self> {
        let file = folder.open(name, if options.read_only { Access::Read } else { Access::WriteOrCreate })?;
        let (len, stop) = if options.read_only {
            (header::read_len(&*file)?.unwrap_or(0), OnceLock::from(Error::ReadOnly))
        } else {
            file.lock()?;
            (header::recover(folder, &*file).inspect_err(|_| file.unlock())?, OnceLock::new())
        };
        let stack = Self {
            file,
            options,
            len: len.into(),
            queue: CallQueue::default(),
            turns: Turns::default(),
            is_closed: false.into(),
            stop: Arc::new(stop),
            maintenance: Chore::default(),
        };
        if !options.read_only {
            let (file, stop) = (Arc::clone(&stack.file), Arc::clone(&stack.stop));
            stack.maintenance.start_maintenance(folder.path(), move || check_named(&*file, &stop).is_ok())?;
        }
        Ok(stack)
    }

    /// The options that the stack was opened with.
    pub fn options(&self) -> StackOptions {
        self.options
    }

    /// The number of durable bytes. For a reader, this is as of its last refresh.
    #[inline]
    pub fn len(&self) -> u64 {
        *self.len.read()
    }

    /// Whether the length is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Pushes the data, and returns its offset once it is durable. A failed push leaves the stack unchanged.
    ///
    /// # Errors
    /// `Io` where the write fails; and those of [`Self::check`].
    pub fn push(&self, data: &[u8]) -> Result<u64> {
        if data.len() <= MAX_SHARED_PUSH_BYTES {
            return self.wait_for(|| self.enqueue_push(data));
        }
        self.in_turn(|writer| writer.push(std::iter::once(data)))
    }

    /// Returns the last `count` bytes, once their removal is durable.
    ///
    /// # Errors
    /// `OutOfBounds` for more than there is; `TooLarge` from 2 GiB; and those of [`Self::push`].
    pub fn pop(&self, count: usize) -> Result<Vec<u8>> {
        self.wait_for(|| self.enqueue_pop(count))
    }

    /// Queues a push of a copy of the data. The next flush, push or pop carries it out.
    ///
    /// # Errors
    /// `Busy` while 256 MiB wait; and those of [`Self::check`].
    pub fn enqueue_push(&self, data: &[u8]) -> Result<Pending<u64>> {
        self.check()?;
        self.queue.push(data)
    }

    /// Queues a pop in the same way.
    ///
    /// # Errors
    /// `Busy` while 256 MiB wait; and those of [`Self::check`].
    pub fn enqueue_pop(&self, count: usize) -> Result<Pending<Vec<u8>>> {
        self.check()?;
        self.queue.pop(count)
    }

    /// Carries out all the calls that are queued. Each has its own outcome.
    pub fn flush(&self) {
        self.in_turn(|_| ());
    }

    /// A copy of the range.
    ///
    /// # Errors
    /// `OutOfBounds`, `OutOfMemory` or `Io`.
    pub fn get(&self, range: Range<u64>) -> Result<Vec<u8>> {
        self.check_range(&range)?;
        let mut bytes = try_zeros((range.end - range.start) as usize)?;
        self.read_at(range.start, &mut bytes).map(|()| bytes)
    }

    /// A copy of the bytes from the offset to the end. They must be less than 2 GiB.
    ///
    /// # Errors
    /// `TooLarge`, and those of [`Self::get`].
    pub fn peek(&self, offset: u64) -> Result<Vec<u8>> {
        self.refresh()?;
        let len = self.len.read();
        check_within(&(offset..*len), *len)?;
        check_size((*len - offset) as usize, MAX_POP_BYTES)?;
        let mut bytes = try_zeros((*len - offset) as usize)?;
        let count = self.read_held(offset, &mut bytes)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// Fills the target with the bytes at the offset. Any number of threads may read at once, even during a push.
    ///
    /// # Errors
    /// `OutOfBounds` or `Io`.
    #[inline]
    pub fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        let range = offset..offset.saturating_add(target.len() as u64);
        self.check_range(&range)?;
        let len = self.len.read();
        check_within(&range, *len)?;
        check_within(&range, offset + self.read_held(offset, target)? as u64)
    }

    /// Fails with [`Error::OutOfBounds`] if the range is reversed or goes past the end.
    ///
    /// # Errors
    /// `OutOfBounds` or `Io`.
    pub fn check_range(&self, range: &Range<u64>) -> Result<()> {
        check_within(range, self.len())
            .or_else(|_| self.refresh().and_then(|()| check_within(range, self.len())))
    }

    /// For a reader: catches up with the writer.
    ///
    /// # Errors
    /// `Io`; or the errors of [`Self::open`] for a header that has changed.
    pub fn refresh(&self) -> Result<()> {
        if self.options.read_only {
            self.file.check_named()?;
            let mut len = self.len.write();
            *len = header::read_len(&*self.file)?.unwrap_or(0);
        }
        Ok(())
    }

    /// Checks that the stack takes pushes and pops. It does not if it has failed, is closed or is read-only.
    ///
    /// # Errors
    /// `Stopped`, `Closed` or `ReadOnly`.
    pub fn check(&self) -> Result<()> {
        self.stop.get().cloned().map_or(Ok(()), Err)
    }

    /// Carries out what is queued, and unlocks the file. Closing twice is harmless.
    ///
    /// # Errors
    /// `Stopped`, if the file has been deleted.
    pub fn close(&self) -> Result<()> {
        self.maintenance.end();
        let _turn = self.turns.take_unless(|| false);
        self.queue.drain(|calls| self.writer().carry_out(calls));
        let _no_readers = self.len.write();
        if self.options.read_only || self.is_closed.load(Acquire) {
            return Ok(());
        }
        let named = check_named(&*self.file, &self.stop);
        self.stop.get_or_init(|| Error::Closed);
        self.is_closed.store(true, Release);
        self.file.unlock();
        named
    }

    /// The caller must hold the lock on `len`. Returns the number of bytes read. That falls short only in a read-only
    /// opener, when the writer has popped those bytes.
    #[inline]
    fn read_held(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        if self.options.read_only {
            return self.file.read_at(HEADER_BYTES + offset, target);
        }
        // After the close, another writer may own the file.
        if self.is_closed.load(Acquire) {
            self.check()?;
        }
        self.file.read_exact_at(HEADER_BYTES + offset, target).map(|()| target.len())
    }

    /// Queues a call and waits for its outcome. A full queue does not refuse a blocking caller: the caller flushes the
    /// queue, and tries again.
    fn wait_for<T>(&self, enqueue: impl Fn() -> Result<Pending<T>>) -> Result<T> {
        loop {
            let pending = match enqueue() {
                Err(Error::Busy { .. }) => {
                    self.flush();
                    continue;
                }
                pending => pending?,
            };
            if let Some(_turn) = self.turns.take_unless(|| pending.is_done()) {
                self.queue.drain(|calls| self.writer().carry_out(calls));
            }
            return pending.outcome();
        }
    }

    fn in_turn<T>(&self, work: impl FnOnce(&Writer<'_>) -> T) -> T {
        let (_turn, writer) = (self.turns.take_unless(|| false), self.writer());
        self.queue.drain(|calls| writer.carry_out(calls));
        work(&writer)
    }

    fn writer(&self) -> Writer<'_> {
        Writer { file: &*self.file, len: &self.len, atomic_push: self.options.atomic_push, stop: &self.stop }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

fn check_named(file: &dyn File, stop: &OnceLock<Error>) -> Result<()> {
    file.check_named().map_err(|error| stop.get_or_init(|| error.into_stop()).clone())
}

#[inline]
fn check_within(range: &Range<u64>, len: u64) -> Result<()> {
    let is_within = range.start <= range.end && range.end <= len;
    if is_within {
        Ok(())
    } else {
        Err(Error::OutOfBounds { start: range.start.into(), end: range.end, len })
    }
}
