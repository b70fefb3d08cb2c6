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
/// Both shared words are a time, above this many bits for the seat of the sender that wrote it.
const SEAT_BITS: u32 = 16;

/// The right to overdraw for one message. Keep it until that message is queued.
pub(super) struct OverdraftTurn<'a> {
    word: &'a AtomicU64,
    ours: u64,
}

impl Drop for OverdraftTurn<'_> {
    fn drop(&mut self) {
        let _ = self.word.replace(self.ours, 0);
    }
}

type Room<'a> = (Placed, Option<OverdraftTurn<'a>>);

impl Channel {
    #[inline]
    pub(super) fn place_message(&self, size: usize, now: Moment) -> Result<Room<'_>> {
        if self.is_uncontested() {
            match self.pool().place(size, Purpose::Message, now) {
                Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now),
                placed => Ok((placed?, None)),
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
    fn place_contested(&self, size: usize, now: Moment) -> Result<Room<'_>> {
        let word = self.precedence().load(Relaxed);
        let is_rivals = self.is_rivals(word, now);
        let placed = if is_rivals && self.can_give_way() {
            self.pool().check_size(size).and(Err(self.pool().full()))
        } else {
            self.pool().place(size, Purpose::Message, now)
        };
        let placed = match placed {
            Err(refusal) if refusal.is_lack_of_room() => self.after_refusal(size, refusal, now)?,
            placed => (placed?, None),
        };
        self.refusals.end();
        if word != 0 && !is_rivals && self.precedence().replace(word, 0).is_ok() {
            self.pool().room_listeners().ring_all();
        }
        Ok(placed)
    }

    /// Once the queue is empty, the other sender waits for the held messages, so their holders have to go on.
    fn can_give_way(&self) -> bool {
        self.queue().len() > 0 || self.mapped.has_unfinished() && !self.holdings.lock().holds_any()
    }

    #[cold]
    fn after_refusal(&self, size: usize, refusal: Error, now: Moment) -> Result<Room<'_>> {
        let word = self.precedence().load(Relaxed);
        let placed = match matches!(refusal, Error::Full { .. }).then(|| self.take_overdraft_turn(now)) {
            Some(turn @ Some(_)) => {
                self.pool().place_overdrawing(size as u32, now).map(|placed| (placed, turn))
            }
            _ => Err(refusal),
        };
        // With no receiver, holding the others back would free nothing.
        if placed.is_err()
            && self.refusals.earn_precedence(self.queue().head(), self.queue().len() == 0, now.monotonic_ms)
            && !self.is_rivals(word, now)
            && self.pool().has_receiver(&self.mapped)
        {
            let _ = self.precedence().replace(word, tagged(now.monotonic_ms + LAPSE_MS, self.seat_number()));
        }
        placed
    }

    /// Senders take turns, or all would find the channel idle at once, and use up what the next stage needs.
    fn take_overdraft_turn(&self, now: Moment) -> Option<OverdraftTurn<'_>> {
        let word = self.queue().memory().u64_at(OVERDRAFT_TURN);
        let (seen, ours) =
            (word.load(Acquire), tagged(now.monotonic_ms + OVERDRAFT_TURN_MS, self.seat_number()));
        if is_in_force(seen, now, OVERDRAFT_TURN_MS) || !self.pool().deserves_overdraft(&self.mapped) {
            return None;
        }
        let turn = word.replace(seen, ours).ok().map(|_| OverdraftTurn { word, ours })?;
        // A whole turn of another sender may have passed since the first look.
        (!self.mapped.has_unfinished()).then_some(turn)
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

fn tagged(until_ms: u64, seat: u16) -> u64 {
    until_ms << SEAT_BITS | u64::from(seat)
}

/// A time that is too far ahead comes from damage or from another clock, and is ignored.
fn is_in_force(word: u64, now: Moment, term_ms: u64) -> bool {
    (now.monotonic_ms..now.monotonic_ms + 2 * term_ms).contains(&(word >> SEAT_BITS))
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
        let _unsent = first.place_message(SIZE, start).unwrap();
        second.try_send(b"a small message passes through").unwrap();
        second.arena.acknowledge(&second.try_receive().unwrap().unwrap()).unwrap();
        assert!(matches!(second.place_message(SIZE, start), Err(Error::Full { .. })));
        second.place_message(SIZE, lapsed).unwrap();
    }

    #[test]
    fn others_give_way_while_a_message_is_held_and_its_holder_only_while_more_are_queued() {
        let (_backlog, holder, other) = crowded("b");
        holder.arena.remove_channel("backlog").unwrap();
        holder.arena.cleanup();
        holder.try_send(b"job").unwrap();
        assert!(matches!(holder.take(&mut [0; 8], Ending::WithChannel), Ok(Received::Some(_))));
        let now = later(&holder, 0);
        holder.precedence().store(tagged(now.monotonic_ms + LAPSE_MS, u16::MAX), Relaxed);
        assert!(matches!(other.place_message(1, now), Err(Error::Full { .. })));
        holder.place_message(1, now).unwrap();
        holder.try_send(b"queued").unwrap();
        assert!(matches!(holder.place_message(1, now), Err(Error::Full { .. })));
    }
}
