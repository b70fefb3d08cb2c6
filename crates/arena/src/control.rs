//! The control object. Its head has the arena's settings and counters. Its body has the channel directory, the
//! chunk table and the annex, in that order.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytekeel_shm::{
    self as shm, Condition, DOORBELLS_BYTES, Doorbells, Error, Mapping, Memory, Object, Result, UNFINISHED,
};

use crate::protocol::chunk;
use crate::protocol::directory::Directory;
use crate::protocol::table::{self, Table};
use crate::settings::Settings;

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
/// Where the body starts. In an arena that was upgraded, that is past all that format 2 used.
const BODY: usize = 112;
const WAS_GIVEN_TTL: usize = 120;
const HEAD_BYTES: usize = 128;

/// From the start of the body.
const TABLE: usize = 8 * MAX_CHANNELS;

// From the start of the annex.
const MESSAGE_CHUNK_ID: usize = 0;
const HEADROOM_CHUNK_ID: usize = 4;
const NEXT_CHANNEL_ID: usize = 8;
const LAST_MEMBER: usize = 16;
const CHANNELS_REMOVED: usize = 24;
const SHORTFALL: usize = 32;
const ROOM_LISTENERS: usize = 64;
const DOORBELLS: usize = 128;
const ANNEX_BYTES: usize = DOORBELLS + DOORBELLS_BYTES;

const MAGIC: u64 = 0x444D_5850_5F4F_5646;
const VERSION: u32 = 3;
const OLD_VERSION: u32 = 2;
/// Stored in place of the body's start during an upgrade. Everything up to the end of the last channel is still in
/// format 2.
const UPGRADING: u64 = u64::from_le_bytes(*b"BKUPGRAD");
const NO_CHUNK: u32 = u32::MAX;
/// A member's number has to fit a seat and a file offset.
const MAX_MEMBER: u64 = 1 << 61;
const LINE_BYTES: usize = 64;

pub const MAX_CHANNELS: usize = 1024;
/// In format 2 the channels follow the table, up to here.
pub const MAX_OLD_BYTES: usize = 512 << 20;
/// Limits the number of chunks, whatever `max_chunks` allows, because each is a mapping in every process.
const MAX_SHARED_SLOTS: u32 = 1 << 14;
/// The largest size of a new control object.
pub const MAX_NEW_BYTES: usize = HEAD_BYTES + body_bytes(MAX_SHARED_SLOTS);
const MAX_HEAP_SLOTS: u32 = 1 << 16;

pub(crate) struct Control {
    memory: Arc<Mapping>,
    layout: Layout,
    key: u64,
    annex: usize,
}

/// Where things lie in a control object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    pub settings: Settings,
    /// Whether this is format 2, which has no annex and another kind of directory. Such an arena can only be looked
    /// at, upgraded or removed.
    pub is_old: bool,
    body: usize,
    slots: u32,
}

/// A kind of blob. Each kind has its own active chunk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    /// Appended or reserved.
    Blob,
    /// Sent on a channel.
    Message,
    /// A message within its channel's budget, or a held one that is moved.
    Headroom,
}

impl Layout {
    fn new(settings: Settings, most_slots: u32, body: usize) -> Self {
        Self { settings, is_old: false, body, slots: settings.most_chunks_of_any_size().min(most_slots) }
    }

    fn old(settings: Settings) -> Self {
        Self { settings, is_old: true, body: HEAD_BYTES, slots: settings.max_chunks.min(MAX_SHARED_SLOTS) }
    }

    /// The bytes that held the channels of format 2, in an upgraded arena. They end at the body. Empty in any other
    /// arena.
    pub fn old_channels(&self) -> Range<usize> {
        Self::old(self.settings).bytes().next_multiple_of(bytekeel_shm::page_bytes())..self.body
    }

    pub fn bytes(&self) -> usize {
        self.body + if self.is_old { TABLE + table::bytes_for(self.slots) } else { body_bytes(self.slots) }
    }
}

impl Control {
    pub fn on_heap(settings: Settings) -> Result<Self> {
        let layout = Layout::new(settings, MAX_HEAP_SLOTS, HEAD_BYTES);
        Ok(Self::format(shm::private_memory(layout.bytes())?, layout))
    }

    /// Turns an empty object into a whole one.
    pub fn build(object: &Object, settings: Settings) -> Result<Self> {
        let layout = Layout::new(settings, MAX_SHARED_SLOTS, HEAD_BYTES);
        object.allocate(0..layout.bytes(), layout.bytes())?;
        Ok(Self::format(object.map(0..layout.bytes())?, layout))
    }

    /// Maps an object that `inspect` found whole, with this layout.
    pub fn map(object: &Object, layout: Layout) -> Result<Self> {
        Ok(Self::new(object.map(0..layout.bytes())?, layout))
    }

