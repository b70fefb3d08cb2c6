//! The limit for any transport that copies twice: one process copies messages into a shared ring, another
//! copies them out, and nothing else happens. Prints GB/s for each round.
//!
//! Usage: `memcpy_limit MESSAGE_BYTES RING_BYTES ROUNDS`

#![allow(unsafe_code)]

use std::hint::spin_loop;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Instant;

const ROUND_BYTES: usize = 1 << 30;

/// Each count has a pair of cache lines to itself.
#[repr(C, align(128))]
struct Count(AtomicU64);

struct Ring {
    written: &'static Count,
    read: &'static Count,
    slots: *mut u8,
    slot_count: u64,
    size: usize,
}

impl Ring {
    fn new(size: usize, ring_bytes: usize) -> Self {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: a new, zeroed mapping that is never unmapped; its first page holds the two counts.
        unsafe {
            let start = libc::mmap(ptr::null_mut(), 4096 + ring_bytes, access, flags, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            let [written, read] = &*start.cast::<[Count; 2]>();
            Self {
                written,
                read,
                slots: start.cast::<u8>().add(4096),
                slot_count: (ring_bytes / size) as u64,
                size,
            }
        }
    }

    fn slot(&self, position: u64) -> *mut u8 {
        self.slots.wrapping_add((position % self.slot_count) as usize * self.size)
    }

    fn consume(&self, count: u64) -> bool {
        let (mut target, mut written) = (vec![0u8; self.size], 0);
        (0..count).all(|position| {
            written = wait_for(self.written, written, position + 1);
            // SAFETY: the slot is inside the ring, and the producer leaves it alone until we count it read.
            unsafe { ptr::copy_nonoverlapping(self.slot(position), target.as_mut_ptr(), self.size) };
            self.read.0.store(position + 1, Release);
            let target = std::hint::black_box(&target);
            target[0] == position as u8 && target[self.size - 1] == position as u8
        })
    }

    fn produce(&self, positions: std::ops::Range<u64>, source: &mut [u8]) {
        let mut read = 0;
        for position in positions.clone() {
            read = wait_for(self.read, read, (position + 1).saturating_sub(self.slot_count));
            (source[0], source[self.size - 1]) = (position as u8, position as u8);
            // SAFETY: the slot is inside the ring, and the consumer has finished with it.
            unsafe { ptr::copy_nonoverlapping(source.as_ptr(), self.slot(position), self.size) };
            self.written.0.store(position + 1, Release);
        }
        wait_for(self.read, read, positions.end);
    }
}

fn wait_for(count: &Count, mut known: u64, least: u64) -> u64 {
    while known < least {
        spin_loop();
        known = count.0.load(Acquire);
    }
    known
}

fn main() {
    let arguments: Vec<usize> =
        std::env::args().skip(1).filter_map(|argument| argument.parse().ok()).collect();
    let [size, ring_bytes, rounds] = arguments[..] else { panic!("usage: MESSAGE_BYTES RING_BYTES ROUNDS") };
    assert!((1..=ring_bytes).contains(&size), "the ring must hold a message");
    let ring = Ring::new(size, ring_bytes);
    let count = (ROUND_BYTES / size) as u64;
    // SAFETY: this process has one thread. The alarms end either side should the other fail.
    let is_consumer = unsafe {
        let child = libc::fork();
        libc::alarm(60);
        child == 0
    };
    if is_consumer {
        assert!(ring.consume(count * (rounds as u64 + 1)), "a message arrived damaged");
        return;
    }
    let mut source = vec![7; size];
    ring.produce(0..count, &mut source);
    for round in 1..=rounds as u64 {
        let started = Instant::now();
        ring.produce(round * count..(round + 1) * count, &mut source);
        println!("{}", (count * size as u64) as f64 / started.elapsed().as_nanos() as f64);
    }
}
