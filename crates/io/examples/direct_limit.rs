//! Measures the device's limit. It makes plain direct writes into a file that is allocated first, with one sync at the
//! end, and then plain direct reads. It prints both rates in GB/s. Given an interval, it also syncs during the writes,
//! as a log does.
//! Usage: direct_limit FOLDER TOTAL_BYTES BYTES_EACH IN_FLIGHT [INTERVAL_MS]

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use bytekeel_io::{Access, AlignedBuffer, Folder, OsFolder, Result};

fn main() -> Result<()> {
    let folder = std::env::args().nth(1).expect("a folder");
    let numbers: Vec<usize> = std::env::args().skip(2).map(|arg| arg.parse().expect("a number")).collect();
    let (total, bytes_each, in_flight) = (numbers[0] as u64, numbers[1], numbers[2]);
    let file = OsFolder::open(Path::new(&folder))?.open("direct", Access::Create)?;
    file.bypass_cache();
    file.allocate(0, total);
    let mut memory = AlignedBuffer::new(in_flight * bytes_each)?;
    memory.iter_mut().enumerate().for_each(|(index, byte)| *byte = (index % 251) as u8);
    let mut pass = |transfer: &(dyn Fn(u64, &mut [u8]) -> Result<()> + Sync)| {
        let next = AtomicU64::new(0);
        thread::scope(|scope| {
            for bytes in memory.chunks_mut(bytes_each) {
                let offsets = std::iter::repeat_with(|| next.fetch_add(bytes_each as u64, Relaxed));
                let offsets = offsets.take_while(|&offset| offset < total);
                scope.spawn(move || offsets.for_each(|offset| transfer(offset, bytes).expect("a transfer")));
            }
        });
    };
    let report = |started: Instant| println!("{}", total as f64 / started.elapsed().as_nanos() as f64);

    let (started, is_writing) = (Instant::now(), AtomicBool::new(true));
    thread::scope(|scope| {
        scope.spawn(|| {
            while let Some(&interval_ms) = numbers.get(3).filter(|_| is_writing.load(Relaxed)) {
                let due = Instant::now() + Duration::from_millis(interval_ms as u64);
                file.sync().expect("a sync");
                thread::sleep(due.saturating_duration_since(Instant::now()));
            }
        });
        pass(&|offset, bytes| file.write_at(offset, bytes));
        is_writing.store(false, Relaxed);
    });
    file.sync()?;
    report(started);

    let started = Instant::now();
    pass(&|offset, bytes| file.read_exact_at(offset, bytes));
    report(started);
    Ok(())
}
