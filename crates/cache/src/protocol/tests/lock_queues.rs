//! The queue of openers that wait for a lock.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::testing::cut::{Stepped, at_every_step};

use super::super::{Attempt, Condition, Load, NEVER, Opener, Turn};
use super::{Tiny, World, opener};
use crate::layout::Layout;

type Member = Opener<Tiny<Stepped, 16>>;

/// The first holds the lock, and the others wait in their order.
fn queue_of<const COUNT: usize>() -> (Arc<World>, [Member; COUNT]) {
    let (world, layout) = (Arc::<World>::default(), Layout::new([COUNT, 1, 12], 256, 1024, false));
    let memory = Stepped::new(layout.bytes());
    let mut members: [Member; COUNT] = [(); COUNT].map(|()| opener((&world, &memory), layout, true));
    members.iter_mut().enumerate().for_each(|(place, it)| assert_eq!(it.lock_or_wait(), place == 0));
    (world, members)
}

fn kill(world: &World, member: &Member) {
    world.dead.fetch_or(1 << member.member, Relaxed);
}

#[test]
fn a_lock_goes_round_in_order_whoever_asks_first_and_however_much_is_cleaned() {
    let (_, mut members) = queue_of::<4>();
    for holder in (0..4).cycle().take(9) {
        members[holder].unlock(b"l").expect("no damage");
        (0..200).for_each(|round| members[0].set(&[round], &[0; 100]));
        let taken = [0, 3, 2, 1].map(|ahead| members[(holder + ahead) % 4].lock_or_wait());
        assert_eq!(taken, [false, false, false, true]);
    }
}

#[test]
fn the_dead_those_who_leave_and_those_who_let_an_offer_lapse_are_passed_over() {
    let (world, [holder, dead, mut leaver, mut stopped, mut last]) = queue_of();
    [&holder, &dead].into_iter().for_each(|member| kill(&world, member));
    assert!(!last.lock_or_wait());
    leaver.unlock(b"l").expect("no damage");
    assert!(!last.lock_or_wait());
    world.now.store(1000, Relaxed);
    assert!(last.lock_or_wait() && !stopped.lock_or_wait());
}

#[test]
fn one_who_overtakes_leaves_the_queue_as_it_was() {
    let (_, [mut holder, mut first, mut second]) = queue_of();
    holder.unlock(b"l").expect("no damage");
    let again = holder.try_lock(b"l", Turn { offer_ms: None, may_overtake: true }).expect("room");
    assert!(again == Attempt::Taken && !first.lock_or_wait());
    holder.unlock(b"l").expect("no damage");
    assert!(!second.lock_or_wait() && first.lock_or_wait());
}

/// The victim lets go, takes an offer, or gives up its place. The last in the queue must get the lock, and never beside it.
#[test]
fn no_stop_or_death_gives_a_lock_two_holders_or_none() {
    for victim in 0..3 {
        at_every_step(|cut| {
            let (world, [mut holder, mut next, last]) = queue_of();
            (victim > 0).then(|| holder.unlock(b"l").expect("no damage"));
            let (last, their_world) = (Rc::new(RefCell::new((last, false))), Arc::clone(&world));
            let insist = move |(last, has_it): &mut (Member, bool)| {
                for _ in 0..3 {
                    *has_it = *has_it || last.lock_or_wait();
                    their_world.now.fetch_add(1000, Relaxed);
                }
            };
            let (theirs, insist_meanwhile) = (Rc::clone(&last), insist.clone());
            let doomed = if victim == 0 { &mut holder } else { &mut next };
            let step = || if victim == 1 { doomed.lock_or_wait() } else { doomed.unlock(b"l").is_err() };
            let is_holding = cut.run(step, move || insist_meanwhile(&mut theirs.borrow_mut()));
            is_holding.is_none().then(|| kill(&world, doomed));
            insist(&mut last.borrow_mut());
            assert_eq!(last.borrow().1, is_holding != Some(true));
        });
    }
}

#[test]
fn a_load_whose_key_was_deleted_neither_stores_nor_ends_the_next_one() {
    let (_, [mut loader]) = queue_of();
    assert_eq!(loader.begin_load(b"k").expect("room"), Load::Begun(1));
    loader.delete(b"k").expect("no damage");
    assert_eq!(loader.begin_load(b"k").expect("room"), Load::Begun(2));
    assert!(!loader.put(b"k", b"stale", NEVER, Condition::Loaded(1)).expect("room"));
    loader.end_load(b"k", 1).expect("no damage");
    assert!(loader.put(b"k", b"fresh", NEVER, Condition::Loaded(2)).expect("room"));
}
