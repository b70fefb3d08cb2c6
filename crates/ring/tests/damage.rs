//! Flipped bytes and missing files are errors that name their place: never wrong bytes, nor a shorter log.

mod common;

use std::collections::BTreeMap;

use bytekeel_io::sim::{Disk, Fault};
use bytekeel_io::{Access, Error as FileError};
use bytekeel_ring::{Error, Log, Result};
use common::{all_records, random_bytes, small_options};

const FIRST_SEGMENT: &str = "0000000000000000.seg";

type Records = Vec<(u64, Vec<u8>)>;

/// Padded commits of three records each. Returns the records, and where each commit ends.
fn fill(log: &Log, commits: usize, most_bytes: usize) -> Result<(Records, Vec<u64>)> {
    let (mut rng, mut records, mut ends) = (fastrand::Rng::with_seed(1), Vec::new(), Vec::new());
    for _ in 0..commits {
        for len in [0, 9, rng.usize(..most_bytes)] {
            let data = random_bytes(&mut rng, len);
            records.push((log.put(&data)?, data));
        }
        log.flush_to_segments()?;
        ends.push(log.durable());
    }
    Ok((records, ends))
}

fn flip(disk: &Disk, name: &str, offset: u64) -> Result<()> {
    let (file, mut byte) = (disk.folder().open(name, Access::Write)?, [0]);
    assert_eq!(file.read_at(offset, &mut byte)?, 1);
    Ok(file.write_at(offset, &[byte[0] ^ 1 << (offset % 8)])?)
}

fn snapshot(disk: &Disk) -> Result<BTreeMap<String, Vec<u8>>> {
    let read = |(name, len): (String, u64)| {
        let mut bytes = vec![0; len as usize];
        disk.folder().open(&name, Access::Read)?.read_at(0, &mut bytes)?;
        Ok((name, bytes))
    };
    disk.folder().files()?.into_iter().map(read).collect()
}

fn place_of_damage<T>(outcome: Result<T>) -> (String, u64) {
    match outcome.map(drop) {
        Err(Error::Storage(FileError::Corrupt { path, offset, .. })) => {
            (path.file_name().expect("a file").to_string_lossy().into(), offset)
        }
        outcome => panic!("{outcome:?} where damage was expected"),
    }
}

#[test]
fn any_flipped_byte_of_a_closed_log_is_found_and_spoils_only_its_record() -> Result<()> {
    let disk = Disk::new(0);
    let (records, ends) = fill(&Log::open_in(disk.folder(), &small_options())?, 2, 3000)?;
    for offset in 0..ends[1] {
        flip(&disk, FIRST_SEGMENT, offset)?;
        let log = Log::open_read_only_in(disk.folder())?;
        let mut replay: Vec<_> = log.records(0).map_or_else(|error| vec![Err(error)], Iterator::collect);
        let (_, damaged_at) = place_of_damage(replay.pop().expect("an error"));
        assert!(damaged_at <= offset && offset - damaged_at < 4096);
        assert_eq!(replay.len(), records.iter().filter(|(address, _)| *address < damaged_at).count());
        for (address, data) in &records {
            match log.read(*address) {
                outcome if *address == damaged_at => assert_eq!(place_of_damage(outcome).1, damaged_at),
                outcome => assert_eq!(outcome?.as_ref(), Some(data)),
            }
        }
        flip(&disk, FIRST_SEGMENT, offset)?;
    }
    Ok(())
}

