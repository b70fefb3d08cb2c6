//! What a creator may ask for, and the settings that follow from it.

use crate::error::{Error, Result};

const MIB: u64 = 1 << 20;

/// The longest key, and the longest name of a lock.
pub const MAX_KEY_BYTES: usize = 4096;
/// As a duration: never.
pub const FOREVER: u64 = u64::MAX;

/// What the creator of a cache asks for. [`Settings`] describes each field and its default.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Options {
    pub max_bytes: Option<u64>,
    pub ttl_ms: Option<u64>,
    pub evict: Option<bool>,
    pub persist: Option<bool>,
    pub mode: Option<u32>,
}

/// The settings in force, fixed by the creator and the same for all who open it.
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
    pub(crate) fn settle(&self, allowed_bytes: u64) -> Result<Settings> {
        let settings = Settings {
            max_bytes: self.max_bytes.unwrap_or((allowed_bytes / 4).clamp(MIB, 256 * MIB)),
            ttl_ms: self.ttl_ms.unwrap_or(FOREVER),
            evict: self.evict.unwrap_or(true),
            persist: self.persist.unwrap_or(false),
            mode: self.mode.unwrap_or(0o600),
        };
        settings.check().map(|()| settings)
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
