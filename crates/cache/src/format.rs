//! A cache as a region of shared memory: its one object, and the settings at its start.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use bytekeel_shm::{
    Condition, Error, Format, Mapping, Membership, Memory, Object, Result, UNFINISHED, random_key,
};

use crate::layout::{CLAIMED_AT, LAST_MEMBER_AT, Layout, PERSISTS_AT, SETTINGS_BYTES};
use crate::settings::Settings;

const MAGIC: u64 = u64::from_le_bytes(*b"BKEELCAC");
/// Version 2 adds overflow to the index. Only a cache that may not evict needs that, so any other is still made as
/// version 1, which every release can share.
const VERSION_WITH_OVERFLOW: u32 = 2;
const SUCCESSOR_SUFFIX: &str = "_fresh";
const EVICTS: u64 = 1 << 32;
const PERSISTS: u64 = 1 << 33;
/// Others wait while a cache is built, so that must not take long.
const MAX_HUGE_INDEX_BYTES: usize = 256 << 20;
const FIRST_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct CacheFormat;

/// The cache with new settings, while the entries are being copied into it.
#[derive(Clone, Copy)]
pub struct Successor;

/// The first cache line.
#[derive(Clone, Copy, PartialEq)]
pub struct Preamble {
    pub settings: Settings,
    /// The key of the hash. Without it, nobody can pick keys that collide.
    pub secret: [u64; 2],
    has_overflow: bool,
}

pub struct Control {
    pub memory: Arc<Mapping>,
    pub preamble: Preamble,
}

impl Preamble {
    pub fn new(settings: Settings, secret: [u64; 2]) -> Self {
        Self { settings, secret, has_overflow: !settings.evict }
    }

    pub fn layout(&self) -> Layout {
        Layout::of(self.settings.max_bytes, self.has_overflow)
    }

    /// Turns an empty object into a whole cache.
    pub fn build(self, object: &Object) -> Result<Control> {
        let (layout, total_bytes) = (self.layout(), bytekeel_shm::total_bytes()?);
        if self.settings.max_bytes > total_bytes {
            return Err(Error::NoSpace { wanted_bytes: self.settings.max_bytes as usize, total_bytes });
        }
        object.grow_to(FIRST_BYTES, layout.bytes())?;
        let control = CacheFormat::map(object, self)?;
        CacheFormat::mark_unfinished(&control);
        object.grow_to(layout.data_at, layout.bytes())?;
        control.memory.use_huge_pages(0..layout.data_at.min(MAX_HUGE_INDEX_BYTES));
        for (index, word) in self.words().into_iter().enumerate().rev() {
            control.memory.u64_at(8 * index).store(word, Release);
        }
        Ok(control)
    }

    fn words(&self) -> [u64; 8] {
        let Settings { max_bytes, ttl_ms, evict, persist, mode } = self.settings;
        let version = if self.has_overflow { VERSION_WITH_OVERFLOW } else { 1 };
        let flags = u64::from(version) | (u64::from(evict) * EVICTS) | (u64::from(persist) * PERSISTS);
        let mut words = [MAGIC, flags, max_bytes, ttl_ms, mode.into(), self.secret[0], self.secret[1], 0];
        words[7] = siphasher::sip::SipHasher13::new().hash(words.map(u64::to_le_bytes)[..7].as_flattened());
        words
    }
}

impl Format for CacheFormat {
    type Settings = Settings;
    type Layout = Preamble;
    type Control = Control;
    type Part = Successor;

    const CONTROL_SUFFIX: &str = "_cache";
    const MAX_SUFFIX_BYTES: usize = Self::CONTROL_SUFFIX.len();
    const MAX_UNMARKED_BYTES: usize = FIRST_BYTES;

    fn part_suffix(_: Successor) -> String {
        SUCCESSOR_SUFFIX.into()
    }

    fn parse_part(object_name: &str) -> Option<(&str, Successor)> {
        Some((object_name.strip_suffix(SUCCESSOR_SUFFIX)?, Successor))
    }

    fn is_part(_: Successor, start: &[u8]) -> bool {
        [MAGIC, UNFINISHED].iter().any(|magic| start.starts_with(&magic.to_le_bytes()))
            || start.iter().all(|&byte| byte == 0)
    }

    fn mode(settings: &Settings) -> u32 {
        settings.mode
    }

    fn persists(preamble: &Preamble) -> bool {
        preamble.settings.persist
    }

    fn is_outdated(_: &Preamble) -> bool {
        false
    }

    fn inspect(object: &Object) -> Result<Condition<Preamble>> {
        let bytes = object.read_start(FIRST_BYTES)?;
        if bytes.starts_with(&UNFINISHED.to_le_bytes()) || bytes.iter().all(|&byte| byte == 0) {
            return Ok(Condition::Unfinished);
        } else if !MAGIC.to_le_bytes().starts_with(&bytes[..bytes.len().min(8)]) {
            return Err(Error::Foreign { path: object.path() });
        } else if bytes.len() < FIRST_BYTES {
            return Err(object.corrupt("it is truncated"));
        }
        let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at / 8]);
        let words: [u64; SETTINGS_BYTES / 8] = std::array::from_fn(|index| word(8 * index));
        let [_, flags, max_bytes, ttl_ms, mode, secret @ .., _] = words;
        if !(1..=VERSION_WITH_OVERFLOW).contains(&(flags as u32)) {
            return Err(Error::Version { path: object.path(), version: flags as u32 });
        }
        let (evict, persist) = (flags & EVICTS != 0, flags & PERSISTS != 0);
        let settings = Settings { max_bytes, ttl_ms, evict, persist, mode: mode as u32 };
        let mut preamble = Preamble { settings, secret, has_overflow: flags as u32 == VERSION_WITH_OVERFLOW };
        if preamble.words() != words || settings.check().is_err() {
            return Err(object.corrupt("its settings are invalid"));
        }
        preamble.settings.persist |= word(PERSISTS_AT) != 0;
        let (layout, claimed) = (preamble.layout(), word(CLAIMED_AT) as usize);
        let is_whole = claimed <= layout.segments && object.size()? >= layout.start_of(claimed);
        if is_whole { Ok(Condition::Whole(preamble)) } else { Err(object.corrupt("it is truncated")) }
    }

    fn build(object: &Object, settings: Settings) -> Result<Control> {
        Preamble::new(settings, [random_key(), random_key()]).build(object)
    }

    fn map(object: &Object, preamble: Preamble) -> Result<Control> {
        Ok(Control { memory: Arc::new(object.map(0..preamble.layout().bytes())?), preamble })
    }

    fn upgrade(_: &Membership<Self>, _: Preamble) -> Result<()> {
        Ok(())
    }

    fn tidy(_: &Object, _: &Preamble) {}

    fn take_member(control: &Control) -> u64 {
        // A member's number is an offset in a file, even if the counter has been tampered with.
        control.memory.u64_at(LAST_MEMBER_AT).fetch_add(1, Relaxed) % (1 << 62) + 1
    }

    fn mark_unfinished(control: &Control) {
        control.memory.u64_at(0).store(UNFINISHED, Release);
    }
}
