//! Memory for loom, which runs a test under every schedule and every reordering that the orderings allow.

use std::sync::Arc;
use std::sync::atomic::Ordering::{self, Relaxed};

use loom::sync::atomic::{AtomicU32, AtomicU64};

use crate::memory::Memory;

/// Words of the two widths do not alias here. No protocol reads the same bytes at both widths.
pub struct Model {
    short_words: Vec<Option<AtomicU32>>,
    long_words: Vec<AtomicU64>,
    wakes: std::sync::atomic::AtomicU32,
}

impl Model {
    /// Zeroed.
    pub fn new(bytes: usize) -> Arc<Self> {
        Self::with_short_words(bytes, |_| true)
    }

    /// With u32s only at some offsets. Loom visits every word at each fence, so fewer make a quicker test.
    pub fn with_short_words(bytes: usize, is_short: impl Fn(usize) -> bool) -> Arc<Self> {
        Arc::new(Self {
            short_words: (0..bytes / 4).map(|index| is_short(4 * index).then(|| AtomicU32::new(0))).collect(),
            long_words: (0..bytes / 8).map(|_| AtomicU64::new(0)).collect(),
            wakes: 0.into(),
        })
    }

    /// How many times a sleeper was to be woken.
    pub fn wakes(&self) -> u32 {
        self.wakes.load(Relaxed)
    }
}

impl Memory for Model {
    type U32 = AtomicU32;
    type U64 = AtomicU64;

    const PATIENCE: u32 = 0;

    fn u32_at(&self, offset: usize) -> &AtomicU32 {
        self.short_words[offset / 4].as_ref().unwrap()
    }

    fn u64_at(&self, offset: usize) -> &AtomicU64 {
        &self.long_words[offset / 8]
    }

    fn write(&self, offset: usize, source: &[u8]) {
        super::write_words(self, offset, source);
    }

    fn read(&self, offset: usize, target: &mut [u8]) {
        super::read_words(self, offset, target);
    }

    fn fence(order: Ordering) {
        loom::sync::atomic::fence(order);
    }

    fn wake(&self, _offset: usize) -> bool {
        self.wakes.fetch_add(1, Relaxed);
        true
    }
}

/// Runs the test under each schedule with up to so many preemptions. `LOOM_MAX_PREEMPTIONS` overrides the bound, for a deeper run.
pub fn check(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(test);
}

/// Runs two closures side by side on the same value.
pub fn race<S: 'static, A: 'static, B>(
    shared: &Arc<S>,
    first: impl FnOnce(&Arc<S>) -> A + 'static,
    second: impl FnOnce(&Arc<S>) -> B,
) -> (A, B) {
    let theirs = Arc::clone(shared);
    let thread = loom::thread::spawn(move || first(&theirs));
    let second = second(shared);
    (thread.join().unwrap(), second)
}