    /// Starts to upgrade an arena of format 2: builds a new body at `body`, with a copy of the chunk table. The arena
    /// stays in format 2 until `finish_upgrade`, but the earlier release refuses it from here on.
    pub fn begin_upgrade(&self, object: &Object, body: usize) -> Result<Self> {
        self.memory.u64_at(BODY).store(UPGRADING, Relaxed);
        self.memory.u32_at(VERSION_AT).swap(VERSION, AcqRel);
        let layout = Layout::new(self.layout.settings, MAX_SHARED_SLOTS, body);
        object.allocate(body..layout.bytes(), MAX_OLD_BYTES.max(layout.bytes()))?;
        let upgraded = Self::map(object, layout)?;
        let mut bytes = vec![0; layout.bytes() - body];
        self.memory.read(HEAD_BYTES + TABLE, &mut bytes[TABLE..TABLE + table::bytes_for(self.layout.slots)]);
        upgraded.memory.write(body, &bytes);
        upgraded.start_annex();
        Ok(upgraded)
    }

    pub fn finish_upgrade(&self) {
        self.memory.u64_at(BODY).store(self.layout.body as u64, Release);
    }

    /// Gives the arena back to the earlier release. The new body must have been cut off.
    pub fn abandon_upgrade(&self) {
        self.memory.u32_at(VERSION_AT).store(OLD_VERSION, Release);
        self.memory.u64_at(BODY).store(0, Release);
    }

    fn new(memory: Mapping, layout: Layout) -> Self {
        let key = memory.u64_at(KEY).load(Relaxed);
        Self { memory: Arc::new(memory), layout, key, annex: layout.body + annex_at(layout.slots) }
    }

    fn start_annex(&self) {
        for purpose in [Purpose::Message, Purpose::Headroom] {
            self.active_word(purpose).store(NO_CHUNK, Relaxed);
        }
    }

