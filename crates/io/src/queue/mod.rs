//! Reads and writes that are carried out in the background, several at a time.

mod submissions;

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle, ThreadId};

use parking_lot::Mutex;

pub(crate) use self::submissions::Submissions;
use crate::aligned::AlignedBuffer;
use crate::error::{Error, Result};
use crate::interface::File;
use crate::sys;

const MAX_THREADS: usize = 8;
const STACK_BYTES: usize = 256 << 10;

/// What carries out a queue's transfers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    /// One thread, and io_uring.
    IoUring,
    /// A thread for each transfer in flight, up to eight, and `pread` or `pwrite`.
    Threads,
}

/// How to start a [`Queue`].
#[derive(Default)]
pub struct QueueOptions {
    /// By default, io_uring if the system allows it. Naming a backend that the system refuses is an error.
    pub backend: Option<Backend>,
    /// The memory that most writes will come from. io_uring registers it, if the memlock limit allows.
    pub buffer: Option<Region>,
}

/// Keeps a buffer's memory alive. It gives no access to the bytes, since other threads are writing them.
pub struct Region(Arc<AlignedBuffer>);

impl Region {
    /// All of the buffer.
    pub fn of(buffer: &Arc<AlignedBuffer>) -> Self {
        Self(Arc::clone(buffer))
    }
}

/// One read or write of one file.
#[allow(missing_docs)]
pub struct Transfer<'a> {
    pub file: Arc<dyn File>,
    pub offset: u64,
    pub bytes: Bytes<'a>,
}

/// The memory of a [`Transfer`].
pub enum Bytes<'a> {
    /// To write.
    From(&'a [u8]),
    /// To fill. A file that ends too soon is [`Error::Corrupt`].
    Into(&'a mut [u8]),
}

impl Transfer<'_> {
    /// Transfers the bytes after the first `done`, by blocking calls.
    pub(crate) fn finish(self, done: usize) -> Result<()> {
        match self.bytes {
            Bytes::From(bytes) => self.file.write_at(self.offset + done as u64, &bytes[done..]),
            Bytes::Into(bytes) => self.file.read_exact_at(self.offset + done as u64, &mut bytes[done..]),
        }
    }
}

/// A series of transfers, made one after another. Both methods run on the thread that carries out the request.
pub trait Request: Send {
    /// Gives the next transfer, or `None` at the end. It is called again each time a transfer is complete. It may block
    /// briefly, to prepare a file.
    ///
    /// # Errors
    /// Any error ends the request with it.
    fn next_transfer(&mut self) -> Result<Option<Transfer<'_>>>;
    /// Called exactly once: after the last transfer, or the first failure.
    fn finish(self: Box<Self>, outcome: Result<()>);
}

/// Carries out a request on this thread. For a caller that would only wait, this saves two changes of thread.
pub fn perform(mut request: Box<dyn Request>) {
    let mut transfer_all = || {
        while let Some(transfer) = request.next_transfer()? {
            transfer.finish(0)?;
        }
        Ok(())
    };
    let outcome = transfer_all();
    request.finish(outcome);
}

/// Takes requests from any thread, and finishes them in any order. It has no limit, so callers must bound their
/// requests.
pub struct Queue {
    submissions: Arc<Submissions>,
    backend: Backend,
    max_threads: usize,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Queue {
    pub(crate) fn start(options: QueueOptions) -> io::Result<Self> {
        let mut queue = Self::with_threads(MAX_THREADS);
        if options.backend != Some(Backend::Threads) {
            match sys::start_uring(&queue.submissions, options.buffer.map(|region| region.0)) {
                Ok(thread) => {
                    queue.threads.get_mut().push(thread);
                    (queue.backend, queue.max_threads) = (Backend::IoUring, 1);
                }
                Err(error) if options.backend.is_some() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(queue)
    }

    /// Threads start as they are needed. If `max_threads` is 0, each request is carried out as it is submitted.
    pub(crate) fn with_threads(max_threads: usize) -> Self {
        Self {
            submissions: Arc::default(),
            backend: Backend::Threads,
            max_threads,
            threads: Mutex::default(),
        }
    }

    /// The backend in use.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// Queues the request and returns. If the queue has no thread and can start none, this carries the request out
    /// itself.
    pub fn submit(&self, request: Box<dyn Request>) {
        let mut threads = self.threads.lock();
        if let Err(request) = self.submissions.put(request) {
            drop(threads);
            return request.finish(Err(Error::Closed));
        }
        if threads.len() < self.max_threads && self.submissions.lacks_takers() {
            let submissions = Arc::clone(&self.submissions);
            threads.extend(spawn(move || submissions.serve()));
        }
        if threads.is_empty() {
            drop(threads);
            self.submissions.try_take().into_iter().for_each(perform);
        }
    }

    /// Waits for all requests to finish. Later ones fail with [`Error::Closed`].
    pub fn shut_down(&self) {
        self.submissions.close();
        let threads = std::mem::take(&mut *self.threads.lock());
        // Do not join this very thread: a request may hold the last reference to its own queue.
        for other in threads.into_iter().filter(|other| Some(other.thread().id()) != OWN_ID.get()) {
            let _ = other.join();
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.shut_down();
    }
}

thread_local! {
    /// The thread's id, set only on a queue's threads. `thread::current` would panic in an exit handler on macOS.
    static OWN_ID: Cell<Option<ThreadId>> = const { Cell::new(None) };
}

pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name("bytekeel-io".into()).stack_size(STACK_BYTES).spawn(|| {
        OWN_ID.set(Some(thread::current().id()));
        work();
    })
}
