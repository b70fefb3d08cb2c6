//! The arena's options and reports as plain objects. `Infinity` stands for "no limit" and "never".

use bytekeel_arena::{self as arena, ChunkState, FOREVER, UNLIMITED};
use napi_derive::napi;

#[napi(object, object_to_js = false)]
pub struct ArenaOptions {
    pub chunk_size: Option<f64>,
    pub page_size: Option<f64>,
    pub max_chunks: Option<f64>,
    pub prefetch_threshold: Option<f64>,
    pub decay_ms: Option<f64>,
    pub ttl_ms: Option<f64>,
    pub persist: Option<bool>,
    pub mode: Option<f64>,
}

/// The casts saturate: too large stays too large, and `Infinity` becomes `UNLIMITED` or `FOREVER`.
impl From<ArenaOptions> for arena::Options {
    fn from(options: ArenaOptions) -> Self {
        Self {
            chunk_size: options.chunk_size.map(|bytes| bytes as u32),
            page_size: options.page_size.map(|bytes| bytes as u32),
            max_chunks: options.max_chunks.map(|count| count as u32),
            prefetch_threshold: options.prefetch_threshold,
            decay_ms: options.decay_ms.map(|ms| ms as u64),
            ttl_ms: options.ttl_ms.map(|ms| ms as u64),
            persist: options.persist,
            mode: options.mode.map(|mode| mode as u32),
        }
    }
}

#[napi(object, object_from_js = false)]
pub struct ArenaSettings {
    pub chunk_size: u32,
    pub page_size: u32,
    pub max_chunks: f64,
    pub prefetch_threshold: f64,
    pub decay_ms: f64,
    pub ttl_ms: f64,
    pub persist: bool,
    pub mode: u32,
}

impl From<&arena::Settings> for ArenaSettings {
    fn from(settings: &arena::Settings) -> Self {
        let number = |value: u64, endless: u64| if value == endless { f64::INFINITY } else { value as f64 };
        Self {
            chunk_size: settings.chunk_size,
            page_size: settings.page_size,
            max_chunks: number(settings.max_chunks.into(), UNLIMITED.into()),
            prefetch_threshold: settings.prefetch_threshold,
            decay_ms: number(settings.decay_ms, FOREVER),
            ttl_ms: number(settings.ttl_ms, FOREVER),
            persist: settings.persist,
            mode: settings.mode,
        }
    }
}

#[napi(object, object_from_js = false)]
pub struct ArenaStats {
    pub appends: f64,
    pub reads: f64,
    pub cleanups: f64,
    pub bytes_written: f64,
    pub bytes_read: f64,
    pub bytes_discarded: f64,
    pub chunks_allocated: f64,
    pub chunks_freed: f64,
    pub active_chunks: f64,
    pub capacity_bytes: f64,
    pub expired: f64,
    pub fragmentation_ratio: f64,
    pub uptime_ms: f64,
}

impl From<arena::Stats> for ArenaStats {
    fn from(stats: arena::Stats) -> Self {
        Self {
            appends: stats.appends as f64,
            reads: stats.reads as f64,
            cleanups: stats.cleanups as f64,
            bytes_written: stats.bytes_written as f64,
            bytes_read: stats.bytes_read as f64,
            bytes_discarded: stats.bytes_discarded as f64,
            chunks_allocated: stats.chunks_allocated as f64,
            chunks_freed: stats.chunks_freed as f64,
            active_chunks: stats.active_chunks as f64,
            capacity_bytes: stats.capacity_bytes as f64,
            expired: stats.expired as f64,
            fragmentation_ratio: stats.fragmentation_ratio,
            uptime_ms: stats.uptime.as_secs_f64() * 1e3,
        }
    }
}

#[napi(object, object_from_js = false)]
pub struct ChannelStats {
    pub queued: f64,
    pub in_flight: f64,
    pub senders: f64,
    pub receivers: f64,
    pub redelivered: f64,
    pub dead: f64,
    pub expired: f64,
}

impl From<arena::ChannelStats> for ChannelStats {
    fn from(stats: arena::ChannelStats) -> Self {
        Self {
            queued: stats.queued as f64,
            in_flight: stats.in_flight as f64,
            senders: stats.senders as f64,
            receivers: stats.receivers as f64,
            redelivered: stats.redelivered as f64,
            dead: stats.dead as f64,
            expired: stats.expired as f64,
        }
    }
}

#[napi(object, object_from_js = false)]
pub struct ChunkInfo {
    pub id: u32,
    pub generation: u32,
    pub capacity: u32,
    pub used: u32,
    pub entries: u32,
    pub acknowledged: u32,
    #[napi(ts_type = "'active' | 'sealed' | 'spare'")]
    pub state: &'static str,
}

impl From<arena::ChunkInfo> for ChunkInfo {
    fn from(chunk: arena::ChunkInfo) -> Self {
        let arena::ChunkInfo { id, generation, capacity, used, entries, acknowledged, state } = chunk;
        let state = match state {
            ChunkState::Active => "active",
            ChunkState::Sealed => "sealed",
            ChunkState::Spare => "spare",
        };
        Self { id, generation, capacity, used, entries, acknowledged, state }
    }
}

#[napi(object, object_from_js = false)]
pub struct Listing {
    pub name: String,
    pub bytes: f64,
    pub in_use: bool,
}

impl From<arena::Listing> for Listing {
    fn from(arena::Listing { name, bytes, in_use }: arena::Listing) -> Self {
        Self { name, bytes: bytes as f64, in_use }
    }
}
