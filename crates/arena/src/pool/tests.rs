//! What a death leaves between two of the pool's steps, and how the next opener goes on from there.

use super::*;
use crate::control::Purpose;
use crate::{Arena, FOREVER, Options};

const CHUNK: u32 = 64 << 10;

/// The opener that "dies", and one that survives, with room for a single chunk.
fn openers(test: &str) -> (Arena, Arena) {
    let name = format!("p{}{test}", std::process::id());
    let options = Options {
        chunk_size: Some(CHUNK),
        max_chunks: Some(1),
        decay_ms: Some(FOREVER),
        ..Options::default()
    };
    (Arena::create(&name, &options).unwrap(), Arena::attach(&name).unwrap())
}

fn begin_forming(pool: &Pool, capacity: u32, limit: Limit) -> ChunkEntry {
    let id = pool.control.take_chunk_id();
    assert!(pool.backing.create(Part::Chunk(id), object_bytes(capacity), 0o600).unwrap());
    pool.control.table().admit(id, capacity, limit).unwrap()
}

fn is_linked(arena: &Arena, id: u32) -> bool {
    arena.pool().backing.open(Part::Chunk(id)).unwrap().is_some()
}

#[test]
fn a_chunk_left_forming_is_finished_and_used() {
    let (dead, survivor) = openers("a");
    let entry = begin_forming(dead.pool(), CHUNK, dead.pool().limit());
    assert_eq!(survivor.append(b"x").unwrap().page_id, entry.id);
}

#[test]
fn a_chunk_left_forming_past_the_limit_is_removed() {
    let (dead, survivor) = openers("b");
    let entry = begin_forming(dead.pool(), 4 * CHUNK, Limit::new(CHUNK, 9));
    survivor.append(b"x").unwrap();
    assert!(!is_linked(&survivor, entry.id));
}

#[test]
fn a_chunk_that_forms_in_the_headroom_is_not_removed_by_another_opener() {
    let (sender, other) = openers("j");
    sender.append(b"x").unwrap();
    let entry = begin_forming(sender.pool(), CHUNK / 2, sender.pool().bound());
    other.cleanup();
    assert_eq!(other.pool().control.table().get(entry.slot).map(|now| now.phase), Some(Phase::Live));
}

#[test]
fn a_chunk_left_failed_is_removed() {
    let (dead, survivor) = openers("c");
    let entry = begin_forming(dead.pool(), CHUNK, dead.pool().limit());
    assert!(dead.pool().control.table().settle(&entry, Phase::Failed));
    survivor.append(b"x").unwrap();
    assert!(!is_linked(&survivor, entry.id));
}

#[test]
fn a_chunk_left_retired_gives_its_slot_back() {
    for (test, was_unlinked) in [("d", false), ("e", true)] {
        let (dead, survivor) = openers(test);
        let old = dead.append(b"old").unwrap();
        let chunk = dead.pool().find(old.page_id).unwrap().unwrap();
        assert!(chunk.retire(&chunk.usage().unwrap()));
        assert!(!was_unlinked || dead.pool().backing.unlink(Part::Chunk(old.page_id)));
        survivor.append(b"new").unwrap();
        assert!(!is_linked(&survivor, old.page_id));
        assert_eq!(survivor.stats().chunks_freed, 1);
    }
}

#[test]
fn a_chunk_left_drained_but_unannounced_is_marked_by_a_sweep() {
    let (dead, survivor) = openers("f");
    let handle = dead.append(b"x").unwrap();
    let (pool, chunk) = (dead.pool(), dead.pool().find(handle.page_id).unwrap().unwrap());
    pool.control.table().mark_spare(&chunk.entry, false);
    assert_eq!(chunk.acknowledge(&handle, |_| true, false, pool.clock.now()), Some(Fill::Drained));
    survivor.cleanup();
    assert!(pool.control.table().get(chunk.entry.slot).unwrap().spare);
}

#[test]
fn a_scan_frees_what_a_dead_sender_wrote_and_spares_what_is_queued() {
    let options = Options { chunk_size: Some(CHUNK), ttl_ms: Some(FOREVER), ..Options::default() };
    let arena = Arena::heap(&options).unwrap();
    let (pool, channel) = (arena.pool(), arena.channel("c", 4).unwrap());
    channel.try_send(&[7; 40_000]).unwrap();
    let unsent = pool.place(40_000, Purpose::Message, pool.limit(), pool.clock.now()).unwrap();
    let later = Moment { monotonic_ms: pool.clock.now().monotonic_ms + 3000, wall_ms: 0 };
    assert_eq!((pool.sweep(pool.clock.now()), pool.sweep(later)), (0, 1));
    assert!(unsent.chunk.age().read().is_reclaimed());
    assert_eq!(arena.resolve(&channel.try_receive().unwrap().unwrap()).unwrap().unwrap(), [7; 40_000]);
}

#[test]
fn a_channel_left_struck_out_is_ended_and_unlinked_by_a_sweep() {
    let (dead, survivor) = openers("g");
    let channel = survivor.channel("c", 4).unwrap();
    let listed = channel.mapped().listed;
    dead.pool().control.directory().strike_out(&listed).unwrap();
    survivor.cleanup();
    assert!(matches!(channel.try_send(b"x"), Err(Error::Ended)));
    assert!(survivor.pool().backing.open(Part::Channel(listed.id)).unwrap().is_none());
    assert_eq!(survivor.pool().control.directory().entries().count(), 0);
}

#[test]
fn a_channel_left_forming_is_made_anew() {
    let (dead, survivor) = openers("h");
    dead.pool().control.directory().enter(dead.pool().control.take_channel_id(), name_hash(b"c")).unwrap();
    survivor.channel("c", 4).unwrap().try_send(b"x").unwrap();
    assert_eq!(dead.channel("c", 4).unwrap().len(), 1);
}

#[test]
fn a_channel_left_forming_is_freed_by_a_later_sweep() {
    let (dead, survivor) = openers("i");
    dead.pool().control.directory().enter(dead.pool().control.take_channel_id(), name_hash(b"c")).unwrap();
    let (pool, now) = (survivor.pool(), survivor.pool().clock.now());
    let entries_after = |ms| {
        pool.sweep(Moment { monotonic_ms: now.monotonic_ms + ms, ..now });
        pool.control.directory().entries().count()
    };
    assert_eq!([0, 1000, 2000].map(entries_after), [1, 1, 0]);
}
