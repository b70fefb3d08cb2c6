//! Reads and writes that are carried out in the background, several at a time.

mod submissions;

use std::io;
use std::sync::Arc;

pub(crate) use self::submissions::Submissions;
use crate::error::{Error, Result};
use crate::interface::File;
use crate::{sys, workers};

const MAX_THREADS: usize = 8;

/// What carries out a queue's transfers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Backend {
    /// One thread and one io_uring, which the queue borrows while it has requests.
    IoUring,
    /// A thread for each transfer in flight, up to eight, and `pread` or `pwrite`.
    Threads,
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
    /// If this is 0, each request is carried out as it is submitted.
    max_threads: usize,
}

impl Queue {
    pub(crate) fn start(backend: Option<Backend>) -> io::Result<Self> {
        if backend != Some(Backend::Threads) {
            match sys::check_uring() {
                Ok(()) => return Ok(Self::new(Backend::IoUring, 1)),
                Err(error) if backend.is_some() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(Self::new(Backend::Threads, MAX_THREADS))
    }

    pub(crate) fn new(backend: Backend, max_threads: usize) -> Self {
        Self { submissions: Arc::default(), backend, max_threads }
    }

    /// The backend in use.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// Queues the request and returns. If no thread can be had, this carries the request out itself.
    pub fn submit(&self, request: Box<dyn Request>) {
        match self.submissions.put(request, self.max_threads) {
            Err(request) => request.finish(Err(Error::Closed)),
            Ok(true) => {
                let submissions = Arc::clone(&self.submissions);
                let first: fn(&Submissions) =
                    if self.backend == Backend::IoUring { sys::serve_by_uring } else { |_| () };
                workers::run_at_once(Box::new(move || submissions.serve(first)));
            }
            Ok(false) if self.max_threads == 0 => self.submissions.try_take().into_iter().for_each(perform),
            Ok(false) => {}
        }
    }

    /// Waits for all requests to finish. Later ones fail with [`Error::Closed`].
    pub fn shut_down(&self) {
        self.submissions.close();
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.shut_down();
    }
}
