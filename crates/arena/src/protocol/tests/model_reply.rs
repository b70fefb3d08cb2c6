//! Loom on the way of a reply.

use super::model::{Model, check, race};
use super::*;

type Memory = Arc<Model>;

fn open(memory: &Memory) -> Queue<Memory> {
    open_queue(memory, 2)
}

fn awaiting(number: u32) -> Memory {
    let memory = Model::new(queue::bytes_for(2, 0));
    open(&memory).await_reply(SERVED, number);
    memory
}

#[test]
fn of_two_servers_at_least_one_replies_and_then_nobody_waits() {
    check(3, || {
        let memory = awaiting(1);
        let replying = |kind| move |memory: &Memory| reply(&open(memory), 1, kind);
        race(&memory, replying(ReplyKind::Nothing), replying(ReplyKind::Dead));
        let (tags, allowed) = (
            take_replies(&open(&memory)),
            [ReplyKind::Nothing, ReplyKind::Dead].map(|kind| reply_tag(1, kind)),
        );
        assert!(!tags.is_empty() && tags.iter().all(|tag| allowed.contains(tag)));
        assert!(!open(&memory).awaits_reply(SERVED, 1));
    });
}

#[test]
fn a_late_reply_does_not_end_the_wait_that_has_taken_its_place() {
    check(3, || {
        let memory = awaiting(1);
        let ask_again = |memory: &Memory| (open(memory).give_up(1), open(memory).await_reply(SERVED, 3));
        race(&memory, |memory| reply(&open(memory), 1, ReplyKind::Nothing), ask_again);
        assert!(open(&memory).awaits_reply(SERVED, 3) && !open(&memory).awaits_reply(SERVED, 1));
        assert!(take_replies(&open(&memory)).iter().all(|&tag| tag == reply_tag(1, ReplyKind::Nothing)));
    });
}
