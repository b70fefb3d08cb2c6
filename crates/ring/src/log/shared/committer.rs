//! The holder of the commit lock. It alone writes the segments and `log.meta`, for all members.
//!
//! It makes only blocking calls. So by the time the kernel lets go of a dead member's locks, none of its writes is in flight.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use super::SharedRing;
use super::control::Word;
use super::lock::{Held, Timeout};
use super::staging::Stager;
use crate::error::Result;
use crate::log::flusher::MAX_COMMIT_BYTES;
use crate::log::frame::{BLOCK, Room, record_span};
use crate::log::meta::{Mark, Meta};
use crate::log::scanner::Scanner;
use crate::log::space::{Segment, Space, Tail};
use crate::log::survey::{self, Lens};
use crate::log::{recovery, sides};

/// What one member has open for its turns as the committer.
pub struct Files {
    pub meta: Meta,
    pub space: Space,
}

pub struct Committer<'a> {
    pub ring: &'a SharedRing,
    pub files: &'a mut Files,
    pub timeout: &'a mut Timeout,
    pub held: &'a Held<'a>,
}

/// Room that has no end: what is filled goes to the segments whenever the ring is full.
struct Overflow<'a, 'b> {
    committer: &'a mut Committer<'b>,
    stager: &'a mut Stager<'b>,
}

const TAIL: [Word; 5] =
    [Word::OldestSegment, Word::SegmentStart, Word::SegmentEnd, Word::Touched, Word::Claimed];

impl<'a> Committer<'a> {
    /// Goes on from what the last committer has handed over.
    pub fn take_over(&mut self) -> Result<()> {
        let [oldest, start, end, touched, claimed] = TAIL.map(|word| self.load(word));
        self.files.meta.take_over(self.known_mark(), self.load(Word::Meta));
        // A failure to write cached pages may have been reported only to those who had the file open.
        let would_hear = self.load(Word::Cached) == 0 || self.files.space.has_kept_open(oldest);
        let written = self.load(Word::Written);
        self.files.space.resume(Tail { oldest, start, end, touched, claimed }, written)?;
        if !would_hear && written > self.load(Word::Boundary) {
            self.check_written().inspect_err(|_| self.files.space.detach())?;
        }
        Ok(())
    }

    /// Goes on from the files themselves, since the last committer has died, or there has been none.
    #[cold]
    pub fn take_over_from_dead(&mut self) -> Result<()> {
        let SharedRing { control, segments, salt, .. } = self.ring;
        self.files.space.detach();
        segments.close_files();
        if control.has_partial_record() {
            let mut stager = Stager::take(control, *salt, self.timeout)?;
            segments.list().and_then(|_| recovery::cut(segments, stager.next))?;
            // It must be durably gone, or the next writes could complete it.
            segments.each_file(stager.next.saturating_sub(1)..stager.next, |file, _| file.sync())?;
            segments.folder.sync()?;
            stager.drop_partial_record();
        }
        self.files.meta.take_over_from_dead(self.known_mark())?;
        let (lens, written) = (self.check_written()?, self.load(Word::Written));
        segments.folder.sync()?;
        let file_end = lens.last_key_value().map_or(0, |(start, len)| (start + len).next_multiple_of(BLOCK));
        // It may have written more than it had said, and no zeros may go over that.
        let touched = file_end.min(self.load(Word::End).next_multiple_of(BLOCK)).max(written);
        self.files.space.resume(Tail { touched, ..self.files.space.tail_at(written, file_end) }, written)?;
        self.publish();
        Ok(())
    }

    pub fn hand_over(&mut self) -> Result<()> {
        let Tail { oldest, start, end, touched, claimed } = self.files.space.hand_over()?;
        TAIL.into_iter()
            .zip([oldest, start, end, touched, claimed])
            .for_each(|(word, value)| self.store(word, value));
        self.store(Word::Meta, self.files.meta.hand_over());
        if !self.files.space.bypasses_cache() {
            self.store(Word::Cached, 1);
        }
        Ok(())
    }

    /// Makes all records so far durable.
    pub fn commit(&mut self, must_pad: bool) -> Result<()> {
        let (control, boundary, end) = (&self.ring.control, self.load(Word::Boundary), self.load(Word::End));
        // Recovery takes the last commit frame for the boundary, so an overhang must not have one.
        let is_unpadded = self.load(Word::Written) == boundary && self.load(Word::Padded) <= boundary;
        // On a full disk, the next opening must be able to stage it again without filling a buffer.
        let is_small = sides::suit(boundary..end) && control.limit_for(boundary) == control.limit_for(end);
        if !must_pad && is_unpadded && is_small && self.files.meta.has_sides() {
            let mut overhang = Vec::new();
            while boundary + (overhang.len() as u64) < end {
                // SAFETY: this holds the commit lock, and nothing past the boundary is written.
                overhang.extend_from_slice(unsafe { control.part_of(boundary + overhang.len() as u64..end) });
            }
            self.files.meta.commit_overhang(&overhang)?;
        } else {
            self.files.space.begin()?;
            let mut stager = Stager::take(control, self.ring.salt, self.timeout)?;
            let end = self.pad(&mut stager)?;
            drop(stager);
            self.write_out(end)?;
            self.files.space.sync(end)?;
            self.files.meta.publish(end, self.ring.options.mark_stride())?;
        }
        self.files.space.check_named()?;
        self.publish();
        Ok(())
    }

