//! The thread that carries out a queue's requests through io_uring.
//!
//! The kernel cancels a thread's requests when the thread ends. So one thread of our own submits them all, and ends
//! only when none is in flight.
//!
//! If the kernel cuts a transfer short or refuses it, the file's blocking calls finish it. Only they know how to fall
//! back, and what to report.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use io_uring::types::Fd;
use io_uring::{IoUring, Probe, opcode, squeue};
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use rustix::io::Errno;

use crate::aligned::AlignedBuffer;
use crate::interface::File;
use crate::queue::{self, Bytes, Request, Submissions, Transfer};

/// The ring has one entry more than this, for the waker.
const MAX_IN_FLIGHT: usize = 31;
const WAKER: u64 = u64::MAX;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

pub fn start_uring(
    submissions: &Arc<Submissions>,
    buffer: Option<Arc<AlignedBuffer>>,
) -> io::Result<JoinHandle<()>> {
    let (report, outcome) = mpsc::channel();
    let submissions = Arc::clone(submissions);
    let thread = queue::spawn(move || match Driver::new(&submissions, buffer) {
        Ok(driver) => {
            let _ = report.send(Ok(()));
            driver.run(&submissions);
        }
        Err(error) => drop(report.send(Err(error))),
    })?;
    outcome.recv().map_err(io::Error::other)?.map(|()| thread)
}

struct Driver {
    ring: IoUring,
    waker: Arc<OwnedFd>,
    registered: Option<Arc<AlignedBuffer>>,
    /// Indexed by an entry's user data.
    flights: Vec<Option<Flight>>,
    is_waker_armed: bool,
}

/// A request with one transfer under way. The request is not touched meanwhile, so the transfer's bytes stay put.
struct Flight {
    request: NonNull<dyn Request>,
    file: Arc<dyn File>,
    offset: u64,
    bytes: NonNull<[u8]>,
    is_read: bool,
}

