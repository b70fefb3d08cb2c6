//! Loom on append, acknowledge, rewind and retire.

use std::sync::Arc;

use super::model::{Model, check, race};
use super::*;
use crate::protocol::chunk::{self, Fill};

fn chunk_for(blobs: u32) -> Arc<Chunk<Arc<Model>>> {
    Arc::new(new_chunk(Model::new(chunk::HEADER_BYTES + (blobs * SPAN) as usize), blobs))
}

#[test]
fn racing_appends_get_separate_room() {
    check(4, || {
        let chunk = chunk_for(2);
        let (first, second) = race(&chunk, |chunk| append(chunk, 1), |chunk| append(chunk, 2));
        assert_eq!(resolve(&chunk, &first.unwrap()), Some([1; 8]));
        assert_eq!(resolve(&chunk, &second.unwrap()), Some([2; 8]));
        assert_eq!(append(&chunk, 3), None);
    });
}

#[test]
fn of_two_racing_rewinds_neither_overwrites_the_other() {
    check(3, || {
        let chunk = chunk_for(2);
        acknowledge(&chunk, &append(&chunk, 9).unwrap());
        let (first, second) = race(&chunk, |chunk| append(chunk, 1), |chunk| append(chunk, 2));
        assert_eq!(resolve(&chunk, &first.unwrap()), Some([1; 8]));
        assert_eq!(resolve(&chunk, &second.unwrap()), Some([2; 8]));
        assert_eq!(chunk.usage().unwrap().entries, 2);
    });
}

#[test]
fn a_read_that_races_with_reuse_gives_the_old_bytes_or_nothing() {
    check(4, || {
        let chunk = chunk_for(1);
        let old = append(&chunk, 1).unwrap();
        let reuse = move |chunk: &Arc<Chunk<_>>| acknowledge(chunk, &old) && append(chunk, 2).is_some();
        let (read, reused) = race(&chunk, move |chunk| resolve(chunk, &old), reuse);
        assert!(reused);
        assert!(read.is_none_or(|bytes| bytes == [1; 8]), "{read:?}");
    });
}

#[test]
fn a_double_acknowledge_counts_once_and_spares_the_next_generation() {
    check(4, || {
        let chunk = chunk_for(1);
        let old = append(&chunk, 1).unwrap();
        let reuse = move |chunk: &Arc<Chunk<_>>| (acknowledge(chunk, &old), append(chunk, 2));
        let (late, (early, new)) = race(&chunk, move |chunk| acknowledge(chunk, &old), reuse);
        assert_ne!(early, late);
        let new = new.or_else(|| append(&chunk, 2)).unwrap();
        assert_eq!(resolve(&chunk, &new), Some([2; 8]));
    });
}

#[test]
fn exactly_one_of_the_last_readers_learns_that_the_chunk_is_drained() {
    check(4, || {
        let chunk = chunk_for(2);
        let release =
            |handle: Handle| move |chunk: &Arc<Chunk<_>>| chunk.acknowledge(&handle, |_| true, false, NOW);
        let (first, second) = (append(&chunk, 1).unwrap(), append(&chunk, 2).unwrap());
        let (first, second) = race(&chunk, release(first), release(second));
        assert_ne!(first == Some(Fill::Drained), second == Some(Fill::Drained));
    });
}

#[test]
fn a_sweeper_never_retires_a_young_blob() {
    for is_drained in [false, true] {
        check(4, move || {
            let chunk = chunk_for(2);
            let old = append(&chunk, 1).unwrap();
            assert!(!is_drained || acknowledge(&chunk, &old));
            let later = Moment { monotonic_ms: NOW.monotonic_ms + 1, ..NOW };
            let sweep = |chunk: &Arc<Chunk<_>>| {
                let (age, seen) = (chunk.age().read(), chunk.usage().unwrap());
                let is_reclaimed = || {
                    age.touched_ms() <= NOW.monotonic_ms
                        && chunk
                            .age()
                            .condemn(age)
                            .is_some_and(|condemnation| chunk.age().reclaim(condemnation))
                };
                if seen.is_drained() { chunk.retire(&seen) } else { is_reclaimed() }
            };
            let (retired, young) = race(&chunk, sweep, |chunk| append_at(chunk, 2, later));
            assert_ne!(retired, young.is_some());
        });
    }
}

#[test]
fn a_shrinking_reservation_and_an_append_account_for_every_byte() {
    check(4, || {
        let chunk = chunk_for(3);
        let mut claim = chunk.claim(32, NOW, Rewind::Past(0), Audience::Programs, || 2).unwrap();
        let commit = move |chunk: &Arc<Chunk<_>>| {
            chunk.shrink(&mut claim, 8);
            chunk.publish(claim, 1)
        };
        let (committed, appended) = race(&chunk, commit, |chunk| append(chunk, 2).unwrap());
        assert!(appended.offset >= committed.offset + SPAN);
        assert!(acknowledge(&chunk, &committed) && !chunk.is_drained());
        assert!(acknowledge(&chunk, &appended) && chunk.is_drained());
    });
}

#[test]
fn a_hold_keeps_the_bytes_through_another_readers_last_acknowledge() {
    check(4, || {
        let chunk = chunk_for(1);
        let handle =
            chunk.publish(chunk.claim(8, NOW, Rewind::Past(0), Audience::Programs, || 2).unwrap(), 2);
        let hold = move |chunk: &Arc<Chunk<_>>| chunk.acknowledge(&handle, |_| true, true, NOW).is_some();
        let (held, reused) =
            race(&chunk, hold, |chunk| !acknowledge(chunk, &handle) || append(chunk, 2).is_some());
        assert!(held && !reused);
        assert_eq!(chunk.let_go(&handle, NOW), Fill::Drained);
    });
}
