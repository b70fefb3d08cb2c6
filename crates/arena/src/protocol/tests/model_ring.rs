//! Loom on a topic's ring.

use super::model::{Model, check, race};
use super::*;

type Memory = Arc<Model>;

fn open(memory: &Memory) -> Queue<Memory> {
    open_queue(memory, 1)
}

/// With one subscription, which has yet to read the marks.
fn memory_with(marks: &[u16]) -> (Memory, Seat) {
    let memory = Model::new(queue::bytes_for(1, SEATS));
    let seat = subscribe(&open(&memory), 1);
    assert!(marks.iter().all(|&mark| publish(&open(&memory), mark)));
    (memory, seat)
}

#[test]
fn two_publishers_get_a_position_each_and_a_reader_sees_one_order() {
    check(3, || {
        let (memory, seat) = memory_with(&[]);
        let publish_and_read =
            move |memory: &Memory| (publish(&open(memory), 7), read_all(&open(memory), seat));
        let ((first, mut read), second) = race(&memory, publish_and_read, |memory| publish(&open(memory), 8));
        read.extend(read_all(&open(&memory), seat));
        assert!(
            first && second && [[Some(7), Some(8)], [Some(8), Some(7)]].iter().any(|order| read == order)
        );
    });
}

#[test]
fn of_two_publishers_one_gets_the_last_cell() {
    check(3, || {
        let (memory, seat) = memory_with(&[6]);
        let publishing = |mark| move |memory: &Memory| publish(&open(memory), mark).then_some(mark);
        let (first, second) = race(&memory, publishing(7), publishing(8));
        assert_eq!(read_all(&open(&memory), seat), [Some(6), Some(first.xor(second).unwrap())]);
    });
}

#[test]
fn a_reader_that_is_lapped_gets_each_message_or_misses_it() {
    check(3, || {
        let (memory, seat) = memory_with(&[6, 7]);
        ring_of(&open(&memory)).charge(seat, 1, 0, 0);
        let lap = |memory: &Memory| (trim(&open(memory)), publish(&open(memory), 8));
        let (mut read, lapped) = race(&memory, move |memory| read_all(&open(memory), seat), lap);
        read.extend(read_all(&open(&memory), seat));
        assert_eq!((lapped, read.len(), read[2]), ((vec![6, 7], true), 3, Some(8)));
        assert!(read.iter().zip(6..).all(|(mark, owed)| mark.is_none_or(|mark| mark == owed)));
    });
}

#[test]
fn a_trim_takes_nothing_from_a_subscription_that_is_starting() {
    check(3, || {
        let memory = Model::new(queue::bytes_for(1, SEATS));
        let publish_and_trim = |memory: &Memory| (publish(&open(memory), 7), trim(&open(memory)));
        let (seat, _) = race(&memory, |memory| subscribe(&open(memory), 1), publish_and_trim);
        assert!(!read_all(&open(&memory), seat).contains(&None));
        assert!(ring_of(&open(&memory)).may_have_subscriptions());
    });
}

#[test]
fn of_two_trimmers_one_releases_a_message() {
    check(3, || {
        let (memory, seat) = memory_with(&[7]);
        read_all(&open(&memory), seat);
        let (first, second) = race(&memory, |memory| trim(&open(memory)), |memory| trim(&open(memory)));
        assert_eq!([first, second].concat(), [7]);
    });
}

#[test]
fn a_scan_frees_no_chunk_that_has_a_published_message() {
    check(3, || {
        let (memory, _) = memory_with(&[]);
        let seat = senders_seat(&open(&memory), 2);
        age_in(&open(&memory)).begin(NOW.monotonic_ms);
        let publishing = move |memory: &Memory| publish_pinned(&open(memory), seat, 7);
        let (is_published, is_freed) = race(&memory, publishing, |memory| scan_ring(&open(memory), 7));
        assert!(!(is_published && is_freed));
    });
}
