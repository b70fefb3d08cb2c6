//! A round trip of 64 bytes between two polling threads, with a copy in and a copy out. For each round, it prints the
//! channel's microseconds and then those of iceoryx2. Usage: bytekeel-polling ROUNDS

use std::time::Instant;

use bytekeel_arena::{Arena, Ending, Inbox, Options, Received, Sink};
use iceoryx2::prelude::{LogLevel, NodeBuilder, ipc, set_log_level};

const TRIPS: u64 = 300_000;

type Message = [u8; 64];

fn main() {
    let rounds: usize =
        std::env::args().nth(1).and_then(|text| text.parse().ok()).expect("a count of rounds");
    set_log_level(LogLevel::Error);
    let name = format!("bk{}p", std::process::id());
    let _arena = Arena::create(&name, &Options::default()).unwrap();
    for round in 0..=rounds {
        let times = [time(&name, by_channel), time(&format!("{name}/{round}"), by_iceoryx)];
        // The first round is the warm-up.
        times.iter().filter(|_| round > 0).for_each(|time| println!("{time}"));
    }
}

fn time(name: &str, side: fn(&str, bool) -> f64) -> f64 {
    std::thread::scope(|scope| {
        scope.spawn(|| side(name, false));
        side(name, true)
    })
}

fn by_channel(name: &str, is_caller: bool) -> f64 {
    let arena = Arena::attach(name).unwrap();
    let [outgoing, incoming] = routes(is_caller).map(|route| arena.channel(route, 4096).unwrap());
    let receive = |message: &mut Message| {
        let mut sizes = [0];
        let mut sink = Sink::Copies(Inbox::new(message, &mut sizes, usize::MAX));
        incoming.take(&mut sink, false, Ending::WithChannel).unwrap() == Received::Taken
    };
    exchange(is_caller, |message| outgoing.try_send(message).unwrap(), receive)
}

fn by_iceoryx(name: &str, is_caller: bool) -> f64 {
    let node = NodeBuilder::new().create::<ipc::Service>().unwrap();
    let [outgoing, incoming] = routes(is_caller).map(|route| {
        let name = format!("{name}/{route}").as_str().try_into().unwrap();
        node.service_builder(&name).publish_subscribe::<Message>().history_size(1).open_or_create().unwrap()
    });
    let subscriber = incoming.subscriber_builder().create().unwrap();
    let publisher = outgoing.publisher_builder().create().unwrap();
    while iceoryx2::prelude::PortFactory::dynamic_config(&outgoing).number_of_subscribers() == 0 {}
    let receive =
        |message: &mut Message| subscriber.receive().unwrap().map(|sample| *message = *sample).is_some();
    exchange(is_caller, |message| _ = publisher.send_copy(*message).unwrap(), receive)
}

fn routes(is_caller: bool) -> [&'static str; 2] {
    if is_caller { ["requests", "replies"] } else { ["replies", "requests"] }
}

/// The first trip is not timed, since the other side may still be starting.
fn exchange(is_caller: bool, send: impl Fn(&Message), receive: impl Fn(&mut Message) -> bool) -> f64 {
    let (mut started, mut received) = (Instant::now(), [0; 64]);
    for trip in 0..=TRIPS {
        let sent = [trip as u8; 64];
        is_caller.then(|| send(&sent));
        while !receive(&mut received) {
            std::hint::spin_loop();
        }
        assert_eq!(received, sent);
        (!is_caller).then(|| send(&received));
        (trip == 0).then(|| started = Instant::now());
    }
    started.elapsed().as_secs_f64() * 1e6 / TRIPS as f64
}
