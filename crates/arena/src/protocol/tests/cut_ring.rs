//! A topic's publishers, readers and trimmers, stopped and killed at every step.

use super::cut::at_every_step;
use super::*;

const VICTIM: u64 = 9;
const MARK: u16 = 7;

fn topic() -> TestQueue {
    let queue = open_queue(&Stepped::new(queue::bytes_for(1, SEATS)), 1);
    age_in(&queue).begin(NOW.monotonic_ms);
    Rc::new(queue)
}

/// Publishes for two laps. Returns what each subscription has read, and what was released.
fn work_on<const N: usize>(
    queue: &TestQueue,
    seats: [Seat; N],
    first: u16,
) -> (Vec<Vec<Option<u16>>>, Vec<u16>) {
    let (mut read, mut released) = (vec![Vec::new(); N], Vec::new());
    for mark in (first..first + 4).map(Some).chain([None]) {
        read.iter_mut().zip(seats).for_each(|(read, seat)| read.extend(read_all(queue, seat)));
        released.extend(trim(queue));
        assert!(mark.is_none_or(|mark| publish(queue, mark)), "the others were blocked");
    }
    (read, released)
}

#[test]
fn a_message_reaches_every_subscription_or_none() {
    at_every_step(|cut| {
        let queue = topic();
        let (seats, own) = ([1, 2].map(|member| subscribe(&queue, member)), senders_seat(&queue, VICTIM));
        let (outcome, (early, _)) = with_others(
            cut,
            &queue,
            || publish_pinned(&queue, own, MARK),
            move |queue| work_on(queue, seats, 10),
        );
        let (late, _) = work_on(&queue, seats, 20);
        let read = |index: usize| [early.get(index).map_or(&[][..], Vec::as_slice), &late[index]].concat();
        let copies = read(0).iter().filter(|&&mark| mark == Some(MARK)).count();
        assert!(read(0) == read(1) && !read(0).contains(&None));
        assert!(copies == 1 || copies == 0 && outcome.is_none());
    });
}

#[test]
fn a_scan_at_any_step_of_a_publisher_frees_no_published_message() {
    at_every_step(|cut| {
        let queue = topic();
        let (seat, own) = (subscribe(&queue, 1), senders_seat(&queue, VICTIM));
        let (_, is_freed) =
            with_others(cut, &queue, || publish_pinned(&queue, own, MARK), |queue| scan_ring(queue, MARK));
        assert!(!is_freed || read_all(&queue, seat).is_empty());
        reap(&queue, VICTIM);
        work_on(&queue, [seat], 10);
        assert!(is_freed || scan_ring(&queue, MARK), "a dead publisher keeps its chunk");
    });
}

#[test]
fn a_reader_that_is_passed_over_midway_reads_nothing_wrong_and_misses_the_rest() {
    at_every_step(|cut| {
        let queue = topic();
        let seat = subscribe(&queue, VICTIM);
        assert!(publish(&queue, 8) && publish(&queue, 9));
        let pass_over = move |queue: &TestQueue| {
            ring_of(queue).charge(seat, 1, 0, 0);
            work_on(queue, [], 10).1.len()
        };
        if let (Some(read), released) = with_others(cut, &queue, || read_all(&queue, seat), pass_over) {
            let read = [read, read_all(&queue, seat)].concat();
            assert_eq!(read.len(), released.max(2));
            assert!(read.iter().zip(8..).all(|(mark, owed)| mark.is_none_or(|mark| mark == owed)));
        }
    });
}

#[test]
fn a_trimmer_releases_no_message_twice_and_a_dead_subscriber_holds_nobody_back() {
    at_every_step(|cut| {
        let queue = topic();
        assert!(publish(&queue, MARK));
        let (outcome, early) =
            with_others(cut, &queue, || (subscribe(&queue, VICTIM), trim(&queue)).1, |queue| trim(queue));
        reap(&queue, VICTIM);
        let released = [outcome.clone().unwrap_or_default(), early, work_on(&queue, [], 10).1].concat();
        let times = released.iter().filter(|&&mark| mark == MARK).count();
        assert!(times == 1 || times == 0 && outcome.is_none());
    });
}
