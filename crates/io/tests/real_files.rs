//! The queue, the lock and the fallbacks, on real files.

use std::sync::{Arc, mpsc};

use bytekeel_io::{
    Access, AlignedBuffer, BLOCK_BYTES, Backend, Bytes, Error, File, Folder, OsFolder, Request, Result,
    Transfer,
};

/// Copies ranges of a buffer to the same offsets of a file.
struct Copy {
    file: Arc<dyn File>,
    buffer: Arc<AlignedBuffer>,
    ranges: Vec<(usize, usize)>,
    done: mpsc::Sender<Result<()>>,
}

impl Request for Copy {
    fn next_transfer(&mut self) -> Result<Option<Transfer<'_>>> {
        Ok(self.ranges.pop().map(|(start, end)| Transfer {
            file: Arc::clone(&self.file),
            offset: start as u64,
            bytes: Bytes::From(&self.buffer[start..end]),
        }))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        self.done.send(outcome).expect("a listener");
    }
}

/// Copies 300 blocks as 150 requests of two transfers, which meet `split` bytes in.
fn copy(backend: Option<Backend>, access: Access, split: usize) -> Result<Vec<Result<()>>> {
    let scratch = tempfile::tempdir().expect("a folder");
    let folder = OsFolder::open(scratch.path())?;
    folder.open("file", Access::Create)?;
    let file = folder.open("file", access)?;
    file.bypass_cache();
    let mut buffer = AlignedBuffer::new(300 * BLOCK_BYTES)?;
    buffer.iter_mut().enumerate().for_each(|(index, byte)| *byte = (index % 251) as u8);
    let buffer = Arc::new(buffer);
    let queue = folder.queue(backend)?;
    let (done, outcomes) = mpsc::channel();
    let request =
        |ranges| Box::new(Copy { file: file.clone(), buffer: buffer.clone(), ranges, done: done.clone() });
    for start in (0..buffer.len()).step_by(2 * BLOCK_BYTES) {
        queue.submit(request(vec![(start, start + split), (start + split, start + 2 * BLOCK_BYTES)]));
    }
    queue.shut_down();
    let finished: Vec<_> = outcomes.try_iter().collect();
    assert_eq!(finished.len(), 150);
    if finished.iter().all(Result::is_ok) {
        assert!(std::fs::read(file.path()).expect("the file") == **buffer);
    }
    queue.submit(request(vec![(0, BLOCK_BYTES)]));
    assert!(matches!(outcomes.try_recv(), Ok(Err(Error::Closed))));
    Ok(finished)
}

const BACKENDS: [Option<Backend>; 2] = [Some(Backend::Threads), None];

#[test]
fn shutting_down_finishes_every_request() -> Result<()> {
    BACKENDS
        .into_iter()
        .try_for_each(|backend| copy(backend, Access::Write, BLOCK_BYTES)?.into_iter().collect())
}

#[test]
fn a_transfer_that_direct_io_refuses_goes_through_the_cache() -> Result<()> {
    for backend in BACKENDS {
        copy(backend, Access::Write, 100)?.into_iter().collect::<Result<()>>()?;
    }
    Ok(())
}

#[test]
fn a_failed_write_reaches_its_request() -> Result<()> {
    for backend in BACKENDS {
        let outcomes = copy(backend, Access::Read, BLOCK_BYTES)?;
        assert!(outcomes.iter().all(|outcome| matches!(outcome, Err(Error::Io { action: "write", .. }))));
    }
    Ok(())
}

#[test]
fn the_lock_shuts_out_a_second_writer_until_it_is_given_up() -> Result<()> {
    let scratch = tempfile::tempdir().expect("a folder");
    let path = scratch.path().join("made/on/demand");
    assert!(matches!(OsFolder::open(&path), Err(Error::NotFound { .. })));
    let (first, second) = (OsFolder::open_or_create(&path)?, OsFolder::open(&path.join("../demand"))?);
    assert_eq!(first.id(), second.id());
    first.lock()?;
    assert!(matches!(second.lock(), Err(Error::Locked { .. })));
    first.unlock();
    second.lock()
}
