//! The directory: the shards by their lower bounds. A copy takes constant time, and shares all that neither changes.
//!
//! It is a list of pages, not a general persistent map, since every read starts here and needs only one kind of search.

use std::hint::select_unpredictable as select;
use std::sync::Arc;

use super::KeyPoint;
use super::shard::Latch;
use crate::radix::common_len;
use crate::tree::range::{Fence, head_of};

const MAX_PAGE_SHARDS: usize = 256;

#[derive(Clone, Default)]
pub struct Directory(Arc<Sorted<Arc<Sorted<Arc<Latch>>>>>);

/// Items by their lower bounds. Most steps of a search compare only the bounds' heads, which lie close together.
#[derive(Clone)]
struct Sorted<T> {
    heads: Vec<u64>,
    items: Vec<(Fence, T)>,
}

impl Directory {
    /// In key order.
    pub fn latches(&self) -> impl Iterator<Item = &Arc<Latch>> {
        self.0.items.iter().flat_map(|(_, page)| &page.items).map(|(_, latch)| latch)
    }

    /// There must be a shard at the empty key.
    #[inline]
    pub fn latch_of(&self, point: KeyPoint<'_>) -> &Arc<Latch> {
        let page = &self.0.items[self.0.count_up_to(point, 1) - 1].1;
        &page.items[page.count_up_to(point, 1) - 1].1
    }

    /// Adds a shard, or replaces the one that has the same lower bound.
    pub fn insert(&mut self, low: Fence, latch: Arc<Latch>) {
        self.change_page(&Arc::clone(&low), |page| match page.position_of(&low) {
            Ok(index) => page.items[index].1 = latch,
            Err(index) => page.insert(index, low, latch),
        });
    }

    pub fn remove(&mut self, low: &[u8]) {
        self.change_page(low, |page| page.position_of(low).into_iter().for_each(|index| page.remove(index)));
    }

    /// Changes the page that a bound belongs in. Afterwards, the page is split if it is long, or dropped if it is empty.
    fn change_page(&mut self, low: &[u8], change: impl FnOnce(&mut Sorted<Arc<Latch>>)) {
        let pages = Arc::make_mut(&mut self.0);
        if pages.items.is_empty() {
            pages.insert(0, low.into(), Arc::default());
        }
        let index = pages.count_up_to(KeyPoint::At(low), 1) - 1;
        let page = Arc::make_mut(&mut pages.items[index].1);
        change(page);
        let upper = (page.items.len() > MAX_PAGE_SHARDS).then(|| page.split_off(MAX_PAGE_SHARDS / 2));
        match page.items.first().map(|(first, _)| Arc::clone(first)) {
            Some(first) => (pages.heads[index], pages.items[index].0) = (head_of(&first), first),
            None => pages.remove(index),
        }
        if let Some(upper) = upper {
            pages.insert(index + 1, Arc::clone(&upper.items[0].0), Arc::new(upper));
        }
    }
}

impl<T> Default for Sorted<T> {
    fn default() -> Self {
        Self { heads: Vec::new(), items: Vec::new() }
    }
}

impl<T> Sorted<T> {
    /// The number of items whose bounds are not above the point. The first `known` are taken to be among them.
    #[inline]
    fn count_up_to(&self, point: KeyPoint<'_>, known: usize) -> usize {
        let (KeyPoint::At(key) | KeyPoint::Before(Some(key))) = point else { return self.items.len() };
        let (head, is_at) = (head_of(key), matches!(point, KeyPoint::At(_)));
        let is_reached = |index: usize| {
            if self.heads[index] != head {
                return self.heads[index] < head;
            }
            let low = &*self.items[index].0;
            let shared = common_len(low, key);
            low.get(shared).map_or(is_at || shared < key.len(), |byte| Some(byte) < key.get(shared))
        };
        let (mut count, mut span) = (known, self.items.len() - known);
        while span > 0 {
            let half = span.div_ceil(2);
            let goes_right = is_reached(count + half - 1);
            (count, span) = select(goes_right, (count + half, span - half), (count, half - 1));
        }
        count
    }

    fn position_of(&self, low: &[u8]) -> Result<usize, usize> {
        let below = self.count_up_to(KeyPoint::Before(Some(low)), 0);
        if self.items.get(below).is_some_and(|(other, _)| **other == *low) { Ok(below) } else { Err(below) }
    }

    fn insert(&mut self, index: usize, low: Fence, item: T) {
        self.heads.insert(index, head_of(&low));
        self.items.insert(index, (low, item));
    }

    fn remove(&mut self, index: usize) {
        self.heads.remove(index);
        self.items.remove(index);
    }

    fn split_off(&mut self, index: usize) -> Self {
        Self { heads: self.heads.split_off(index), items: self.items.split_off(index) }
    }
}
