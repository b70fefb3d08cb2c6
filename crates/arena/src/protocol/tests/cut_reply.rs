//! A server, stopped and killed at every step from its take to its verdict.

use super::cut::at_every_step;
use super::*;

const VICTIM: u64 = 1;
const OTHER: u64 = 2;
const NUMBER: u32 = 7;

fn new_queue() -> TestQueue {
    Rc::new(open_queue(&Stepped::new(queue::bytes_for(4, SEATS)), 4))
}

fn serve(requests: &TestQueue, replies: &TestQueue, member: u64) {
    let seat = holders_seat(requests, member);
    hold_mark(requests, seat).inspect(|&number| reply(replies, number, ReplyKind::Nothing));
    requests.seats().clear(seat);
    requests.seats().leave(seat);
}

#[test]
fn a_caller_gets_its_reply_whenever_a_server_dies() {
    at_every_step(|cut| {
        let (requests, replies) = (new_queue(), new_queue());
        replies.await_reply(SERVED, NUMBER);
        push_run(&requests, &[NUMBER]);
        let ask_another = |replies: &TestQueue| {
            replies.await_reply(SERVED, NUMBER + 1);
            reply(replies, NUMBER + 1, ReplyKind::Nothing);
            let tags = take_replies(replies);
            assert!(tags.contains(&reply_tag(NUMBER + 1, ReplyKind::Nothing)), "another reply was held up");
            tags
        };
        let (outcome, early) = with_others(cut, &replies, || serve(&requests, &replies, VICTIM), ask_another);
        reap(&requests, VICTIM);
        adopt_all(&requests, OTHER)
            .into_iter()
            .for_each(|(number, _)| reply(&replies, number, ReplyKind::Nothing));
        serve(&requests, &replies, OTHER);
        let tags = [early, take_replies(&replies)].concat();
        let copies = tags.iter().filter(|&&tag| tag == reply_tag(NUMBER, ReplyKind::Nothing)).count();
        assert!(copies == 1 || copies == 2 && outcome.is_none());
        assert!(!replies.awaits_reply(SERVED, NUMBER));
    });
}
