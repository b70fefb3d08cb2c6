//! Consumers, rescuers and sweepers, stopped and killed at every step.

use std::cell::Cell;

use super::cut::at_every_step;
use super::*;
use crate::protocol::seats::Return;

const VICTIM: u64 = 1;
const OTHER: u64 = 2;
const MARK: u32 = 7;

fn queue_with(marks: &[u32]) -> TestQueue {
    let queue = open_queue(&Stepped::new(queue::bytes_for(2, SEATS)), 2);
    push_run(&queue, marks);
    age_in(&queue).begin(NOW.monotonic_ms);
    Rc::new(queue)
}

/// Finishes all that can be had, and runs the queue for laps. Returns how often it met the mark.
fn work_on(queue: &TestQueue) -> usize {
    let seat = holders_seat(queue, OTHER);
    let mut marks: Vec<_> = adopt_all(queue, OTHER).into_iter().map(|(mark, _)| mark).collect();
    for filler in 10..15 {
        while let Some(mark) = hold_mark(queue, seat) {
            queue.seats().clear(seat);
            marks.push(mark);
        }
        assert_eq!(push_mark(queue, filler), Ok(()), "the others were blocked");
    }
    drain(queue);
    queue.seats().leave(seat);
    marks.into_iter().filter(|&mark| mark == MARK).count()
}

/// After the victim's death: the attempts on each copy of the mark that comes back.
fn rescue(queue: &TestQueue) -> Vec<u32> {
    reap(queue, VICTIM);
    let returned = adopt_all(queue, OTHER).into_iter().chain(drain(queue).into_iter().map(|mark| (mark, 0)));
    let attempts = returned.filter(|&(mark, _)| mark == MARK).map(|(_, attempts)| attempts).collect();
    assert_eq!(queue.seats().taken().count(), 0, "a seat was left taken");
    attempts
}

#[test]
fn a_message_goes_to_one_consumer_and_comes_back_if_that_dies() {
    for others_work in [false, true] {
        at_every_step(|cut| {
            let queue = queue_with(&[MARK]);
            let take = || hold_mark(&queue, holders_seat(&queue, VICTIM));
            let (held, met) =
                with_others(cut, &queue, take, move |queue| if others_work { work_on(queue) } else { 0 });
            let rescued = rescue(&queue);
            assert_eq!(met + rescued.len(), 1);
            assert!(held != Some(Some(MARK)) || rescued == [1], "its attempt was not counted");
        });
    }
}

#[test]
fn a_consumer_that_gives_a_verdict_or_leaves_loses_nothing() {
    for is_finished in [false, true] {
        at_every_step(|cut| {
            let queue = queue_with(&[MARK]);
            let (seats, seat, is_cleared) = (queue.seats(), holders_seat(&queue, VICTIM), Cell::new(false));
            hold_mark(&queue, seat);
            let settle = || {
                seats.set_attempts(seat, 2);
                if is_finished {
                    seats.clear(seat);
                    is_cleared.set(true);
                }
                seats.leave(seat);
            };
            let (_, met) = with_others(cut, &queue, settle, work_on);
            assert_eq!(met + rescue(&queue).len(), usize::from(!is_cleared.get()));
        });
    }
}

#[test]
fn a_rescuer_that_stalls_or_dies_beside_another_delivers_no_message_twice() {
    const FIRST_TO_DIE: u64 = 9;
    at_every_step(|cut| {
        let queue = queue_with(&[MARK]);
        hold_mark(&queue, holders_seat(&queue, FIRST_TO_DIE));
        let adopt = || {
            reap(&queue, FIRST_TO_DIE);
            queue.seats().adopt(VICTIM).map(|(_, how)| assert_eq!(how, Return::Orphaned))
        };
        let (adopted, met) = with_others(cut, &queue, adopt, |queue| {
            reap(queue, FIRST_TO_DIE);
            work_on(queue)
        });
        assert!(adopted.flatten().is_none() || met == 0);
        assert_eq!(met + rescue(&queue).len(), 1);
    });
}

#[test]
fn a_held_message_that_is_being_moved_is_whole_in_one_place_and_keeps_its_chunk() {
    at_every_step(|cut| {
        let queue = queue_with(&[MARK]);
        let seat = holders_seat(&queue, VICTIM);
        hold_mark(&queue, seat);
        let relocate = || queue.seats().replace_message(seat, &marked(8), || touch(&queue));
        let (_, is_reclaimed) = with_others(cut, &queue, relocate, |queue| scan_references(queue, 8));
        reap(&queue, VICTIM);
        let rescued = adopt_all(&queue, OTHER);
        assert!(rescued == [(MARK, 1)] || rescued == [(8, 1)] && !is_reclaimed, "{rescued:?}");
    });
}

#[test]
fn a_sender_never_queues_a_message_of_a_reclaimed_chunk() {
    at_every_step(|cut| {
        let queue = queue_with(&[]);
        let send = || queue.push(&[marked(MARK)], || touch(&queue)).is_ok();
        let (is_sent, is_reclaimed) = with_others(cut, &queue, send, |queue| scan_references(queue, MARK));
        let is_queued = drain(&queue) == [MARK];
        assert!(!(is_queued && is_reclaimed) && is_sent.is_none_or(|is_sent| is_sent == is_queued));
    });
}

#[test]
fn a_sweeper_that_stalls_or_dies_reclaims_no_chunk_that_has_come_into_use() {
    at_every_step(|cut| {
        let queue = queue_with(&[]);
        let (_, is_sent) = with_others(
            cut,
            &queue,
            || scan_references(&queue, MARK),
            |queue| {
                let is_sent = queue.push(&[marked(MARK)], || touch(queue)).is_ok();
                // A second sweeper's condemnation must not pass for the first one's.
                assert!(!scan_references(queue, MARK));
                is_sent
            },
        );
        assert!(!(is_sent && age_in(&queue).read().is_reclaimed()));
        drain(&queue);
        assert!(scan_references(&queue, MARK), "a later sweeper must get the chunk back");
    });
}
