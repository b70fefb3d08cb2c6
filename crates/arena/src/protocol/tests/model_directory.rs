//! Loom on creating and removing channels.

use std::sync::Arc;

use super::model::{Model, check, race};
use super::*;

#[test]
fn racing_creators_never_make_two_channels_of_one_name() {
    check(4, || {
        let memory = Model::new(8 * DIRECTORY_SLOTS);
        let (first, second) = race(&memory, |memory| create(memory, 1), |memory| create(memory, 2));
        assert!(!(first && second));
        assert_eq!(live_ids(&memory).len(), usize::from(first || second));
    });
}

#[test]
fn a_late_remover_spares_the_next_channel_of_the_name() {
    check(4, || {
        let memory = Model::new(8 * DIRECTORY_SLOTS);
        create(&memory, 1);
        let old = directory(&memory).get(0).unwrap();
        let remove = move |memory: &Arc<Model>| {
            let is_ours = directory(memory).strike_out(&old).is_some();
            directory(memory).vacate(&old);
            is_ours
        };
        let (late, (early, is_created)) = race(&memory, remove, |memory| (remove(memory), create(memory, 2)));
        assert!(early != late && is_created);
        assert_eq!(live_ids(&memory), [2]);
    });
}
