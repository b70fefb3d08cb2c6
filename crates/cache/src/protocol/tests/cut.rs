//! A victim is stopped or killed before each of its steps. Meanwhile another opener goes round all the memory.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_shm::testing::cut::{Stepped, at_every_step};

use super::super::cleaning::Job;
use super::super::{Condition, Load, NEVER, Opener};
use super::{Tiny, World, opener};
use crate::error::Error;
use crate::layout::Layout;

type Cut = Opener<Tiny<Stepped, 16>>;

const LONG: [u8; 72] = [7; 72];
const KEPT: [&[u8]; 3] = [b"first", b"second", b"third"];

/// `victim` and `rival` work on the key "k", which starts as `first`. `judge` gets the victim's outcome, unless it was
/// killed, and the key's last value.
fn cut<T: 'static>(
    first: fn(&mut Cut),
    victim: fn(&mut Cut) -> T,
    rival: fn(&mut Cut) -> bool,
    judge: fn(Option<T>, Option<bool>, Option<Vec<u8>>),
) {
    at_every_step(|cut| {
        let (world, layout) = (Arc::<World>::default(), Layout::new([3, 1, 12], 256, 256, false));
        let memory = Stepped::new(layout.bytes());
        let [mut doomed, mut other] = [(); 2].map(|()| opener((&world, &memory), layout, false));
        KEPT.iter().for_each(|key| other.set(key, key));
        first(&mut other);
        let shared = Rc::new(RefCell::new((other, None)));
        let theirs = Rc::clone(&shared);
        let outcome = cut.run(
            || victim(&mut doomed),
            move || {
                let (other, outcome) = &mut *theirs.borrow_mut();
                churn(other);
                *outcome = Some(rival(other));
                churn(other);
            },
        );
        world.dead.store(u64::from(outcome.is_none()) << doomed.member, Relaxed);
        let (other, rivals) = &mut *shared.borrow_mut();
        churn(other);
        assert!(KEPT.iter().all(|key| other.value(key).as_deref() == Some(key)));
        let last = other.value(b"k");
        assert_eq!(other.size(), 3 + u64::from(last.is_some()));
        judge(outcome, *rivals, last);
        other.delete(b"k").expect("a delete");
        assert_eq!(other.value(b"k"), None, "a second slot had the key");
        assert!(capacity(other) >= 8, "memory was lost");
    });
}

/// Writes more than all the memory holds.
fn churn(opener: &mut Cut) {
    (0..60).for_each(|round| opener.set(b"churn", &[round; 40]));
    opener.delete(b"churn").expect("a delete");
}

/// How many more entries of 64 bytes it takes.
fn capacity(opener: &mut Cut) -> usize {
    let fits = |key: &u8| match opener.put(&[*key], &[0; 40], NEVER, Condition::Always) {
        Err(Error::Full) => false,
        outcome => outcome.expect("no other failure"),
    };
    (0..20).take_while(fits).count()
}

fn is_one_of(last: &Option<Vec<u8>>, values: &[Option<&[u8]>]) -> bool {
    values.contains(&last.as_deref())
}

#[test]
fn one_first_writer_wins() {
    cut(
        |_| (),
        |victim| victim.put(b"k", b"victim", NEVER, Condition::Absent).expect("room"),
        |rival| rival.put(b"k", b"rival", NEVER, Condition::Absent).expect("room"),
        |victims, rivals, last| {
            let has_rival_won = rivals == Some(true);
            assert!(victims.is_none_or(|has_won| has_won != has_rival_won));
            assert!(is_one_of(&last, &[Some(if has_rival_won { b"rival" } else { b"victim" })]));
        },
    );
}

#[test]
fn an_increment_counts_once_or_not_at_all() {
    cut(
        |first| _ = first.increment(b"k", 100, crate::FOREVER),
        |victim| victim.increment(b"k", 10, crate::FOREVER).expect("room"),
        |rival| rival.increment(b"k", 1, crate::FOREVER).is_ok(),
        |victims, rivals, last| {
            let sum = |victims: u8| Some(format!("1{victims}{}", u8::from(rivals.is_some())).into_bytes());
            assert!(last == sum(1) || (victims.is_none() && last == sum(0)), "{last:?}");
        },
    );
}

