//! Loom on holding messages, rescuing them, and the scan.

use std::sync::Arc;

use super::model::{Model, check, race};
use super::*;
use crate::protocol::seats::Return;

const DEAD: u64 = 1;

fn open(memory: &Arc<Model>) -> Queue<Arc<Model>> {
    open_queue(memory, 2)
}

fn memory_with(marks: &[u32]) -> Arc<Model> {
    let memory = Model::new(queue::bytes_for(2, SEATS));
    push_run(&open(&memory), marks);
    age_in(&open(&memory)).begin(NOW.monotonic_ms);
    memory
}

#[test]
fn two_members_never_get_one_seat() {
    check(4, || {
        let take = |member| move |memory: &Arc<Model>| holders_seat(&open(memory), member);
        let (first, second) = race(&memory_with(&[]), take(1), take(2));
        assert_ne!(first, second);
    });
}

#[test]
fn of_two_consumers_one_holds_the_message() {
    check(3, || {
        let memory = memory_with(&[7]);
        let seats = [1, 2].map(|member| holders_seat(&open(&memory), member));
        let hold = |seat| move |memory: &Arc<Model>| hold_mark(&open(memory), seat);
        let (first, second) = race(&memory, hold(seats[0]), hold(seats[1]));
        assert_eq!(first.xor(second), Some(7));
        [1, 2].into_iter().for_each(|member| reap(&open(&memory), member));
        assert_eq!(adopt_all(&open(&memory), 3), [(7, 1)]);
    });
}

#[test]
fn of_two_rescuers_one_adopts_a_dead_consumers_message() {
    check(3, || {
        let memory = memory_with(&[7]);
        hold_mark(&open(&memory), holders_seat(&open(&memory), DEAD));
        let rescue = |member| {
            move |memory: &Arc<Model>| {
                reap(&open(memory), DEAD);
                adopt_all(&open(memory), member)
            }
        };
        let (first, second) = race(&memory, rescue(2), rescue(3));
        assert_eq!([first, second].concat(), [(7, 1)]);
        assert_eq!(open(&memory).seats().taken().count(), 0);
    });
}

#[test]
fn a_late_confirmation_does_not_bring_a_finished_message_back() {
    check(3, || {
        let memory = memory_with(&[7, 8]);
        let seat = holders_seat(&open(&memory), DEAD);
        let finish = move |memory: &Arc<Model>| {
            let held = hold_mark(&open(memory), seat);
            open(memory).seats().clear(seat);
            held
        };
        let (held, popped) = race(&memory, finish, |memory| pop_mark(&open(memory)));
        assert_eq!(held.zip(popped).map(|(held, popped)| held + popped), Some(15));
        reap(&open(&memory), DEAD);
        assert_eq!(adopt_all(&open(&memory), 2), []);
    });
}

#[test]
fn a_message_that_is_given_back_is_adopted_or_stays_announced() {
    check(4, || {
        let memory = memory_with(&[7]);
        let seat = holders_seat(&open(&memory), 1);
        hold_mark(&open(&memory), seat);
        open(&memory).seats().announce_return();
        let give_back = move |memory: &Arc<Model>| open(memory).seats().give_back(seat, Return::GivenBack);
        let ((), adopted) = race(&memory, give_back, |memory| adopt_all(&open(memory), 2));
        assert!(adopted == [(7, 1)] || open(&memory).seats().may_have_returns());
    });
}

#[test]
fn a_scan_sees_a_message_or_its_sender_learns_of_the_condemnation() {
    check(3, || {
        let memory = memory_with(&[]);
        let send = |memory: &Arc<Model>| open(memory).push(&[marked(7)], || touch(&open(memory))).is_ok();
        let (is_sent, is_reclaimed) = race(&memory, send, |memory| scan_references(&open(memory), 7));
        assert_ne!(is_sent, is_reclaimed);
        assert_eq!(drain(&open(&memory)).len(), usize::from(is_sent));
    });
}

#[test]
fn a_scan_sees_a_message_on_its_way_from_the_queue_to_a_seat() {
    check(2, || {
        let memory = memory_with(&[7, 8]);
        let seat = holders_seat(&open(&memory), 1);
        let hold_and_refill =
            move |memory: &Arc<Model>| (hold_mark(&open(memory), seat), push_mark(&open(memory), 9));
        let (_, is_reclaimed) = race(&memory, hold_and_refill, |memory| scan_references(&open(memory), 7));
        assert!(!is_reclaimed);
    });
}

#[test]
fn a_held_message_is_never_moved_into_a_chunk_that_is_reclaimed() {
    check(4, || {
        let memory = memory_with(&[7]);
        let seat = holders_seat(&open(&memory), 1);
        hold_mark(&open(&memory), seat);
        let relocate = move |memory: &Arc<Model>| {
            open(memory).seats().replace_message(seat, &marked(8), || touch(&open(memory)))
        };
        let (is_moved, is_reclaimed) = race(&memory, relocate, |memory| scan_references(&open(memory), 8));
        assert_ne!(is_moved, is_reclaimed);
        assert_eq!(open(&memory).seats().message(seat), (marked(if is_moved { 8 } else { 7 }), 1));
    });
}
