//! The unused ends of segments, in a cache that may not evict.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::testing::cut::Stepped;
use bytekeel_shm::{Atomic, Memory};

use super::super::cleaning::Job;
use super::super::segments::{Field, Queue};
use super::super::{Condition, NEVER, Opener};
use super::{Tiny, World, opener};
use crate::layout::{HEADS_AT, Layout};

#[test]
fn a_full_cache_goes_on_replacing_though_rivals_leave_each_head_part_filled() {
    let layout = Layout::new([3, 64, 20], 128, 256, true);
    let (world, memory) = (Arc::<World>::default(), Arc::new(Stepped::new(layout.bytes())));
    let mut own: Opener<Tiny<Stepped, 8>> = opener((&world, &memory), layout, false);
    let count =
        (0..=255).take_while(|&key| own.put(&[key], &[0; 15], NEVER, Condition::Always).is_ok()).count();
    assert!(count > 60, "only {count} fit");
    let displace_head = || memory.u64_at(HEADS_AT[Queue::Main as usize]).store(0, Relaxed);
    for key in 0..count {
        own.set(&[key as u8], &[0; 15]);
        // As when rivals clean side by side: each opens a segment, and the next takes its place as the head.
        for segment in (0..20).filter(|&segment| own.field(segment, Field::Garbage).load(Relaxed) > 0) {
            displace_head();
            own.clean(segment, own.status(segment), Job::Compact);
            displace_head();
        }
    }
}
