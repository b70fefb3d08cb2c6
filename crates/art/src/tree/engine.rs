//! Ties the shards to the log. It opens, stops and closes the tree, and every read and write goes through it.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytekeel_io::{Error, Folder, Result};
use bytekeel_ring::Log;
use parking_lot::RwLock;

use super::TreeOptions;
use super::catalog::Head;
use super::checkpoint::Checkpoints;
use super::follower::Position;
use super::opening::{self, Parts};
use super::record::{Operation, operands_of};
use super::scratch::Scratch;
use super::shards::Shards;
use super::storage::Storage;

/// A thread keeps a buffer of up to this size for its next record.
const MAX_KEPT_RECORD_BYTES: usize = 1 << 20;
/// A read of several shards is tried this many times beside writers. Then it closes the gate to keep them out.
const OPTIMISTIC_ATTEMPTS: usize = 2;

pub struct TreeEngine {
    pub folder: Arc<dyn Folder>,
    pub options: TreeOptions,
    pub log: Log,
    pub shards: Shards,
    pub checkpoints: Checkpoints,
    /// Taken before any latch. In a writer, the writes share it. In a read-only opener, the reads do.
    pub gate: RwLock<Position>,
    stop: OnceLock<Error>,
    is_closed: AtomicBool,
}

thread_local! {
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl TreeEngine {
    /// For a writer, the caller must hold the folder's lock.
    pub fn open(folder: Arc<dyn Folder>, options: TreeOptions) -> Result<Arc<Self>> {
        let parts = opening::open(&*folder, &options)?;
        let engine = Self::without_shards(folder, options, parts);
        if options.read_only {
            return engine.catch_up().map(|()| engine);
        }
        engine.recover().inspect_err(|_| engine.shards.storage.store.abandon())?;
        if options.background_checkpoints {
            engine.start_checkpoints()?;
        }
        Ok(engine)
    }

    pub fn without_shards(
        folder: Arc<dyn Folder>,
        options: TreeOptions,
        Parts { store, log }: Parts,
    ) -> Arc<Self> {
        let scratch = options.read_only.then(|| Scratch::new(Arc::clone(&folder)));
        let (shards, checkpoints) = (Shards::new(Storage::new(store, scratch), &options), Checkpoints::new());
        let (gate, stop, is_closed) = Default::default();
        Arc::new(Self { folder, options, log, shards, checkpoints, gate, stop, is_closed })
    }

    /// `read` may run more than once.
    #[inline]
    pub fn read<T>(&self, mut read: impl FnMut(&Shards) -> Result<T>) -> Result<T> {
        self.check_open()?;
        if self.options.read_only { self.follow(|| read(&self.shards)) } else { read(&self.shards) }
    }

    /// Like `read`, for a read that visits several shards and must not see half of a batch.
    pub fn read_steadily<T>(&self, mut read: impl FnMut(&Shards) -> Result<T>) -> Result<T> {
        if self.options.read_only {
            return self.read(read);
        }
        for _ in 0..OPTIMISTIC_ATTEMPTS {
            let (before, outcome) = (self.shards.compound_writes(), self.read(&mut read));
            if self.shards.compound_writes() == before {
                return outcome;
            }
        }
        let _gate = self.gate.write();
        self.read(read)
    }

    /// Runs a write of one operation. `write` gets the record's copies of the two operands, because another thread
    /// may be changing the caller's bytes.
    #[inline]
    pub fn write_one<T>(
        &self,
        operation: Operation<'_>,
        write: impl FnOnce(&Shards, [&[u8]; 2], &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<T> {
        let mut record = RECORD.try_with(Cell::take).unwrap_or_default();
        record.clear();
        let outcome = operation
            .append_to(&mut record)
            .and_then(|()| self.write(&record, |shards, log| write(shards, operands_of(&record), log)));
        if record.capacity() <= MAX_KEPT_RECORD_BYTES {
            let _ = RECORD.try_with(|kept| kept.set(record));
        }
        outcome
    }

    /// Runs a write while holding the gate open. `write` gets a function to call, which logs the record.
    #[inline]
    pub fn write<T>(
        &self,
        record: &[u8],
        write: impl FnOnce(&Shards, &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        let (gate, mut end) = (self.gate.read(), 0);
        self.check()?;
        let mut log =
            || self.log.put(record).map(|address| end = address + record.len() as u64).map_err(from_log);
        let outcome = write(&self.shards, &mut log)?;
        drop(gate);
        self.pace(end);
        Ok(outcome)
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.options.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Fails, with the reason, if the tree takes no more writes.
    #[inline]
    pub fn check(&self) -> Result<()> {
        self.stop.get().map_or_else(|| self.check_parts(), |error| Err(error.clone()))
    }

    /// Reads go on after a failure. They end at the close, because another writer may then open the tree.
    #[inline]
    pub fn check_open(&self) -> Result<()> {
        if self.is_closed.load(Relaxed) { self.check() } else { Ok(()) }
    }

    pub fn stop_with(&self, error: Error) -> Error {
        let stop = || if matches!(error, Error::Stopped(_)) { error } else { error.into_stop() };
        self.stop.get_or_init(stop).clone()
    }

    /// Makes a last checkpoint, which only saves the next opening a replay. So the close can succeed even if that
    /// fails.
    pub fn close(&self) -> Result<()> {
        let mut turn = self.checkpoints.take_turn();
        let gate = self.gate.write();
        let health = self.check();
        let _ = self.stop.set(health.clone().err().unwrap_or(Error::Closed));
        if self.is_closed.swap(true, Relaxed) || self.options.read_only {
            return Ok(());
        }
        drop(gate);
        let outcome = match health.and_then(|()| self.fold(&mut turn, || ())) {
            Ok(()) => self.log.close_spent(turn.address),
            Err(_) => self.log.close(),
        };
        let _ = self.shards.storage.store.close();
        self.folder.unlock();
        drop(turn);
        self.checkpoints.end_thread();
        outcome.map_err(from_log)
    }

    fn recover(&self) -> Result<()> {
        let head = Head::read(&self.shards.storage.store)?;
        self.check_log_covers(head.address)?;
        self.shards.reset(head)?;
        self.checkpoints.start_at(head);
        self.replay(head.address..self.log.durable())
    }

    #[inline]
    fn check_parts(&self) -> Result<()> {
        if let Some(error) = self.shards.broken_by.get().filter(|_| !self.options.read_only) {
            return Err(error.clone());
        }
        self.log.check().map_err(from_log).and_then(|()| self.shards.storage.store.check())
    }
}

/// Unwraps a storage error. The log's other errors come only from calls that the tree does not make.
pub fn from_log(error: bytekeel_ring::Error) -> Error {
    match error {
        bytekeel_ring::Error::Storage(error) => error,
        other => Error::io("use", "the tree's log".as_ref(), std::io::Error::other(other)),
    }
}
