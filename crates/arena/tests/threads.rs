//! Real threads on real memory, each with its own opener or a shared one.

#![cfg(test)]

mod common;

use std::thread;
use std::time::Duration;

use bytekeel_arena::{Arena, Error, Options};
use common::{CHUNK, new_name, small};

const PATIENCE: Duration = Duration::from_secs(20);
const SENDERS: u8 = 3;
const MESSAGES: u32 = 5000;

fn message(sender: u8, index: u32) -> Vec<u8> {
    let length = if index.is_multiple_of(500) { CHUNK + 100 } else { index as usize * 37 % 3000 };
    let body = (0..length).map(|position| position as u8 ^ index as u8);
    [sender].into_iter().chain(index.to_le_bytes()).chain(body).collect()
}

fn send_all(arena: Arena, sender: u8) {
    let channel = arena.channel("work", 8).unwrap();
    (0..MESSAGES).for_each(|index| channel.send(&message(sender, index), PATIENCE).unwrap());
}

fn receive_all(arena: Arena) -> Vec<(u8, u32)> {
    let (channel, mut received) = (arena.channel("work", 8).unwrap(), Vec::new());
    let mut last_by_sender = [None; SENDERS as usize];
    loop {
        let handle = match channel.receive(PATIENCE) {
            Err(Error::Ended) => return received,
            outcome => outcome.unwrap().unwrap(),
        };
        let bytes = arena.resolve(&handle).unwrap().unwrap();
        let (sender, index) = (bytes[0], u32::from_le_bytes(bytes[1..5].try_into().unwrap()));
        assert!(bytes == message(sender, index) && arena.acknowledge(&handle).unwrap());
        assert!(last_by_sender[usize::from(sender)].replace(index) < Some(index), "out of order");
        received.push((sender, index));
    }
}

fn exchange(open: impl Fn() -> Arena) {
    let receivers = [open(), open()].map(|arena| thread::spawn(|| receive_all(arena)));
    let senders: Vec<_> = (0..SENDERS)
        .map(|sender| (open(), sender))
        .map(|(arena, sender)| thread::spawn(move || send_all(arena, sender)))
        .collect();
    senders.into_iter().for_each(|sender| sender.join().unwrap());
    open().channel("work", 8).unwrap().end();
    let mut received: Vec<_> = receivers.into_iter().flat_map(|receiver| receiver.join().unwrap()).collect();
    received.sort();
    assert!(
        received
            .into_iter()
            .eq((0..SENDERS).flat_map(|sender| (0..MESSAGES).map(move |index| (sender, index))))
    );
}

#[test]
fn many_openers_pass_each_message_once_while_chunks_come_and_go() {
    let name = new_name();
    exchange(|| Arena::open(&name, &Options { decay_ms: Some(0), ..small(3) }).unwrap());
}

#[test]
fn clones_of_a_heap_arena_pass_each_message_once() {
    let arena = Arena::heap(&small(3)).unwrap();
    exchange(|| arena.clone());
}

#[test]
fn openers_that_come_and_go_always_get_a_whole_arena_and_leave_nothing() {
    let name = new_name();
    let visit = |round: u32| {
        let opened = match round % 3 {
            0 => Arena::open(&name, &small(64)),
            1 => Arena::create(&name, &small(64)),
            _ => Arena::attach(&name),
        };
        match opened {
            Ok(arena) => {
                let handle = arena.append(b"here").unwrap();
                assert_eq!(Arena::attach(&name).unwrap().resolve(&handle).unwrap().unwrap(), b"here");
            }
            Err(error) => {
                assert!(matches!((round % 3, &error), (1, Error::Exists) | (2, Error::NotFound)), "{error}")
            }
        }
    };
    thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| (0..600).for_each(visit)))));
    assert_eq!(Arena::remove(&name).unwrap(), 0);
}

#[test]
fn a_persistent_arena_is_listed_and_kept_until_removed() {
    let name = new_name();
    let in_use =
        || Arena::list().unwrap().into_iter().find(|arena| arena.name == name).map(|arena| arena.in_use);
    let arena = Arena::create(&name, &Options { persist: Some(true), ..small(1) }).unwrap();
    let handle = arena.append(b"kept").unwrap();
    assert_eq!(in_use(), Some(true));
    assert!(matches!(Arena::remove(&name), Err(Error::InUse)));
    drop(arena);
    assert_eq!(in_use(), Some(false));
    assert!(matches!(Arena::create(&name, &small(1)), Err(Error::Exists)));
    assert_eq!(Arena::attach(&name).unwrap().resolve(&handle).unwrap().unwrap(), b"kept");
    assert_eq!((Arena::remove(&name).unwrap(), in_use()), (2, None));
}

#[test]
fn names_of_64_bytes_that_differ_only_in_case_are_two_arenas() {
    let names = ["\u{e9}x", "\u{e9}X", "\u{c9}x"].map(|end| format!("{:_<61}{end}", new_name()));
    let arenas = names.each_ref().map(|name| Arena::create(name, &small(3)).unwrap());
    let listed = Arena::list().unwrap();
    for (name, arena) in names.iter().zip(&arenas) {
        arena.channel("c", 8).unwrap().send(name.as_bytes(), PATIENCE).unwrap();
        assert!(listed.iter().any(|listing| listing.name == *name));
    }
}
