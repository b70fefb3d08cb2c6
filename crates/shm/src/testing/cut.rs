//! Memory that stops a victim before any one of its accesses, lets the others work, and then either resumes
//! the victim (SIGSTOP) or never does (SIGKILL).

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::memory::{Atomic, Memory};

/// Counts each access as a step.
pub struct Stepped {
    short_words: Vec<Word<AtomicU32>>,
    long_words: Vec<Word<AtomicU64>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Stopped,
    Killed,
}

/// Where, and how, the victim is cut.
#[derive(Clone, Copy, Debug)]
pub struct CutPoint {
    fate: Fate,
    step: usize,
}

struct Pending {
    cut: CutPoint,
    others: Box<dyn FnOnce()>,
}

struct Death;

thread_local!(static PENDING: RefCell<Option<Pending>> = const { RefCell::new(None) });

/// Runs the scenario for each fate and each step, until the victim finishes before its cut.
pub fn at_every_step(scenario: impl Fn(CutPoint)) {
    for fate in [Fate::Stopped, Fate::Killed] {
        let steps = (0..).take_while(|&step| {
            println!("{fate:?} at step {step}");
            scenario(CutPoint { fate, step });
            PENDING.take().is_none()
        });
        assert!(steps.count() > 3, "the victim was hardly cut");
    }
}

impl CutPoint {
    /// The victim's result, unless it was killed. `others` does not run where the victim finishes first.
    pub fn run<T>(self, victim: impl FnOnce() -> T, others: impl FnOnce() + 'static) -> Option<T> {
        PENDING.set(Some(Pending { cut: self, others: Box::new(others) }));
        let outcome = panic::catch_unwind(AssertUnwindSafe(victim));
        PENDING
            .with_borrow_mut(|pending| pending.iter_mut().for_each(|pending| pending.cut.step = usize::MAX));
        outcome
            .map_err(|payload| {
                if !payload.is::<Death>() {
                    panic::resume_unwind(payload)
                }
            })
            .ok()
    }
}

fn step() {
    let is_due = |pending: &mut Pending| {
        pending.cut.step = pending.cut.step.wrapping_sub(1);
        pending.cut.step == usize::MAX
    };
    if let Some(Pending { cut, others }) = PENDING.with_borrow_mut(|pending| pending.take_if(is_due)) {
        others();
        if cut.fate == Fate::Killed {
            panic::resume_unwind(Box::new(Death));
        }
    }
}

/// An atomic that counts each access as a step, so that a cut can fall between a load and its swap.
pub struct Word<A>(A);

impl<T, A: Atomic<T>> Atomic<T> for Word<A> {
    fn load(&self, order: Ordering) -> T {
        step();
        self.0.load(order)
    }

    fn store(&self, value: T, order: Ordering) {
        step();
        self.0.store(value, order);
    }

    fn replace(&self, expected: T, new: T) -> Result<T, T> {
        step();
        self.0.replace(expected, new)
    }

    fn fetch_add(&self, amount: T, order: Ordering) -> T {
        step();
        self.0.fetch_add(amount, order)
    }
}

impl Stepped {
    /// Zeroed.
    pub fn new(bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            short_words: (0..bytes / 4).map(|_| Word(0.into())).collect(),
            long_words: (0..bytes / 8).map(|_| Word(0.into())).collect(),
        })
    }
}

impl Memory for Stepped {
    type U32 = Word<AtomicU32>;
    type U64 = Word<AtomicU64>;

    const PATIENCE: u32 = 1;

    fn u32_at(&self, offset: usize) -> &Self::U32 {
        &self.short_words[offset / 4]
    }

    fn u64_at(&self, offset: usize) -> &Self::U64 {
        &self.long_words[offset / 8]
    }

    fn write(&self, offset: usize, source: &[u8]) {
        super::write_words(self, offset, source);
    }

    fn read(&self, offset: usize, target: &mut [u8]) {
        super::read_words(self, offset, target);
    }

    fn fence(_order: Ordering) {}

    fn wake(&self, _offset: usize) -> bool {
        true
    }
}
