//! Loom on the channel's queue and its bells.

use std::sync::Arc;

use bytekeel_shm::Door;

use super::model::{Model, check, race};
use super::*;

fn memory_for(capacity: u32) -> Arc<Model> {
    Model::new(queue::bytes_for(capacity, 0))
}

/// Each side makes its own `Queue` over the memory, as each process does.
fn open(memory: &Arc<Model>, capacity: u32) -> Queue<Arc<Model>> {
    open_queue(memory, capacity)
}

fn ticket_of(memory: &Arc<Model>, member: u64) -> u32 {
    open(memory, 1).receivers().doorbells.ticket(Door::of(member))
}

/// The marks that were accepted.
fn push_all(queue: &Queue<Arc<Model>>, marks: &[u32]) -> Vec<u32> {
    marks.iter().copied().filter(|&mark| push_mark(queue, mark).is_ok()).collect()
}

#[test]
fn two_senders_deliver_each_handle_once() {
    check(3, || {
        let memory = memory_for(2);
        let send = |mark| move |memory: &Arc<Model>| push_mark(&open(memory, 2), mark);
        assert_eq!(race(&memory, send(1), send(2)), (Ok(()), Ok(())));
        let mut received = drain(&open(&memory, 2));
        received.sort();
        assert_eq!(received, [1, 2]);
    });
}

#[test]
fn two_receivers_take_each_handle_once_while_its_cell_is_reused() {
    check(2, || {
        let memory = memory_for(1);
        push_all(&open(&memory, 1), &[1]);
        let take_and_refill =
            |memory: &Arc<Model>| (pop_mark(&open(memory, 1)), push_all(&open(memory, 1), &[2]));
        let (first, (second, refilled)) = race(&memory, |memory| pop_mark(&open(memory, 1)), take_and_refill);
        let mut received: Vec<u32> =
            first.into_iter().chain(second).chain(drain(&open(&memory, 1))).collect();
        received.sort();
        assert_eq!(received, [vec![1], refilled].concat());
    });
}

#[test]
fn a_receiver_that_skips_a_slow_sender_loses_and_reorders_nothing() {
    check(2, || {
        let memory = memory_for(2);
        let (sent, early) =
            race(&memory, |memory| push_all(&open(memory, 2), &[1, 2]), |memory| pop_mark(&open(memory, 2)));
        assert_eq!(early.into_iter().chain(drain(&open(&memory, 2))).collect::<Vec<_>>(), sent);
    });
}

#[test]
fn a_skipped_sender_cannot_spoil_the_next_lap() {
    check(2, || {
        let memory = memory_for(1);
        let overtake = |memory: &Arc<Model>| (pop_mark(&open(memory, 1)), push_all(&open(memory, 1), &[2]));
        let (slow, (early, fast)) = race(&memory, |memory| push_all(&open(memory, 1), &[1]), overtake);
        let mut received: Vec<u32> = early.into_iter().chain(drain(&open(&memory, 1))).collect();
        received.sort();
        assert_eq!(received, [slow, fast].concat());
    });
}

#[test]
fn a_skipped_sender_cannot_spoil_a_handle_that_equals_the_last_published() {
    check(2, || {
        let memory = memory_for(1);
        push_all(&open(&memory, 1), &[2]);
        drain(&open(&memory, 1));
        let overtake = |memory: &Arc<Model>| (pop_mark(&open(memory, 1)), push_all(&open(memory, 1), &[2]));
        let ((early, fast), slow) = race(&memory, overtake, |memory| push_all(&open(memory, 1), &[1]));
        let mut received: Vec<u32> = early.into_iter().chain(drain(&open(&memory, 1))).collect();
        received.sort();
        assert_eq!(received, [slow, fast].concat());
    });
}

#[test]
fn a_send_that_races_with_the_end_is_refused_or_received() {
    check(3, || {
        let memory = memory_for(2);
        let end_and_drain = |memory: &Arc<Model>| {
            open(memory, 2).end();
            drain(&open(memory, 2))
        };
        let (sent, received) = race(&memory, |memory| push_all(&open(memory, 2), &[1]), end_and_drain);
        assert_eq!(received, sent);
    });
}

#[test]
fn a_receiver_sees_the_handle_or_is_woken() {
    check(3, || {
        let memory = memory_for(2);
        let listen =
            |memory: &Arc<Model>| (open(memory, 2).receivers().arm(Door::of(1)), pop_mark(&open(memory, 2)));
        let (_, (ticket, received)) = race(&memory, |memory| push_all(&open(memory, 2), &[1]), listen);
        let is_woken = ticket_of(&memory, 1) != ticket && memory.wakes() == 1;
        assert!(received.is_some() || is_woken);
    });
}

#[test]
fn a_sender_sees_the_room_or_is_woken() {
    check(3, || {
        let memory = memory_for(1);
        push_all(&open(&memory, 1), &[1]);
        let listen =
            |memory: &Arc<Model>| (open(memory, 1).senders().arm(Door::of(1)), open(memory, 1).room(1, 1));
        let (_, (ticket, room)) = race(&memory, |memory| pop_mark(&open(memory, 1)), listen);
        assert!(room.is_ok() || ticket_of(&memory, 1) != ticket);
    });
}

#[test]
fn nobody_is_woken_where_nobody_listens() {
    check(1, || {
        let memory = memory_for(1);
        push_all(&open(&memory, 1), &[1]);
        assert_eq!((drain(&open(&memory, 1)), memory.wakes()), (vec![1], 0));
    });
}

#[test]
fn a_run_that_is_skipped_in_part_keeps_its_order() {
    check(2, || {
        let memory = memory_for(4);
        let (sent, early) = race(
            &memory,
            |memory| push_run(&open(memory, 4), &[1, 2]),
            |memory| pop_run(&open(memory, 4), 2),
        );
        assert_eq!((sent, [early, drain(&open(&memory, 4))].concat()), (vec![1, 2], vec![1, 2]));
    });
}

#[test]
fn a_run_and_a_single_receive_share_no_handle() {
    check(3, || {
        let memory = memory_for(2);
        push_run(&open(&memory, 2), &[1, 2]);
        let take = |most| move |memory: &Arc<Model>| pop_run(&open(memory, 2), most);
        let (run, single) = race(&memory, take(2), take(1));
        assert_eq!([single, run].concat(), [1, 2]);
    });
}

#[test]
fn two_messages_wake_two_of_three_listeners() {
    check(2, || {
        let memory = memory_for(2);
        let tickets = [1, 2, 3].map(|member| (member, open(&memory, 2).receivers().arm(Door::of(member))));
        let send = |mark| move |memory: &Arc<Model>| push_all(&open(memory, 2), &[mark]);
        race(&memory, send(1), send(2));
        assert_eq!(
            tickets.iter().filter(|(member, ticket)| ticket_of(&memory, *member) != *ticket).count(),
            2
        );
    });
}

#[test]
fn a_listener_whose_door_is_withdrawn_by_another_is_woken_to_listen_again() {
    check(4, || {
        let memory = memory_for(1);
        open(&memory, 1).receivers().arm(Door::of(1));
        let (ticket, ()) = race(
            &memory,
            |memory| open(memory, 1).receivers().arm(Door::of(65)),
            |memory| open(memory, 1).receivers().withdraw(Door::of(1)),
        );
        assert!(open(&memory, 1).receivers().includes(Door::of(65)) || ticket_of(&memory, 65) != ticket);
    });
}
