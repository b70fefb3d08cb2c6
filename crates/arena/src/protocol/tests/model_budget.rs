//! Loom on measuring what a channel takes of its budget.

use std::sync::Arc;

use super::model::{Model, check, race};
use super::*;

fn open(memory: &Arc<Model>) -> Queue<Arc<Model>> {
    open_queue(memory, 2)
}

fn new_memory() -> Arc<Model> {
    Model::with_short_words(queue::bytes_for(2, SEATS), |offset| (DOORBELLS_AT..640).contains(&offset))
}

#[test]
fn of_two_senders_that_measure_at_once_one_sees_the_other() {
    check(3, || {
        let memory = new_memory();
        // Each takes its seat in the race, as on a first send.
        let announce = |member, size| {
            move |memory: &Arc<Model>| {
                let queue = open(memory);
                queue.announce_and_measure(senders_seat(&queue, member), size).unqueued
            }
        };
        let seen = race(&memory, announce(1, 100), announce(2, 200));
        assert!(matches!(seen, (200, 0 | 100) | (0, 100)), "{seen:?}");
    });
}

#[test]
fn a_message_is_measured_on_its_way_from_its_sender_to_a_seat() {
    check(2, || {
        let memory = new_memory();
        let [sender, measurer] = [1, 2].map(|member| senders_seat(&open(&memory), member));
        let holder = holders_seat(&open(&memory), 3);
        open(&memory).seats().set_placing(sender, LARGE);
        let pass_on = move |memory: &Arc<Model>| {
            let queue = open(memory);
            push_mark(&queue, LARGE).unwrap();
            queue.seats().set_placing(sender, 0);
            hold_mark(&queue, holder)
        };
        let (measured, held) = race(&memory, move |memory| measure(&open(memory), measurer), pass_on);
        assert_eq!(held, Some(LARGE));
        assert!(measured >= LARGE.into(), "the message was missed");
    });
}
