//! Keeps a replica's images and exact summaries while it loads an edition. They are right again once it has replayed
//! the log as far as before.

use std::sync::Arc;

use bytekeel_io::Result;

use super::cache::Heat;
use super::shard::{Guard, Image};
use super::{KeyPoint, Shards};
use crate::tree::archive::Usage;
use crate::tree::range::Fence;
use crate::tree::summary::Summary;

/// What took work to learn of one shard.
pub struct Carried {
    low: Fence,
    high: Option<Fence>,
    summary: Summary,
    image: Option<(Image, Heat)>,
}

impl Shards {
    /// Call just before `reset`. An image with links stays behind, since each replica numbers new values in its own way.
    pub fn take_carried(&self) -> Result<Vec<Carried>> {
        let (directory, mut carried) = (self.directory.read().clone(), Vec::new());
        for latch in directory.latches() {
            let mut shard = latch.write();
            if self.epochs.are_any_held() {
                shard.fill_journal()?;
            }
            shard.bare_in = None;
            let image = shard.image.take().filter(|_| shard.summary.links == 0);
            let image = image.map(|image| (image, self.cache.inherit(&shard.heat, true)));
            if shard.summary.is_exact() {
                let (low, high) = (Arc::clone(shard.low()), shard.high.clone());
                carried.push(Carried { low, high, summary: shard.summary, image });
            }
        }
        Ok(carried)
    }

    /// Gives each to the shard with the same bounds, if there is one.
    pub fn give_carried(&self, carried: Vec<Carried>) {
        for Carried { low, high, summary, image } in carried {
            let latch = Arc::clone(self.directory.read().latch_of(KeyPoint::At(&low)));
            let mut shard: Guard = latch.write_arc();
            if (shard.low(), &shard.high) != (&low, &high) {
                continue;
            }
            debug_assert!((0..=shard.summary.blind_writes).contains(&(shard.summary.keys - summary.keys)));
            if !shard.summary.is_exact() {
                self.correct(&mut shard, summary);
            }
            if let Some((image, heat)) = image.filter(|_| shard.image.is_none() && !shard.has_overflowed) {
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
