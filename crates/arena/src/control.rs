//! The control object: the arena's settings, its counters, the channel directory and the chunk table.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::error::{Error, Result};
use crate::protocol::chunk;
use crate::protocol::memory::Memory;
use crate::protocol::table::{self, Table};
use crate::settings::Settings;
use crate::sys::{self, Mapping};

const MAGIC_AT: usize = 0;
const VERSION_AT: usize = 8;
const CHUNK_SIZE: usize = 12;
const ACTIVE_ID: usize = 16;
const NEXT_ID: usize = 20;
const GENERATION: usize = 24;
const PREVIOUS_ID: usize = 28;
const MAX_CHUNKS: usize = 32;
const PAGE_SIZE: usize = 36;
const MODE: usize = 40;
const PERSIST: usize = 44;
const PREFETCH_THRESHOLD: usize = 48;
const DECAY_MS: usize = 56;
const TTL_MS: usize = 64;
const KEY: usize = 72;
const CHUNKS_ALLOCATED: usize = 80;
const CHUNKS_FREED: usize = 88;
const BLOBS_EXPIRED: usize = 96;
/// Rung when a chunk is drained or freed.
pub const ROOM_BELL: usize = 104;
const DIRECTORY: usize = 128;
const TABLE: usize = DIRECTORY + 8 * MAX_CHANNELS;

const MAGIC: u64 = 0x444D_5850_5F4F_5646;
/// In place of the magic number while the arena is being built or dismantled.
pub const UNFINISHED: u64 = u64::from_le_bytes(*b"BKUNDONE");
const VERSION: u32 = 2;
const NO_CHUNK: u32 = u32::MAX;

pub const MAX_CHANNELS: usize = 1024;
/// The channels follow the table, so this bounds the object.
pub const MAX_BYTES: usize = 512 << 20;
/// Bounds the chunks themselves, whatever `max_chunks` allows: each is a mapping in every process.
const MAX_SHARED_SLOTS: u32 = 1 << 14;
/// All that comes before the channels.
pub const JUDGED_BYTES: usize = bytes_for(MAX_SHARED_SLOTS);
const MAX_HEAP_SLOTS: u32 = 1 << 16;

pub(crate) struct Control {
    memory: Arc<Mapping>,
    settings: Settings,
    key: u64,
    slots: u32,
}

/// What an object's first bytes show it to be, where it is ours.
#[derive(Debug, PartialEq)]
pub(crate) enum Condition {
    /// Somebody is building or dismantling it, or died doing so.
    Unfinished,
    Whole(Settings),
}

impl Control {
    pub fn on_heap(settings: Settings) -> Result<Self> {
        let slots = settings.max_chunks.min(MAX_HEAP_SLOTS);
        let bytes = bytes_for(slots);
        let memory = Mapping::private(bytes).map_err(|_| Error::NoMapping { wanted_bytes: bytes })?;
        Ok(Self::format(memory, settings, slots))
    }

    /// Turns an empty object into a whole one.
    pub fn build(object: &File, object_name: &str, settings: Settings) -> Result<Self> {
        let slots = shared_slots(&settings);
        let bytes = bytes_for(slots);
        sys::allocate(object, 0..bytes, MAX_BYTES)
            .and_then(|()| Mapping::shared(object, 0..bytes))
            .map(|memory| Self::format(memory, settings, slots))
            .map_err(|error| Error::memory(object_name, bytes, error))
    }

    /// Maps an object that `inspect` found whole, with these settings.
    pub fn map(object: &File, object_name: &str, settings: Settings) -> Result<Self> {
        let slots = shared_slots(&settings);
        let bytes = bytes_for(slots);
        let memory =
            Mapping::shared(object, 0..bytes).map_err(|error| Error::memory(object_name, bytes, error))?;
        let key = memory.u64_at(KEY).load(Relaxed);
        Ok(Self { memory: Arc::new(memory), settings, key, slots })
    }

    fn format(memory: Mapping, settings: Settings, slots: u32) -> Self {
        let key = random_key();
        memory.u64_at(MAGIC_AT).swap(UNFINISHED, Acquire);
        let short_fields = [
            (VERSION_AT, VERSION),
            (CHUNK_SIZE, settings.chunk_size),
            (ACTIVE_ID, NO_CHUNK),
            (PREVIOUS_ID, NO_CHUNK),
            (GENERATION, first_generation(key)),
            (MAX_CHUNKS, settings.max_chunks),
            (PAGE_SIZE, settings.page_size),
            (MODE, settings.mode),
            (PERSIST, settings.persist.into()),
        ];
        let long_fields = [
            (PREFETCH_THRESHOLD, settings.prefetch_threshold.to_bits()),
            (DECAY_MS, settings.decay_ms),
            (TTL_MS, settings.ttl_ms),
            (KEY, key),
        ];
        short_fields.into_iter().for_each(|(offset, value)| memory.u32_at(offset).store(value, Relaxed));
        long_fields.into_iter().for_each(|(offset, value)| memory.u64_at(offset).store(value, Relaxed));
        memory.u64_at(MAGIC_AT).store(MAGIC, Release);
        Self { memory: Arc::new(memory), settings, key, slots }
    }

    /// Comes before the first unlink, so that nobody attaches to what a dead dismantler leaves.
    pub fn mark_unfinished(&self) {
        self.memory.u64_at(MAGIC_AT).store(UNFINISHED, Release);
    }

