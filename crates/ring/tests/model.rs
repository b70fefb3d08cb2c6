//! Loom checks claim, seal, rotate and dispatch: the ring's own source, compiled on loom's primitives.

#![allow(unsafe_code)]
#![allow(dead_code, unused_imports, reason = "the models use a part of the ring")]

#[path = "../src/error.rs"]
mod error;
#[path = "../src/ring/mod.rs"]
mod ring;

mod platform {
    use std::ops::Range;

    use loom::cell::UnsafeCell;
    pub use loom::sync::atomic::{AtomicBool, AtomicU64};
    pub use loom::sync::{Condvar, MutexGuard};
    pub use loom::thread::yield_now;

    pub struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().expect("no panic")
        }
    }

    pub fn wait<'a, T>(condvar: &Condvar, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        condvar.wait(guard).expect("no panic")
    }

    /// Each byte has a cell beside it, through which loom sees any two uses that nothing orders.
    pub struct Memory(bytekeel_io::AlignedBuffer, Vec<UnsafeCell<()>>);

    // SAFETY: loom checks the use of the cells.
    unsafe impl Sync for Memory {}

    impl Memory {
        pub fn new(len: usize) -> crate::error::Result<Self> {
            Ok(Self(bytekeel_io::AlignedBuffer::new(len)?, (0..len).map(|_| UnsafeCell::new(())).collect()))
        }

        pub fn begin_cycle(&self, _: usize, _: u64) -> Option<usize> {
            None
        }

        pub fn rest(&self) {}

        pub fn begin_claim(&self, _: Range<usize>) {}

        pub unsafe fn end_claim(&self, _: Range<usize>, _: u64) {}

        pub unsafe fn part(&self, range: Range<usize>) -> &[u8] {
            self.1[range.clone()].iter().for_each(|cell| cell.with(|_| ()));
            // SAFETY: the cells have checked the range.
            unsafe {
                std::slice::from_raw_parts(self.0.as_raw().cast().add(range.start).as_ptr(), range.len())
            }
        }

        #[allow(clippy::mut_from_ref)]
        pub unsafe fn part_mut(&self, range: Range<usize>) -> &mut [u8] {
            self.1[range.clone()].iter().for_each(|cell| cell.with_mut(|_| ()));
            // SAFETY: as in `part`.
            unsafe {
                std::slice::from_raw_parts_mut(self.0.as_raw().cast().add(range.start).as_ptr(), range.len())
            }
        }
    }
}

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use error::{Error, Result};
use loom::thread::{self, JoinHandle};
use ring::{Builder, Dispatch, Flush, FlushRing, Flusher, MemoryFlusher};

/// The address of a claim, and what it was filled with.
type Claimed = (u64, Vec<u8>);
type Work = fn(&FlushRing) -> Result<Vec<Claimed>>;

fn tiny(buffers: usize) -> Builder {
    FlushRing::builder().buffers(buffers).buffer_bytes(4).block_bytes(2)
}

fn model(preemptions: usize, body: impl Fn() -> Result<()> + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    (builder.preemption_bound, builder.max_branches) = (Some(preemptions), 10_000);
    builder.check(move || body().expect("no failure"));
}

fn reserve(ring: &FlushRing, bytes: &[u8]) -> Result<Claimed> {
    let mut reservation = ring.reserve(bytes.len())?;
    reservation.copy_from_slice(bytes);
    Ok((reservation.address(), bytes.into()))
}

fn stream(ring: &FlushRing, bytes: &[u8]) -> Result<Claimed> {
    let mut stream = ring.stream(bytes.len())?;
    stream.write(bytes, |_| ())?;
    Ok((stream.address(), bytes.into()))
}

fn spawn(ring: &Arc<FlushRing>, work: Work) -> JoinHandle<Result<Vec<Claimed>>> {
    let ring = Arc::clone(ring);
    thread::spawn(move || work(&ring))
}

/// Every claim is flushed exactly once, at its address, and nothing else but zeros.
fn race(shape: Builder, first: Work, second: Work) {
    model(3, move || {
        let flusher = MemoryFlusher::default();
        let ring = Arc::new(shape.build(flusher.clone())?);
        let other = spawn(&ring, first);
        let claims = [second(&ring)?, other.join().expect("no panic")?].concat();
        let mut expected = vec![0; ring.flush()? as usize];
        for (address, bytes) in claims {
            let place = &mut expected[address as usize..][..bytes.len()];
            assert!(place.iter().all(|&byte| byte == 0), "claims overlap");
            place.copy_from_slice(&bytes);
        }
        assert_eq!(flusher.contents(), expected);
        assert!(ring.buffers().iter().all(|buffer| buffer.writers == 0 && !buffer.is_flushing));
        Ok(())
    });
}

