//! Lists one level of keys. Keys that continue past a delimiter are rolled up into one item. A listing holds one
//! latch at a time.

use std::borrow::Cow;

use bytekeel_io::{Error, Result, check_size};

use super::Shards;
use super::shard::{KeyPoint, Shard};
use crate::radix::end_of;
use crate::tree::range::{end_of_prefix, successor};

/// The most memory that a listing may take. It counts the keys, plus `ITEM_BYTES` for each as an estimate of what the
/// caller builds from it.
const MAX_LISTING_BYTES: usize = 256 << 20;
const ITEM_BYTES: usize = 64;

/// What to list.
#[derive(Clone, Copy, Debug)]
pub struct Level<'a> {
    /// Only keys that start with this.
    pub prefix: &'a [u8],
    /// Keys that have this after the prefix are rolled up into one item, which ends in it. If empty, nothing is
    /// rolled up.
    pub delimiter: &'a [u8],
    /// Only items greater than this.
    pub after: Option<&'a [u8]>,
    /// The most items.
    pub limit: usize,
}

/// One level of keys, as [`crate::Tree::list`] gives it.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    keys: Vec<u8>,
    /// Where each key ends, and whether it is rolled up.
    ends: Vec<(usize, bool)>,
}

/// One key of a listing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item<'a> {
    /// The whole key, including the prefix that was listed.
    pub key: &'a [u8],
    /// Whether it ends in the delimiter, and stands for all keys that start with it.
    pub is_prefix: bool,
}

impl Listing {
    /// All the keys, one after another.
    pub fn key_bytes(&self) -> &[u8] {
        &self.keys
    }

    /// In rising order.
    pub fn items(&self) -> impl ExactSizeIterator<Item = Item<'_>> {
        let mut start = 0;
        self.ends.iter().map(move |&(end, is_prefix)| Item {
            key: &self.keys[std::mem::replace(&mut start, end)..end],
            is_prefix,
        })
    }

    #[inline]
    fn push(&mut self, key: &[u8], is_prefix: bool) -> Result<()> {
        check_size(self.keys.len() + key.len() + ITEM_BYTES * (self.ends.len() + 1), MAX_LISTING_BYTES)?;
        let room = self.keys.try_reserve(key.len()).and_then(|()| self.ends.try_reserve(1));
        room.map_err(|_| Error::OutOfMemory { bytes: self.keys.len() })?;
        self.keys.extend_from_slice(key);
        self.ends.push((self.keys.len(), is_prefix));
        Ok(())
    }
}

impl<'a> Level<'a> {
    /// Lists a whole folder, treating slashes in keys as separators.
    pub fn folder(prefix: &'a [u8]) -> Self {
        Self { prefix, delimiter: b"/", after: None, limit: usize::MAX }
    }

    /// The least key that may give an item.
    fn start(self) -> Option<Cow<'a, [u8]>> {
        let Some(after) = self.after.filter(|&after| after >= self.prefix) else {
            return Some(self.prefix.into());
        };
        match end_of(self.delimiter, after.strip_prefix(self.prefix)?) {
            Some(end) => end_of_prefix(&after[..self.prefix.len() + end]).map(Cow::Owned),
            None => Some(successor(after).into()),
        }
    }
}

impl Shards {
    pub fn list(&self, level: Level<'_>, listing: &mut Listing) -> Result<()> {
        listing.keys.clear();
        listing.ends.clear();
        let mut next = level.start().filter(|_| level.limit > 0);
        while let Some(start) = next.filter(|start| start.starts_with(level.prefix)) {
            next = self
                .read(KeyPoint::At(&start), |_| true, |shard| shard.list(level, &start, listing))?
                .map(Cow::Owned);
        }
        Ok(())
    }
}

impl Shard {
    /// Lists this shard's part. Returns the key at which to continue, or `None` if the listing is complete.
    fn list(&self, level: Level<'_>, start: &[u8], listing: &mut Listing) -> Result<Option<Vec<u8>>> {
        let mut walk = self.nodes().map(|nodes| nodes.walk_within(start, level.prefix.len()));
        let mut last_prefix = None;
        while let Some(walk) = &mut walk
            && let Some((key, is_prefix)) = walk.next_rolled_up(level.prefix.len(), level.delimiter)
        {
            last_prefix = is_prefix.then_some(listing.keys.len());
            listing.push(key, is_prefix)?;
            if listing.ends.len() == level.limit {
                return Ok(None);
            }
        }
        let Some(high) = self.high.as_deref().filter(|high| high.starts_with(level.prefix)) else {
            return Ok(None);
        };
        let unfinished = last_prefix.map(|at| &listing.keys[at..]).filter(|prefix| high.starts_with(prefix));
        Ok(unfinished.map_or_else(|| Some(high.into()), end_of_prefix))
    }
}