impl Driver {
    fn new(submissions: &Submissions, buffer: Option<Arc<AlignedBuffer>>) -> io::Result<Self> {
        let ring = IoUring::builder().dontfork().build(MAX_IN_FLIGHT as u32 + 1)?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Write::CODE) {
            return Err(Errno::OPNOTSUPP.into());
        }
        // Past the memlock limit, registering fails. The writes then work without it.
        let registered = buffer.filter(|buffer| register(&ring, buffer).is_ok());
        let waker = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let flights = std::iter::repeat_with(|| None).take(MAX_IN_FLIGHT).collect();
        let mut driver = Self { ring, waker, registered, flights, is_waker_armed: false };
        // Try a submission now, since a seccomp filter may allow the set-up and still refuse submissions.
        driver.arm_waker();
        driver.ring.submit()?;
        let waker = Arc::clone(&driver.waker);
        submissions.set_waker(Box::new(move || _ = rustix::io::write(&waker, &1u64.to_ne_bytes())));
        Ok(driver)
    }

    fn run(mut self, submissions: &Submissions) {
        loop {
            self.arm_waker();
            self.start_new(submissions);
            if self.in_flight() == 0 && submissions.is_finished() {
                // Closing the ring unpins the pages too, but only some time later.
                let _ = self.ring.submitter().unregister_buffers();
                return;
            }
            match self.ring.submit_and_wait(1).map_err(|error| error.kind()) {
                Ok(_) | Err(ErrorKind::Interrupted) => {}
                Err(ErrorKind::WouldBlock | ErrorKind::ResourceBusy) => thread::sleep(RETRY_PAUSE),
                Err(_) => return self.give_up(submissions),
            }
            while let Some((slot, done)) = self.next_completion() {
                if let Some(request) = self.land(slot, done) {
                    self.advance(slot, request);
                }
                // Start new requests between completions. Finishing one can take as long as a transfer, and the device
                // should not idle meanwhile.
                self.start_new(submissions);
            }
        }
    }

    fn start_new(&mut self, submissions: &Submissions) {
        while let Some(slot) = self.flights.iter().position(Option::is_none)
            && let Some(request) = submissions.try_take()
        {
            self.advance(slot, request);
            // Submit at once, since the next request may block while it prepares its file. If this fails, `run` meets
            // the same failure.
            let _ = self.ring.submit();
        }
    }

    /// For when the kernel starts to refuse submissions. Waits for the entries that it has taken, and does everything
    /// else by blocking calls.
    fn give_up(mut self, submissions: &Submissions) {
        let untaken = self.ring.submission().len();
        // Trigger the waker, so that its entry is like the others: it either completes, or was never taken.
        let _ = rustix::io::write(&self.waker, &1u64.to_ne_bytes());
        while self.in_flight() + usize::from(self.is_waker_armed) > untaken {
            match self.next_completion() {
                Some((slot, done)) => self.land(slot, done).into_iter().for_each(queue::perform),
                None => thread::sleep(RETRY_PAUSE),
            }
        }
        (0..MAX_IN_FLIGHT).filter_map(|slot| self.land(slot, 0)).for_each(queue::perform);
        submissions.serve();
    }

    /// Starts the request's next transfer, or finishes the request.
    fn advance(&mut self, slot: usize, request: Box<dyn Request>) {
        let mut request = NonNull::from(Box::leak(request));
        // SAFETY: it was leaked just now, and is not touched again before `land` or the end of this function.
        let outcome = match unsafe { request.as_mut() }.next_transfer() {
            Ok(Some(Transfer { file, offset, bytes })) => {
                let (bytes, is_read) = match bytes {
                    Bytes::From(bytes) => (NonNull::from(bytes), false),
                    Bytes::Into(bytes) => (NonNull::from(bytes), true),
                };
                let flight = Flight { request, file, offset, bytes, is_read };
                let entry = self.entry_for(&flight).user_data(slot as u64);
                self.flights[slot] = Some(flight);
                // SAFETY: the flight keeps the file and the bytes until the entry has completed.
                return unsafe { self.push(&entry) };
            }
            end => end.map(drop),
        };
        // SAFETY: it came from a box, and no borrow of it is left.
        unsafe { Box::from_raw(request.as_ptr()) }.finish(outcome);
    }

    /// Ends a transfer that the kernel no longer uses, moving any bytes after `done` by blocking calls. Returns the
    /// request, unless the transfer failed.
    fn land(&mut self, slot: usize, done: usize) -> Option<Box<dyn Request>> {
        let Flight { request, file, offset, mut bytes, is_read } = self.flights[slot].take()?;
        // SAFETY: it is the same borrow of the request, which is still untouched.
        let bytes =
            unsafe { if is_read { Bytes::Into(bytes.as_mut()) } else { Bytes::From(bytes.as_ref()) } };
        let outcome = Transfer { file, offset, bytes }.finish(done);
        // SAFETY: `advance` leaked it from a box, and the borrow has ended.
        let request = unsafe { Box::from_raw(request.as_ptr()) };
        if outcome.is_err() {
            request.finish(outcome);
            return None;
        }
        Some(request)
    }

    fn entry_for(&self, flight: &Flight) -> squeue::Entry {
        // For a file without a descriptor, submit a no-op. `land` then does the whole transfer.
        let Some(file) = flight.file.as_os_file() else { return opcode::Nop::new().build() };
        let (fd, start) = (Fd(file.as_fd().as_raw_fd()), flight.bytes.as_ptr().cast::<u8>());
        let len = u32::try_from(flight.bytes.len()).unwrap_or(u32::MAX);
        let is_registered = self.registered.as_ref().is_some_and(|buffer| {
            let region = buffer.as_raw();
            start.addr().checked_sub(region.addr().get()).is_some_and(|at| at + len as usize <= region.len())
        });
        if flight.is_read {
            opcode::Read::new(fd, start, len).offset(flight.offset).build()
        } else if is_registered {
            opcode::WriteFixed::new(fd, start, len, 0).offset(flight.offset).build()
        } else {
            opcode::Write::new(fd, start, len).offset(flight.offset).build()
        }
    }

    /// The slot of a transfer that has ended, and the bytes that it moved.
    fn next_completion(&mut self) -> Option<(usize, usize)> {
        loop {
            let completion = self.ring.completion().next()?;
            if completion.user_data() != WAKER {
                return Some((completion.user_data() as usize, completion.result().max(0) as usize));
            }
            let _ = rustix::io::read(&self.waker, &mut [0; 8]);
            self.is_waker_armed = false;
        }
    }

    fn arm_waker(&mut self) {
        if !std::mem::replace(&mut self.is_waker_armed, true) {
            let poll = opcode::PollAdd::new(Fd(self.waker.as_raw_fd()), PollFlags::IN.bits().into());
            // SAFETY: it names no memory, and the descriptor outlives the ring.
            unsafe { self.push(&poll.build().user_data(WAKER)) };
        }
    }

    /// # Safety
    /// All that the entry names must stay valid until it has completed.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        unsafe { self.ring.submission().push(entry) }.expect("an entry for each slot and the waker");
    }

    fn in_flight(&self) -> usize {
        self.flights.iter().flatten().count()
    }
}

fn register(ring: &IoUring, buffer: &AlignedBuffer) -> io::Result<()> {
    let region = buffer.as_raw();
    let vector = libc::iovec { iov_base: region.as_ptr().cast(), iov_len: region.len() };
    // SAFETY: the driver keeps the buffer for longer than the ring.
    unsafe { ring.submitter().register_buffers(&[vector]) }
}