#[test]
fn after_a_power_cut_only_the_last_commit_can_pass_for_an_unfinished_tail() -> Result<()> {
    for (commit, offset) in (0..3).flat_map(|commit| [0, 5, 40, 4095].map(|offset| (commit, offset))) {
        let disk = Disk::new(0);
        let log = Log::open_in(disk.folder(), &small_options())?;
        let stale_meta = snapshot(&disk)?.remove("log.meta").expect("the file");
        let (records, ends) = fill(&log, 3, 100)?;
        disk.cut_power();
        disk.folder().remove("log.ring")?;
        disk.folder().open("log.meta", Access::Write)?.write_at(0, &stale_meta)?;
        flip(&disk, FIRST_SEGMENT, ends[commit] - 4096 + offset)?;
        let before = snapshot(&disk)?;
        let reader = Log::open_read_only_in(disk.folder())?;
        let writer = Log::open_in(disk.folder(), &small_options());
        if commit < 2 {
            assert_eq!(place_of_damage(writer), place_of_damage(all_records(&reader)));
            assert!(snapshot(&disk)? == before);
        } else {
            let writer = writer?;
            assert!(writer.stats().discarded_bytes > 0 || offset == 4095);
            // The writer also keeps the records of that commit which lie before the damage.
            let kept = all_records(&writer)?;
            assert!(kept.len() >= 6 && records.starts_with(&kept) && all_records(&reader)? == kept);
        }
    }
    Ok(())
}

#[test]
fn after_a_kill_even_the_last_commit_is_known_to_be_confirmed() -> Result<()> {
    let disk = Disk::new(0);
    let log = Log::open_in(disk.folder(), &small_options())?;
    let (_, ends) = fill(&log, 2, 100)?;
    disk.kill();
    flip(&disk, FIRST_SEGMENT, ends[0])?;
    assert_eq!(place_of_damage(all_records(&Log::open_in(disk.folder(), &small_options())?)).1, ends[0]);
    Ok(())
}

#[test]
fn a_file_that_is_missing_or_cut_short_is_refused_untouched() -> Result<()> {
    let names = [FIRST_SEGMENT, "0000000000010000.seg", "0000000000020000.seg", "log.meta"];
    for (name, is_removed) in names.into_iter().flat_map(|name| [(name, true), (name, false)]) {
        let disk = Disk::new(0);
        fill(&Log::open_in(disk.folder(), &small_options())?, 40, 100)?;
        assert!(snapshot(&disk)?.keys().eq(names));
        if is_removed {
            disk.folder().remove(name)?
        } else {
            disk.folder().open(name, Access::Write)?.set_len(8192)?
        }
        let before = snapshot(&disk)?;
        place_of_damage(Log::open_in(disk.folder(), &small_options()));
        place_of_damage(Log::open_read_only_in(disk.folder()).and_then(|log| all_records(&log)));
        assert!(snapshot(&disk)? == before);
    }
    Ok(())
}

#[test]
fn a_flipped_byte_in_the_meta_file_is_refused_or_outvoted() -> Result<()> {
    let disk = Disk::new(0);
    let log = Log::open_in(disk.folder(), &small_options())?;
    fill(&log, 40, 100)?;
    log.trim(100_000)?;
    let records = all_records(&log)?;
    drop(log);
    for offset in (0..4).flat_map(|block| block * 4096..block * 4096 + 52) {
        flip(&disk, "log.meta", offset)?;
        let outcome = Log::open_read_only_in(disk.folder()).and_then(|log| all_records(&log));
        match offset {
            0..8 => assert_eq!(place_of_damage(outcome), ("log.meta".into(), 0)),
            8..12 => assert!(matches!(outcome, Err(Error::Storage(FileError::Version { .. })))),
            _ => assert!(outcome? == records),
        }
        flip(&disk, "log.meta", offset)?;
    }
    Ok(())
}

#[test]
fn a_trim_gets_past_damage_but_never_skips_a_record_that_it_should_keep() -> Result<()> {
    let disk = Disk::new(0);
    let log = Log::open_in(disk.folder(), &small_options())?;
    let (records, ends) = fill(&log, 40, 100)?;
    flip(&disk, "0000000000010000.seg", 0)?;
    place_of_damage(log.trim(ends[15]));
    log.trim(ends[16])?;
    assert_eq!(all_records(&log)?, records[16 * 3 + 1..]);
    Ok(())
}

