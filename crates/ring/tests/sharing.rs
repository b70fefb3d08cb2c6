//! Several writers of one log on the simulated disk. One of them is stopped or killed before each of its steps, while
//! the others go on. Each access to the shared ring is a step, and so is each lock, write and sync.

mod common;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytekeel_io::Error as FileError;
use bytekeel_io::sim::{Disk, Fault, Process, at_every_step_of};
use bytekeel_ring::{Error, Log, LogOptions, Queued, Result};
use common::{all_records, random_bytes, small_options};
use fastrand::Rng;
use parking_lot::Mutex;

/// Nothing happens in the background, and nobody waits for a stopped process.
fn shared(rng: &mut Rng) -> LogOptions {
    let (buffers, segment_size) = (rng.usize(1..4), rng.u64(64..100) << 10);
    LogOptions {
        shared: true,
        busy_timeout: Duration::ZERO,
        auto_flush: false,
        buffers,
        segment_size,
        ..small_options()
    }
}

/// What all the writers know together.
#[derive(Default)]
struct Model {
    /// Each record that may be in the log, by its writer and its place among that writer's records.
    offered: BTreeMap<u8, Vec<Vec<u8>>>,
    /// Those whose call has returned, by address.
    returned: BTreeMap<u64, Vec<u8>>,
    confirmed_before: u64,
    trimmed_before: u64,
    /// Whether a write or sync has failed, after which only confirmed records count.
    has_failed: bool,
}

struct Writer {
    name: u8,
    process: Process,
    log: Log,
}

#[derive(Clone)]
struct World {
    disk: Disk,
    model: Arc<Mutex<Model>>,
}

impl World {
    fn new(seed: u64) -> Self {
        Self { disk: Disk::new(seed), model: Arc::default() }
    }

    fn open(&self, process: Process, rng: &mut Rng) -> Result<Writer> {
        let log = Log::open_in(process.folder(), &shared(rng))?;
        let offered = &mut self.model.lock().offered;
        let name = offered.len() as u8;
        offered.insert(name, Vec::new());
        Ok(Writer { name, process, log })
    }

    /// What a dead process is told does not count.
    fn operate(&self, writer: &Writer, rng: &mut Rng) -> Result<()> {
        let (log, known_end) =
            (&writer.log, self.model.lock().returned.last_key_value().map_or(0, |it| it.0 + 1));
        match rng.u8(..12) {
            0..3 => {
                log.flush()?;
                let model = &mut *self.model.lock();
                model.confirmed_before =
                    model.confirmed_before.max(known_end * u64::from(writer.process.is_alive()));
            }
            3 => {
                let before = rng.u64(..=known_end);
                let mut model = self.model.lock();
                model.trimmed_before = model.trimmed_before.max(before);
                drop(model);
                log.trim(before)?;
            }
            4 => {
                let expected =
                    self.model.lock().returned.last_key_value().map(|(at, data)| (*at, data.clone()));
                let Some((address, data)) = expected else { return Ok(()) };
                let found = log.read(address)?;
                let model = self.model.lock();
                let may_miss = address < model.trimmed_before || model.has_failed;
                assert!(!writer.process.is_alive() || found.map_or(may_miss, |found| found == data));
            }
            count => self.put(writer, rng, if count < 10 { 1 } else { 3 })?,
        }
        Ok(())
    }

