//! The arena's control object, channels and chunks, which are files on Linux alone; and handles.

use std::fs;
use std::num::NonZeroU16;

use bytekeel_arena::{
    Arena, Channel, Ending, Handle, Inbox, Options, Received, ReplyKind, Result, Sink, TopicOptions, Verdict,
};

use crate::edit::{Edit, edits_in};

const CHUNK_BYTES: u32 = 64 << 10;
const TABLE_AT: usize = 8320;
const DIRECTORY_AT: usize = 128;
const CELLS_AT: usize = 640;
/// Four cells, and then three seats.
const CELLS_AND_SEATS_BYTES: usize = 7 * 64;

/// An object, an offset and a length. Most of each object is unused, so an edit goes to a stretch that means something.
type Stretch = (&'static str, usize, usize);

const STRETCHES: [Stretch; 8] = [
    ("ctrl", 0, DIRECTORY_AT + 16),
    ("chan_0", 256, 136),
    ("ctrl", TABLE_AT, 328),
    ("chan_0", 0, 136),
    ("chan_0", CELLS_AT, CELLS_AND_SEATS_BYTES),
    ("data_0", 0, 128),
    ("data_0", 0, 128),
    ("data_1", 0, 80),
];
/// Of a topic, a channel with requests, and a reply queue.
const MESSAGING_STRETCHES: [Stretch; 8] = [
    ("chan_0", 0, 144),
    ("chan_0", 256, 144),
    ("chan_0", CELLS_AT, 64),
    ("chan_0", CELLS_AT + 8 * 4096, 3 * 64),
    ("chan_1", CELLS_AT, CELLS_AND_SEATS_BYTES),
    ("chan_2", 0, 400),
    ("chan_2", CELLS_AT, 4 * 64),
    ("data_0", 0, 256),
];

/// Removes an arena's files, whatever they have come to hold.
struct Leftovers(String);

/// Whoever attaches gets errors at worst. The blobs have no checksum, so any bytes may be read.
pub fn arena(input: &[u8]) {
    let Leftovers(name) = &Leftovers(format!("fuzz{}", std::process::id()));
    let options = Options { persist: Some(true), ..small() };
    let handles = Arena::create(name, &options).and_then(|arena| fill(&arena)).expect("an arena to spoil");
    edits_in(input).for_each(|edit| spoil(name, &STRETCHES, edit));

    let _ = Arena::survey(name);
    if let Some(arena) = Arena::attach(name).ok().filter(is_small) {
        handles.iter().for_each(|handle| drop(take(&arena, handle)));
        for channel in ["one", "two"].into_iter().filter_map(|name| arena.channel(name, 4).ok()) {
            for size in [0, 100, 40_000, 40_000, 70_000] {
                let _ = (channel.try_send(&vec![1; size]), channel.len());
                let _ = channel.try_receive().map(|handle| handle.map(|handle| take(&arena, &handle)));
            }
            receive_every_way(&channel);
        }
        let _ = arena.remove_channel("one");
        let _ = arena.reserve(1000, NonZeroU16::MAX).and_then(|room| room.commit(10));
        let _ = (arena.cleanup(), arena.stats(), arena.chunks());
    }
    let _ = Arena::remove(name);
}

/// The same for topics and requests. It spoils a copy, in which a subscriber and a caller seem to have died.
pub fn messaging(input: &[u8]) {
    let [Leftovers(original), Leftovers(name)] =
        &["a", "b"].map(|it| Leftovers(format!("fuzz{it}{}", std::process::id())));
    let first =
        Arena::create(original, &Options { persist: Some(true), ..small() }).expect("an arena to copy");
    let copy = || {
        for object in ["ctrl", "chan_0", "chan_1", "chan_2", "data_0"] {
            fs::copy(format!("/dev/shm/{original}_{object}"), format!("/dev/shm/{name}_{object}"))
                .expect("a copy");
        }
    };
    exchange(&first, copy).expect("an arena that works");
    edits_in(input).for_each(|edit| spoil(name, &MESSAGING_STRETCHES, edit));

    let _ = Arena::survey(name);
    if let Some(arena) = Arena::attach(name).ok().filter(is_small) {
        let _ = (exchange(&arena, || {}), arena.channel("one", 4).map(|channel| receive_every_way(&channel)));
        let _ = (arena.cleanup(), arena.remove_topic("news"), arena.remove_channel("one"), arena.stats());
    }
}

/// `midway` runs while messages, requests and a reply are unread.
fn exchange(arena: &Arena, midway: impl FnOnce()) -> Result<()> {
    let topic = arena.topic("news", TopicOptions { max_bytes: 1000, max_wait_ms: 0 })?;
    let (mut subscription, channel, replies) =
        (topic.subscribe()?, arena.channel("one", 4)?, arena.replies()?);
    let _ = topic.try_publish(&[&[1; 10][..], &[], &[2; 30]], &mut 0);
    (1..4).for_each(|number| drop(replies.try_request(&channel, number, &[3; 10])));
    if let Received::Held(request) = channel.take(&mut Sink::View(None), true, Ending::WithChannel)? {
        channel.answer(request.receipt, ReplyKind::Result, &[4; 10])?;
    }
    midway();
    let (mut bytes, mut sizes) = (vec![0; 50_000], [0; 3]);
    for size in [0, 600, 600, 600, 40_000, 40_000] {
        let _ = subscription.take(&mut Inbox::new(&mut bytes, &mut sizes[..1], usize::MAX));
        let _ =
            (subscription.take_missed_count(), topic.try_publish(&[&vec![5; size]], &mut 0), topic.stats());
    }
    receive_every_way(replies.channel());
    Ok(())
}

/// A handle that was not issued names nothing, and changes nothing.
pub fn handle(input: &[u8]) {
    let run = || -> Result<()> {
        let arena = Arena::heap(&small())?;
        let issued = fill(&arena)?;
        let mut forged: Vec<_> = issued.iter().map(|handle| handle.to_bytes()).collect();
        for edit in edits_in(input) {
            edit.overwrite(&mut forged[edit.part % issued.len()]);
            let handle = Handle::from_bytes(forged[edit.part % issued.len()]);
            if !issued.contains(&handle) {
                assert!(arena.channel("one", 4)?.try_send_handle(&handle).is_err());
                assert_eq!(take(&arena, &handle)?, [false; 3]);
            }
        }
        issued.iter().try_for_each(|handle| take(&arena, handle).map(|found| assert_eq!(found, [true; 3])))
    };
    run().expect("an arena that works");
}

/// Larger settings are as sound, and would only take memory and time.
fn is_small(arena: &Arena) -> bool {
    arena.settings().chunk_size <= 1 << 20 && arena.settings().max_chunks <= 16
}

fn small() -> Options {
    Options {
        chunk_size: Some(CHUNK_BYTES),
        max_chunks: Some(4),
        prefetch_threshold: Some(1.0),
        ..Default::default()
    }
}

/// Two chunks, and a channel that has gone round once and has a returned message.
fn fill(arena: &Arena) -> Result<Vec<Handle>> {
    let channel = arena.channel("one", 4)?;
    let handles = [0, 8, 100, 40_000, 40_000].map(|size| arena.append(&vec![0; size]));
    let handles = handles.into_iter().collect::<Result<Vec<_>>>()?;
    handles
        .iter()
        .try_for_each(|handle| channel.try_send_handle(handle).and(channel.try_receive()).map(drop))?;
    handles[..3].iter().try_for_each(|handle| channel.try_send_handle(handle))?;
    channel.take(&mut Sink::Copies(Inbox::new(&mut [], &mut [0], 0)), true, Ending::WithChannel)?;
    Ok(handles)
}

fn receive_every_way(channel: &Channel) {
    let (mut bytes, mut sizes) = (vec![0; 50_000], [0; 3]);
    for verdict in [Verdict::Failed, Verdict::Finished] {
        let _ = (channel.try_send_many(&[&[2; 10][..]; 3], false, &mut 0), channel.take_expired_count());
        if let Ok(Received::Held(delivery)) = channel.take(&mut Sink::View(None), true, Ending::WithSenders) {
            channel.settle(delivery.receipt, verdict);
        }
        let mut copies = Sink::Copies(Inbox::new(&mut bytes, &mut sizes, usize::MAX));
        let _ = (channel.take(&mut copies, false, Ending::WithSenders), channel.stats());
    }
}

fn take(arena: &Arena, handle: &Handle) -> Result<[bool; 3]> {
    let view = arena.view(handle)?;
    Ok([view.is_some(), arena.resolve(handle)?.is_some(), arena.acknowledge(handle)?])
}

fn spoil(name: &str, stretches: &[Stretch], edit: Edit) {
    let (object, start, len) = stretches[edit.part % stretches.len()];
    let path = format!("/dev/shm/{name}_{object}");
    let mut bytes = fs::read(&path).expect("an object");
    if edit.part >> 4 == 0xF {
        bytes.truncate(edit.offset);
    } else if let Some(stretch) = bytes.get_mut(start..start + len) {
        edit.overwrite(stretch);
    }
    fs::write(path, bytes).expect("an edit");
}

impl Drop for Leftovers {
    fn drop(&mut self) {
        let objects = fs::read_dir("/dev/shm").into_iter().flatten().flatten();
        let prefix = format!("{}_", self.0);
        for object in objects.filter(|object| object.file_name().to_string_lossy().starts_with(&prefix)) {
            let _ = fs::remove_file(object.path());
        }
    }
}
