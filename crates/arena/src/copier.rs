//! Copies payloads into the arena, through the caches or around them, whichever is faster just now.
//!
//! Where writer and reader share a cache, a plain copy is about three times as fast as a streaming one. Where
//! they do not (two sockets, or two dies of one processor), each line has to be fetched back from the reader
//! first, and streaming is twice as fast. A scheduler or hypervisor can change that at any time, so it is measured.

use std::mem::take;
use std::time::Instant;

use bytekeel_shm::{Mapping, Memory};
use parking_lot::Mutex;

/// Below this, the fence after a streaming copy costs more than it can save.
const LEAST_STREAMED_BYTES: usize = 16 << 10;
/// Copies are timed in samples, and a trial is several samples copied the same way. A sample exceeds the memory in rotation,
/// so the previous trial cannot affect a trial's later samples.
const SAMPLE_BYTES: usize = 4 << 20;
/// A trial counts as its fastest sample, since the others may have lost the processor.
const SAMPLES_PER_TRIAL: u32 = 4;
/// The slower way is given one trial in this many.
const TRIALS_PER_RECHECK: u32 = 32;
/// After a streaming copy, the reader must fetch from memory. That takes about this many times as long as the write.
const STREAMING_HANDICAP: f64 = 2.5;
/// Much of a payload of several megabytes leaves the caches however it is copied.
const HUGE_STREAMING_HANDICAP: f64 = 1.5;
/// With runs of small messages the sender is the slower side, so the reader's extra time matters little.
const RUN_STREAMING_HANDICAP: f64 = 1.2;

#[derive(Default)]
pub(crate) struct Copier {
    payloads: Mutex<Timings>,
    runs: Mutex<Runs>,
}

#[derive(Default)]
struct Runs {
    timings: Timings,
    staging: Vec<u8>,
}

#[derive(Default)]
struct Timings {
    is_streaming: bool,
    sample_bytes: usize,
    sample_ns: u64,
    samples: u32,
    trials_since_recheck: u32,
    /// Bytes per nanosecond: in this trial, and in the latest trial that copied the other way.
    speed: f64,
    other_speed: f64,
}

impl Copier {
    #[inline]
    pub fn write(&self, memory: &Mapping, offset: usize, data: &[u8]) {
        if data.len() < LEAST_STREAMED_BYTES {
            return memory.write(offset, data);
        }
        // Never wait: if another thread has the timings, do a plain copy.
        let Some(mut timings) = self.payloads.try_lock() else { return memory.write(offset, data) };
        let started = Instant::now();
        if timings.is_streaming {
            memory.write_streaming(offset, data)
        } else {
            memory.write(offset, data)
        }
        let handicap = if data.len() < SAMPLE_BYTES { STREAMING_HANDICAP } else { HUGE_STREAMING_HANDICAP };
        timings.add(data.len(), started.elapsed().as_nanos() as u64, handicap);
    }

    /// Writes a run of small blobs, of about `size` bytes. Given a buffer, `write` appends them to it, headers and
    /// all, so that they can be streamed in one piece. Given none, it writes them in place.
    #[inline]
    pub fn write_run(
        &self,
        memory: &Mapping,
        offset: usize,
        size: usize,
        write: impl FnOnce(Option<&mut Vec<u8>>),
    ) {
        let Some(mut runs) = (size >= LEAST_STREAMED_BYTES).then(|| self.runs.try_lock()).flatten() else {
            return write(None);
        };
        let (Runs { timings, staging }, started) = (&mut *runs, Instant::now());
        if timings.is_streaming {
            staging.clear();
            write(Some(staging));
            memory.write_streaming(offset, staging);
        } else {
            write(None);
        }
        timings.add(size, started.elapsed().as_nanos() as u64, RUN_STREAMING_HANDICAP);
    }

    #[cfg(test)]
    pub fn stream_runs(&self) {
        self.runs.lock().timings.is_streaming = true;
    }
}

impl Timings {
    fn add(&mut self, bytes: usize, ns: u64, streaming_handicap: f64) {
        self.sample_bytes += bytes;
        self.sample_ns += ns;
        if self.sample_bytes < SAMPLE_BYTES {
            return;
        }
        let handicap = if self.is_streaming { streaming_handicap } else { 1.0 };
        self.speed =
            self.speed.max(take(&mut self.sample_bytes) as f64 / take(&mut self.sample_ns) as f64 / handicap);
        self.samples = (self.samples + 1) % SAMPLES_PER_TRIAL;
        if self.samples == 0 {
            self.end_trial();
        }
    }

    fn end_trial(&mut self) {
        let speed = take(&mut self.speed);
        self.trials_since_recheck += 1;
        if speed < self.other_speed || self.trials_since_recheck >= TRIALS_PER_RECHECK {
            (self.is_streaming, self.other_speed, self.trials_since_recheck) = (!self.is_streaming, speed, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_faster_way_as_it_changes() {
        let mut timings = Timings::default();
        let mut share_streamed = |plain_ns, streaming_ns| {
            let streamed = (0..10_000).filter(|_| {
                timings.add(
                    1 << 20,
                    if timings.is_streaming { streaming_ns } else { plain_ns },
                    STREAMING_HANDICAP,
                );
                timings.is_streaming
            });
            streamed.count() as f64 / 10_000.0
        };
        assert!(share_streamed(30_000, 40_000) < 0.1);
        assert!(share_streamed(200_000, 40_000) > 0.9);
        assert!(share_streamed(30_000, 40_000) < 0.1);
    }
}