#[test]
fn a_reader_gets_a_whole_value_that_was_current() {
    for first in [|first: &mut Cut| first.set(b"k", &LONG[..40]), |first: &mut Cut| first.set(b"k", &LONG)] {
        cut(
            first,
            |victim| victim.value(b"k"),
            |rival| rival.put(b"k", &[9; 40], NEVER, Condition::Always).is_ok(),
            |seen, _, _| {
                assert!(
                    seen.is_none_or(|seen| is_one_of(
                        &seen,
                        &[Some(&LONG), Some(&LONG[..40]), Some(&[9; 40])]
                    ))
                )
            },
        );
    }
}

#[test]
fn a_long_value_is_written_whole_or_not_at_all_and_its_fragments_come_back() {
    cut(
        |first| first.set(b"k", b"old"),
        |victim| victim.set(b"k", &LONG),
        |rival| is_one_of(&rival.value(b"k"), &[Some(b"old"), Some(&LONG)]),
        |victims, rivals, last| {
            assert!(rivals != Some(false));
            assert!(is_one_of(&last, &[Some(&LONG), Some(if victims.is_some() { &LONG } else { b"old" })]));
        },
    );
}

#[test]
fn a_delete_of_a_long_value_takes_no_later_one() {
    cut(
        |first| first.set(b"k", &LONG),
        |victim| victim.delete(b"k").expect("a delete"),
        |rival| rival.put(b"k", b"later", NEVER, Condition::Absent).expect("room"),
        |victims, rivals, last| match rivals {
            Some(true) => assert!(is_one_of(&last, &[Some(b"later")])),
            _ => assert!(last.is_none() || (victims.is_none() && is_one_of(&last, &[Some(&LONG)]))),
        },
    );
}

#[test]
fn a_cleaner_undoes_no_write() {
    cut(
        |first| first.set(b"k", b"old"),
        |victim| victim.compact(1),
        |rival| rival.put(b"k", b"new", NEVER, Condition::Equal(b"old")).expect("room"),
        |_, rivals, last| {
            assert!(rivals != Some(false));
            assert!(is_one_of(&last, &[Some(if rivals.is_some() { b"new" } else { b"old" })]));
        },
    );
}

#[test]
fn a_lock_has_one_live_holder() {
    cut(
        |_| (),
        Cut::lock_or_wait,
        Cut::lock_or_wait,
        |victims, rivals, _| assert!(victims.is_none_or(|has_won| has_won != (rivals == Some(true)))),
    );
}

#[test]
fn a_key_that_is_renewed_in_time_is_never_absent() {
    let victims: [fn(&mut Cut) -> bool; 4] = [
        |victim| victim.value(b"k").is_some(),
        |victim| victim.expiry(b"k").expect("no damage").is_some(),
        |victim| victim.put(b"k", b"lease", NEVER, Condition::Equal(b"lease")).expect("room"),
        |victim| victim.keys_in(0, b"k").expect("no damage").len() == 1,
    ];
    for victim in victims {
        cut(
            |first| _ = first.put(b"k", b"lease", 10, Condition::Always),
            victim,
            |rival| {
                let is_renewed = rival.touch(b"k", NEVER).expect("room");
                rival.host.0.now.store(20, Relaxed);
                is_renewed
            },
            |was_present, rivals, _| assert!(was_present != Some(false) && rivals != Some(false)),
        );
    }
}

/// Two openers of a cache that has a counter under "k", and then as many other keys as it takes.
fn full_cache() -> [Cut; 2] {
    let (world, layout) = (Arc::<World>::default(), Layout::new([3, 2, 12], 256, 256, false));
    let memory = Stepped::new(layout.bytes());
    let mut openers = [(); 2].map(|()| opener((&world, &memory), layout, false));
    openers[0].increment(b"k", 0, crate::FOREVER).expect("room");
    assert!((0..255).any(|key| openers[0].put(&[key, 0], &[0; 40], NEVER, Condition::Always).is_err()));
    openers
}

