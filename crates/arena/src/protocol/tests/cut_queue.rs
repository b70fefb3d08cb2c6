//! Senders and receivers, stopped and killed at every step.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::Atomic;

use super::cut::{CutPoint, Stepped, at_every_step};
use super::*;

const VICTIMS_MARK: u32 = 1;

/// While the victim is cut, others run the queue for laps and leave it with a handle in it. The victim says
/// what it received. Each of the others' marks must arrive once, in order; returns how often the victim's did.
fn survive(
    cut: CutPoint,
    queue: &Rc<Queue<Arc<Stepped>>>,
    victim: impl FnOnce() -> Option<u32>,
) -> (bool, usize) {
    let traffic = Rc::new(RefCell::new((Vec::new(), Vec::new())));
    let (theirs, their_traffic) = (Rc::clone(queue), Rc::clone(&traffic));
    let outcome = cut.run(victim, move || {
        let (sent, received) = &mut *their_traffic.borrow_mut();
        for mark in 10..18 {
            received.extend(drain(&theirs));
            assert_eq!(push_mark(&theirs, mark), Ok(()), "the others were blocked");
            sent.push(mark);
        }
    });
    let (sent, early) = traffic.take();
    let received = early.into_iter().chain(outcome.flatten()).chain(drain(queue));
    let (victims, others): (Vec<u32>, Vec<u32>) = received.partition(|&mark| mark == VICTIMS_MARK);
    assert_eq!(others, sent);
    (outcome.is_some(), victims.len())
}

fn queue_of(capacity: u32) -> Rc<Queue<Arc<Stepped>>> {
    Rc::new(open_queue(&Stepped::new(queue::bytes_for(capacity, 0)), capacity))
}

#[test]
fn a_sender_blocks_nobody_and_is_heard_at_most_once() {
    for capacity in [1, 2, 3] {
        at_every_step(|cut| {
            let (queue, mut is_accepted) = (queue_of(capacity), false);
            let (lived, heard) = survive(cut, &queue, || {
                is_accepted = push_mark(&queue, VICTIMS_MARK).is_ok();
                None
            });
            assert!(if lived { heard == usize::from(is_accepted) } else { heard <= 1 });
        });
    }
}

#[test]
fn a_stopped_sender_spoils_no_handle_that_equals_the_last_published() {
    for laps in 1..4 {
        at_every_step(|cut| {
            let queue = queue_of(1);
            assert_eq!((push_mark(&queue, 7), pop_mark(&queue)), (Ok(()), Some(7)));
            let (theirs, has_come) = (Rc::clone(&queue), Rc::new(Cell::new(false)));
            let their_has_come = Rc::clone(&has_come);
            cut.run(
                || push_mark(&queue, VICTIMS_MARK),
                move || {
                    for _ in 0..laps {
                        drain(&theirs);
                        assert_eq!(push_mark(&theirs, 7), Ok(()));
                    }
                    their_has_come.set(true);
                },
            );
            assert_eq!(drain(&queue), [if has_come.get() { 7 } else { VICTIMS_MARK }]);
        });
    }
}

#[test]
fn a_handle_that_differs_from_the_last_in_any_of_its_words_arrives_whole() {
    let queue = queue_of(1);
    for (before, after) in (0..64).flat_map(|before| (0..64).map(move |after| (before, after))) {
        for bits in [before, after] {
            let handle = Handle::from_words(std::array::from_fn(|index| bits >> index & 1));
            queue.push(&[handle], || true).unwrap();
            let (front, received) = queue.front().unwrap();
            assert_eq!((received, queue.advance(&front, 1)), (handle, true));
        }
    }
}

#[test]
fn a_word_that_stays_the_same_is_written_once_in_65536_laps() {
    let queue = queue_of(1);
    let first_word = queue.memory().u64_at(queue::bytes_for(1, 0) - 56);
    let is_written = |_: &u32| {
        let before = first_word.load(Relaxed);
        assert_eq!((push_mark(&queue, 7), pop_mark(&queue)), (Ok(()), Some(7)));
        first_word.load(Relaxed) != before
    };
    assert_eq!((0..140_000).filter(is_written).collect::<Vec<_>>(), [0, 65_536, 131_072]);
}

#[test]
fn a_receiver_blocks_nobody_and_loses_at_most_what_it_took() {
    for capacity in [1, 2, 3] {
        at_every_step(|cut| {
            let queue = queue_of(capacity);
            push_mark(&queue, VICTIMS_MARK).unwrap();
            let (lived, heard) = survive(cut, &queue, || pop_mark(&queue));
            assert!(heard == 1 || (heard == 0 && !lived));
        });
    }
}

#[test]
fn a_sender_of_a_run_is_heard_in_order_and_without_gaps() {
    for capacity in [2, 4] {
        at_every_step(|cut| {
            let (queue, early) = (queue_of(capacity), Rc::new(RefCell::new(Vec::new())));
            let (theirs, their_early) = (Rc::clone(&queue), Rc::clone(&early));
            let sent = cut.run(
                || push_run(&queue, &[1, 2, 3]),
                move || {
                    for _ in 0..5 {
                        their_early.borrow_mut().extend(drain(&theirs));
                        assert_eq!((push_mark(&theirs, 9), pop_mark(&theirs)), (Ok(()), Some(9)));
                    }
                },
            );
            let heard = [early.take(), drain(&queue)].concat();
            assert!([1, 2, 3].starts_with(&heard) && sent.is_none_or(|sent| sent == heard), "{heard:?}");
        });
    }
}

#[test]
fn a_receiver_of_a_run_takes_all_of_it_or_none() {
    at_every_step(|cut| {
        let (queue, early) = (queue_of(4), Rc::new(RefCell::new(Vec::new())));
        push_run(&queue, &[1, 2, 3]);
        let (theirs, their_early) = (Rc::clone(&queue), Rc::clone(&early));
        let taken = cut.run(
            || pop_run(&queue, 2),
            move || {
                their_early.borrow_mut().extend(drain(&theirs));
                assert_eq!(push_run(&theirs, &[4, 5, 6, 7]).len(), 4);
            },
        );
        let mut heard = [early.take(), taken.clone().unwrap_or_default(), drain(&queue)].concat();
        heard.sort();
        let first = if taken.is_none() && heard[0] == 3 { 3 } else { 1 };
        assert!(heard.iter().copied().eq(first..first + heard.len() as u32), "{heard:?}");
    });
}

#[test]
fn the_head_is_followed_past_the_bits_that_its_word_has() {
    let (memory, start) = (Stepped::new(queue::bytes_for(2, SEATS)), (1_u64 << 48) - 3);
    memory.u64_at(0).store(start << 1, Relaxed);
    memory.u64_at(128).store(start << 16, Relaxed);
    let seat = holders_seat(&open_queue(&memory, 2), 1);
    for mark in 1..8 {
        let queue = open_queue(&memory, 2);
        assert_eq!((push_mark(&queue, mark), queue.len()), (Ok(()), 1));
        assert_eq!((hold_mark(&queue, seat), queue.head()), (Some(mark), start + u64::from(mark)));
        queue.seats().clear(seat);
    }
}
