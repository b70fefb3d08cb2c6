//! What an arena reports about itself.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::control::Purpose;
use crate::error::Result;
use crate::pool::{Kind, Pool, unmarked};
use crate::protocol::chunk::Usage;
use crate::settings::Settings;

/// Counts of calls and bytes are this opener's; chunk figures and `expired` are the whole arena's.
#[derive(Clone, Copy, Debug)]
pub struct Stats {
    /// Blobs published.
    pub appends: u64,
    /// Blobs copied out or viewed.
    pub reads: u64,
    /// Calls of [`Arena::cleanup`](crate::Arena::cleanup).
    pub cleanups: u64,
    /// Payload bytes published.
    pub bytes_written: u64,
    /// Payload bytes copied out or viewed.
    pub bytes_read: u64,
    /// Used bytes in the chunks that this opener gave back.
    pub bytes_discarded: u64,
    /// Chunks ever made.
    pub chunks_allocated: u64,
    /// Chunks ever given back.
    pub chunks_freed: u64,
    /// Chunks alive now, in any state.
    pub active_chunks: u64,
    /// The capacity of those.
    pub capacity_bytes: u64,
    /// Blobs that went unacknowledged with an expired chunk, and messages that expired in a queue.
    pub expired: u64,
    /// The share of the capacity that is released, but cannot be reused until its chunk is drained.
    pub fragmentation_ratio: f64,
    /// Since this opener opened the arena.
    pub uptime: Duration,
}

/// An arena as an onlooker sees it.
#[derive(Clone, Debug)]
pub struct Survey {
    /// The settings that the creator fixed.
    pub settings: Settings,
    /// Blobs that went unacknowledged with an expired chunk, and messages that expired in a queue.
    pub expired: u64,
    /// The live chunks, by id.
    pub chunks: Vec<ChunkInfo>,
    /// The channels, by name. An arena of format 2 shows none until it has been opened.
    pub channels: Vec<(String, ChannelStats, Vec<Hold>)>,
    /// The topics, by name.
    pub topics: Vec<(String, TopicStats)>,
}

/// A message that a consumer holds.
#[derive(Clone, Copy, Debug)]
pub struct Hold {
    /// In bytes.
    pub size: u32,
    /// 1 the first time.
    pub attempt: u32,
    /// The process's id, as it sees that itself, and the milliseconds for which it has held the message. An earlier
    /// release does not tell them.
    pub holder: Option<(u32, u64)>,
}

/// One topic, over all its openers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TopicStats {
    /// The subscriptions of live openers.
    pub subscribers: u64,
    /// Messages, with those that found no subscription.
    pub published: u64,
    /// Messages that subscriptions have missed, counted once for each.
    pub missed: u64,
    /// Messages that are not yet released.
    pub kept: u64,
}

/// One channel, over all its openers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChannelStats {
    /// Messages that wait for a receiver, returned ones too.
    pub queued: u64,
    /// Messages that live consumers hold.
    pub in_flight: u64,
    /// Live openers that have sent.
    pub senders: u64,
    /// Live openers that have received, or tried to.
    pub receivers: u64,
    /// Deliveries of messages that had been returned.
    pub redelivered: u64,
    /// Messages that used up their attempts.
    pub dead: u64,
    /// Messages that expired, or were released, while they were queued.
    pub expired: u64,
}

/// One live chunk.
#[derive(Clone, Copy, Debug)]
pub struct ChunkInfo {
    /// The N of `{name}_data_N`.
    pub id: u32,
    /// Changes each time that the chunk is rewound.
    pub generation: u32,
    /// Bytes for blobs and their headers.
    pub capacity: u32,
    /// Bytes claimed in this generation.
    pub used: u32,
    /// Blobs published in this generation.
    pub entries: u32,
    /// Of those, the ones released.
    pub acknowledged: u32,
    /// Its role just now.
    pub state: ChunkState,
}

/// A chunk's role.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChunkState {
    /// It takes the appends, or the sends.
    Active,
    /// It holds blobs that are not released yet.
    Sealed,
    /// It is ready for reuse.
    Spare,
}