    pub fn memory(&self) -> &Arc<Mapping> {
        &self.memory
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn table(&self) -> Table<'_, Mapping> {
        Table { memory: &self.memory, offset: TABLE, slots: self.slots }
    }

    pub fn directory_entry(&self, index: usize) -> &AtomicU64 {
        self.memory.u64_at(DIRECTORY + 8 * index)
    }

    /// The chunk that appends try first. A hint only: any chunk may be appended to, and this one may be gone.
    #[inline]
    pub fn active_id(&self) -> u32 {
        self.memory.u32_at(ACTIVE_ID).load(Acquire)
    }

    /// The chunk that was active before this one.
    pub fn previous_id(&self) -> u32 {
        self.memory.u32_at(PREVIOUS_ID).load(Acquire)
    }

    pub fn activate(&self, id: u32) {
        let old = self.active_id();
        if old != id {
            self.memory.u32_at(PREVIOUS_ID).store(old, Release);
            self.memory.u32_at(ACTIVE_ID).store(id, Release);
        }
    }

    pub fn take_chunk_id(&self) -> u32 {
        self.memory.u32_at(NEXT_ID).fetch_add(1, Relaxed)
    }

    /// Never 0, which marks a chunk as unformatted.
    pub fn take_generation(&self) -> u32 {
        self.memory.u32_at(GENERATION).fetch_add(1, Relaxed).max(1)
    }

    pub fn has_issued(&self, chunk_id: u32, generation: u32) -> bool {
        let age = |generation: u32| generation.wrapping_sub(first_generation(self.key));
        chunk_id < self.memory.u32_at(NEXT_ID).load(Relaxed)
            && age(generation) <= age(self.memory.u32_at(GENERATION).load(Relaxed))
    }

    pub fn chunks_allocated(&self) -> &AtomicU64 {
        self.memory.u64_at(CHUNKS_ALLOCATED)
    }

    pub fn chunks_freed(&self) -> &AtomicU64 {
        self.memory.u64_at(CHUNKS_FREED)
    }

    pub fn blobs_expired(&self) -> &AtomicU64 {
        self.memory.u64_at(BLOBS_EXPIRED)
    }
}

/// Judges an object without changing or mapping it. Errs where it is foreign, damaged or of another version.
pub(crate) fn inspect(object: &File, object_name: &str) -> Result<Condition> {
    let path = || sys::anchor_path(object_name);
    let corrupt = |fault| Err(Error::Corrupt { path: path(), fault });
    let bytes =
        sys::read_start(object, JUDGED_BYTES).map_err(|error| Error::system("read", object_name, error))?;
    if bytes.starts_with(&UNFINISHED.to_le_bytes()) || bytes.iter().all(|&byte| byte == 0) {
        return Ok(Condition::Unfinished);
    }
    if !MAGIC.to_le_bytes().starts_with(&bytes[..bytes.len().min(8)]) {
        return Err(Error::Foreign { path: path() });
    }
    match field(&bytes, VERSION_AT).map(u32::from_le_bytes) {
        Some(VERSION) | None => {}
        Some(version) => return Err(Error::Version { path: path(), version }),
    }
    match parse_settings(&bytes) {
        Some(settings) if settings.check().is_err() => corrupt("its settings are out of range"),
        Some(settings) if bytes.len() >= bytes_for(shared_slots(&settings)) => Ok(Condition::Whole(settings)),
        _ => corrupt("it is truncated"),
    }
}

pub(crate) fn starts_with(object: &File, magic: u64) -> bool {
    sys::read_start(object, size_of_val(&magic)).is_ok_and(|bytes| bytes == magic.to_le_bytes())
}

/// The shared memory that an arena takes with a single chunk.
pub(crate) fn least_total_bytes(settings: &Settings) -> u64 {
    let objects = [bytes_for(shared_slots(settings)), chunk::HEADER_BYTES + settings.chunk_size as usize];
    objects.iter().map(|bytes| bytes.next_multiple_of(sys::page_bytes()) as u64).sum()
}

fn parse_settings(bytes: &[u8]) -> Option<Settings> {
    let short = |offset| field(bytes, offset).map(u32::from_le_bytes);
    let long = |offset| field(bytes, offset).map(u64::from_le_bytes);
    Some(Settings {
        chunk_size: short(CHUNK_SIZE)?,
        page_size: short(PAGE_SIZE)?,
        max_chunks: short(MAX_CHUNKS)?,
        prefetch_threshold: f64::from_bits(long(PREFETCH_THRESHOLD)?),
        decay_ms: long(DECAY_MS)?,
        ttl_ms: long(TTL_MS)?,
        persist: short(PERSIST)? != 0,
        mode: short(MODE)?,
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Random, so that a handle of an earlier arena of this name is of no generation here.
fn first_generation(key: u64) -> u32 {
    (key >> 32) as u32
}

fn shared_slots(settings: &Settings) -> u32 {
    settings.max_chunks.min(MAX_SHARED_SLOTS)
}

const fn bytes_for(slots: u32) -> usize {
    TABLE + table::bytes_for(slots)
}

/// The standard library seeds its hashers from the operating system.
pub(crate) fn random_key() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), sys::monotonic_ns())
}
