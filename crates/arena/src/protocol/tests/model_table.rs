//! Loom on the limit of live chunks.

use std::sync::Arc;

use super::model::{Model, check, race};
use crate::protocol::table::{self, Limit, Phase, Table};

const LIMIT: Limit = Limit { chunk_size: 64, bytes: 3 * 64, has_headroom: false };

fn table(memory: &Model) -> Table<'_, Model> {
    Table { memory, offset: 0, slots: 3 }
}

#[test]
fn racing_oversized_chunks_never_pass_the_limit_together() {
    check(4, || {
        let memory = Model::new(table::bytes_for(3));
        let admit = |id| move |memory: &Arc<Model>| table(memory).admit(id, 128, LIMIT).is_some();
        let (first, second) = race(&memory, admit(1), admit(2));
        assert!(!(first && second));
        assert_eq!(table(&memory).entries().count(), usize::from(first || second));
    });
}

#[test]
fn a_forming_chunk_ends_live_or_failed_but_not_both() {
    check(4, || {
        let memory = Model::new(table::bytes_for(3));
        let entry = table(&memory).admit(1, 64, LIMIT).unwrap();
        let settle = |phase| move |memory: &Arc<Model>| table(memory).settle(&entry, phase);
        let (live, failed) = race(&memory, settle(Phase::Live), settle(Phase::Failed));
        assert_ne!(live, failed);
    });
}

#[test]
fn a_late_sweeper_cannot_vacate_the_slots_next_chunk() {
    check(4, || {
        let memory = Model::new(table::bytes_for(3));
        let old = table(&memory).admit(1, 64, LIMIT).unwrap();
        let replace = |memory: &Arc<Model>| (table(memory).vacate(&old), table(memory).admit(2, 64, LIMIT));
        let (late, (early, new)) = race(&memory, move |memory| table(memory).vacate(&old), replace);
        assert_ne!(early, late);
        assert_eq!(table(&memory).entries().collect::<Vec<_>>(), [new.unwrap()]);
    });
}
