//! Ties the shards to the log. It opens, stops and closes the tree, and every read and write goes through it.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytekeel_io::{Error, Folder, Result};
use bytekeel_ring::{Log, record_span};
use parking_lot::RwLock;

use super::TreeOptions;
use super::archive::Archive;
use super::checkpoint::{Checkpoints, Effort, Intent, Turn};
use super::follower::Position;
use super::opening::{self, Parts};
use super::patience::Patience;
use super::record::{Operation, operands_of};
use super::shards::{Lens, Origin, Shards, Snapshot};
use super::sharing::Keeper;
use super::turns::Writers;
use super::watch::Watches;

/// A thread keeps a buffer of up to this size for its next record.
const MAX_KEPT_RECORD_BYTES: usize = 1 << 20;

/// About a quarter of a second's work. It finds garbage that the estimates have missed, and spares the next opener a recount.
const MAX_RECOUNTS_AT_CLOSE: usize = 1024;

pub struct TreeEngine {
    pub folder: Arc<dyn Folder>,
    pub options: TreeOptions,
    pub log: Log,
    pub shards: Shards,
    pub checkpoints: Checkpoints,
    /// Taken before any latch. In a replica, the reads share it. Otherwise the writes do.
    pub gate: RwLock<Position>,
    pub writers: Writers,
    pub watches: Watches,
    pub keeper: Keeper,
    stop: OnceLock<Error>,
    is_closed: AtomicBool,
}

