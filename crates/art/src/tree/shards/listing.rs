//! Lists one level of keys. Keys that continue past a delimiter are rolled up into one item. A listing holds one
//! latch at a time.

use std::borrow::Cow;

use bytekeel_io::{Error, Result, check_size};

use super::lens::Shown;
use super::{KeyPoint, Lens};
use crate::radix::end_of;
use crate::tree::Direction;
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

/// One level of keys, as [`crate::View::list`] gives it.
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

    /// The last item, if it is rolled up.
    fn last_prefix(&self) -> Option<&[u8]> {
        let (&(_, is_prefix), before) = self.ends.split_last()?;
        is_prefix.then(|| &self.keys[before.last().map_or(0, |&(end, _)| end)..])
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

impl Lens<'_> {
    pub fn list(self, level: Level<'_>, listing: &mut Listing) -> Result<()> {
        listing.keys.clear();
        listing.ends.clear();
        let mut next = level.start().filter(|_| level.limit > 0);
        while let Some(start) = next.filter(|start| start.starts_with(level.prefix)) {
            next =
                self.read(KeyPoint::At(&start), |shown| shown.list(level, &start, listing))?.map(Cow::Owned);
        }
        Ok(())
    }
}

impl Shown<'_> {
    /// Lists this shard's part. Returns the key at which to continue, or `None` if the listing is complete.
    fn list(self, level: Level<'_>, start: &[u8], listing: &mut Listing) -> Result<Option<Vec<u8>>> {
        if let Some(image) = self.image() {
            let mut walk = image.walk_within(start, level.prefix.len());
            while listing.ends.len() < level.limit
                && let Some((key, is_prefix)) = walk.next_rolled_up(level.prefix.len(), level.delimiter)
            {
                listing.push(key, is_prefix)?;
            }
        } else if self.summary().keys > 0 {
            self.list_layers(level, start, listing)?;
        }
        let goes_on = |high: &&[u8]| listing.ends.len() < level.limit && high.starts_with(level.prefix);
        let Some(high) = self.shard.high.as_deref().filter(goes_on) else { return Ok(None) };
        let unfinished = listing.last_prefix().filter(|prefix| high.starts_with(prefix));
        Ok(unfinished.map_or_else(|| Some(high.into()), end_of_prefix))
    }

    fn list_layers(self, level: Level<'_>, start: &[u8], listing: &mut Listing) -> Result<()> {
        let mut merge = self.layers().merge(Some(start), Direction::Forward)?;
        while listing.ends.len() < level.limit
            && let Some((key, payload, _)) = merge.next()?
            && let Some(rest) = key.strip_prefix(level.prefix)
        {
            match (payload, end_of(level.delimiter, rest)) {
                (None, _) => {}
                (_, None) => listing.push(key, false)?,
                (_, Some(end)) => {
                    let prefix = &key[..level.prefix.len() + end];
                    listing.push(prefix, true)?;
                    let Some(next) = end_of_prefix(prefix) else { break };
                    merge.seek(Some(&next))?;
                }
            }
        }
        Ok(())
    }
}
