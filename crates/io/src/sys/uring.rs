//! Carrying out a queue's requests through io_uring.
//!
//! A queue borrows a ring for as long as it has requests. So idle stores need none, and a stalled disk blocks no ring
//! that another store uses. The kernel ties each entry to the thread that submitted it, so a ring is given back empty.
//!
//! If the kernel cuts a transfer short or refuses it, the file's blocking calls finish it. Only they know how to fall
//! back, and what to report.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use io_uring::types::Fd;
use io_uring::{IoUring, Probe, opcode, squeue};
use parking_lot::Mutex;
use rustix::event::{EventfdFlags, PollFlags, eventfd};
use rustix::io::Errno;

use crate::interface::File;
use crate::queue::{self, Bytes, Request, Submissions, Transfer};

/// The ring has one entry more than this, for the waker.
const MAX_IN_FLIGHT: usize = 31;
const WAKER: u64 = u64::MAX;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

const MAX_IDLE_RINGS: usize = 2;

static IDLE_RINGS: Mutex<Vec<(IoUring, Arc<OwnedFd>)>> = Mutex::new(Vec::new());

/// Fails if the system refuses io_uring.
pub fn check_uring() -> io::Result<()> {
    Driver::borrow().map(Driver::give_back)
}

/// Returns when no request is left, or when io_uring is of no more use.
pub fn serve_by_uring(submissions: &Submissions) {
    let Ok(mut driver) = Driver::borrow() else { return };
    let waker = Arc::clone(&driver.waker);
    submissions.set_waker(Some(Box::new(move || wake(&waker))));
    let outcome = driver.run(submissions);
    submissions.set_waker(None);
    match outcome.and_then(|()| driver.disarm_waker()) {
        Ok(()) => driver.give_back(),
        Err(_) => driver.give_up(),
    }
}

fn wake(waker: &OwnedFd) {
    let _ = rustix::io::write(waker, &1u64.to_ne_bytes());
}

fn new_ring() -> io::Result<(IoUring, Arc<OwnedFd>)> {
    let ring = IoUring::builder().dontfork().build(MAX_IN_FLIGHT as u32 + 1)?;
    let mut probe = Probe::new();
    ring.submitter().register_probe(&mut probe)?;
    if !probe.is_supported(opcode::Write::CODE) {
        return Err(Errno::OPNOTSUPP.into());
    }
    // A seccomp filter may allow the set-up and still refuse submissions.
    ring.submit()?;
    Ok((ring, Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)))
}

struct Driver {
    ring: IoUring,
    waker: Arc<OwnedFd>,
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
    fn borrow() -> io::Result<Self> {
        let idle = IDLE_RINGS.lock().pop();
        let (ring, waker) = idle.map_or_else(new_ring, Ok)?;
        let flights = std::iter::repeat_with(|| None).take(MAX_IN_FLIGHT).collect();
        Ok(Self { ring, waker, flights, is_waker_armed: false })
    }

    fn give_back(self) {
        let mut idle = IDLE_RINGS.lock();
        if idle.len() < MAX_IDLE_RINGS {
            idle.push((self.ring, self.waker));
        }
    }

    fn run(&mut self, submissions: &Submissions) -> io::Result<()> {
        loop {
            self.start_new(submissions);
            if self.in_flight() == 0 {
                return Ok(());
            }
            self.arm_waker();
            self.wait()?;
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

    fn wait(&self) -> io::Result<()> {
        match self.ring.submit_and_wait(1) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::ResourceBusy) => {
                thread::sleep(RETRY_PAUSE);
                Ok(())
            }
            Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    /// Nothing else may be in flight.
    fn disarm_waker(&mut self) -> io::Result<()> {
        while self.is_waker_armed {
            wake(&self.waker);
            self.wait()?;
            self.next_completion();
        }
        Ok(())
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

    /// For when the kernel starts to refuse submissions. Waits for the entries that it has taken, and finishes the
    /// others by blocking calls.
    fn give_up(mut self) {
        let untaken = self.ring.submission().len();
        // Trigger the waker, so that its entry is like the others: it either completes, or was never taken.
        wake(&self.waker);
        while self.in_flight() + usize::from(self.is_waker_armed) > untaken {
            match self.next_completion() {
                Some((slot, done)) => self.land(slot, done).into_iter().for_each(queue::perform),
                None => thread::sleep(RETRY_PAUSE),
            }
        }
        (0..MAX_IN_FLIGHT).filter_map(|slot| self.land(slot, 0)).for_each(queue::perform);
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
        if flight.is_read {
            opcode::Read::new(fd, start, len).offset(flight.offset).build()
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
