//! Writers and readers of a chunk, stopped and killed at every step.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::cut::{CutPoint, Stepped, at_every_step};
use super::*;
use crate::protocol::chunk;

type TestChunk = Chunk<Arc<Stepped>>;

/// A chunk with room for four blobs, whose first holds ones.
fn chunk_with_a_blob() -> (Rc<TestChunk>, Handle) {
    let chunk = new_chunk(Stepped::new(chunk::HEADER_BYTES + 4 * SPAN as usize), 4);
    let first = append(&chunk, 1).unwrap();
    (Rc::new(chunk), first)
}

/// While the victim is cut, others release the first blob and fill the chunk. Their blobs must stay whole, and
/// where the victim lives on, every byte must come back.
fn survive<T>(cut: CutPoint, chunk: &Rc<TestChunk>, first: Handle, victim: impl FnOnce() -> T) -> Option<T> {
    let kept = Rc::new(RefCell::new(Vec::new()));
    let (theirs, their_kept) = (Rc::clone(chunk), Rc::clone(&kept));
    let outcome = cut.run(victim, move || {
        acknowledge(&theirs, &first);
        their_kept.borrow_mut().extend((10..14).filter_map(|byte| Some((append(&theirs, byte)?, byte))));
        assert!(their_kept.borrow().len() >= 2, "the others were blocked");
    });
    for (handle, byte) in kept.take() {
        assert_eq!(resolve(chunk, &handle), Some([byte; 8]));
        assert!(acknowledge(chunk, &handle));
    }
    acknowledge(chunk, &first);
    assert!(outcome.is_some() || chunk.retire(&chunk.usage().unwrap()), "a sweeper must get the chunk back");
    outcome
}

#[test]
fn a_writer_harms_nobody() {
    for rewinds in [false, true] {
        at_every_step(|cut| {
            let (chunk, first) = chunk_with_a_blob();
            assert!(!rewinds || acknowledge(&chunk, &first));
            if let Some(Some(handle)) = survive(cut, &chunk, first, || append(&chunk, 2)) {
                assert_eq!(resolve(&chunk, &handle), Some([2; 8]));
                assert!(acknowledge(&chunk, &handle) && chunk.is_drained());
            }
        });
    }
}

#[test]
fn an_acknowledger_harms_nobody() {
    at_every_step(|cut| {
        let (chunk, first) = chunk_with_a_blob();
        if survive(cut, &chunk, first, || acknowledge(&chunk, &first)).is_some() {
            assert!(chunk.is_drained());
        }
    });
}

#[test]
fn a_reader_never_gets_later_bytes() {
    at_every_step(|cut| {
        let (chunk, first) = chunk_with_a_blob();
        let read = survive(cut, &chunk, first, || resolve(&chunk, &first)).flatten();
        assert!(read.is_none_or(|bytes| bytes == [1; 8]), "{read:?}");
    });
}

#[test]
fn a_sweeper_takes_no_blob_that_came_after_it_looked() {
    at_every_step(|cut| {
        let (chunk, first) = chunk_with_a_blob();
        acknowledge(&chunk, &first);
        survive(cut, &chunk, first, || {
            chunk.usage().is_some_and(|seen| seen.is_drained() && chunk.retire(&seen))
        });
    });
}

#[test]
fn a_late_formatter_resets_nothing() {
    at_every_step(|cut| {
        let (chunk, first) = chunk_with_a_blob();
        survive(cut, &chunk, first, || chunk.format(77, NOW));
    });
}
