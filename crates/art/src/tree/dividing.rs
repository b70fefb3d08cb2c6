//! Divides entries in key order among shards.

use std::ops::Range;

use twox_hash::XxHash3_64;

use super::journal::Journal;
use super::range::Fence;
use super::runs::weight_of;
use crate::radix::common_len;

#[derive(Clone, Copy)]
pub struct Division {
    pub shard_bytes: usize,
    /// Whether to make two shards even of entries that seem to fit in one.
    pub must_split: bool,
    /// If keys are being added in rising order, the number of entries up to and including the last one added. The
    /// left shard is then left nearly full, since no more keys are coming to it.
    pub added_up_to: Option<usize>,
}

/// The entries of one new shard, and its lower bound.
pub struct Piece {
    pub low: Fence,
    pub entries: Range<usize>,
}

impl Division {
    pub fn plain(shard_bytes: usize) -> Self {
        Self { shard_bytes, must_split: false, added_up_to: None }
    }

    /// There is at least one piece, and the first starts at `low`.
    pub fn apply(self, low: Fence, entries: &Journal) -> Vec<Piece> {
        let (mut ends, mut total, mut before) = (Vec::with_capacity(entries.len()), 0, &[][..]);
        for entry in entries.all().iter() {
            total += weight_of(entry.key.len(), common_len(before, entry.key), entry.payload_len());
            ends.push(total);
            before = entry.key;
        }
        let mut pieces = vec![Piece { low, entries: 0..entries.len() }];
        if entries.len() < 2 {
            return pieces;
        }
        let mut starts: Vec<usize> = (self.weights_to_cut_at(&ends, entries.key(0)).into_iter())
            .map(|weight| ends.partition_point(|&end| end <= weight).clamp(1, entries.len() - 1))
            .collect();
        starts.dedup();
        for start in starts {
            pieces.last_mut().expect("a piece").entries.end = start;
            let low = fence_between(entries.key(start - 1), entries.key(start));
            pieces.push(Piece { low, entries: start..entries.len() });
        }
        pieces
    }

    fn weights_to_cut_at(self, ends: &[usize], first_key: &[u8]) -> Vec<usize> {
        let (total, sixteenth) = (ends[ends.len() - 1], self.shard_bytes / 16);
        if total <= 14 * sixteenth && !self.must_split {
            return Vec::new();
        }
        let count = total.div_ceil(10 * sixteenth);
        if count > 2 {
            return (1..count).map(|piece| total * piece / count).collect();
        }
        let wanted = match self.added_up_to {
            Some(count) => ends[count - 1].clamp(total / 4, total / 8 * 7 + 7),
            None => scattered_half(total, first_key),
        };
        vec![wanted.min(13 * sixteenth).max(total.saturating_sub(13 * sixteenth))]
    }
}

/// From three to five eighths of the total. Shards that grow alike would all fill up at once, again and again, if each
/// were cut in the very middle.
pub fn scattered_half(total: usize, any_key: &[u8]) -> usize {
    total * (384 + (XxHash3_64::oneshot_with_seed(total as u64, any_key) % 256) as usize) / 1024
}

/// The shortest bound that is above `left`, and not above `right`.
pub fn fence_between(left: &[u8], right: &[u8]) -> Fence {
    right[..=common_len(left, right)].into()
}
