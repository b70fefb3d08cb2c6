//! Two openers under every schedule and reordering, up to a bound on preemptions.

use std::sync::Arc;

use bytekeel_shm::testing::model::{Model, check};

use super::super::{Condition, Load, NEVER, Opener};
use super::{Tiny, World, opener};
use crate::layout::{DOORBELL_AT, Layout};

type Modelled = Opener<Tiny<Model, 1>>;
type Racer<T> = fn(&mut Modelled) -> T;

/// Runs `first` and `second` side by side after `prepare`, and then gives their outcomes to `judge`.
fn race<A: 'static, B>(
    preemptions: usize,
    prepare: fn(&mut Modelled),
    (first, second): (Racer<A>, Racer<B>),
    judge: fn(&mut Modelled, A, B),
) where
    B: 'static,
{
    check(preemptions, move || {
        let (world, layout) = (Arc::<World>::default(), Layout::new([2, 1, 6], 16, 128, false));
        let generations = layout.generation_at(0)..layout.generation_at(layout.segments);
        let memory =
            Model::with_short_words(layout.bytes(), |at| at == DOORBELL_AT || generations.contains(&at));
        let [mut one, mut other] = [(); 2].map(|()| opener((&world, &memory), layout, true));
        prepare(&mut one);
        let thread = loom::thread::spawn(move || first(&mut other));
        let ours = second(&mut one);
        judge(&mut one, thread.join().expect("no panic"), ours);
    });
}

fn add(opener: &mut Modelled) -> bool {
    opener.put(b"k", &[opener.member as u8], NEVER, Condition::Absent).expect("room")
}

#[test]
fn of_two_first_writers_one_wins_and_a_delete_uncovers_nothing() {
    // The other key's slot frees up midway, so that the two may pick different slots.
    let after_delete = |opener: &mut Modelled| opener.delete(b"other").is_ok() && add(opener);
    race(
        3,
        |opener| opener.set(b"other", b""),
        (add, after_delete),
        |opener, theirs, ours| {
            assert!(theirs != ours);
            assert_eq!(opener.value(b"k"), Some(vec![if ours { 1 } else { 2 }]));
            assert!(opener.delete(b"k").expect("a delete") && opener.value(b"k").is_none());
        },
    );
}

#[test]
#[ignore = "slow; the soak runs it"]
fn a_reader_never_sees_a_reused_segment() {
    let reuse = |opener: &mut Modelled| {
        opener.set(b"k", &[2; 16]);
        opener.compact(2);
        opener.set(b"j", &[3; 16]);
    };
    race(
        2,
        |opener| opener.set(b"k", &[1; 16]),
        (|opener| opener.value(b"k"), reuse),
        |_, seen, ()| {
            assert!([Some(vec![1; 16]), Some(vec![2; 16])].contains(&seen), "{seen:?}");
        },
    );
}

#[test]
#[ignore = "slow; the soak runs it"]
fn a_move_loses_no_increment() {
    let increment = |opener: &mut Modelled| opener.increment(b"k", 1, crate::FOREVER).expect("room");
    race(
        2,
        |opener| _ = opener.increment(b"k", 1, crate::FOREVER),
        (increment, |opener| opener.compact(1)),
        |opener, sum, ()| {
            assert_eq!((sum, opener.value(b"k")), (2, Some(b"2".into())));
        },
    );
    let both_count = |opener: &mut Modelled, theirs: i64, ours: i64| {
        assert_eq!((theirs + ours, opener.value(b"k")), (3, Some(b"2".into())));
    };
    // In a new cache, they also race to claim its memory, which takes many more steps.
    race(1, |_| (), (increment, increment), both_count);
    race(2, |opener| _ = (opener.set(b"k", b""), opener.delete(b"k")), (increment, increment), both_count);
}

#[test]
fn a_move_brings_back_no_deleted_value() {
    let delete = |opener: &mut Modelled| opener.delete(b"k").expect("a delete");
    race(
        3,
        |opener| opener.set(b"k", b"v"),
        (delete, |opener| opener.compact(1)),
        |opener, was_there, ()| {
            assert!(was_there && opener.value(b"k").is_none());
        },
    );
}

#[test]
#[ignore = "slow; the soak runs it"]
fn a_segment_is_not_drained_under_its_writer() {
    race(
        2,
        |opener| opener.set(b"j", b""),
        (add, |opener| opener.compact(1)),
        |opener, _, ()| {
            let found =
                opener.find(&opener.sought(super::super::entry::Space::User, b"k")).expect("no damage");
            let phase = opener.status(found.expect("the key").segment).phase();
            assert!(matches!(phase, super::Phase::Open | super::Phase::Sealed), "{phase:?}");
        },
    );
}

#[test]
fn whoever_is_refused_a_lock_is_rung_as_it_is_let_go() {
    let wait = |opener: &mut Modelled| (opener.ticket(), opener.lock_or_wait());
    let unlock = |opener: &mut Modelled| opener.unlock(b"l").expect("no damage");
    race(
        3,
        |opener| _ = opener.lock(b"l"),
        (wait, unlock),
        |opener, (ticket, is_taken), ()| assert!(is_taken || opener.ticket() != ticket),
    );
}

#[test]
fn whoever_finds_a_load_under_way_is_rung_as_it_ends() {
    let wait = |opener: &mut Modelled| (opener.ticket(), opener.begin_load(b"k").expect("room"));
    let end = |opener: &mut Modelled| opener.end_load(b"k", 1).expect("no damage");
    race(
        3,
        |opener| _ = opener.begin_load(b"k"),
        (wait, end),
        |opener, (ticket, load), ()| assert!(load == Load::Begun(1) || opener.ticket() != ticket),
    );
}