thread_local! {
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl TreeEngine {
    /// For a writer that does not share, the caller must hold the folder's lock.
    pub fn open(folder: Arc<dyn Folder>, options: TreeOptions) -> Result<Arc<Self>> {
        let parts = opening::open(&folder, &options)?;
        let engine = Self::without_shards(folder, options, parts);
        if options.read_only {
            return engine.catch_up().map(|()| engine);
        }
        if options.shared { engine.current(Patience::Waits).map(drop) } else { engine.recover() }?;
        if options.background_checkpoints {
            options.shared.then(|| engine.start_keeper()).transpose()?;
            engine.start_checkpoints()?;
        }
        Ok(engine)
    }

    pub fn without_shards(folder: Arc<dyn Folder>, options: TreeOptions, parts: Parts) -> Arc<Self> {
        let Parts { log, packs, archive } = parts;
        let checkpoints = Checkpoints::new(archive.unwrap_or_else(|| Archive::empty(Arc::clone(&folder))));
        let shards = Shards::new(packs, &options);
        let (gate, writers, watches, keeper, stop, is_closed) = Default::default();
        Arc::new(Self {
            folder,
            options,
            log,
            shards,
            checkpoints,
            gate,
            writers,
            watches,
            keeper,
            stop,
            is_closed,
        })
    }

    /// `read` may run more than once.
    #[inline]
    pub fn read<T>(&self, patience: Patience, mut read: impl FnMut(Lens<'_>) -> Result<T>) -> Result<T> {
        self.check_open()?;
        if self.options.is_replica() {
            self.follow(patience, |_| read(self.shards.now(patience)))
        } else {
            read(self.shards.now(patience))
        }
    }

    /// Like `read`, for a read that visits several shards and must not see half of a batch.
    pub fn read_steadily<T>(
        &self,
        patience: Patience,
        mut read: impl FnMut(Lens<'_>) -> Result<T>,
    ) -> Result<T> {
        let (before, outcome) = (self.shards.compound_writes(), self.read(patience, &mut read));
        if self.options.is_replica() || self.shards.compound_writes() == before {
            return outcome;
        }
        read(self.shards.at(&self.snapshot(patience)?, patience))
    }

    /// Not for a replica.
    pub fn snapshot(&self, patience: Patience) -> Result<Snapshot> {
        patience.hold(&self.gate).map(|_gate| self.shards.snapshot())
    }

    /// Runs a write of one operation. `write` gets the record's copies of the two operands, because another thread
    /// may be changing the caller's bytes.
    #[inline]
    pub fn write_one<T>(
        &self,
        operation: Operation<'_>,
        patience: Patience,
        write: impl Fn(&Shards, [&[u8]; 2], &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<T> {
        let mut record = RECORD.try_with(Cell::take).unwrap_or_default();
        record.clear();
        let intent = if operation.only_deletes() { Intent::Delete } else { Intent::Store };
        let outcome = operation.append_to(&mut record).and_then(|()| {
            self.write(&record, intent, patience, |shards, log| write(shards, operands_of(&record), log))
        });
        if record.capacity() <= MAX_KEPT_RECORD_BYTES {
            let _ = RECORD.try_with(|kept| kept.set(record));
        }
        outcome
    }

    /// Runs a write. `write` gets a function to call, which logs the record.
    #[inline]
    pub fn write<T>(
        &self,
        record: &[u8],
        intent: Intent,
        patience: Patience,
        write: impl Fn(&Shards, &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        if !self.options.shared
            && let Some(outcome) = self.write_if_free(record, intent, patience, false, &write)?
        {
            return Ok(outcome);
        }
        self.write_in_turn(record, intent, patience, write)
    }

    /// It is kept apart, so that the writes which need no turn stay lean.
    #[inline(never)]
    fn write_in_turn<T>(
        &self,
        record: &[u8],
        intent: Intent,
        patience: Patience,
        write: impl Fn(&Shards, &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<T> {
        let _turn = self.take_write_turn(intent, patience)?;
        self.write_if_free(record, intent, patience, true, write)
            .map(|it| it.expect("a write that has its turn"))
    }

    /// Returns `None` if a transaction is open, and the write lacks the turn. If the disk lacks room, `write` runs again
    /// once checkpoints have made some.
    #[inline(always)]
    pub fn write_if_free<T>(
        &self,
        record: &[u8],
        intent: Intent,
        patience: Patience,
        has_turn: bool,
        write: impl Fn(&Shards, &mut dyn FnMut() -> Result<()>) -> Result<T>,
    ) -> Result<Option<T>> {
        let apply = |end: &mut u64| {
            self.check()?;
            let before = *end;
            let mut log = || {
                let address =
                    if patience == Patience::Waits { self.log.put(record) } else { self.log.try_put(record) };
                address.map(|address| *end = address + record_span(record.len()) as u64).map_err(from_log)
            };
            let outcome = write(&self.shards, &mut log)?;
            if *end > before {
                self.note_write(*end);
                self.watches.note([record].into_iter());
            }
            Ok(Some(outcome))
        };
        let mut checkpoints = 0;
        loop {
            let admitted = self.admit(record.len(), intent, patience, checkpoints > 0, has_turn);
            let outcome = admitted.and_then(|_admitted| {
                if has_turn && self.options.shared {
                    return self.write_to_replica(record.len(), patience, apply);
                }
                let _gate = patience.share(&self.gate)?;
                if has_turn || !self.writers.has_transaction() { apply(&mut 0) } else { Ok(None) }
            });
            match outcome {
                Err(error) if error.is_lack_of_space() && self.make_room(checkpoints, patience)? => {
                    checkpoints += 1
                }
                outcome => return outcome,
            }
        }
    }

    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        if self.options.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Fails, with the reason, if the tree takes no more writes.
    #[inline]
    pub fn check(&self) -> Result<()> {
        match self.stop.get().or(self.shards.broken_by.get()) {
            Some(error) => Err(error.clone()),
            None => self.log.check().map_err(from_log),
        }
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

    /// The last process to close makes a checkpoint, which only saves the next opening a replay. So the close can succeed even if that
    /// fails.
    pub fn close(&self) -> Result<()> {
        let mut turn = self.checkpoints.take_last_turn();
        let gate = self.gate.write();
        let health = self.check();
        let _ = self.stop.set(health.clone().err().unwrap_or(Error::Closed));
        let was_closed = self.is_closed.swap(true, Relaxed);
        drop(gate);
        self.end_keeper();
        // Once the folder is unlocked, another writer may use the names that it would delete.
        self.checkpoints.end_sweeper();
        self.watches.fail(&Error::Closed);
        if was_closed || self.options.read_only {
            return Ok(());
        }
        let outcome = match self.log.is_alone().then(|| health.and_then(|()| self.save_all(&mut turn))) {
            Some(Ok(address)) => self.log.close_spent(address).inspect(|()| self.shrink_reserve()),
            _ => self.log.close(),
        };
        self.folder.unlock();
        drop(turn);
        self.checkpoints.end_background();
        outcome.map_err(from_log)
    }

    /// Returns the address of the checkpoint.
    fn save_all(&self, turn: &mut Turn<'_>) -> Result<u64> {
        self.prepare_flush().and_then(|()| self.log.flush_to_segments().map_err(from_log))?;
        let current = self.options.shared.then(|| self.current(Patience::Waits)).transpose()?;
        for low in self.shards.inexact().iter().take(MAX_RECOUNTS_AT_CLOSE) {
            let _ = self.shards.now(Patience::Waits).recount(low);
        }
        drop(current);
        self.fold_in_turn(turn, Effort::Prompt, || true, || ())?;
        self.shards.packs.close();
        Ok(self.checkpoints.committed_address())
    }

    fn recover(&self) -> Result<()> {
        let (mut archive, packs) = (self.checkpoints.take_turn(), &self.shards.packs);
        let address = archive.edition.address;
        self.check_log_covers(address)?;
        self.shards.reset(&archive.edition);
        self.checkpoints.note_commit(address, &archive.usage);
        packs.is_replaying.store(true, Relaxed);
        self.replay(address..self.log.durable(), Origin::Log)?;
        packs.is_replaying.store(false, Relaxed);
        archive.settle(packs)
    }
}

/// Unwraps a storage error. The log's other errors come only from calls that the tree does not make.
pub fn from_log(error: bytekeel_ring::Error) -> Error {
    match error {
        bytekeel_ring::Error::Storage(error) => error,
        bytekeel_ring::Error::Exhausted => Error::WouldWait,
        other => Error::io("use", "the tree's log".as_ref(), std::io::Error::other(other)),
    }
}
