//! A key whose two buckets are full, in an index with overflow.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use bytekeel_shm::Memory;
use bytekeel_shm::testing::cut::{Stepped, at_every_step};
use bytekeel_shm::testing::model::{Model, check};

use super::super::entry::Space;
use super::super::{Condition, Host, Load, NEVER, Opener};
use super::{Tiny, World, opener};
use crate::layout::{DOORBELL_AT, Layout};

type Crowded<M> = Opener<Tiny<M, 1, 4>>;

fn layout() -> Layout {
    Layout::new([3, 1, 8], 32, 128, true)
}

/// Other keys take both the slots of "k". It also gives one of those keys.
fn crowd<M: Memory, const COUNT: usize>(memory: Arc<M>) -> ([Crowded<M>; COUNT], [u8; 1]) {
    let world = Arc::<World>::default();
    let mut openers: [Crowded<M>; COUNT] = [(); COUNT].map(|()| opener((&world, &memory), layout(), false));
    let buckets_of = |key: &[u8]| openers[0].buckets_of(openers[0].sought(Space::User, key).hash);
    let neighbours: Vec<_> =
        (128..=255).map(|key| [key]).filter(|key| buckets_of(key) == buckets_of(b"k")).collect();
    neighbours[..2].iter().for_each(|key| openers[0].set(key, b""));
    (openers, neighbours[0])
}

fn add<H: Host>(opener: &mut Opener<H>) -> bool {
    opener.put(b"k", &[opener.member as u8], NEVER, Condition::Absent).expect("room")
}

fn assert_once<H: Host>(opener: &Opener<H>, value: u8) {
    assert_eq!(opener.value(b"k"), Some(vec![value]));
    assert!(opener.delete(b"k").expect("a delete") && opener.value(b"k").is_none());
}

#[test]
fn of_two_first_writers_one_wins_though_one_overflows_and_the_other_does_not() {
    check(2, || {
        let generations = layout().generation_at(0)..layout().generation_at(layout().segments);
        let memory =
            Model::with_short_words(layout().bytes(), |at| at == DOORBELL_AT || generations.contains(&at));
        let ([mut one, mut other], neighbour) = crowd(memory);
        let thread = loom::thread::spawn(move || add(&mut other));
        let ours = one.delete(&neighbour).is_ok() && add(&mut one);
        assert!(ours != thread.join().expect("no panic"));
        assert_once(&one, if ours { 1 } else { 2 });
    });
}

#[test]
fn a_writer_that_is_cut_as_it_overflows_leaves_the_key_in_one_slot() {
    at_every_step(|cut| {
        let ([mut doomed, mut other, mut judge], neighbour) = crowd(Stepped::new(layout().bytes()));
        let has_rival_won = Rc::new(Cell::new(false));
        let theirs = Rc::clone(&has_rival_won);
        let has_won = cut.run(
            || add(&mut doomed),
            move || theirs.set(other.delete(&neighbour).is_ok() && add(&mut other)),
        );
        assert!(has_won != Some(has_rival_won.get()) && !add(&mut judge));
        assert_once(&judge, if has_rival_won.get() { 2 } else { 1 });
    });
}

#[test]
fn a_key_that_has_overflowed_is_moved_by_a_cleaner_and_its_load_is_revoked() {
    let ([mut opener], _) = crowd(Stepped::new(layout().bytes()));
    assert_eq!(opener.begin_load(b"k").expect("room"), Load::Begun(1));
    opener.delete(b"k").expect("no damage");
    assert!(!opener.put(b"k", b"stale", NEVER, Condition::Loaded(1)).expect("room") && add(&mut opener));
    (0..40).for_each(|round| opener.set(b"churn", &[round; 40]));
    opener.compact(8);
    assert_once(&opener, 1);
}