#[test]
fn claims_race_to_share_seal_and_rotate_a_buffer() {
    race(
        tiny(2),
        |ring| Ok(vec![reserve(ring, b"a")?, reserve(ring, b"bbb")?]),
        |ring| Ok(vec![reserve(ring, b"ccc")?]),
    );
}

#[test]
fn a_claimant_that_stalls_for_laps_does_no_harm() {
    let laps: Work = |ring| [b"aaaa", b"bbbb", b"cccc"].iter().map(|bytes| reserve(ring, *bytes)).collect();
    race(tiny(1), laps, |ring| Ok(vec![reserve(ring, b"d")?]));
}

#[test]
fn a_stream_longer_than_the_ring_stays_in_one_piece() {
    race(tiny(2), |ring| Ok(vec![stream(ring, b"0123456789")?]), |ring| Ok(vec![stream(ring, b"abc")?]));
}

#[test]
fn a_seal_races_with_claims() {
    let seal: Work = |ring| ring.seal().map(|_| Vec::new());
    race(tiny(2).keep_alignment(true), seal, |ring| Ok(vec![stream(ring, b"a")?, stream(ring, b"bbbb")?]));
    race(tiny(2), seal, |ring| Ok(vec![reserve(ring, b"a")?, stream(ring, b"bbbb")?]));
}

#[test]
fn serial_and_manual_flushing_strand_no_buffer() {
    let put_and_flush: Work =
        |ring| reserve(ring, b"aaa").and_then(|claim| ring.flush().map(|_| vec![claim]));
    let put: Work = |ring| match reserve(ring, b"bbbb") {
        Err(Error::Exhausted) => Ok(Vec::new()),
        outcome => Ok(vec![outcome?]),
    };
    race(tiny(2).dispatch(Dispatch::Serial), put_and_flush, put);
    race(tiny(2).auto_flush(false), put_and_flush, put);
}

/// Completes each buffer on a thread of its own, and so in any order.
struct Threaded(MemoryFlusher);

impl Flusher for Threaded {
    fn flush(&self, flush: Flush) {
        let flusher = self.0.clone();
        thread::spawn(move || flusher.flush(flush));
    }
}

#[test]
fn a_buffer_comes_back_only_by_its_completion_and_a_flush_waits_for_all() {
    model(2, || {
        let flusher = MemoryFlusher::default();
        let ring = tiny(2).build(Threaded(flusher.clone()))?;
        stream(&ring, b"0123456789")?;
        assert_eq!((ring.flush()?, flusher.contents()), (10, b"0123456789".into()));
        Ok(())
    });
}

#[test]
fn a_stream_that_finishes_in_order_leaves_no_unfilled_claim_before_it() {
    for len in [1, 3] {
        model(3, move || {
            let ring = Arc::new(tiny(2).build(MemoryFlusher::default())?);
            let filled = Arc::new([(); 2].map(|()| platform::AtomicBool::new(false)));
            let put = move |ring: &FlushRing, filled: &[platform::AtomicBool; 2]| {
                let mut stream = ring.stream(len)?;
                let place = stream.address() as usize / len;
                stream.write(&vec![1; len], |_| filled[place].store(true, Relaxed))?;
                stream.finish_in_order()?;
                assert!(filled[0].load(Relaxed));
                Result::Ok(())
            };
            let (other_ring, other_filled) = (Arc::clone(&ring), Arc::clone(&filled));
            let other = thread::spawn(move || put(&other_ring, &other_filled));
            put(&ring, &filled).and(other.join().expect("no panic"))
        });
    }
}

#[test]
fn staged_bytes_are_read_whole_from_the_ring_or_the_flusher() {
    model(3, || {
        let flusher = MemoryFlusher::default();
        let ring = Arc::new(tiny(1).build(flusher.clone())?);
        let writer = spawn(&ring, |ring| Ok(vec![stream(ring, b"ab")?, stream(ring, b"cdefg")?]));
        let mut seen = vec![0; ring.end() as usize];
        let written = ring.read_staged(0, &mut seen)?;
        seen[..written].copy_from_slice(&flusher.contents()[..written]);
        assert!([&b""[..], b"ab", b"abcdefg"].contains(&&*seen), "{seen:?}");
        writer.join().expect("no panic").map(drop)
    });
}
