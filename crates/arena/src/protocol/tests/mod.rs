//! The protocols under loom, and cut at every step.

mod cut_budget;
mod cut_chunk;
mod cut_directory;
mod cut_queue;
mod cut_reply;
mod cut_ring;
mod cut_seats;
mod model_budget;
mod model_chunk;
mod model_directory;
mod model_queue;
mod model_reply;
mod model_ring;
mod model_seats;
mod model_table;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use bytekeel_shm::testing::cut::{CutPoint, Stepped};
use bytekeel_shm::testing::{cut, model};
use bytekeel_shm::{DOORBELLS_BYTES, Doorbells, Memory, Moment};

use super::age::{Age, Audience};
use super::chunk::{Chunk, Rewind};
use super::directory::{Directory, Stage};
use super::queue::{self, Lack, Queue, Refusal};
use super::request::{ReplyKind, Ticket};
use super::ring::{Place, Ring};
use super::seats::{Owner, Role, Seat};
use crate::handle::Handle;

const NOW: Moment = Moment { monotonic_ms: 1000, wall_ms: 5000 };
/// The span of each blob here, whose payload is eight times one byte.
const SPAN: u32 = 24;

fn new_chunk<M: Memory>(memory: M, blobs: u32) -> Chunk<M> {
    let chunk = Chunk::new(memory, 0, blobs * SPAN, 0x5EED);
    chunk.format(1, NOW);
    chunk
}

/// Rewinds whenever it can, into a generation that no other byte's append takes.
fn append<M: Memory>(chunk: &Chunk<M>, byte: u8) -> Option<Handle> {
    append_at(chunk, byte, NOW)
}

fn append_at<M: Memory>(chunk: &Chunk<M>, byte: u8, now: Moment) -> Option<Handle> {
    let claim = chunk.claim(8, now, Rewind::Past(0), Audience::Programs, || 100 + u32::from(byte))?;
    chunk.memory().write(claim.payload_at(), &[byte; 8]);
    Some(chunk.publish(claim, 1))
}

fn resolve<M: Memory>(chunk: &Chunk<M>, handle: &Handle) -> Option<[u8; 8]> {
    let mut bytes = [0; 8];
    (chunk.holds_blob(handle, |_| true) && chunk.read(handle, &mut bytes)).then_some(bytes)
}

fn acknowledge<M: Memory>(chunk: &Chunk<M>, handle: &Handle) -> bool {
    chunk.acknowledge(handle, |_| true, false, NOW).is_some()
}

/// A handle whose every word is the mark, so that a torn one shows.
fn marked(mark: u32) -> Handle {
    Handle::from_words([mark; 6])
}

/// Where a channel keeps its gauges, a test keeps a chunk's age and the doorbells.
const AGE_AT: usize = queue::GAUGES;
const DOORBELLS_AT: usize = 640 - DOORBELLS_BYTES;
const SEATS: u16 = 3;

fn open_queue<M: Memory + Clone>(memory: &M, capacity: u32) -> Queue<M> {
    Queue::new(memory.clone(), Doorbells { memory: memory.clone(), offset: DOORBELLS_AT }, capacity)
}

fn push_mark<M: Memory>(queue: &Queue<M>, mark: u32) -> Result<(), Refusal> {
    queue.push(&[marked(mark)], || true).map_err(|(_, refusal)| refusal)
}

/// Sends the marks as one run, and returns those that were accepted.
fn push_run<M: Memory>(queue: &Queue<M>, marks: &[u32]) -> Vec<u32> {
    let handles: Vec<_> = marks.iter().copied().map(marked).collect();
    marks[..queue.push(&handles, || true).err().map_or(marks.len(), |(sent, _)| sent)].to_vec()
}

fn mark_of(handle: Handle) -> u32 {
    assert_eq!(handle, marked(handle.page_id), "a torn handle");
    handle.page_id
}