    fn put(&self, Writer { name, process, log }: &Writer, rng: &mut Rng, count: usize) -> Result<()> {
        let first = self.model.lock().offered[name].len();
        let record = |index: usize| {
            // Often the same length, so that a stale frame would fit in the place of a new one.
            let len = [
                100,
                100,
                100,
                rng.usize(..300),
                rng.usize(4060..4100),
                rng.usize(..12_000),
                rng.usize(..90_000),
            ];
            let len = len[rng.usize(..len.len())];
            [vec![*name, index as u8], random_bytes(rng, len)].concat()
        };
        let records: Vec<_> = (first..first + count).map(record).collect();
        self.model.lock().offered.get_mut(name).expect("a writer").extend(records.clone());
        let outcome = log.put_many(&records.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let model = &mut *self.model.lock();
        match outcome {
            Ok(addresses) if process.is_alive() => {
                let is_new = |(address, data)| model.returned.insert(address, data).is_none();
                assert!(addresses.into_iter().zip(records).all(is_new), "an address was given twice");
            }
            Err(Error::Storage(FileError::Timeout { .. })) => {
                model.offered.get_mut(name).expect("a writer").truncate(first)
            }
            outcome => drop(outcome?),
        }
        Ok(())
    }

    /// Each writer's records are an unbroken run of what it offered. All that have returned are there, or after a power
    /// cut a run of them that includes the confirmed ones.
    fn check(&self, log: &Log, has_lost_power: bool) -> Result<()> {
        let (found, model) = (all_records(log)?, &mut *self.model.lock());
        let mut next = BTreeMap::new();
        for (_, data) in &found {
            let (name, index) = (data[0], usize::from(data[1]));
            assert!(model.offered[&name].get(index) == Some(data), "a record that nobody has put");
            let expected = next.insert(name, index + 1);
            assert!(
                expected.map_or(index == 0 || log.start() > 0, |it| it == index),
                "a writer's run is broken"
            );
        }
        assert!(
            model.returned.range(..log.start()).all(|(&address, _)| address < model.trimmed_before),
            "too much is trimmed"
        );
        let found: BTreeMap<_, _> = found.into_iter().collect();
        let last = found.last_key_value().map_or(0, |it| it.0 + 1);
        let kept_before =
            if has_lost_power || model.has_failed { last.max(model.confirmed_before) } else { u64::MAX };
        model.returned.retain(|&address, _| address < kept_before);
        for (address, data) in model.returned.range(log.start()..) {
            assert!(found.get(address) == Some(data), "the record at {address} is lost");
        }
        Ok(())
    }

    /// Whatever a stopped process holds, it costs only a timeout.
    fn work_beside(&self, writer: &Writer, rng: &mut Rng, is_stopped: bool) {
        for _ in 0..rng.usize(1..5) {
            match self.operate(writer, rng) {
                Err(Error::Storage(FileError::Timeout { .. })) if is_stopped => {}
                outcome => outcome.expect("a call beside a dead process"),
            }
        }
    }

    /// The log goes on, or all die, and then the power goes.
    fn end(&self, survivors: Vec<Writer>, rng: &mut Rng) -> Result<()> {
        if let Some(survivor) = survivors.first().filter(|_| rng.bool()) {
            self.work_beside(survivor, rng, false);
            self.check(&survivor.log, false)?;
        }
        match rng.u8(..3) {
            0 => survivors.iter().try_for_each(|survivor| survivor.log.close())?,
            1 => self.disk.kill(),
            _ => {
                self.disk.cut_power();
                return self.check(&self.reopen(rng)?, true);
            }
        }
        let log = self.reopen(rng)?;
        self.check(&log, false)?;
        self.disk.cut_power();
        // The opening has made all durable.
        self.check(&self.reopen(rng)?, false)
    }

    fn reopen(&self, rng: &mut Rng) -> Result<Log> {
        Log::open_in(self.disk.process().folder(), &LogOptions { shared: rng.bool(), ..shared(rng) })
    }
}

/// The victim opens the log, works and closes it. `Fault::Kill` kills it at the step, and `Fault::PowerCut` stops it
/// there for a while. Whoever takes over from a dead victim may be killed in turn.
fn cut(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let (world, rng) = (World::new(seed << 16 | step), &mut Rng::with_seed(seed));
    let others: Vec<_> =
        (0..seed % 3).map(|_| world.open(world.disk.process(), rng)).collect::<Result<_>>()?;
    others.iter().for_each(|other| world.work_beside(other, rng, false));
    let (victim, others, is_killed) =
        (world.disk.process(), Arc::new(Mutex::new(others)), fault == Fault::Kill);

    let (inner, stopped, beside) = (world.clone(), victim.clone(), Arc::clone(&others));
    world.disk.interrupt(step, move || {
        let (rng, others) = (&mut Rng::with_seed(seed << 16 | step), &mut *beside.lock());
        is_killed.then(|| stopped.kill());
        if let Some(successor) = others.pop_if(|_| is_killed && rng.bool()) {
            let process = successor.process.clone();
            inner.disk.interrupt(rng.u64(..150), move || process.kill());
            let _ = (0..3).try_for_each(|_| inner.operate(&successor, rng));
            successor.process.kill();
            inner.disk.end_interruption();
        }
        match inner.open(inner.disk.process(), rng) {
            Err(Error::Storage(FileError::Timeout { .. })) if !is_killed => {}
            newcomer => others.insert(rng.usize(..=others.len()), newcomer.expect("an opening")),
        }
        others.iter().for_each(|other| inner.work_beside(other, rng, !is_killed));
    });
    let live = |writer: Writer, rng: &mut Rng| {
        (0..8).try_for_each(|_| if victim.is_alive() { world.operate(&writer, rng) } else { Ok(()) })?;
        writer.log.close()
    };
    let outcome = world.open(victim.clone(), rng).and_then(|writer| live(writer, rng));
    let has_struck = world.disk.end_interruption();
    if victim.is_alive() {
        outcome?;
    }
    let survivors = std::mem::take(&mut *others.lock());
    world.end(survivors, &mut Rng::with_seed(seed << 16 | step)).map(|()| has_struck)
}

/// Three writers take turns, and some are killed between their calls, until the fault comes.
fn suffer(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let (world, rng, mut writers) = (World::new(seed << 16 | step), &mut Rng::with_seed(seed), Vec::new());
    world.disk.plan(step, fault);
    let mut live = || {
        for _ in (0..30).take_while(|_| !world.disk.has_struck()) {
            if writers.len() < 3 {
                writers.push(world.open(world.disk.process(), rng)?);
            }
            let writer = &writers[rng.usize(..writers.len())];
            let process = writer.process.clone();
            world.disk.interrupt(rng.u64(..400), move || process.kill());
            let (outcome, was_killed) = (world.operate(writer, rng), world.disk.end_interruption());
            if !was_killed {
                outcome?;
            }
            writers.retain(|writer| writer.process.is_alive());
        }
        Ok(())
    };
    let (outcome, has_struck): (Result<()>, _) = (live(), world.disk.heal());
    outcome.or_else(|error| if has_struck { Ok(()) } else { Err(error) })?;
    world.model.lock().has_failed = has_struck;
    writers.iter().for_each(|writer| drop(writer.log.close()));
    if rng.bool() {
        world.check(&world.reopen(rng)?, false)?;
    }
    world.disk.cut_power();
    world.check(&world.reopen(rng)?, true).map(|()| has_struck)
}

#[test]
fn others_go_on_after_a_kill_at_every_step_and_every_record_that_was_put_survives_a_kill() {
    at_every_step_of(6, Fault::Kill, cut);
}

#[test]
fn a_writer_that_is_stopped_at_any_step_costs_only_timeouts_and_goes_on() {
    at_every_step_of(6, Fault::PowerCut, cut);
}

#[test]
fn confirmed_records_survive_kills_and_then_a_power_cut_at_any_step() {
    at_every_step_of(10, Fault::PowerCut, suffer);
}

#[test]
fn so_they_do_a_failed_call_or_a_full_disk() {
    [Fault::IoError, Fault::Full].into_iter().for_each(|fault| at_every_step_of(10, fault, suffer));
}

#[test]
fn a_failure_stops_all_members_and_the_log_can_be_opened_again_while_they_still_hold_it() -> Result<()> {
    let (world, rng) = (World::new(0), &mut Rng::with_seed(0));
    let [first, second] = [(); 2].map(|()| world.open(world.disk.process(), rng).expect("a log").log);
    let kept = [(first.put(b"confirmed")?, b"confirmed".to_vec())];
    second.flush().and_then(|()| first.put(b""))?;
    world.disk.plan(0, Fault::IoError);
    for outcome in [second.flush(), first.put(b"").map(drop), first.flush(), first.enqueue(b"").map(drop)] {
        assert!(matches!(outcome, Err(Error::Storage(FileError::Stopped(_)))));
    }
    let patient = LogOptions { busy_timeout: Duration::from_secs(60), ..shared(rng) };
    let fresh = Log::open_in(world.disk.process().folder(), &patient)?;
    fresh.put(b"again").and_then(|_| fresh.flush())?;
    assert!(all_records(&fresh)?.starts_with(&kept) && all_records(&first)? == kept);
    assert!(first.close().is_err() && second.close().is_ok() && fresh.put(b"").is_ok());
    Ok(())
}

#[test]
fn a_failed_sync_that_only_a_dying_member_has_heard_of_confirms_nothing() -> Result<()> {
    for (seed, sync) in (0..400).map(|seed| (seed, seed % 20)) {
        let (world, rng) = (World::new(seed), &mut Rng::with_seed(0));
        let [dying, other] = [(); 2].map(|()| world.open(world.disk.process(), rng).expect("a log"));
        dying.log.put(b"").and_then(|_| dying.log.flush())?;
        let address = dying.log.put(&[1; 7000])?;
        world.disk.plan(sync, Fault::IoError);
        let (disk, process) = (world.disk.clone(), dying.process.clone());
        kill_after_fault(&disk, process);
        let _ = dying.log.flush_to_segments();
        world.disk.end_interruption();
        world.disk.heal();
        if other.log.flush().is_ok() {
            world.disk.cut_power();
            assert_eq!(world.reopen(rng)?.read(address)?, Some(vec![1; 7000]), "seed {seed}");
        }
    }
    Ok(())
}

#[test]
fn a_death_in_a_padded_commit_or_a_long_record_hides_no_small_commit() -> Result<()> {
    for (len, step) in [100, 30_000].into_iter().flat_map(|len| (0..400).map(move |step| (len, step))) {
        let (world, options) = (
            World::new(step),
            LogOptions { buffers: 1, buffer_bytes: 16 << 10, ..shared(&mut Rng::with_seed(0)) },
        );
        let (process, other) = (world.disk.process(), Log::open_in(world.disk.process().folder(), &options)?);
        let dying = Log::open_in(process.folder(), &options)?;
        dying.put(b"").and_then(|_| dying.flush_to_segments())?;
        world.disk.interrupt(step, move || process.kill());
        let _ = dying.put(&vec![1; len]).and_then(|_| dying.flush_to_segments());
        world.disk.end_interruption();
        let address = other.put(b"confirmed")?;
        other.flush()?;
        world.disk.cut_power();
        let log = Log::open_in(world.disk.process().folder(), &options)?;
        assert_eq!(log.read(address)?.as_deref(), Some(&b"confirmed"[..]), "step {step}");
    }
    Ok(())
}

fn kill_after_fault(disk: &Disk, process: Process) {
    let again = disk.clone();
    disk.interrupt(
        0,
        move || if again.has_struck() { process.kill() } else { kill_after_fault(&again, process) },
    );
}

#[test]
fn a_call_that_may_not_wait_is_queued_behind_a_stopped_holder_and_fails_with_nothing_staged() -> Result<()> {
    let mut refusals = 0;
    for step in 0..20 {
        let (world, rng) = (World::new(0), &mut Rng::with_seed(0));
        let [stopped, other] =
            [(); 2].map(|()| Arc::new(world.open(world.disk.process(), rng).expect("a log").log));
        let (beside, outcome) = (Arc::clone(&other), Arc::new(Mutex::new(None)));
        let noted = Arc::clone(&outcome);
        world.disk.interrupt(step, move || {
            if let Queued::Waiting(address) = beside.enqueue(b"queued").expect("room") {
                *noted.lock() = beside.flush().err().and(address.get().cloned());
            }
        });
        stopped.put(b"first")?;
        world.disk.end_interruption();
        if let Some(outcome) = outcome.lock().take() {
            assert!(matches!(outcome, Err(Error::Storage(FileError::Timeout { .. }))));
            assert_eq!(other.flush().and_then(|()| all_records(&other))?.len(), 1);
            refusals += 1;
        }
    }
    assert!(refusals > 3);
    Ok(())
}

#[test]
fn a_close_that_drops_a_queued_record_fails() -> Result<()> {
    let failures = Arc::new(Mutex::new(Vec::new()));
    for step in 0..20 {
        let (world, rng) = (World::new(0), &mut Rng::with_seed(0));
        let stopped = world.open(world.disk.process(), rng)?.log;
        // With retention, the close commits twice.
        let options = LogOptions { retain_bytes: Some(1 << 30), ..shared(rng) };
        let (other, noted) = (Log::open_in(world.disk.process().folder(), &options)?, Arc::clone(&failures));
        world.disk.interrupt(step, move || {
            if let Queued::Waiting(_) = other.enqueue(b"queued").expect("room") {
                noted.lock().push(other.close().is_err());
            }
        });
        stopped.put(b"first")?;
        world.disk.end_interruption();
    }
    assert!(failures.lock().len() > 3 && !failures.lock().contains(&false));
    Ok(())
}
