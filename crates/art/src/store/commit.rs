//! Writes, deletes, and the flush that commits them all at once.
//!
//! A write goes to a free slot. A slot is free only when nothing holds its blob. Four things can hold a blob: the
//! current view, the durable manifest, a cut that is not yet committed, and a read.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use bytekeel_io::{Error, Result, Turns, check_size};
use parking_lot::{Condvar, Mutex};

use super::manifest::{self, Location, checksum_of};
use super::slots::Slots;
use super::{Blob, BlobEngine, BlobId, Blobs, MAX_BLOB_BYTES, MAX_BLOBS};

/// Non-blocking writes are refused while this much, 256 MiB, waits to be written. Each write counts as at least one
/// block.
pub const MAX_WAITING_BYTES: usize = 256 << 20;

/// The new blob of each id that has changed, or `None` for a delete.
type Changes = BTreeMap<BlobId, Option<Arc<Blob>>>;

/// The store as it was at one instant, for [`super::BlobStore::commit`].
#[derive(Clone, Copy, Debug)]
pub struct Cut(u64);

pub struct Writing {
    pub slots: Arc<Slots>,
    pending: Mutex<Pending>,
    write_ended: Condvar,
    turns: Turns,
    committed_cut: AtomicU64,
    /// Held for the length of a commit.
    durable: Mutex<Durable>,
}

#[derive(Default)]
struct Pending {
    since_last_cut: Changes,
    uncommitted_cuts: VecDeque<Changes>,
    last_cut: u64,
    waiting_bytes: usize,
}

struct Durable {
    blobs: Blobs,
    generation: u64,
    /// The blobs that a failed commit replaced. The disk may have the old manifest or the new one, so the blobs of
    /// both keep their slots.
    in_doubt: Vec<Arc<Blob>>,
}

impl Writing {
    pub fn new(slots: Arc<Slots>, blobs: Blobs, generation: u64) -> Self {
        let durable = Durable { blobs, generation, in_doubt: Vec::new() };
        let (pending, write_ended, turns, committed_cut) = Default::default();
        Self { slots, pending, write_ended, turns, committed_cut, durable: durable.into() }
    }
}

impl BlobEngine {
    /// Makes the blob visible to reads at once. The caller must then write it to disk, and call `end_write`.
    pub(super) fn stage(&self, id: BlobId, data: &[u8], may_wait: bool) -> Result<Arc<Blob>> {
        let writing = self.writing()?;
        check_size(data.len(), MAX_BLOB_BYTES)?;
        if !may_wait && writing.pending.lock().waiting_bytes >= MAX_WAITING_BYTES {
            return Err(Error::Busy { what: "256 MiB" });
        }
        // The checksum is of the copy, since `data` may be memory that another thread is changing.
        let (copy, hold) = (self.buffers.copy(data)?, writing.slots.take(data.len())?);
        let location = Location { slot: hold.slot, len: copy.len(), checksum: Some(checksum_of(&copy)) };
        let blob = Arc::new(Blob { id, location, staged: Some(Arc::new(copy)).into(), hold: Some(hold) });
        let (mut pending, mut view) = (writing.pending.lock(), self.view.write());
        self.check()?;
        if view.blobs.len() == MAX_BLOBS && !view.blobs.contains_key(&id) {
            return Err(Error::OutOfRange { what: "the number of blobs", range: "at most 16,777,216" });
        }
        view.blobs.insert(id, Arc::clone(&blob));
        pending.since_last_cut.insert(id, Some(Arc::clone(&blob)));
        pending.waiting_bytes += charge(&blob);
        Ok(blob)
    }

    /// Ends a staged blob's write. A failed write stops the store, because reads can already see the blob. They go on
    /// getting its staged copy.
    pub(super) fn end_write(&self, blob: Arc<Blob>, outcome: Result<()>) -> Result<()> {
        let writing = self.writing()?;
        let outcome = self.or_stop(outcome).inspect(|()| *blob.staged.lock() = None);
        writing.pending.lock().waiting_bytes -= charge(&blob);
        writing.write_ended.notify_all();
        outcome
    }