#[derive(Default)]
pub(crate) struct Counters {
    appends: AtomicU64,
    reads: AtomicU64,
    bytes_written: AtomicU64,
    bytes_read: AtomicU64,
    pub cleanups: AtomicU64,
    pub bytes_discarded: AtomicU64,
}

impl Counters {
    pub fn appends(&self) -> u64 {
        self.appends.load(Relaxed)
    }

    #[inline]
    pub fn count_appends(&self, count: usize, bytes: u64) {
        self.appends.fetch_add(count as u64, Relaxed);
        self.bytes_written.fetch_add(bytes, Relaxed);
    }

    #[inline]
    pub fn count_reads(&self, count: usize, bytes: u64) {
        self.reads.fetch_add(count as u64, Relaxed);
        self.bytes_read.fetch_add(bytes, Relaxed);
    }
}

pub(crate) fn chunks(pool: &Pool) -> Vec<ChunkInfo> {
    describe_all(pool, snapshots(pool))
}

pub(crate) fn survey(pool: &Pool) -> Result<Survey> {
    let mut seen = Vec::new();
    for entry in pool.control.table().entries() {
        seen.extend(pool.glance_at(&entry)?.map(|usage| (entry.id, entry.capacity, usage)));
    }
    let (settings, expired) = (*pool.control.settings(), pool.control.blobs_expired().load(Relaxed));
    let mut all = pool.live_channels()?;
    all.sort_by(|left, right| left.name.cmp(&right.name));
    let named =
        |kind| all.iter().filter(move |it| it.kind == kind).map(|it| (unmarked(&it.name).to_owned(), it));
    let channels =
        named(Kind::Channel).map(|(name, it)| (name, pool.channel_stats(it), pool.holds(it))).collect();
    let topics = named(Kind::Topic).map(|(name, it)| (name, pool.topic_stats(it))).collect();
    Ok(Survey { settings, expired, chunks: describe_all(pool, seen.into_iter()), channels, topics })
}

fn describe_all(pool: &Pool, snapshots: impl Iterator<Item = (u32, u32, Usage)>) -> Vec<ChunkInfo> {
    let active_ids = [Purpose::Blob, Purpose::Message].map(|purpose| pool.control.active_id(purpose));
    let describe = |(id, capacity, seen): (u32, u32, Usage)| {
        let state = if active_ids.contains(&id) {
            ChunkState::Active
        } else if seen.is_drained() {
            ChunkState::Spare
        } else {
            ChunkState::Sealed
        };
        let Usage { generation, used, entries, acknowledged, .. } = seen;
        ChunkInfo { id, generation, capacity, used, entries, acknowledged, state }
    };
    let mut chunks: Vec<ChunkInfo> = snapshots.map(describe).collect();
    chunks.sort_by_key(|chunk| chunk.id);
    chunks
}

pub(crate) fn stats(pool: &Pool, uptime: Duration) -> Stats {
    let (mut active_chunks, mut capacity_bytes, mut stranded_bytes) = (0, 0, 0);
    for (_, capacity, seen) in snapshots(pool) {
        active_chunks += 1;
        capacity_bytes += u64::from(capacity);
        stranded_bytes += if seen.is_drained() { 0 } else { u64::from(seen.released) };
    }
    let counters = &pool.counters;
    Stats {
        appends: counters.appends.load(Relaxed),
        reads: counters.reads.load(Relaxed),
        cleanups: counters.cleanups.load(Relaxed),
        bytes_written: counters.bytes_written.load(Relaxed),
        bytes_read: counters.bytes_read.load(Relaxed),
        bytes_discarded: counters.bytes_discarded.load(Relaxed),
        chunks_allocated: pool.control.chunks_allocated().load(Relaxed),
        chunks_freed: pool.control.chunks_freed().load(Relaxed),
        active_chunks,
        capacity_bytes,
        expired: pool.control.blobs_expired().load(Relaxed),
        fragmentation_ratio: stranded_bytes as f64 / capacity_bytes.max(1) as f64,
        uptime,
    }
}

fn snapshots(pool: &Pool) -> impl Iterator<Item = (u32, u32, Usage)> {
    pool.chunks().filter_map(|(entry, chunk)| Some((entry.id, entry.capacity, chunk.usage()?)))
}
