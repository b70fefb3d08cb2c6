//! The real protocol, on tiny caches: under loom, and with a victim that is cut at each of its steps.

mod cut;
mod ends;
mod lock_queues;
mod model;
mod overflow;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Memory;

use super::cleaning::Job;
use super::segments::Phase;
use super::{Attempt, Condition, Host, NEVER, Opener, Turn};
use crate::error::Result;
use crate::layout::Layout;

/// What all the openers of one test share, besides the memory.
#[derive(Default)]
struct World {
    now: AtomicU64,
    /// A bit for each dead member.
    dead: AtomicU64,
    last_member: AtomicU64,
}

struct Tiny<M, const SLOTS: usize, const BUCKETS: usize = 2>(Arc<World>, std::marker::PhantomData<M>);

impl<M: Memory, const SLOTS: usize, const BUCKETS: usize> Host for Tiny<M, SLOTS, BUCKETS> {
    type Memory = Arc<M>;

    const SLOTS: usize = SLOTS;
    const BUCKETS: usize = BUCKETS;

    fn now(&self) -> u64 {
        self.0.now.load(Relaxed)
    }

    fn has_come(&self, time: u64) -> bool {
        time <= self.now()
    }

    fn is_alive(&self, member: u64) -> bool {
        member < 64 && self.0.dead.load(Relaxed) >> member & 1 == 0
    }

    fn touchable_bytes(&self) -> Option<usize> {
        None
    }

    fn claim(&self, _: Range<usize>) -> Result<()> {
        Ok(())
    }
}

fn opener<M: Memory, const SLOTS: usize, const BUCKETS: usize>(
    (world, memory): (&Arc<World>, &Arc<M>),
    layout: Layout,
    evicts: bool,
) -> Opener<Tiny<M, SLOTS, BUCKETS>> {
    let (host, member) =
        (Tiny(Arc::clone(world), Default::default()), world.last_member.fetch_add(1, Relaxed) + 1);
    let mut opener = Opener::new(host, Arc::clone(memory), layout, [1, 2], evicts, member);
    opener.take_seat().expect("a seat");
    opener
}

impl<H: Host> Opener<H> {
    fn value(&self, key: &[u8]) -> Option<Vec<u8>> {
        let mut value = vec![0; 256];
        self.get(key, &mut value).expect("no damage").map(|len| value[..len].into())
    }

    fn set(&mut self, key: &[u8], value: &[u8]) {
        assert!(self.put(key, value, NEVER, Condition::Always).expect("room"));
    }

    fn lock(&mut self, name: &[u8]) -> Result<bool> {
        Ok(self.try_lock(name, Turn::default())? == Attempt::Taken)
    }

    /// Joins the line for the lock "l". An offer stands for a millisecond.
    fn lock_or_wait(&mut self) -> bool {
        self.try_lock(b"l", Turn { offer_ms: Some(1), may_overtake: false }).expect("room") == Attempt::Taken
    }

    /// Moves the entries of the first so many segments.
    fn compact(&self, count: usize) {
        for segment in (0..count.min(self.claimed())).filter(|&it| self.status(it).phase() != Phase::Free) {
            self.clean(segment, self.status(segment), Job::Compact);
        }
    }
}
