//! Lookups of many keys. Those in hot shards go down their images side by side.

use std::ops::ControlFlow::{self, Break, Continue};

use bytekeel_io::Result;
use smallvec::SmallVec;

use super::shard::Image;
use super::{Directory, KeyPoint, Lens};
use crate::tree::Value;

/// About as many misses as a core can wait for at once.
const GROUP: usize = 16;

impl Lens<'_> {
    /// Lends `visit` each key's index and value, in order, until it breaks.
    pub fn get_many(
        self,
        keys: &[&[u8]],
        mut visit: impl FnMut(usize, Option<Value<'_>>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let directory =
            self.snapshot.map_or_else(|| self.shards.directory.read().clone(), |it| it.directory.clone());
        for (first, group) in (0..).step_by(GROUP).zip(keys.chunks(GROUP)) {
            let mut visit = |index: usize, value: Option<Value<'_>>| visit(first + index, value);
            let flow = match self.get_overlapped(&directory, group, &mut visit) {
                Some(flow) => flow,
                None => until_break(group.len(), |index| {
                    let found = self.get(group[index], |value| visit(index, Some(value)))?;
                    found.map_or_else(|| visit(index, None), Ok)
                }),
            };
            if flow?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Returns `None`, having visited nothing, unless images show all the keys.
    #[inline]
    fn get_overlapped(
        self,
        directory: &Directory,
        keys: &[&[u8]],
        visit: &mut impl FnMut(usize, Option<Value<'_>>) -> Result<ControlFlow<()>>,
    ) -> Option<Result<ControlFlow<()>>> {
        let (mut shards, mut lookups) = (SmallVec::<[_; GROUP]>::new(), SmallVec::<[_; GROUP]>::new());
        for key in keys {
            shards.push(directory.latch_of(KeyPoint::At(key)).try_read()?);
        }
        for (shard, &key) in shards.iter().zip(keys) {
            let has_changed =
                self.snapshot.is_some_and(|snapshot| shard.first_change_after(snapshot.epoch).is_some());
            lookups.push((shard.image.as_ref().filter(|_| !has_changed)?, key));
        }
        shards.iter().for_each(|shard| self.shards.cache.note_hot_use(&shard.heat));
        let found = Image::get_each::<GROUP>(&lookups);
        Some(until_break(keys.len(), |index| visit(index, found[index].map(|payload| self.value(payload)))))
    }
}

#[inline]
fn until_break(
    count: usize,
    mut visit: impl FnMut(usize) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    for index in 0..count {
        if visit(index)?.is_break() {
            return Ok(Break(()));
        }
    }
    Ok(Continue(()))
}
