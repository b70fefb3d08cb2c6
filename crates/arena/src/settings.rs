//! What a creator may ask for, and the settings that follow from it.

use crate::error::{Error, Result};

const KIB: u32 = 1 << 10;
const MIB: u32 = 1 << 20;
pub(crate) const MIN_CHUNK_BYTES: u32 = 64 * KIB;
const MAX_CHUNK_BYTES: u32 = 2048 * MIB;

/// The largest blob: a byte under 2 GiB.
pub const MAX_BLOB_BYTES: usize = (1 << 31) - 1;
/// As a duration: never.
pub const FOREVER: u64 = u64::MAX;
/// As a number of chunks: no limit.
pub const UNLIMITED: u32 = u32::MAX;
const DEFAULT_TTL_MS: u64 = 30_000;

/// What the creator of an arena asks for. [`Settings`] describes each field and its default.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Options {
    pub chunk_size: Option<u32>,
    pub page_size: Option<u32>,
    pub max_chunks: Option<u32>,
    pub prefetch_threshold: Option<f64>,
    pub decay_ms: Option<u64>,
    pub ttl_ms: Option<u64>,
    pub persist: Option<bool>,
    pub mode: Option<u32>,
}

/// The settings in force, fixed by the creator and the same for all who attach.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// Bytes in a chunk. Default: 32 MiB, or an eighth of shared memory where that is less.
    pub chunk_size: u32,
    /// The chunk size of a heap arena, which a shared one ignores. Default 1 MiB.
    pub page_size: u32,
    /// The limit on memory, in chunks. Default: what fits in half of shared memory, or [`UNLIMITED`] on the heap.
    pub max_chunks: u32,
    /// How full the active chunk gets before the next one is prepared. Default 0.8.
    pub prefetch_threshold: f64,
    /// How long a drained chunk is kept for reuse. Default 5 s.
    pub decay_ms: u64,
    /// How long a blob lives unacknowledged, and a message with no receiver. Default 30 s.
    pub ttl_ms: u64,
    /// Whether the creator gave `ttl_ms`. False in an arena of a release that did not note it.
    pub was_given_ttl: bool,
    /// Whether the arena outlives its last opener. Default false.
    pub persist: bool,
    /// The mode of its files. Default `0o600`.
    pub mode: u32,
}

impl Options {
    pub(crate) fn for_shared_memory(&self, total_bytes: u64) -> Result<Settings> {
        let eighth = (total_bytes / 8).clamp(MIN_CHUNK_BYTES.into(), (32 * MIB).into());
        let chunk_size = self.chunk_size.unwrap_or(eighth as u32);
        let half = (total_bytes / 2 / u64::from(chunk_size.max(1))).clamp(1, u64::from(UNLIMITED - 1));
        self.settle(chunk_size, self.page_size.unwrap_or(MIB), half as u32)
    }

    pub(crate) fn for_heap(&self) -> Result<Settings> {
        if let Some(size) = self.chunk_size {
            check_chunk_size("chunk_size", size)?;
        }
        let page_size = self.page_size.or(self.chunk_size).unwrap_or(MIB);
        self.settle(page_size, page_size, UNLIMITED)
    }

    fn settle(&self, chunk_size: u32, page_size: u32, default_max_chunks: u32) -> Result<Settings> {
        let settings = Settings {
            chunk_size,
            page_size,
            max_chunks: self.max_chunks.unwrap_or(default_max_chunks),
            prefetch_threshold: self.prefetch_threshold.unwrap_or(0.8),
            decay_ms: self.decay_ms.unwrap_or(5_000),
            ttl_ms: self.ttl_ms.unwrap_or(DEFAULT_TTL_MS),
            was_given_ttl: self.ttl_ms.is_some(),
            persist: self.persist.unwrap_or(false),
            mode: self.mode.unwrap_or(0o600),
        };
        settings.check()?;
        Ok(settings)
    }
}

impl Settings {
    /// For a channel that was given none. Whoever asks for persistence expects queued messages to stay.
    pub(crate) fn channel_ttl_ms(&self) -> u64 {
        let is_default = !self.was_given_ttl && self.ttl_ms == DEFAULT_TTL_MS;
        if self.persist && is_default { FOREVER } else { self.ttl_ms }
    }

    /// How many chunks the limit allows where all are as small as can be, with the headroom.
    pub(crate) fn most_chunks_of_any_size(&self) -> u32 {
        // A chunk for one message has over half the least size of a chunk for many.
        let small = u64::from(self.max_chunks) * u64::from(self.chunk_size) / u64::from(MIN_CHUNK_BYTES / 2);
        (small + small / 2 + 2).min(u32::MAX.into()) as u32
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_chunk_size("page_size", self.page_size)?;
        check_chunk_size("chunk_size", self.chunk_size)?;
        require(self.max_chunks >= 1, "max_chunks", "at least 1")?;
        require((0.0..=1.0).contains(&self.prefetch_threshold), "prefetch_threshold", "from 0 to 1")?;
        require(self.ttl_ms >= 1, "ttl_ms", "at least 1")?;
        require(self.mode <= 0o777 && self.mode & 0o600 == 0o600, "mode", "at most 0o777 and include 0o600")
    }
}

fn check_chunk_size(what: &'static str, size: u32) -> Result<()> {
    require((MIN_CHUNK_BYTES..=MAX_CHUNK_BYTES).contains(&size), what, "from 64 KiB to 2 GiB")
}

fn require(holds: bool, what: &'static str, range: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::out_of_range(what, range)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn defaults_follow_the_size_of_shared_memory() {
        let sizes = |total_mib: u64| {
            let settings = Options::default().for_shared_memory(total_mib << 20).unwrap();
            (settings.chunk_size, settings.max_chunks)
        };
        assert_eq!(sizes(64), (8 * MIB, 4));
        assert_eq!(sizes(8192), (32 * MIB, 128));
        assert_eq!(sizes(0), (64 * KIB, 1));
    }
}
