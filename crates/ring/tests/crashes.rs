//! The log on the simulated disk, with a fault at every step, held against a plain list of records.

mod common;

use bytekeel_io::sim::{Disk, Fault, at_every_step};
use bytekeel_io::{Access, Error as FileError};
use bytekeel_ring::{Dispatch, Error, Log, LogOptions, Queued, Result};
use common::{all_records, random_bytes, small_options};
use fastrand::Rng;

/// Three commits, in format 1.
const FORMAT_1: [(&str, &[u8]); 2] = [
    ("log.meta", include_bytes!("fixtures/format-1.meta")),
    ("0000000000000000.seg", include_bytes!("fixtures/format-1.seg")),
];

/// What the log's user knows.
#[derive(Default)]
struct Model {
    /// A record that had to wait has no address, until one is seen.
    records: Vec<(Option<u64>, Vec<u8>)>,
    /// How many of the records are confirmed.
    confirmed: usize,
    /// How many must be there if the process has only been killed since.
    kept: usize,
    /// How many a reader has seen. Only a disk that stays full, even once the ring file is gone, can take those.
    seen: usize,
    /// Records before this may have been trimmed, and no others.
    trimmed_before: u64,
}

impl Model {
    /// Opens the log, works at random and closes it, until the first failure.
    fn live(&mut self, disk: &Disk, rng: &mut Rng, operations: usize) -> Result<()> {
        let options = LogOptions {
            buffers: rng.usize(1..4),
            buffer_bytes: [8 << 10, 32 << 10][rng.usize(..2)],
            segment_size: rng.u64(64..100) << 10,
            auto_flush: rng.u8(..4) > 0,
            dispatch: if rng.bool() { Dispatch::Serial } else { Dispatch::Parallel },
            ..small_options()
        };
        let log = Log::open_in(disk.folder(), &options)?;
        self.adopt(&log)?;
        (0..operations).try_for_each(|_| self.operate(&log, rng))?;
        log.close().map(|()| self.confirmed = self.records.len())
    }

    fn operate(&mut self, log: &Log, rng: &mut Rng) -> Result<()> {
        // Around 4,084 bytes, a record ends just before, at and after the end of a block.
        let len = [rng.usize(..40), rng.usize(4060..4100), rng.usize(..30_000), rng.usize(..150_000)]
            [rng.usize(..10).saturating_sub(3) / 2];
        let data = random_bytes(rng, len);
        match rng.u8(..12) {
            0..3 => log.flush().map(|()| self.confirmed = self.records.len()),
            3 => {
                self.trimmed_before = self.trimmed_before.max(rng.u64(..=log.end()));
                log.trim(self.trimmed_before)
            }
            4..6 => {
                let queued = log.enqueue(&data);
                self.records.push((
                    if let Ok(Queued::Staged(address)) = queued { Some(address) } else { None },
                    data,
                ));
                queued.map(drop)
            }
            _ => match log.put(&data) {
                Err(Error::Exhausted | Error::Storage(FileError::TooLarge { .. })) => Ok(()),
                outcome => {
                    // A put that has failed may have left its record.
                    self.records.push((outcome.as_ref().ok().copied(), data));
                    if outcome.is_ok() && log.options().is_some_and(|options| options.auto_flush) {
                        self.kept = self.records.len();
                    }
                    outcome.map(drop)
                }
            },
        }
    }

    /// The log holds an unbroken run of the records: from no later than the trim, through all confirmed ones.
    /// Whoever has read a record counts on it from then on.
    fn adopt(&mut self, log: &Log) -> Result<()> {
        let found = all_records(log).inspect_err(|error| assert!(!is_damage(error), "{error}"))?;
        // A put that was cut short may have filled the ring. Readers then get only committed records.
        let is_whole =
            log.options().is_some() || self.records.last().is_some_and(|(address, _)| address.is_some());
        let least = self.confirmed.max(self.seen).max(if is_whole { self.kept } else { 0 });
        let matches = |skipped: usize| {
            let (gone, rest) = self.records.split_at(skipped);
            gone.iter().all(|(address, _)| address.unwrap_or(0) < self.trimmed_before)
                && (least..=self.records.len()).contains(&(skipped + found.len()))
                && rest
                    .iter()
                    .zip(&found)
                    .all(|(put, got)| put.1 == got.1 && put.0.is_none_or(|at| at == got.0))
        };
        let Some(skipped) = (0..=self.records.len()).find(|&skipped| matches(skipped)) else {
            panic!("{} records, of {} confirmed and {} kept", found.len(), self.confirmed, self.kept);
        };
        let found: Vec<_> = found.into_iter().map(|(address, data)| (Some(address), data)).collect();
        if log.options().is_some() {
            (self.confirmed, self.kept, self.seen, self.records) = (found.len(), 0, 0, found);
        } else if !found.is_empty() {
            // A reader may see a trim that failed, and that a power cut then undoes. If that hides all records, it
            // cannot tell how many. And a writer may yet find later ones.
            self.seen = skipped + found.len();
            self.records.splice(skipped..self.seen, found);
        }
        Ok(())
    }
}

