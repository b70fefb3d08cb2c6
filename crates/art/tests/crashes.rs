//! The blob store on the simulated disk, with a fault at every step, held against a plain map.

use std::collections::BTreeMap;

use bytekeel_art::{BlobId, BlobStore, Result, StoreOptions};
use bytekeel_io::sim::{Disk, Fault, at_every_step};
use fastrand::Rng;

type Content = BTreeMap<BlobId, Vec<u8>>;

/// What the store's user knows.
#[derive(Default)]
struct Model {
    shown: Content,
    confirmed: Content,
    /// What a flush that failed would have committed.
    in_doubt: Option<Content>,
}

fn content_of(store: &BlobStore) -> Result<Content> {
    store.ids().into_iter().map(|id| Ok((id, store.read(id)?.expect("a listed blob")))).collect()
}

impl Model {
    /// Opens the store, works at random and closes it, until the first failure.
    fn live(&mut self, disk: &Disk, rng: &mut Rng, operations: usize) -> Result<()> {
        let store = BlobStore::open_in(disk.folder(), StoreOptions::default())?;
        let found = content_of(&store)?;
        assert!(found == self.confirmed || Some(&found) == self.in_doubt.as_ref(), "it is not at a flush");
        *self = Self { shown: found.clone(), confirmed: found, in_doubt: None };
        let outcome = (0..operations).try_for_each(|_| self.operate(&store, rng));
        // Where the store has not stopped, closing it is one more flush.
        if store.check().is_ok() {
            self.flush(|| store.close())?;
        }
        outcome
    }

    fn operate(&mut self, store: &BlobStore, rng: &mut Rng) -> Result<()> {
        let id = BlobId([rng.u8(..3); 16]);
        match rng.u8(..8) {
            0..2 => return self.flush(|| store.flush()),
            2 => assert_eq!(store.delete(id)?, self.shown.remove(&id).is_some()),
            3 => assert!(store.read(id)?.as_ref() == self.shown.get(&id)),
            _ => {
                let mut data = vec![0; rng.usize(..9000) * rng.usize(..4).min(1)];
                rng.fill(&mut data);
                store.write(id, &data)?;
                self.shown.insert(id, data);
            }
        }
        Ok(())
    }

    fn flush(&mut self, flush: impl FnOnce() -> Result<()>) -> Result<()> {
        self.in_doubt = Some(self.shown.clone());
        flush().map(|()| (self.confirmed, self.in_doubt) = (self.shown.clone(), None))
    }
}

fn run(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let (disk, mut model) = (Disk::new(seed << 16 | step), Model::default());
    let has_struck = disk.suffer((seed, step, fault), [14, 3], |rng, count| model.live(&disk, rng, count));
    model.live(&disk, &mut Rng::with_seed(seed), 0).map(|()| has_struck)
}

#[test]
fn a_power_cut_at_any_step_goes_back_exactly_to_a_flush() {
    at_every_step(Fault::PowerCut, run);
}

#[test]
fn a_kill_a_failed_call_or_a_full_disk_at_any_step_goes_back_exactly_to_a_flush() {
    [Fault::Kill, Fault::IoError, Fault::Full].into_iter().for_each(|fault| at_every_step(fault, run));
}

#[test]
fn a_commit_takes_nothing_that_came_after_its_cut() -> Result<()> {
    let (disk, [first, second]) = (Disk::new(0), [1, 2].map(|byte| BlobId([byte; 16])));
    let store = BlobStore::open_in(disk.folder(), StoreOptions::default())?;
    store.write(first, b"before")?;
    let cut = store.cut()?;
    store.delete(first)?;
    store.write(second, b"after")?;
    store.commit(cut)?;
    disk.cut_power();
    let found = content_of(&BlobStore::open_in(disk.folder(), StoreOptions::default())?)?;
    assert_eq!(found, [(first, b"before".into())].into());
    Ok(())
}