#[test]
fn a_segment_of_another_log_is_damage() -> Result<()> {
    let disks = [Disk::new(0), Disk::new(1)];
    for disk in &disks {
        fill(&Log::open_in(disk.folder(), &small_options())?, 1, 100)?;
    }
    disks[0]
        .folder()
        .open(FIRST_SEGMENT, Access::Write)?
        .write_at(0, &snapshot(&disks[1])?[FIRST_SEGMENT])?;
    assert_eq!(place_of_damage(Log::open_read_only_in(disks[0].folder())?.read(0)).1, 0);
    Ok(())
}

#[test]
fn a_reader_whose_sync_fails_does_not_take_the_last_commit_for_durable() -> Result<()> {
    for step in 0..3 {
        let disk = Disk::new(0);
        let log = Log::open_in(disk.folder(), &small_options())?;
        let stale_meta = snapshot(&disk)?.remove("log.meta").expect("the file");
        let (_, ends) = fill(&log, 2, 100)?;
        disk.folder().open("log.meta", Access::Write)?.write_at(0, &stale_meta)?;
        disk.plan(step, Fault::IoError);
        assert_eq!(Log::open_read_only_in(disk.folder())?.durable(), ends[0]);
        assert_eq!(Log::open_read_only_in(disk.folder())?.durable(), ends[1]);
    }
    Ok(())
}

/// Two small commits, and then the writer is gone. Its ring file has not survived.
fn with_overhang(end: fn(&Disk)) -> Result<(Disk, Records)> {
    let (disk, mut records) = (Disk::new(0), Vec::new());
    let log = Log::open_in(disk.folder(), &small_options())?;
    for data in [b"older", b"newer"] {
        records.push((log.put(data)?, data.to_vec()));
        log.flush()?;
    }
    end(&disk);
    disk.folder().remove("log.ring")?;
    Ok((disk, records))
}

#[test]
fn after_a_kill_a_damaged_overhang_is_an_error_and_the_older_side_is_still_read() -> Result<()> {
    for offset in 0..24 + 48 + 4 {
        let (disk, records) = with_overhang(Disk::kill)?;
        flip(&disk, "log.meta", (32 << 10) + offset)?;
        let (before, reader) = (snapshot(&disk)?, Log::open_read_only_in(disk.folder())?);
        assert_eq!(reader.read(0)?.as_ref(), Some(&records[0].1));
        for place in [
            place_of_damage(all_records(&reader)),
            place_of_damage(Log::open_in(disk.folder(), &small_options())),
        ] {
            assert_eq!(place, ("log.meta".into(), 16 << 10));
        }
        assert_eq!(reader.next_damage(0)?, Some(24..48));
        assert!(snapshot(&disk)? == before);
    }
    Ok(())
}

#[test]
fn damage_to_the_older_side_costs_nothing() -> Result<()> {
    for end in [Disk::kill, Disk::cut_power] {
        let (disk, records) = with_overhang(end)?;
        flip(&disk, "log.meta", (16 << 10) + 30)?;
        assert_eq!(all_records(&Log::open_read_only_in(disk.folder())?)?, records);
        assert_eq!(all_records(&Log::open_in(disk.folder(), &small_options())?)?, records);
    }
    Ok(())
}

#[test]
fn the_ring_file_of_an_earlier_opening_brings_nothing_back() -> Result<()> {
    let disk = Disk::new(0);
    let killed = Log::open_in(disk.folder(), &small_options())?;
    killed.put(b"lost with the power")?;
    disk.kill();
    let copy = snapshot(&disk)?.remove("log.ring").expect("the file");
    disk.folder().remove("log.ring")?;
    Log::open_in(disk.folder(), &small_options())?.close()?;
    disk.folder().open("log.ring", Access::Create)?.write_at(0, &copy)?;
    assert_eq!(all_records(&Log::open_read_only_in(disk.folder())?)?, []);
    assert_eq!(all_records(&Log::open_in(disk.folder(), &small_options())?)?, []);
    Ok(())
}
