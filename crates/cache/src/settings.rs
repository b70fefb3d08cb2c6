//! What a creator may ask for, and the settings that follow from it.

use crate::error::{Error, Result};

const MIB: u64 = 1 << 20;

/// The longest key, and the longest name of a lock.
pub const MAX_KEY_BYTES: usize = 4096;
/// As a duration: never.
pub const FOREVER: u64 = u64::MAX;

/// What an opener asks for. [`Settings`] describes each field and its default.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Options {
    pub max_bytes: Option<u64>,
    pub ttl_ms: Option<u64>,
    pub evict: Option<bool>,
    pub persist: Option<bool>,
    pub mode: Option<u32>,
    /// Makes false the default of `evict`. Unlike `evict` itself, it changes no cache that exists.
    pub prefers_no_eviction: bool,
}

/// The settings in force, which are the same for all who have the cache open.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// All its shared memory, from 1 MiB to 64 GiB. Default: 256 MiB, or a quarter of what the system allows.
    pub max_bytes: u64,
    /// For entries that are given none. Default [`FOREVER`].
    pub ttl_ms: u64,
    /// Whether live entries make room for new ones. Default true.
    pub evict: bool,
    /// Whether the cache outlives its last opener. Default false.
    pub persist: bool,
    /// The mode of its file. Default `0o600`.
    pub mode: u32,
}

impl Options {
    /// # Errors
    /// `OutOfRange`.
    pub fn check(&self) -> Result<()> {
        self.settle(0).map(drop)
    }

    /// The settings of a new cache.
    pub(crate) fn settle(&self, allowed_bytes: u64) -> Result<Settings> {
        let settings = self.applied_to(Settings {
            max_bytes: (allowed_bytes / 4).clamp(MIB, 256 * MIB),
            ttl_ms: FOREVER,
            evict: !self.prefers_no_eviction,
            persist: false,
            mode: 0o600,
        });
        settings.check().map(|()| settings)
    }

    pub(crate) fn applied_to(&self, settings: Settings) -> Settings {
        Settings {
            max_bytes: self.max_bytes.unwrap_or(settings.max_bytes),
            ttl_ms: self.ttl_ms.unwrap_or(settings.ttl_ms),
            evict: self.evict.unwrap_or(settings.evict),
            persist: self.persist.unwrap_or(settings.persist),
            mode: self.mode.unwrap_or(settings.mode),
        }
    }
}

impl Settings {
    /// The longest value: an eighth of `max_bytes`, and under 2 GiB.
    pub fn max_value_bytes(&self) -> usize {
        (self.max_bytes / 8).min((1 << 31) - 1) as usize
    }

    pub(crate) fn check(&self) -> Result<()> {
        let require =
            |holds, what, range| if holds { Ok(()) } else { Err(Error::OutOfRange { what, range }) };
        require((MIB..=64 << 30).contains(&self.max_bytes), "maxBytes", "from 1 MiB to 64 GiB")?;
        require(self.ttl_ms >= 1, "ttlMs", "at least 1")?;
        require(self.mode <= 0o777 && self.mode & 0o600 == 0o600, "mode", "at most 0o777 and include 0o600")
    }
}