    /// Makes room in the ring, by writing its full buffers.
    pub fn write_full_buffers(&mut self) -> Result<()> {
        let end = self.load(Word::End);
        // This bounds the tail that a recovery or a takeover has to read.
        if end - self.load(Word::Boundary) >= MAX_COMMIT_BYTES {
            return self.commit(true);
        }
        self.write_out(end - end % self.ring.control.buffer_bytes)
    }

    /// Stages records for which the ring may lack room, however much is written first.
    pub fn stage(&mut self, records: &[&[u8]], addresses: &mut [u64]) -> Result<()> {
        let SharedRing { control, salt, .. } = self.ring;
        self.files.space.begin()?;
        self.write_full_buffers()?;
        let mut stager = Stager::take(control, *salt, self.timeout)?;
        self.ring.check_takes_records()?;
        for (data, address) in records.iter().zip(addresses) {
            let span = record_span(data.len()) as u64;
            self.make_room(&mut stager, span)?;
            // If this process dies within the record, the segments will be cut at its start. That must be a block's.
            if stager.room_bytes() < span && !stager.next.is_multiple_of(BLOCK) {
                self.pad(&mut stager)?;
            }
            *address = stager.next;
            salt.write_record(&mut Overflow { committer: self, stager: &mut stager }, *address, data)?;
            stager.publish();
            self.ring.own_end.store(stager.next, Release);
        }
        Ok(())
    }

    pub fn save_start(&mut self, start: u64) -> Result<()> {
        let mark = self.files.meta.mark();
        if start > mark.start {
            self.files.meta.save(Mark { start, ..mark })?;
            self.publish();
        }
        Ok(())
    }

    /// Stages a commit frame, and returns its end.
    fn pad(&mut self, stager: &mut Stager<'_>) -> Result<u64> {
        self.make_room(stager, 1)?;
        self.store(Word::Padded, stager.next + 1);
        stager.pad(self.ring.salt, self.load(Word::Boundary)).map(|()| stager.next)
    }

    /// Writes all the buffers that have been filled, unless the ring has this much room.
    fn make_room(&mut self, stager: &mut Stager<'_>, bytes: u64) -> Result<()> {
        if stager.room_bytes() < bytes {
            self.write_out(stager.next - stager.next % self.ring.control.buffer_bytes)?;
            stager.look_for_room();
        }
        Ok(())
    }

    /// All before `until` must have been filled. It must be the end of a block.
    fn write_out(&mut self, until: u64) -> Result<()> {
        let (control, space) = (&self.ring.control, &self.files.space);
        let mut written = self.load(Word::Written);
        while written < until {
            // SAFETY: this holds the commit lock, and the rest is the caller's promise.
            let bytes = unsafe { control.part_of(written..until) };
            let Segment { file, start, end, .. } = space.prepare(written, bytes.len())?;
            let bytes = &bytes[..bytes.len().min((end - written) as usize)];
            file.write_at(written - start, bytes).and_then(|()| space.finish(written, bytes.len()))?;
            let limit = control.limit_for(written);
            written += bytes.len() as u64;
            control.word(Word::Written).store(written, SeqCst);
            if control.limit_for(written) > limit {
                self.held.nudge();
            }
        }
        Ok(())
    }

    /// Reads what has been written since the last padded commit from the disk, since a process that opens a file is not
    /// told of a failed sync that another has been told of. Returns the segments' lengths.
    fn check_written(&self) -> Result<Lens> {
        let SharedRing { control, segments, salt, .. } = self.ring;
        let (lens, mark) = (segments.list()?, self.files.meta.mark());
        survey::settle(segments, &lens, mark)?;
        let read = |address, target: &mut [u8]| {
            let on_disk = control.read(address, target)?;
            Ok(segments.read_at(address, &mut target[..on_disk])?)
        };
        let (mut scanner, mut address) = (Scanner::new(*salt, self.load(Word::End), read), mark.boundary);
        while address < self.load(Word::Written) {
            (_, address) = scanner.frame_at(address)?.ok_or_else(|| segments.damage_at(address))?;
        }
        Ok(lens)
    }

    /// Confirms what the mark says.
    fn publish(&self) {
        let Mark { start, boundary, durable, .. } = self.files.meta.mark();
        // In this order, they are in order whenever they are read.
        for (word, value) in [(Word::Durable, durable), (Word::Boundary, boundary), (Word::Start, start)] {
            self.ring.control.word(word).store(value, SeqCst);
        }
        self.ring.wake_watchers();
    }

    fn known_mark(&self) -> Mark {
        let [start, boundary, durable] =
            [Word::Start, Word::Boundary, Word::Durable].map(|word| self.load(word));
        Mark { start, boundary, durable, ..self.files.meta.mark() }
    }

    fn load(&self, word: Word) -> u64 {
        self.ring.control.word(word).load(Acquire)
    }

    fn store(&self, word: Word, value: u64) {
        self.ring.control.word(word).store(value, SeqCst);
    }
}

impl Room for Overflow<'_, '_> {
    fn contiguous_bytes(&self) -> usize {
        self.stager.contiguous_bytes()
    }

    fn next_part(&mut self, most: usize) -> Result<&mut [u8]> {
        self.committer.make_room(self.stager, 1)?;
        self.stager.next_part(most)
    }
}
