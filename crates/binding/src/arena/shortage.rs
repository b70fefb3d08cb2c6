//! Explains why an arena has no room, when the cause is more than heavy use.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::time::{Duration, Instant};

use bytekeel_arena::{Arena, Error, Listing};
use napi::Env;
use napi_derive::napi;

use super::enter;
use super::openers::OpenArena;

/// How long a cause is cached. Finding it takes system calls, and a program may meet the error in a loop.
const CAUSE_LIFETIME: Duration = Duration::from_secs(1);
const MOST_NAMED: usize = 3;
const SHARED_MEMORY_IS_FULL: &str = ". Shared memory itself is full: raise its size (Docker's --shm-size). A process \
                                     that is suspended also keeps the chunks that others have freed";

#[derive(Default)]
pub struct Shortage {
    /// Whether the last shortage was of shared memory itself, and not of room within the arena's limit.
    is_of_space: Cell<bool>,
    found: RefCell<Option<(Instant, String)>>,
}

impl Shortage {
    /// Returns whether the error is a lack of room, and if so remembers which kind.
    pub fn note(&self, error: &Error) -> bool {
        let is_of_space = matches!(error, Error::NoSpace { .. });
        if error.is_lack_of_room() && self.is_of_space.replace(is_of_space) != is_of_space {
            self.found.take();
        }
        error.is_lack_of_room()
    }

    /// Sentences to add to an error's message. Empty if no cause is found.
    pub fn cause(&self, arena: &Arena) -> String {
        let mut found = self.found.borrow_mut();
        found.take_if(|(when, _)| when.elapsed() > CAUSE_LIFETIME);
        let find = || if self.is_of_space.get() { abandoned() } else { String::new() } + &pinned(arena);
        found.get_or_insert_with(|| (Instant::now(), find())).1.clone()
    }
}

/// Sentences to add to the error's message, when a wait for this bell has timed out. Empty if no cause is found.
#[napi]
pub fn explain_wait(env: Env, bell: i64) -> napi::Result<String> {
    enter(env, |scope| {
        let open = scope.state.bells.get(&bell).and_then(|found| scope.state.arenas.get(&found.arena));
        let short_of_room = open.filter(|open| open.room_bell == bell);
        let explain = |open: &OpenArena| {
            let lack = if open.shortage.is_of_space.get() { SHARED_MEMORY_IS_FULL } else { "" };
            lack.to_owned() + &open.shortage.cause(&open.arena)
        };
        Ok(short_of_room.map(explain).unwrap_or_default())
    })
}

pub fn abandoned() -> String {
    let mut arenas = Arena::list_abandoned().unwrap_or_default();
    if arenas.is_empty() {
        return String::new();
    }
    arenas.sort_by_key(|arena| Reverse(arena.bytes));
    let describe = |arena: &Listing| format!("{:?} ({})", arena.name, size_of(arena.bytes));
    let named: Vec<_> = arenas.iter().take(MOST_NAMED).map(describe).collect();
    format!(
        ". Abandoned arenas, whose processes were killed, hold {}: {}{}. Run `bytekeel gc` to free them",
        size_of(arenas.iter().map(|arena| arena.bytes).sum()),
        named.join(", "),
        if arenas.len() > MOST_NAMED {
            format!(" and {} more", arenas.len() - MOST_NAMED)
        } else {
            String::new()
        },
    )
}

fn pinned(arena: &Arena) -> String {
    arena.pinned().map_or(String::new(), |pinned| {
        format!(
            ". {} unacknowledged {} of {} in all, up to {} s old, {} {} of chunks from being reused. Acknowledge \
             old blobs, lower ttlMs, or choose a smaller chunkSize",
            pinned.blobs,
            if pinned.blobs == 1 { "blob" } else { "blobs" },
            size_of(pinned.blob_bytes),
            pinned.longest_idle.as_secs() + 1,
            if pinned.blobs == 1 { "keeps" } else { "keep" },
            size_of(pinned.chunk_bytes),
        )
    })
}

fn size_of(bytes: u64) -> String {
    match bytes {
        ..1024 => format!("{bytes} bytes"),
        1024..0x10_0000 => format!("{} KiB", bytes >> 10),
        _ => format!("{:.1} MiB", bytes as f64 / 1_048_576.0),
    }
}