/// Takes up to `most` marks with one move of the head.
fn pop_run<M: Memory>(queue: &Queue<M>, most: usize) -> Vec<u32> {
    loop {
        let (front, first) = match queue.front() {
            Err(Lack::Empty | Lack::Ended) => return Vec::new(),
            found => found.expect("a sound queue was called corrupt"),
        };
        let run: Vec<_> =
            [first].into_iter().chain((1..most).map_while(|index| queue.behind(&front, index))).collect();
        if queue.advance(&front, run.len()) {
            return run.into_iter().map(mark_of).collect();
        }
    }
}

fn pop_mark<M: Memory>(queue: &Queue<M>) -> Option<u32> {
    pop_run(queue, 1).pop()
}

fn holders_seat<M: Memory>(queue: &Queue<M>, member: u64) -> Seat {
    queue.seats().extend(SEATS);
    queue.seats().take(member, Role::Holder).unwrap()
}

fn hold_mark<M: Memory>(queue: &Queue<M>, seat: Seat) -> Option<u32> {
    loop {
        let (front, handle) = queue.front().ok()?;
        if queue.hold(&front, &handle, seat) {
            return Some(mark_of(handle));
        }
    }
}

fn senders_seat<M: Memory>(queue: &Queue<M>, member: u64) -> Seat {
    queue.seats().extend(SEATS);
    queue.seats().take(member, Role::Sender).unwrap()
}

/// A mark is its message's size too. This one weighs more than several small ones.
const LARGE: u32 = 1 << 24;

/// All that the channel takes, as a sender of one byte finds it.
fn measure<M: Memory>(queue: &Queue<M>, sender: Seat) -> u64 {
    let occupancy = queue.announce_and_measure(sender, 1);
    occupancy.queued + occupancy.unqueued
}

/// What maintenance does on finding this member dead.
fn reap<M: Memory>(queue: &Queue<M>, dead: u64) {
    let seats = queue.seats();
    let theirs: Vec<_> = seats
        .taken()
        .filter(|(_, owner)| matches!(owner, Owner::Member(member, _) if *member == dead))
        .collect();
    queue.confirm_last_take();
    for (seat, owner) in theirs {
        seats.reap(seat, owner);
    }
}

/// Finishes every returned message, and gives its mark and the attempts that were begun on it.
fn adopt_all<M: Memory>(queue: &Queue<M>, member: u64) -> Vec<(u32, u32)> {
    let seats = queue.seats();
    let finish = |(seat, _)| {
        let (handle, attempts) = seats.message(seat);
        seats.clear(seat);
        seats.leave(seat);
        (mark_of(handle), attempts)
    };
    std::iter::from_fn(|| seats.adopt(member)).map(finish).collect()
}

fn age_in<M: Memory>(queue: &Queue<M>) -> Age<'_, M::U64> {
    Age(queue.memory().u64_at(AGE_AT))
}

fn touch<M: Memory>(queue: &Queue<M>) -> bool {
    age_in(queue).touch(NOW.monotonic_ms, Audience::Channels)
}

/// A scan of the chunk that has this mark for its id. True where it was reclaimed.
fn scan_references<M: Memory>(queue: &Queue<M>, mark: u32) -> bool {
    let (age, mut is_referenced) = (age_in(queue), false);
    let Some(condemnation) = age.condemn(age.read()) else { return false };
    queue.referenced_chunks(|id| is_referenced |= id == mark);
    !is_referenced && age.reclaim(condemnation)
}

const DIRECTORY_SLOTS: usize = 3;

fn directory<M: Memory>(memory: &M) -> Directory<'_, M> {
    Directory { memory, offset: 0, slots: DIRECTORY_SLOTS }
}

/// Tries once to create the test's only channel. Returns true if this creator's entry became live.
fn create<M: Memory>(memory: &M, id: u32) -> bool {
    let directory = directory(memory);
    let forming = directory.enter(id, 0x44).unwrap();
    let is_live = directory.establish(&forming, |_| true).is_some();
    if !is_live {
        directory.strike_out(&forming);
        directory.vacate(&forming);
    }
    is_live
}

fn live_ids<M: Memory>(memory: &M) -> Vec<u32> {
    directory(memory).entries().filter(|listed| listed.stage == Stage::Live).map(|listed| listed.id).collect()
}