fn is_damage(error: &Error) -> bool {
    !matches!(error, Error::Storage(FileError::Io { .. } | FileError::Stopped(_)))
}

/// Lives once under a planned fault. Returns whether the fault came.
fn suffer(model: &mut Model, disk: &Disk, rng: &mut Rng, plan: (u64, Fault), operations: usize) -> bool {
    disk.plan(plan.0, plan.1);
    if plan.1 == Fault::Full {
        (model.kept, model.seen) = (0, 0);
    }
    let outcome = model.live(disk, rng, operations);
    let has_struck = disk.heal();
    if has_struck && plan.1 != Fault::Kill {
        model.kept = 0;
    }
    outcome.err().into_iter().for_each(|error| assert!(has_struck && !is_damage(&error), "{error}"));
    has_struck
}

/// The first fault comes at `step`; the next ones come early in later lives, and so mostly in recovery.
fn run(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let (disk, mut model) = (Disk::new(seed << 16 | step), Model::default());
    let has_struck = suffer(&mut model, &disk, &mut Rng::with_seed(seed), (step, fault), 25);
    let mut rng = Rng::with_seed(seed << 16 | step);
    for _ in 0..3 {
        if rng.u8(..4) == 0 {
            disk.cut_power();
            model.kept = 0;
        }
        if rng.u8(..4) == 0 {
            match Log::open_read_only_in(disk.folder()) {
                Err(Error::Storage(FileError::NotFound { .. })) => assert!(model.records.is_empty()),
                reader => model.adopt(&reader?)?,
            }
        }
        let plan = (rng.u64(..40), Fault::ALL[rng.usize(..Fault::ALL.len())]);
        suffer(&mut model, &disk, &mut rng, plan, 5);
    }
    disk.cut_power();
    model.kept = 0;
    model.live(&disk, &mut rng, 0).map(|()| has_struck)
}

#[test]
fn confirmed_records_survive_a_power_cut_at_any_step() {
    at_every_step(Fault::PowerCut, run);
}

#[test]
fn every_record_that_was_put_survives_a_kill_at_every_step() {
    at_every_step(Fault::Kill, run);
}

#[test]
fn confirmed_records_survive_a_failed_write_or_sync_at_every_step() {
    at_every_step(Fault::IoError, run);
}

#[test]
fn confirmed_records_survive_a_full_disk_at_every_step() {
    at_every_step(Fault::Full, run);
}

#[test]
fn after_a_failed_sync_the_log_refuses_writes_and_still_reads() -> Result<()> {
    for step in 0..2 {
        let disk = Disk::new(step);
        let log = Log::open_in(disk.folder(), &small_options())?;
        let first = log.put(b"confirmed")?;
        log.flush()?;
        log.put(b"lost")?;
        disk.plan(step, Fault::IoError);
        for outcome in [log.flush(), log.put(b"").map(drop), log.flush(), log.trim(0)] {
            assert!(matches!(outcome, Err(Error::Storage(FileError::Stopped(_)))));
        }
        assert_eq!(all_records(&log)?, [(first, b"confirmed".to_vec())]);
        assert!(matches!(log.close(), Err(Error::Storage(FileError::Stopped(_)))));
        Log::open_in(disk.folder(), &small_options())?.put(b"again")?;
    }
    Ok(())
}

