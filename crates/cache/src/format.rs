//! A cache as a region of shared memory: its one object, and the settings at its start.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};

use bytekeel_shm::{
    Condition, Error, Format, Mapping, Membership, Memory, Object, Result, UNFINISHED, random_key,
};

use crate::layout::{CLAIMED_AT, LAST_MEMBER_AT, Layout, SETTINGS_BYTES};
use crate::settings::Settings;

const MAGIC: u64 = u64::from_le_bytes(*b"BKEELCAC");
const VERSION: u32 = 1;
const EVICTS: u64 = 1 << 32;
const PERSISTS: u64 = 1 << 33;
/// Others wait while a cache is built, so that must not take long.
const MAX_HUGE_INDEX_BYTES: usize = 256 << 20;
const FIRST_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct CacheFormat;

/// The first cache line.
#[derive(Clone, Copy, PartialEq)]
pub struct Preamble {
    pub settings: Settings,
    /// The key of the hash. Without it, nobody can pick keys that collide.
    pub secret: [u64; 2],
}

pub struct Control {
    pub memory: Arc<Mapping>,
    pub preamble: Preamble,
}

impl Preamble {
    fn words(&self) -> [u64; 8] {
        let Settings { max_bytes, ttl_ms, evict, persist, mode } = self.settings;
        let flags = u64::from(VERSION) | (u64::from(evict) * EVICTS) | (u64::from(persist) * PERSISTS);
        let mut words = [MAGIC, flags, max_bytes, ttl_ms, mode.into(), self.secret[0], self.secret[1], 0];
        words[7] = siphasher::sip::SipHasher13::new().hash(words.map(u64::to_le_bytes)[..7].as_flattened());
        words
    }
}

impl Format for CacheFormat {
    type Settings = Settings;
    type Layout = Preamble;
    type Control = Control;
    type Part = Infallible;

    const CONTROL_SUFFIX: &str = "_cache";
    const MAX_SUFFIX_BYTES: usize = Self::CONTROL_SUFFIX.len();
    const MAX_UNMARKED_BYTES: usize = FIRST_BYTES;

    fn part_suffix(part: Infallible) -> String {
        match part {}
    }

    fn parse_part(_: &str) -> Option<(&str, Infallible)> {
        None
    }

    fn is_part(part: Infallible, _: &[u8]) -> bool {
        match part {}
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
        if flags as u32 != VERSION {
            return Err(Error::Version { path: object.path(), version: flags as u32 });
        }
        let (evict, persist) = (flags & EVICTS != 0, flags & PERSISTS != 0);
        let preamble =
            Preamble { settings: Settings { max_bytes, ttl_ms, evict, persist, mode: mode as u32 }, secret };
        if preamble.words() != words || preamble.settings.check().is_err() {
            return Err(object.corrupt("its settings fail their check"));
        }
        let (layout, claimed) = (Layout::of(max_bytes), word(CLAIMED_AT) as usize);
        let is_whole = claimed <= layout.segments && object.size()? >= layout.start_of(claimed);
        if is_whole { Ok(Condition::Whole(preamble)) } else { Err(object.corrupt("it is truncated")) }
    }

    fn build(object: &Object, settings: Settings) -> Result<Control> {
        let (layout, preamble) =
            (Layout::of(settings.max_bytes), Preamble { settings, secret: [random_key(), random_key()] });
        let total_bytes = bytekeel_shm::total_bytes()?;
        if settings.max_bytes > total_bytes {
            return Err(Error::NoSpace { wanted_bytes: settings.max_bytes as usize, total_bytes });
        }
        object.grow_to(FIRST_BYTES, layout.bytes())?;
        let control = Self::map(object, preamble)?;
        Self::mark_unfinished(&control);
        object.grow_to(layout.data_at, layout.bytes())?;
        control.memory.use_huge_pages(0..layout.data_at.min(MAX_HUGE_INDEX_BYTES));
        for (index, word) in preamble.words().into_iter().enumerate().rev() {
            control.memory.u64_at(8 * index).store(word, Release);
        }
        Ok(control)
    }

    fn map(object: &Object, preamble: Preamble) -> Result<Control> {
        Ok(Control {
            memory: Arc::new(object.map(0..Layout::of(preamble.settings.max_bytes).bytes())?),
            preamble,
        })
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