fn drain<M: Memory>(queue: &Queue<M>) -> Vec<u32> {
    std::iter::from_fn(|| pop_mark(queue)).collect()
}

type TestQueue = Rc<Queue<Arc<Stepped>>>;

/// Runs the others' work at the cut, and gives what it returned.
fn with_others<T, O: Default + 'static>(
    cut: CutPoint,
    queue: &TestQueue,
    victim: impl FnOnce() -> T,
    others: impl FnOnce(&TestQueue) -> O + 'static,
) -> (Option<T>, O) {
    let outcome = Rc::new(RefCell::new(O::default()));
    let (theirs, their_outcome) = (Rc::clone(queue), Rc::clone(&outcome));
    (cut.run(victim, move || *their_outcome.borrow_mut() = others(&theirs)), outcome.take())
}

/// With two cells, so that a test soon laps it.
fn ring_of<M: Memory>(queue: &Queue<M>) -> Ring<'_, M> {
    Ring { lap_shift: 1, ..queue.ring() }
}

fn subscribe<M: Memory>(queue: &Queue<M>, member: u64) -> Seat {
    queue.seats().extend(SEATS);
    let seat = queue.seats().take(member, Role::Receiver).unwrap();
    ring_of(queue).subscribe(seat, member).unwrap();
    seat
}

/// A mark is its chunk's slot. Returns false if the ring is full.
fn publish<M: Memory>(queue: &Queue<M>, mark: u16) -> bool {
    let ring = ring_of(queue);
    match ring.ends().and_then(|ends| ring.push(ends, &[Place { slot: mark, start: 8 }]).map_err(|it| it.1)) {
        Err(Refusal::Full) => false,
        outcome => outcome.map(|()| true).expect("a sound ring was called corrupt"),
    }
}

fn publish_pinned<M: Memory>(queue: &Queue<M>, seat: Seat, mark: u16) -> bool {
    ring_of(queue).pin(seat, mark);
    let is_published = touch(queue) && publish(queue, mark);
    ring_of(queue).unpin(seat);
    is_published
}

fn scan_ring<M: Memory>(queue: &Queue<M>, mark: u16) -> bool {
    let (age, mut is_referenced) = (age_in(queue), false);
    let Some(condemnation) = age.condemn(age.read()) else { return false };
    ring_of(queue).referenced_slots(|slot| is_referenced |= slot == mark);
    !is_referenced && age.reclaim(condemnation)
}

/// Moves the head past what no subscription may keep, and returns the marks that it must release.
fn trim<M: Memory>(queue: &Queue<M>) -> Vec<u16> {
    let ring = ring_of(queue);
    let extent = ring.extent().unwrap();
    let marks = (extent.head..extent.owed).filter_map(|at| Some(ring.get(at)?.slot)).collect();
    if extent.head < extent.owed && ring.trim(extent.head, extent.owed, 0) { marks } else { Vec::new() }
}

/// All that is there, with `None` for each that was missed.
fn read_all<M: Memory>(queue: &Queue<M>, seat: Seat) -> Vec<Option<u16>> {
    let (ring, mut read) = (ring_of(queue), Vec::new());
    while let cursor = ring.cursor(seat)
        && ring.has_news(cursor)
    {
        let place = ring.get(cursor);
        read.push(ring.still_has(cursor).then(|| place.expect("news that is not there").slot));
        ring.set_cursor(seat, cursor + 1);
    }
    read
}

/// The channel on which every request here was sent.
const SERVED: u32 = 5;

fn reply<M: Memory>(replies: &Queue<M>, number: u32, kind: ReplyKind) {
    replies.reply_bare(SERVED, Ticket { replies: 0, number }, kind).unwrap();
}

/// The tags of the replies that are there.
fn take_replies<M: Memory>(replies: &Queue<M>) -> Vec<u64> {
    let take =
        || replies.front().ok().map(|(front, handle)| (replies.advance(&front, 1), handle.timestamp).1);
    std::iter::from_fn(take).collect()
}

fn reply_tag(number: u32, kind: ReplyKind) -> u64 {
    Ticket { replies: 0, number }.reply_tag(kind)
}
