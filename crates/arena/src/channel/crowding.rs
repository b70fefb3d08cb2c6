//! Finding room for a message in a full arena, so that every sender gets its turn.
//!
//! Small messages fit as soon as a little is freed, and so could keep a large one out for ever. A sender that has
//! been refused for a while therefore takes precedence: the others stop until it has sent, or the channel is idle.
//! Precedence lapses unless it is renewed, so a sender that dies or gives up holds nobody for long.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use bytekeel_shm::{Atomic, Memory, Moment};

use super::Channel;
use crate::control::Purpose;
use crate::error::{Error, Result};
use crate::pool::{OVERDRAFT_TURN, PRECEDENCE, Placed};

/// How long precedence lasts. A waiting sender tries several times within this.
pub(super) const LAPSE_MS: u64 = 300;
/// How long others wait for the sender whose turn it is to overdraw, in case it has died.
const OVERDRAFT_TURN_MS: u64 = 1000;
/// Both shared words are a time, above this many bits that say whose word it is.
const TAG_BITS: u32 = 16;

impl Channel {
    #[inline]
    pub(super) fn place_message(&self, size: usize, now: Moment) -> Result<Placed> {
        if self.is_uncontested() {
            match self.pool().place(size, Purpose::Message, now) {
                Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now),
                placed => placed,
            }
        } else {
            self.place_contested(size, now)
        }
    }

    /// Whether this sender had room last time, and no other has precedence.
    #[inline]
    pub(super) fn is_uncontested(&self) -> bool {
        self.precedence().load(Relaxed) == 0 && !self.refusals.is_ongoing()
    }

    #[cold]
    fn place_contested(&self, size: usize, now: Moment) -> Result<Placed> {
        let word = self.precedence().load(Relaxed);
        let is_rivals = self.is_rivals(word, now);
        // A handler that sends on its own channel cannot give way: the other sender is waiting for it to finish.
        let gives_way = is_rivals && self.mapped.has_unfinished() && !self.holdings.lock().holds_any();
        let placed = if gives_way {
            self.pool().check_size(size).and(Err(self.pool().full()))
        } else {
            self.pool().place(size, Purpose::Message, now)
        };
        let placed = match placed {
            Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now)?,
            placed => placed?,
        };
        self.refusals.end();
        if word != 0 && !is_rivals && self.precedence().replace(word, 0).is_ok() {
            self.pool().room_listeners().ring_all();
        }
        Ok(placed)
    }

    #[cold]
    fn after_refusal(&self, size: usize, refusal: Error, now: Moment) -> Result<Placed> {
        let word = self.precedence().load(Relaxed);
        let overdrawn = matches!(refusal, Error::Full { .. }).then(|| self.overdraw(size, now)).flatten();
        let placed = overdrawn.unwrap_or(Err(refusal));
        // With no receiver, holding the others back would free nothing.
        if placed.is_err()
            && self.refusals.earn_precedence(self.queue().head(), now.monotonic_ms)
            && !self.is_rivals(word, now)
            && self.pool().has_receiver(&self.mapped)
        {
            let _ = self.precedence().replace(word, tagged(now.monotonic_ms + LAPSE_MS, self.seat_number()));
        }
        placed
    }

    /// Places the message past the limit. Returns `None` if the channel may not overdraw, or another sender is at it.
    ///
    /// Senders take turns, or all would find the channel idle at once and use up what the next stage needs. A turn is
    /// tagged with the tail, so queueing the message ends it.
    fn overdraw(&self, size: usize, now: Moment) -> Option<Result<Placed>> {
        let turn = self.queue().memory().u64_at(OVERDRAFT_TURN);
        let (word, tail) = (turn.load(Acquire), self.queue().tail() as u16);
        let is_taken = word as u16 == tail && is_in_force(word, now, OVERDRAFT_TURN_MS);
        if is_taken || !self.pool().deserves_overdraft(&self.mapped) {
            return None;
        }
        let ours = tagged(now.monotonic_ms + OVERDRAFT_TURN_MS, tail);
        turn.replace(word, ours).ok()?;
        let placed = self.pool().place_overdrawing(size as u32, now);
        if placed.is_err() {
            let _ = turn.replace(ours, 0);
        }
        Some(placed)
    }

    /// Whether the word gives another sender precedence at this time.
    fn is_rivals(&self, word: u64, now: Moment) -> bool {
        word as u16 != self.seat_number() && is_in_force(word, now, LAPSE_MS)
    }

    fn seat_number(&self) -> u16 {
        self.sender_seat.get().map_or(0, |seat| seat.0)
    }

    #[inline]
    fn precedence(&self) -> &AtomicU64 {
        self.queue().memory().u64_at(PRECEDENCE)
    }
}

fn tagged(until_ms: u64, tag: u16) -> u64 {
    until_ms << TAG_BITS | u64::from(tag)
}

/// A time that is too far ahead comes from damage or from another clock, and is ignored.
fn is_in_force(word: u64, now: Moment, term_ms: u64) -> bool {
    (now.monotonic_ms..now.monotonic_ms + 2 * term_ms).contains(&(word >> TAG_BITS))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Arena, Ending, Options, Received};

    const SIZE: usize = 60 << 10;

    /// Two openers' ends of an idle channel, in an arena that another channel has filled.
    fn crowded(test: &str) -> (Channel, Channel, Channel) {
        let name = format!("c{}{test}", std::process::id());
        let options = Options { chunk_size: Some(64 << 10), max_chunks: Some(8), ..Options::default() };
        let (one, other) = (Arena::create(&name, &options).unwrap(), Arena::attach(&name).unwrap());
        let [backlog, first, second] = [(&one, "backlog"), (&one, "c"), (&other, "c")]
            .map(|(arena, name)| arena.channel(name, 64).unwrap());
        while backlog.try_send(&[0; SIZE]).is_ok() {}
        assert!(first.try_receive().unwrap().is_none());
        (backlog, first, second)
    }

    fn later(channel: &Channel, ms: u64) -> Moment {
        let now = channel.pool().clock.now();
        Moment { monotonic_ms: now.monotonic_ms + ms, ..now }
    }

    #[test]
    fn one_sender_overdraws_at_a_time_and_a_dead_ones_turn_lapses() {
        let (_backlog, first, second) = crowded("a");
        let start = later(&first, 0);
        let lapsed = Moment { monotonic_ms: start.monotonic_ms + OVERDRAFT_TURN_MS + 1, ..start };
        first.place_message(SIZE, start).unwrap();
        assert!(matches!(second.place_message(SIZE, start), Err(Error::Full { .. })));
        second.place_message(SIZE, lapsed).unwrap();
    }

    #[test]
    fn others_give_way_while_a_message_is_held_but_its_holder_does_not() {
        let (_backlog, holder, other) = crowded("b");
        holder.arena.remove_channel("backlog").unwrap();
        holder.arena.cleanup();
        holder.try_send(b"job").unwrap();
        assert!(matches!(holder.take(&mut [0; 8], Ending::WithChannel), Ok(Received::Some(_))));
        let now = later(&holder, 0);
        holder.precedence().store(tagged(now.monotonic_ms + LAPSE_MS, u16::MAX), Relaxed);
        assert!(matches!(other.place_message(1, now), Err(Error::Full { .. })));
        holder.place_message(1, now).unwrap();
    }
}
