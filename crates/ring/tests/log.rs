//! The log on real files, from many threads at once.

mod common;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread;
use std::time::Duration;

use bytekeel_io::Backend;
use bytekeel_ring::{Dispatch, Error, Log, LogOptions, Result};
use common::{all_records, random_bytes, small_options};

#[test]
fn writers_readers_and_trims_work_side_by_side() -> Result<()> {
    let base = LogOptions { flush_interval: Some(Duration::from_millis(1)), buffers: 4, ..small_options() };
    let threads = LogOptions { backend: Some(Backend::Threads), ..base };
    for options in [base, threads, LogOptions { dispatch: Dispatch::Serial, direct: false, ..base }] {
        let scratch = tempfile::tempdir().expect("a folder");
        let (log, is_done) = (Log::open(scratch.path(), &options)?, AtomicBool::new(false));
        let write = |seed| -> Result<Vec<_>> {
            let mut rng = fastrand::Rng::with_seed(seed);
            let put = |_| {
                let len = if rng.u8(..50) == 0 { rng.usize(..700_000) } else { rng.usize(..3000) };
                let data = random_bytes(&mut rng, len);
                let address = log.put(&data)?;
                assert!(log.read(address)?.map_or(address < log.start(), |read| read == data));
                if rng.u8(..40) == 0 {
                    log.flush()?;
                    assert!(log.durable() > address);
                }
                Ok((address, data))
            };
            (0..400).map(put).collect()
        };
        let follow = || -> Result<Vec<_>> {
            let (reader, mut seen, mut next) = (Log::open_read_only(scratch.path())?, Vec::new(), 0);
            loop {
                let is_last = is_done.load(Acquire);
                for record in reader.records(next)? {
                    let record = record?;
                    next = record.next;
                    seen.push((record.address, record.data));
                }
                log.trim(next / 2)?;
                if is_last {
                    return Ok(seen);
                }
            }
        };
        let (written, seen) = thread::scope(|scope| {
            let follower = scope.spawn(follow);
            let written = [1, 2, 3].map(|seed| scope.spawn(move || write(seed))).map(|writer| writer.join());
            let flushed = log.flush();
            is_done.store(true, Release);
            (written, flushed.and(follower.join().expect("no panic")))
        });
        let mut written =
            written.map(|put| put.expect("no panic")).into_iter().collect::<Result<Vec<_>>>()?.concat();
        written.sort();
        assert!(seen? == written);
        drop(log);
        let log = Log::open(scratch.path(), &options)?;
        written.retain(|(address, _)| *address >= log.start());
        assert!(log.start() > 0 && all_records(&log)? == written);
        assert!(matches!(log.records(0), Err(Error::Trimmed { address: 0, .. })));
    }
    Ok(())
}

#[test]
fn only_the_start_of_a_record_reads_as_one_even_where_records_hold_frames() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    let log = Log::open(scratch.path(), &small_options())?;
    let mut starts = vec![log.put(b"first")?, log.put(b"")?];
    log.flush_to_segments()?;
    let own_frames = std::fs::read(scratch.path().join("0000000000000000.seg")).expect("the segment");
    starts.extend([log.put(&own_frames[..4096])?, log.put(&[0; 5000])?, log.put(b"staged")?]);
    for address in 0..log.end() + 16 {
        assert_eq!(log.read(address)?.is_some(), starts.contains(&address), "at {address}");
        let first = log.records(address)?.next().transpose()?.map(|record| record.address);
        assert_eq!(first, starts.iter().copied().find(|&start| start >= address), "from {address}");
    }
    Ok(())
}