/// Records of one block each, so that a new one exactly closes the gap before the old ones.
#[test]
fn a_tail_that_was_dropped_never_comes_back() -> Result<()> {
    let options = LogOptions { buffer_bytes: 4096, ..small_options() };
    for seed in 0..400 {
        let disk = Disk::new(seed);
        let log = Log::open_in(disk.folder(), &options)?;
        let kept = [(log.put(b"confirmed")?, b"confirmed".to_vec())];
        log.flush_to_segments()?;
        let (meta, mut old_meta) = (disk.folder().open("log.meta", Access::Write)?, [0; 4 * 4096]);
        meta.read_at(0, &mut old_meta)?;
        let gap = log.put(&[1; 4084])?;
        log.put(b"dropped")?;
        log.flush_to_segments()?;
        disk.folder().remove("log.ring").and_then(|()| disk.folder().sync())?;
        // As if the power had gone during that commit, and taken its first block.
        let segment = disk.folder().open("0000000000000000.seg", Access::Write)?;
        segment.write_at(gap, &[0; 4096]).and_then(|()| segment.sync())?;
        meta.write_at(0, &old_meta).and_then(|()| meta.sync())?;
        disk.cut_power();

        disk.plan(seed % 8, Fault::Kill);
        drop(Log::open_in(disk.folder(), &options));
        disk.heal();
        let log = Log::open_in(disk.folder(), &options)?;
        assert_eq!(all_records(&log)?, kept);
        assert_eq!(log.put(&[2; 4084])?, gap);
        disk.cut_power();
        let found = all_records(&Log::open_in(disk.folder(), &options)?)?;
        assert!(found.starts_with(&kept) && found.iter().all(|it| it.1 != b"dropped"), "seed {seed}");
    }
    Ok(())
}

#[test]
fn a_reader_that_opened_on_an_unfinished_tail_reads_what_replaces_it() -> Result<()> {
    let disk = Disk::new(0);
    let killed = Log::open_in(disk.folder(), &small_options())?;
    (0..200).try_for_each(|_| killed.put(&[1; 1000]).map(drop))?;
    disk.kill();
    let reader = Log::open_read_only_in(disk.folder())?;
    let writer = Log::open_in(disk.folder(), &small_options())?;
    (0..100).try_for_each(|_| writer.put(&[2; 1000]).map(drop))?;
    writer.flush()?;
    assert!(all_records(&reader)? == all_records(&writer)?);
    Ok(())
}

#[test]
fn a_failed_log_learns_of_its_successors_trim() -> Result<()> {
    let disk = Disk::new(0);
    let failed = Log::open_in(disk.folder(), &small_options())?;
    let addresses = [failed.put(&[1; 70_000])?, failed.put(b"kept")?];
    failed.flush()?;
    failed.put(b"lost")?;
    disk.plan(0, Fault::IoError);
    assert!(failed.close().is_err());
    Log::open_in(disk.folder(), &small_options())?.trim(addresses[1])?;
    assert_eq!([failed.read(addresses[0])?, failed.read(addresses[1])?], [None, Some(b"kept".into())]);
    Ok(())
}

/// It takes three torn blocks at once to lose the mark, which the runs above seldom meet.
#[test]
fn a_mark_survives_a_fault_while_it_is_saved_and_a_power_cut_while_it_is_saved_again() -> Result<()> {
    for seed in 0..6000 {
        let (disk, mut rng) = (Disk::new(seed), Rng::with_seed(seed));
        let log = Log::open_in(disk.folder(), &small_options())?;
        log.put(b"moves the mark")?;
        log.flush_to_segments()?;
        disk.plan(3, [Fault::Kill, Fault::IoError][rng.usize(..2)]);
        assert!(log.close().is_err());
        disk.plan(rng.u64(1..10), Fault::PowerCut);
        assert!(Log::open_in(disk.folder(), &small_options()).is_err());
        Log::open_in(disk.folder(), &small_options()).inspect_err(|_| eprintln!("seed {seed}"))?;
    }
    Ok(())
}

