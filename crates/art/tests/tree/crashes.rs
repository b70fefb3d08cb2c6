//! The tree on the simulated disk, with a fault at every step of commits, checkpoints, compaction, conversion, backups and recovery.

use bytekeel_art::{Error, Result, Tree};
use bytekeel_io::sim::{Disk, Fault, at_every_step_of};
use fastrand::Rng;

use crate::format_1;
use crate::model::{CRAMPED, Map, READER, Write, check_read, content_of, files_in};

/// Just too large for a leaf.
const LARGEST_VALUE: usize = 33 << 10;
const SEEDS: u64 = 3;

/// The tree as of the last flush, and after each write since. A crash may leave any of them.
struct Model(Vec<Map>);

impl Model {
    /// Opens the tree, works at random and closes it, until the first failure.
    fn live(&mut self, disk: &Disk, rng: &mut Rng, operations: usize) -> Result<()> {
        let tree = Tree::open_in(disk.folder(), CRAMPED)?;
        let found = content_of(&tree)?;
        assert!(self.0.contains(&found), "it is not an unbroken run of the writes");
        self.0 = vec![found];
        let outcome = (0..operations).try_for_each(|_| self.operate(&tree, rng));
        // What it still answers must be right.
        if let Ok(shown) = content_of(&tree) {
            assert!(self.0.iter().rev().take(2).any(|map| *map == shown));
        }
        outcome?;
        if rng.bool() {
            return tree.close().map(|()| self.confirm(self.0.len()));
        }
        disk.kill();
        Ok(())
    }

    fn operate(&mut self, tree: &Tree, rng: &mut Rng) -> Result<()> {
        let before = self.0.len();
        match rng.u8(..10) {
            0..2 => tree.flush().map(|()| self.confirm(before)),
            2 => {
                let mut written = Ok(());
                let meanwhile = || written = (0..rng.usize(..4)).try_for_each(|_| self.write(tree, rng));
                tree.checkpoint_around(meanwhile).map(|()| self.confirm(before)).and(written)
            }
            3 => check_read(rng, tree, &self.0[before - 1]),
            4 if rng.bool() => {
                // A snapshot keeps packs past the commit that drops them.
                let held = rng.bool().then(|| tree.snapshot()).transpose()?;
                tree.compact().map(|()| self.confirm(before))?;
                held.map_or(Ok(()), |held| check_read(rng, &held, &self.0[0]))
            }
            _ => self.write(tree, rng),
        }
    }

    fn write(&mut self, tree: &Tree, rng: &mut Rng) -> Result<()> {
        let mut map = self.0[self.0.len() - 1].clone();
        let write = Write::random(rng, &map, LARGEST_VALUE);
        let expected = write.on_map(&mut map);
        self.0.push(map);
        write.on_tree(tree).map(|answer| assert_eq!(answer, expected))
    }

    fn confirm(&mut self, count: usize) {
        self.0.drain(..count - 1);
    }
}

fn run(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let disk = Disk::new(seed << 16 | step);
    if seed % 2 == 1 {
        // So little that the log claims its room ahead.
        disk.report_free_bytes(32 << 20);
    }
    suffer(&disk, Map::new(), (seed, step, fault), 30)
}

/// Starts from a tree of format 1 that was killed with a log tail.
fn convert(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let disk = Disk::new(seed << 16 | step);
    let has_struck = suffer(&disk, format_1::create(&disk)?, (seed, step, fault), 8)?;
    assert_eq!(files_in(&disk, "blobs")?, [], "the conversion did not end");
    Ok(has_struck)
}

fn suffer(
    disk: &Disk,
    first: Map,
    (seed, step, fault): (u64, u64, Fault),
    operations: usize,
) -> Result<bool> {
    let mut model = Model(vec![first]);
    let has_struck = disk
        .suffer((seed, step, fault), [operations, 4], |rng, operations| model.live(disk, rng, operations));
    match Tree::open_in(disk.folder(), READER) {
        Err(Error::NotFound { .. }) => assert_eq!(model.0, [Map::new()]),
        reader => {
            // What a reader has seen is durable.
            let seen = content_of(&*reader?)?;
            model
                .0
                .drain(..model.0.iter().position(|map| *map == seen).expect("an unbroken run of the writes"));
        }
    }
    disk.cut_power();
    Tree::open_in(disk.folder(), CRAMPED)?.compact()?;
    model.live(disk, &mut Rng::with_seed(seed), 0).map(|()| has_struck)
}

#[test]
fn a_power_cut_at_any_step_keeps_an_unbroken_run_of_whole_writes() {
    at_every_step_of(SEEDS, Fault::PowerCut, run);
}

#[test]
fn a_kill_a_failed_call_or_a_full_disk_at_any_step_keeps_an_unbroken_run_of_whole_writes() {
    [Fault::Kill, Fault::IoError, Fault::Full]
        .into_iter()
        .for_each(|fault| at_every_step_of(SEEDS, fault, run));
}

#[test]
fn a_power_cut_at_any_step_of_a_conversion_from_format_1_loses_nothing() {
    at_every_step_of(SEEDS, Fault::PowerCut, convert);
}

#[test]
fn nor_does_any_other_fault_in_a_conversion() {
    [Fault::Kill, Fault::IoError, Fault::Full]
        .into_iter()
        .for_each(|fault| at_every_step_of(SEEDS, fault, convert));
}

#[test]
fn a_backup_that_is_cut_short_is_whole_or_does_not_open() -> Result<()> {
    let tree = Tree::open_in(Disk::new(0).folder(), CRAMPED)?;
    (0..20).try_for_each(|key| tree.put(&[key], &[key; 100]))?;
    let whole = content_of(&tree)?;
    at_every_step_of(SEEDS, Fault::PowerCut, |seed, step, fault| {
        let copy = Disk::new(seed << 16 | step);
        copy.plan(step, fault);
        let (is_confirmed, has_struck) = (tree.backup_in(copy.folder()).is_ok(), copy.heal());
        copy.cut_power();
        match Tree::open_in(copy.folder(), READER) {
            Err(Error::NotFound { .. } | Error::Corrupt { .. }) => assert!(!is_confirmed),
            copy => assert!(content_of(&*copy?)? == whole),
        }
        Ok::<_, Error>(has_struck)
    });
    Ok(())
}
