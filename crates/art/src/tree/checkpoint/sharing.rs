//! Checkpoints in a shared tree. Any process makes them, one at a time, and the others then load what it has committed.
//!
//! A replica uses only the packs of the last edition that it knows, and private ones. So whoever has the turn may delete
//! every file that the newest edition does not name. A replica that misses one has been overtaken, and loads that edition.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Error, Result};
use bytekeel_ring::{HeldTurn, Turn};

use super::victims::{Tolerance, victims_in};
use crate::tree::archive::{Archive, Stamp, Usage};
use crate::tree::follower::Base;
use crate::tree::patience::Patience::Waits;
use crate::tree::{TreeEngine, from_log};

impl TreeEngine {
    /// Lends `fold` the newest commit, unless another's checkpoint has met the need meanwhile.
    pub(super) fn in_turn_among_processes(
        &self,
        archive: &mut Archive,
        is_needed: impl Fn() -> bool,
        fold: impl FnOnce(&mut Archive) -> Result<()>,
    ) -> Result<()> {
        let Some(_turn) = self.take_checkpoint_turn(&is_needed)? else { return Ok(()) };
        // The last holder may have died before it synced the marker's name, and nothing may be deleted until then.
        self.folder.sync().map_err(|error| self.stop_with(error))?;
        let (stamp, mut position) = (Stamp::newest(&*self.folder)?, self.gate.write());
        if position.stamp != Some(stamp) {
            // It may have died before it gave notice.
            self.log.give_notice();
        }
        self.advance(&mut position, Waits)?;
        let (edition, is_worn) = (position.base.edition.clone(), position.base.is_worn);
        drop(position);
        if !is_needed() {
            return Ok(());
        }
        *archive = Archive::resume(Arc::clone(&self.folder), (stamp, is_worn), edition)?;
        archive.sweep(&self.shards.packs);
        let outcome = fold(archive);
        // Another process may delete all the rest, and use their names.
        self.shards.packs.close_if(|pack| !pack.is_private && !archive.usage.contains_key(&pack.number));
        *archive = Archive::empty(Arc::clone(&self.folder));
        outcome
    }

    /// Call after a commit. No snapshot may come between `install` and the new pins.
    pub(super) fn announce(&self, archive: &Archive, install: impl FnOnce()) {
        let mut position = self.gate.write();
        install();
        self.shards.packs.remember(archive.usage.values().map(|used| &used.pack));
        (position.stamp, position.base) = (archive.stamp(), Base::of(archive.edition.clone(), false));
        position.notices = self.log.give_notice();
        // A write may have kept a shard from being replaced.
        position.is_reached &= self.shards.rest_on(&archive.usage);
    }

    /// Call when another's edition has been loaded, before the log is replayed on it.
    pub(in crate::tree) fn take_over_checkpoints(&self, usage: &Usage) {
        let packs = &self.shards.packs;
        packs.incoming_bytes.store(0, Relaxed);
        packs.fit_to(self.checkpoints.named_bytes.load(Relaxed));
        self.shards.since_cut.restart(packs.next_serial());
        self.checkpoints.has_more.store(!victims_in(usage, packs, Tolerance::Usual).is_empty(), Relaxed);
    }

    fn take_checkpoint_turn(&self, is_needed: impl Fn() -> bool) -> Result<Option<HeldTurn>> {
        let is_hurried = || self.checkpoints.is_hurried.load(Relaxed);
        while !is_hurried() {
            let known = self.current(Waits)?.notices;
            if !is_needed() {
                return Ok(None);
            }
            let is_moot = || is_hurried() || self.log.news().is_ok_and(|news| news.notices > known);
            if let Some(turn) = self.log.take_turn(Turn::Checkpoint, true, is_moot).map_err(from_log)? {
                return Ok(Some(turn));
            }
        }
        Err(Error::Closed)
    }
}