    pub(super) fn delete(&self, id: BlobId) -> Result<bool> {
        let (mut pending, mut view) = (self.writing()?.pending.lock(), self.view.write());
        self.check()?;
        let was_there = view.blobs.remove(&id).is_some();
        pending.since_last_cut.extend(was_there.then_some((id, None)));
        Ok(was_there)
    }

    pub(super) fn cut(&self) -> Result<Cut> {
        let pending = &mut *self.writing()?.pending.lock();
        self.check()?;
        if !pending.since_last_cut.is_empty() {
            pending.uncommitted_cuts.push_back(std::mem::take(&mut pending.since_last_cut));
            pending.last_cut += 1;
        }
        Ok(Cut(pending.last_cut))
    }

    /// Commits every cut made so far, not only this one, so that concurrent callers share one manifest.
    pub(super) fn commit(&self, cut: Cut) -> Result<()> {
        let writing = self.writing()?;
        let is_done = || writing.committed_cut.load(SeqCst) >= cut.0;
        let Some(_turn) = writing.turns.take_unless(is_done) else { return Ok(()) };
        let durable = &mut *writing.durable.lock();
        self.check()?;
        let mut pending = writing.pending.lock();
        let (cuts, last_cut) = (std::mem::take(&mut pending.uncommitted_cuts), pending.last_cut);
        let changes: Changes = cuts.into_iter().flatten().collect();
        for blob in changes.values().flatten() {
            while blob.staged().is_some() {
                self.check()?;
                writing.write_ended.wait(&mut pending);
            }
        }
        drop(pending);
        // On a full disk, the space that overwrites have freed may be the only room for the new manifest.
        writing.slots.give_back();
        match self.replace_manifest(durable, changes) {
            // No file has changed. The next commit has these changes too.
            Err(error) if error.is_lack_of_descriptors() => return Err(error),
            outcome => self.or_stop(outcome)?,
        }
        writing.committed_cut.store(last_cut, SeqCst);
        durable.in_doubt.clear();
        writing.slots.give_back();
        manifest::keep_reserve(&*self.folder, durable.blobs.len());
        Ok(())
    }

    /// Flushes, waits for the transfers in flight, and unlocks the folder even if the flush fails.
    pub(super) fn close(&self) -> Result<()> {
        let Ok(writing) = self.writing() else {
            self.queue.shut_down();
            return Ok(());
        };
        self.maintenance.end();
        let flushed = self.check_named().and_then(|()| self.cut()).and_then(|cut| self.commit(cut));
        // Stop while holding `pending`, so that each change is either refused or seen by the wait below.
        let was_running = (writing.pending.lock(), self.stop.set(Error::Closed)).1.is_ok();
        self.queue.shut_down();
        let (_no_commit, mut pending) = (writing.durable.lock(), writing.pending.lock());
        while pending.waiting_bytes > 0 {
            writing.write_ended.wait(&mut pending);
        }
        if self.has_let_go.swap(true, SeqCst) {
            return Ok(());
        }
        if was_running {
            writing.slots.give_back();
        }
        self.folder.unlock();
        flushed
    }

    fn replace_manifest(&self, durable: &mut Durable, changes: Changes) -> Result<()> {
        if changes.values().any(Option::is_some) {
            self.data.sync()?;
        }
        for (id, change) in changes {
            durable.in_doubt.extend(match change {
                Some(blob) => durable.blobs.insert(id, blob),
                None => durable.blobs.remove(&id),
            });
        }
        durable.generation = durable.generation.wrapping_add(1).max(1);
        manifest::replace(
            &*self.folder,
            durable.generation,
            durable.blobs.iter().map(|(id, blob)| (id, blob.location)),
        )
    }

    fn or_stop(&self, outcome: Result<()>) -> Result<()> {
        outcome.map_err(|error| self.stop.get_or_init(|| error.into_stop()).clone())
    }
}

fn charge(blob: &Blob) -> usize {
    blob.location.len.max(bytekeel_io::BLOCK_BYTES)
}
