//! The inputs that once broke a target, and a few random ones, so that the targets stay in working order.

/// As `Edit` reads it, eight bytes wide.
#[cfg(target_os = "linux")]
fn edit(part: u8, offset: u16, value: u64) -> Vec<u8> {
    [&[part, 7], &offset.to_le_bytes()[..], &value.to_le_bytes()].concat()
}

fn try_random_inputs(target: fn(&[u8])) {
    for seed in 0..100 {
        let (mut rng, mut input) = (fastrand::Rng::with_seed(seed), vec![0; 12 * (seed as usize % 4)]);
        rng.fill(&mut input);
        target(&input);
    }
}

#[test]
fn random_edits_break_no_store_and_forge_no_handle() {
    use bytekeel_fuzz::{handle, inexact_tree, log, manifest, old_tree, stack, tree};
    [handle, inexact_tree, log, manifest, old_tree, stack, tree].into_iter().for_each(try_random_inputs);
}

/// One test, since the target has one arena for its process.
#[test]
#[cfg(target_os = "linux")]
fn scribbles_on_an_arena_neither_panic_nor_hang() {
    let unaligned_fill = edit(7, 0, 1 << 32 | 0xCE);
    let last_head = edit(3, 128, u64::MAX);
    let cells_of_a_later_lap = (0..4).flat_map(|cell| edit(4, 64 * cell, u64::MAX));
    let head_past_tail = cells_of_a_later_lap.chain(edit(3, 128, 1 << 60)).collect();
    [unaligned_fill, last_head, head_past_tail].iter().for_each(|input| bytekeel_fuzz::arena(input));
    try_random_inputs(bytekeel_fuzz::arena);
    let slot_past_the_table = edit(2, 0, 1 << 44 | 0xFFFF << 28);
    bytekeel_fuzz::messaging(&slot_past_the_table);
    let head_past_the_last_position = [0, 0x2c, 0xef, 255, 255, 255, 255, 0x65, 255, 1, 0, 0, 0, 0x65, 0];
    bytekeel_fuzz::messaging(&head_past_the_last_position);
    try_random_inputs(bytekeel_fuzz::messaging);
}

#[test]
#[cfg(target_os = "linux")]
fn scribbles_on_a_cache_neither_panic_nor_hang() {
    try_random_inputs(bytekeel_fuzz::cache);
}