#[test]
fn a_log_whose_addresses_are_used_up_refuses_records_and_keeps_those_it_has() -> Result<()> {
    let (disk, start) = (Disk::new(0), (1_u64 << 53) - (1 << 40) - 4096);
    Log::open_in(disk.folder(), &small_options())?.close()?;
    let (meta, mut mark) = (disk.folder().open("log.meta", Access::Write)?, [0; 48]);
    meta.read_exact_at(4096, &mut mark)?;
    mark[8..24].copy_from_slice([start.to_le_bytes(); 2].as_flattened());
    bytekeel_io::end_with_checksum(&mut mark[..28]);
    mark[28..36].copy_from_slice(&start.to_le_bytes());
    bytekeel_io::end_with_checksum(&mut mark);
    meta.write_at(4096, &mark)?;

    let log = Log::open_in(disk.folder(), &small_options())?;
    log.put(b"the last").and_then(|_| log.flush_to_segments())?;
    for outcome in [log.put(b"").map(drop), log.enqueue(b"").map(drop)] {
        assert!(matches!(outcome, Err(Error::Storage(FileError::OutOfRange { .. }))));
    }
    log.close()?;
    assert_eq!(all_records(&Log::open_in(disk.folder(), &small_options())?)?, [(start, b"the last".into())]);
    Ok(())
}

#[test]
fn a_record_behind_a_gap_in_the_ring_file_stays_dropped_when_recovery_is_cut_short() -> Result<()> {
    for step in 0.. {
        let disk = Disk::new(step);
        let killed = Log::open_in(disk.folder(), &small_options())?;
        let kept = [(killed.put(b"kept")?, b"kept".to_vec())];
        let gap = killed.put(&[1; 4096 - 16 - 12])?;
        assert_eq!(killed.put(b"dropped")?, 4096, "where recovery's commit will end");
        disk.kill();
        disk.folder().open("log.ring", Access::Write)?.write_at((16 << 10) + gap, &[0; 8])?;
        disk.plan(step, Fault::Kill);
        drop(Log::open_in(disk.folder(), &small_options()));
        let has_struck = disk.heal();
        assert_eq!(all_records(&Log::open_in(disk.folder(), &small_options())?)?, kept);
        if !has_struck {
            break;
        }
    }
    Ok(())
}

#[test]
fn a_log_opens_on_a_full_disk_with_its_overhang_and_goes_on_once_there_is_room() -> Result<()> {
    for step in 0..24 {
        let disk = Disk::new(step);
        let killed = Log::open_in(disk.folder(), &small_options())?;
        let mut records = vec![(killed.put(b"confirmed")?, b"confirmed".to_vec())];
        killed.flush()?;
        disk.kill();
        disk.plan(0, Fault::Full);
        assert!(disk.folder().sync().is_err());
        let log = Log::open_in(disk.folder(), &small_options())?;
        assert_eq!(all_records(&log)?, records);
        records.push((log.put(b"on a full disk")?, b"on a full disk".to_vec()));
        assert_eq!(log.durable(), log.end(), "no ring file could keep it");
        disk.heal();
        records.push((log.put(&[1; 9000])?, vec![1; 9000]));
        disk.plan(step, Fault::Kill);
        drop(log);
        disk.heal();
        assert_eq!(all_records(&Log::open_in(disk.folder(), &small_options())?)?, records);
    }
    Ok(())
}

#[test]
fn a_fault_at_any_step_of_the_upgrade_from_format_1_keeps_every_address() {
    let upgrade = |seed, step, fault| {
        let disk = Disk::new(seed << 16 | step);
        for (name, bytes) in FORMAT_1 {
            let file = disk.folder().open(name, Access::Create)?;
            file.write_at(0, bytes).and_then(|()| file.sync())?;
        }
        disk.folder().sync()?;
        let old = all_records(&Log::open_read_only_in(disk.folder())?)?;
        assert_eq!(old, [(0, b"one".into()), (4096, b"two".into()), (8192, b"three".into())]);
        let records: Vec<_> = old.into_iter().map(|(address, data)| (Some(address), data)).collect();
        let mut model = Model { confirmed: records.len(), records, ..Model::default() };
        let mut rng = Rng::with_seed(seed);
        let has_struck = suffer(&mut model, &disk, &mut rng, (step, fault), 1);
        model.adopt(&Log::open_read_only_in(disk.folder())?)?;
        suffer(&mut model, &disk, &mut rng, ((seed + step) % 12, Fault::PowerCut), 0);
        model.live(&disk, &mut rng, 0).map(|()| has_struck)
    };
    Fault::ALL.into_iter().for_each(|fault| at_every_step(fault, upgrade));
}
