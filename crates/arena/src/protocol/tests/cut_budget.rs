//! Senders that measure their channel or wait for room, and consumers that give an attempt back, cut at every step.

use std::rc::Rc;
use std::sync::Arc;

use super::cut::{Stepped, at_every_step};
use super::*;
use crate::protocol::seats::{Return, Want};

type TestQueue = Rc<Queue<Arc<Stepped>>>;

const VICTIM: u64 = 1;
const OTHER: u64 = 2;
const SUCCESSOR: u64 = 3;
/// It sets every bit of a size in a sender's state.
const LARGEST: u32 = crate::settings::MAX_BLOB_BYTES as u32;

fn queue_with(marks: &[u32]) -> TestQueue {
    let queue = open_queue(&Stepped::new(queue::bytes_for(2, SEATS)), 2);
    push_run(&queue, marks);
    Rc::new(queue)
}

/// The sizes that all senders are placing, and those that they wait to send.
fn wants(queue: &TestQueue) -> (u64, u64) {
    let add = |(placing, waiting), want: Want| (placing + want.placing, waiting + want.waiting);
    queue.seats().wants_beside(Seat(0)).fold((0, 0), add)
}

fn assert_no_message_is_seated(queue: &TestQueue) {
    queue.confirm_last_take();
    assert!(queue.seats().taken().all(|(seat, _)| !queue.seats().is_holding(seat)), "a seat seems held");
    queue.referenced_chunks(|id| panic!("chunk {id} seems referenced"));
}

#[test]
fn a_dead_senders_seat_counts_no_longer_and_is_clean_for_any_role() {
    for role in [Role::Sender, Role::Receiver, Role::Holder] {
        at_every_step(|cut| {
            // The seat has held a message before, so its sides name a chunk and the head names the seat.
            let queue = queue_with(&[7]);
            let (seats, seat) = (queue.seats(), holders_seat(&queue, OTHER));
            hold_mark(&queue, seat);
            seats.clear(seat);
            seats.leave(seat);

            let send = || {
                assert_eq!(senders_seat(&queue, VICTIM), seat);
                seats.set_waiting(seat, LARGEST, 5);
                queue.announce_and_measure(seat, LARGEST);
                assert_eq!(wants(&queue), (LARGEST.into(), LARGEST.into()));
                seats.set_placing(seat, 0);
                assert_eq!(wants(&queue), (0, LARGEST.into()));
                seats.set_waiting(seat, 0, 6);
            };
            let theirs = Rc::clone(&queue);
            cut.run(send, move || assert_no_message_is_seated(&theirs));

            reap(&queue, VICTIM);
            assert_eq!((seats.taken().count(), wants(&queue)), (0, (0, 0)));
            assert_eq!(seats.take(SUCCESSOR, role), Some(seat));
            assert_eq!(measure(&queue, senders_seat(&queue, OTHER)), 0);
            assert_eq!(wants(&queue), (1, 0), "only the measurer wants anything");
            assert_no_message_is_seated(&queue);
            if role == Role::Holder {
                push_run(&queue, &[8]);
                assert_eq!(hold_mark(&queue, seat), Some(8));
                assert_eq!(wants(&queue), (1, 0), "a holder's state was read as a sender's");
                assert_eq!(seats.change_on_dead_calls(seat, |on_dead_calls| on_dead_calls), 0);
                reap(&queue, SUCCESSOR);
                assert_eq!(adopt_all(&queue, OTHER), [(8, 1)]);
            }
        });
    }
}

#[test]
fn a_message_is_measured_wherever_its_sender_or_consumer_stalls() {
    at_every_step(|cut| {
        let queue = queue_with(&[]);
        let [sender, measurer] = [VICTIM, OTHER].map(|member| senders_seat(&queue, member));
        let holder = holders_seat(&queue, VICTIM);
        queue.seats().set_placing(sender, LARGE);
        let pass_on = || {
            push_mark(&queue, LARGE).unwrap();
            queue.seats().set_placing(sender, 0);
            hold_mark(&queue, holder)
        };
        let theirs = Rc::clone(&queue);
        cut.run(pass_on, move || assert!(measure(&theirs, measurer) >= LARGE.into(), "it was missed"));
    });
}

#[test]
fn a_queued_message_is_measured_though_the_one_before_it_is_taken() {
    at_every_step(|cut| {
        let queue = queue_with(&[7, LARGE]);
        let (measurer, theirs) = (senders_seat(&queue, VICTIM), Rc::clone(&queue));
        let measured = cut.run(|| measure(&queue, measurer), move || assert_eq!(pop_mark(&theirs), Some(7)));
        assert!(measured.is_none_or(|bytes| bytes >= LARGE.into()), "it was missed");
    });
}

#[test]
fn a_consumer_that_dies_while_it_sets_the_attempts_leaves_the_rest_as_it_was() {
    at_every_step(|cut| {
        // The message lies on its seat's second half, and has gone to `onDead` twice.
        let queue = queue_with(&[7]);
        let (seats, seat) = (queue.seats(), holders_seat(&queue, VICTIM));
        hold_mark(&queue, seat);
        assert!(seats.replace_message(seat, &marked(8), || true));
        seats.change_on_dead_calls(seat, |_| 2);

        let (counts, done) = ([1, 0, u32::MAX, 3], std::cell::Cell::new(0));
        let recount = || {
            for &attempts in &counts[1..] {
                seats.set_attempts(seat, attempts);
                done.set(done.get() + 1);
            }
        };
        let theirs = Rc::clone(&queue);
        cut.run(recount, move || {
            let mut is_referenced = false;
            theirs.confirm_last_take();
            theirs.referenced_chunks(|id| is_referenced |= id == 8);
            assert!(is_referenced, "a scan missed the message");
        });

        reap(&queue, VICTIM);
        assert_eq!(seats.adopt(OTHER), Some((seat, Return::Orphaned)));
        assert_eq!(seats.message(seat), (marked(8), counts[done.get()]));
        assert_eq!(seats.change_on_dead_calls(seat, |on_dead_calls| on_dead_calls), 2);
        assert_eq!((adopt_all(&queue, OTHER), drain(&queue)), (vec![], vec![]));
    });
}
