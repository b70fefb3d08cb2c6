//! The creator of a channel, stopped and killed at every step.

use std::sync::Arc;

use super::cut::{Stepped, at_every_step};
use super::*;

#[test]
fn a_creator_blocks_nobody_and_makes_no_twin() {
    at_every_step(|cut| {
        let memory = Stepped::new(8 * DIRECTORY_SLOTS);
        let theirs = Arc::clone(&memory);
        let is_created =
            cut.run(|| create(&memory, 1), move || assert!(create(&theirs, 2) || live_ids(&theirs) == [1]));
        let live = live_ids(&memory);
        assert!(
            live.len() == 1 && is_created.is_none_or(|is_created| is_created == (live == [1])),
            "{live:?}"
        );
    });
}