#[test]
fn a_full_cache_goes_on_counting_beside_a_stopped_counter() {
    fn count(opener: &mut Cut) {
        (0..20).for_each(|_| _ = opener.increment(b"k", 1, crate::FOREVER).expect("room"));
    }
    at_every_step(|cut| {
        let [mut doomed, mut other] = full_cache();
        // Locks take all the room for essential writes, but for that of two entries.
        assert!((0..255).any(|name| other.lock(&[name]).is_err()));
        (0..2).for_each(|key| assert!(other.delete(&[key, 0]).expect("a delete")));
        cut.run(|| count(&mut doomed), move || count(&mut other));
    });
}

#[test]
fn a_write_ends_when_the_only_room_is_beside_the_entry_that_it_replaces() {
    let [mut opener, _] = full_cache();
    let locks = (0..255).take_while(|&name| opener.lock(&[name]).is_ok()).count();
    assert!(locks < 255);
    for key in [0, 8] {
        assert!(opener.delete(&[key + 1, 0]).expect("a delete"));
        opener.set(&[key, 0], &[1; 40]);
        assert_eq!(opener.value(&[key, 0]), Some(vec![1; 40]));
        while opener.lock(&opener.openings().to_le_bytes()).unwrap_or(false) {}
    }
}

#[test]
fn a_loaded_value_does_not_outlast_a_delete_or_a_clear() {
    let rivals: [fn(&mut Cut) -> bool; 3] = [
        |rival| rival.delete(b"k").is_ok(),
        |rival| rival.clear_group(0, b"k").is_ok(),
        |rival| rival.put(b"k", b"", rival.expiry_after(0), Condition::Always).is_ok(),
    ];
    for rival in rivals {
        at_every_step(|cut| {
            let (world, layout) = (Arc::<World>::default(), Layout::new([3, 1, 12], 256, 256, false));
            let memory = Stepped::new(layout.bytes());
            let [mut loader, mut other, judge]: [Cut; 3] =
                [(); 3].map(|()| opener((&world, &memory), layout, false));
            assert_eq!(loader.begin_load(b"k").expect("room"), Load::Begun(1));
            let was_cut = Rc::new(Cell::new(false));
            let theirs = Rc::clone(&was_cut);
            cut.run(
                || loader.put(b"k", b"stale", NEVER, Condition::Loaded(1)).expect("room"),
                move || theirs.set(rival(&mut other)),
            );
            assert_eq!(judge.value(b"k").is_none(), was_cut.get());
        });
    }
}

/// Each of as many cleaners as there are free segments dies at the same step. So may the first to tidy up.
#[test]
fn dead_cleaners_cannot_use_up_the_free_segments() {
    for has_tidier in [false, true] {
        at_every_step(|cut| {
            let (world, layout) = (Arc::<World>::default(), Layout::new([8, 2, 12], 256, 256, false));
            let memory = Stepped::new(layout.bytes());
            let mut openers: [Cut; 7] = [(); 7].map(|()| opener((&world, &memory), layout, false));
            let [other, tidier, cleaners @ ..] = &mut openers;
            let count = (0..255)
                .take_while(|&key| other.put(&[key], &[key; 40], NEVER, Condition::Always).is_ok())
                .count() as u8;
            for (segment, cleaner) in cleaners.iter().enumerate() {
                cut.run(|| cleaner.clean(segment, cleaner.status(segment), Job::Compact), || ());
            }
            cleaners.iter().for_each(|cleaner| _ = world.dead.fetch_or(1 << cleaner.member, Relaxed));
            if has_tidier {
                cut.run(|| tidier.reap(), || ());
                world.dead.fetch_or(1 << tidier.member, Relaxed);
            }
            for key in 0..count {
                assert_eq!(other.value(&[key]), Some(vec![key; 40]));
                other.set(&[key], &[!key; 40]);
            }
            assert!((0..count).all(|key| other.value(&[key]) == Some(vec![!key; 40])));
        });
    }
}
