//! Keeps a replica's images while it loads an edition. They are right again once it has replayed the log as far as before.

use std::sync::Arc;

use bytekeel_io::Result;

use super::cache::Heat;
use super::shard::{Guard, Image};
use super::{KeyPoint, Shards};
use crate::tree::archive::Usage;
use crate::tree::range::Fence;

pub struct CarriedImage {
    low: Fence,
    high: Option<Fence>,
    image: Image,
    heat: Heat,
}

impl Shards {
    /// Call just before `reset`. An image with links stays behind, since each replica numbers new values in its own way.
    pub fn take_images(&self) -> Result<Vec<CarriedImage>> {
        let (directory, mut images) = (self.directory.read().clone(), Vec::new());
        for latch in directory.latches() {
            let mut shard = latch.write();
            if self.epochs.are_any_held() {
                shard.fill_journal()?;
            }
            shard.bare_in = None;
            if let Some(image) = shard.image.take().filter(|_| shard.summary.links == 0) {
                let heat = self.cache.inherit(&shard.heat, true);
                images.push(CarriedImage {
                    low: Arc::clone(shard.low()),
                    high: shard.high.clone(),
                    image,
                    heat,
                });
            }
        }
        Ok(images)
    }

    /// Gives each to the shard with the same bounds, if there is one.
    pub fn give_images(&self, images: Vec<CarriedImage>) {
        for CarriedImage { low, high, image, heat } in images {
            let latch = self.directory.read().latch_of(KeyPoint::At(&low));
            let mut shard: Guard = latch.write_arc();
            if (shard.low(), &shard.high) == (&low, &high) && shard.image.is_none() && !shard.has_overflowed {
                debug_assert_eq!(i64::from(image.totals().keys), shard.summary.keys);
                (shard.image, shard.heat) = (Some(image), heat);
                self.cache.admit(&latch);
            }
        }
        self.cache.trim();
    }

    /// Whether every run lies in one of these packs, or in a private one.
    pub fn rest_on(&self, usage: &Usage) -> bool {
        let directory = self.directory.read().clone();
        directory.latches().all(|latch| {
            let shard = latch.read();
            let mut packs = shard.runs.iter().map(|run| &run.place().pack);
            packs.all(|pack| pack.is_private || usage.contains_key(&pack.number))
        })
    }
}
