//! Picks the *victims*: the packs to empty, so that they can be deleted.

use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::BLOCK_BYTES;

use crate::tree::archive::{PackUse, Usage};
use crate::tree::packs::Packs;

/// Each opening starts new packs. Once there are more small ones than this, they are joined.
const MAX_SMALL_PACKS: usize = 8;

#[derive(Clone, Copy)]
pub enum Tolerance {
    /// All the packs together may hold a quarter as much garbage as live bytes.
    Usual,
    /// Two fifths as much. While writes go on, much of what would be moved dies soon anyway.
    Busy,
    /// Of the packs numbered below `before`, each may be one part in `parts` garbage.
    Strict { parts: u64, before: u64 },
}

/// The most rewarding come first.
pub fn victims_in<'a>(usage: &'a Usage, packs: &Packs, tolerance: Tolerance) -> Vec<&'a PackUse> {
    let mut files: Vec<_> =
        usage.values().filter(|used| !used.pack.is_stuck.load(Relaxed) && !used.pack.is_private).collect();
    // Any pack has the padding of its appends, so emptying one gains nothing of that.
    let padding_in = |len| len * BLOCK_BYTES as u64 / packs.append_bytes();
    let garbage_in =
        |used: &PackUse| used.pack.len().saturating_sub(used.named_bytes + padding_in(used.pack.len()));
    files.sort_by_cached_key(|used| std::cmp::Reverse((garbage_in(used) << 16) / used.pack.len().max(1)));

    let twentieths = if matches!(tolerance, Tolerance::Busy) { 8 } else { 5 };
    let allowed =
        files.iter().map(|used| used.named_bytes).sum::<u64>() / 20 * twentieths + packs.least_bytes() / 2;
    let garbage: u64 = files.iter().map(|used| garbage_in(used)).sum();
    let mut excess = if garbage > allowed { garbage - allowed / 8 * 7 } else { 0 };
    let is_small = |used: &PackUse| used.pack.len() < packs.full_bytes() / 4 && !packs.is_open(&used.pack);
    let are_many_small = files.iter().filter(|used| is_small(used)).count() > MAX_SMALL_PACKS;
    files.retain(|used| match tolerance {
        Tolerance::Strict { parts, before } => {
            used.pack.number < before && garbage_in(used) > used.pack.len() / parts
        }
        Tolerance::Usual | Tolerance::Busy => {
            let is_needed = excess > 0;
            excess = excess.saturating_sub(garbage_in(used));
            is_needed || (are_many_small && is_small(used))
        }
    });
    files
}