    fn format(memory: Mapping, layout: Layout) -> Self {
        let settings = layout.settings;
        let key = shm::random_key();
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
            (WAS_GIVEN_TTL, settings.was_given_ttl.into()),
        ];
        let long_fields = [
            (PREFETCH_THRESHOLD, settings.prefetch_threshold.to_bits()),
            (DECAY_MS, settings.decay_ms),
            (TTL_MS, settings.ttl_ms),
            (KEY, key),
            (BODY, layout.body as u64),
        ];
        short_fields.into_iter().for_each(|(offset, value)| memory.u32_at(offset).store(value, Relaxed));
        long_fields.into_iter().for_each(|(offset, value)| memory.u64_at(offset).store(value, Relaxed));
        let control = Self::new(memory, layout);
        control.start_annex();
        control.memory.u64_at(MAGIC_AT).store(MAGIC, Release);
        control
    }

    /// Call before the first unlink, so that nobody attaches to the remains if the remover dies.
    pub fn mark_unfinished(&self) {
        self.memory.u64_at(MAGIC_AT).store(UNFINISHED, Release);
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn settings(&self) -> &Settings {
        &self.layout.settings
    }

    pub fn key(&self) -> u64 {
        self.key
    }

    pub fn table(&self) -> Table<'_, Mapping> {
        Table { memory: &self.memory, offset: self.layout.body + TABLE, slots: self.layout.slots }
    }

    /// Empty in format 2.
    pub fn directory(&self) -> Directory<'_, Mapping> {
        let slots = if self.layout.is_old { 0 } else { MAX_CHANNELS };
        Directory { memory: &self.memory, offset: self.layout.body, slots }
    }

    /// The words of the directory in format 2: `name hash << 32 | capacity`, and 0 past the last channel.
    pub fn old_directory(&self) -> impl Iterator<Item = u64> {
        (0..MAX_CHANNELS).map(|index| self.memory.u64_at(HEAD_BYTES + 8 * index).load(Relaxed))
    }

    pub fn doorbells(&self) -> Doorbells<Arc<Mapping>> {
        Doorbells { memory: Arc::clone(&self.memory), offset: self.annex + DOORBELLS }
    }

    /// The memory and offset of the word of listeners that wait for a chunk to be drained or freed.
    #[inline]
    pub fn room_listeners(&self) -> (&Arc<Mapping>, usize) {
        (&self.memory, self.annex + ROOM_LISTENERS)
    }

    /// The chunk that is tried first. A hint only: any chunk may be appended to, and this one may be gone.
    #[inline]
    pub fn active_id(&self, purpose: Purpose) -> u32 {
        if self.layout.is_old && purpose != Purpose::Blob {
            return NO_CHUNK;
        }
        self.active_word(purpose).load(Acquire)
    }

    /// The chunk that was active for blobs before this one.
    pub fn previous_id(&self) -> u32 {
        self.memory.u32_at(PREVIOUS_ID).load(Acquire)
    }

    pub fn activate(&self, purpose: Purpose, id: u32) {
        let old = self.active_id(purpose);
        if old != id {
            if purpose == Purpose::Blob {
                self.memory.u32_at(PREVIOUS_ID).store(old, Release);
            }
            self.active_word(purpose).store(id, Release);
        }
    }

    #[inline]
    fn active_word(&self, purpose: Purpose) -> &AtomicU32 {
        self.memory.u32_at(match purpose {
            Purpose::Blob => ACTIVE_ID,
            Purpose::Message => self.annex + MESSAGE_CHUNK_ID,
            Purpose::Headroom => self.annex + HEADROOM_CHUNK_ID,
        })
    }

    /// Returns a new member number: never 0, and never the same twice.
    pub fn take_member(&self) -> u64 {
        self.memory.u64_at(self.annex + LAST_MEMBER).fetch_add(1, Relaxed) % MAX_MEMBER + 1
    }

    pub fn take_channel_id(&self) -> u32 {
        self.memory.u32_at(self.annex + NEXT_CHANNEL_ID).fetch_add(1, Relaxed)
    }

    pub fn channels_removed(&self) -> &AtomicU64 {
        self.memory.u64_at(self.annex + CHANNELS_REMOVED)
    }

    pub fn take_chunk_id(&self) -> u32 {
        self.memory.u32_at(NEXT_ID).fetch_add(1, Relaxed)
    }

    /// Returns a new generation. It is never 0, which marks a chunk as unformatted.
    pub fn take_generation(&self) -> u32 {
        self.memory.u32_at(GENERATION).fetch_add(1, Relaxed).max(1)
    }

    pub fn has_issued(&self, chunk_id: u32, generation: u32) -> bool {
        let age = |generation: u32| generation.wrapping_sub(first_generation(self.key));
        chunk_id < self.memory.u32_at(NEXT_ID).load(Relaxed)
            && age(generation) <= age(self.memory.u32_at(GENERATION).load(Relaxed))
    }

    /// The bytes by which shared memory falls short of the arena's bound.
    #[inline]
    pub fn shortfall(&self) -> &AtomicU64 {
        self.memory.u64_at(self.annex + SHORTFALL)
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
pub(crate) fn inspect(object: &Object) -> Result<Condition<Layout>> {
    let corrupt = |fault| Err(object.corrupt(fault));
    let bytes = object.read_start(MAX_NEW_BYTES)?;
    if bytes.starts_with(&UNFINISHED.to_le_bytes()) || bytes.iter().all(|&byte| byte == 0) {
        return Ok(Condition::Unfinished);
    }
    if !MAGIC.to_le_bytes().starts_with(&bytes[..bytes.len().min(8)]) {
        return Err(Error::Foreign { path: object.path() });
    }
    let is_old = match field(&bytes, VERSION_AT).map(u32::from_le_bytes) {
        Some(VERSION) | None => field(&bytes, BODY) == Some(UPGRADING.to_le_bytes()),
        Some(OLD_VERSION) => true,
        Some(version) => return Err(Error::Version { path: object.path(), version }),
    };
    let (Some(settings), Some(body)) =
        (parse_settings(&bytes), field(&bytes, BODY).map(usize::from_le_bytes))
    else {
        return corrupt("it is truncated");
    };
    let is_body_placed = (HEAD_BYTES..=MAX_OLD_BYTES).contains(&body) && body.is_multiple_of(LINE_BYTES);
    if settings.check().is_err() || !(is_old || is_body_placed) {
        return corrupt("its settings are out of range");
    }
    let layout = if is_old { Layout::old(settings) } else { Layout::new(settings, MAX_SHARED_SLOTS, body) };
    if object.size()? < layout.bytes() { corrupt("it is truncated") } else { Ok(Condition::Whole(layout)) }
}

/// The shared memory that an arena takes with a single chunk.
pub(crate) fn least_total_bytes(settings: &Settings) -> u64 {
    let objects = [
        Layout::new(*settings, MAX_SHARED_SLOTS, HEAD_BYTES).bytes(),
        chunk::HEADER_BYTES + settings.chunk_size as usize,
    ];
    objects.iter().map(|bytes| bytes.next_multiple_of(bytekeel_shm::page_bytes()) as u64).sum()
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
        was_given_ttl: short(WAS_GIVEN_TTL)? != 0,
        persist: short(PERSIST)? != 0,
        mode: short(MODE)?,
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Random, so that a handle from an earlier arena of this name matches no generation here.
fn first_generation(key: u64) -> u32 {
    (key >> 32) as u32
}

const fn annex_at(slots: u32) -> usize {
    (TABLE + table::bytes_for(slots)).next_multiple_of(LINE_BYTES)
}

const fn body_bytes(slots: u32) -> usize {
    annex_at(slots) + ANNEX_BYTES
}
