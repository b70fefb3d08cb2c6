//! Finding a channel by name, making one, removing one, and taking a seat at one.

use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Weak};

use bytekeel_shm::{Moment, keep_trying};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Pool;
use super::channel_object::{self, MappedChannel, Shape, format_channel};
use super::kinds::{Kind, name_hash};
use crate::backing::Backing;
use crate::channel::MAX_CHANNEL_CAPACITY;
use crate::control::MAX_CHANNELS;
use crate::error::{Error, Result};
use crate::format::Part;
use crate::protocol::directory::{Listed, Stage};
use crate::protocol::seats::{MAX_SEATS, Role, Seat};

/// How many tries a creator leaves a rival to finish, before it strikes the rival out.
const TRIES_OF_COURTESY: u32 = 8;
/// How long a sweep leaves a creator to finish.
const LONGEST_FORMING_MS: u64 = 2000;

/// The channels that one opener has mapped, by id.
#[derive(Default)]
pub(super) struct ChannelCache {
    in_use: Mutex<FxHashMap<u32, Weak<MappedChannel>>>,
    /// A channel on the heap has no object to be mapped from again.
    on_heap: Mutex<FxHashMap<u32, Arc<MappedChannel>>>,
    /// When a sweep first saw each channel that is still forming.
    forming_since_ms: Mutex<FxHashMap<u32, u64>>,
    /// The caller of each reply queue that the last sweep has met.
    pub callers: Mutex<FxHashMap<u32, u64>>,
}

impl Pool {
    /// Opens the channel of this name, or creates it with these options.
    pub fn open_channel(&self, name: &str, options: Shape) -> Result<Arc<MappedChannel>> {
        if !(1..=MAX_CHANNEL_CAPACITY).contains(&options.capacity) {
            return Err(Error::out_of_range("capacity", format!("from 1 to {MAX_CHANNEL_CAPACITY}")));
        }
        if options.ttl_ms == Some(0) {
            return Err(Error::out_of_range("ttl_ms", "at least 1".to_owned()));
        }
        let hash = name_hash(name.as_bytes());
        let is_rival = |listed: Listed| listed.stage == Stage::Forming && listed.has_hash(hash);
        let mut tries = 0;
        keep_trying(|| {
            tries += 1;
            match self.find_channel(name)? {
                None if tries <= TRIES_OF_COURTESY && self.control.directory().entries().any(is_rival) => {
                    Ok(None)
                }
                None => self.create_channel(name, options),
                found => Ok(found),
            }
        })
    }

    /// Removes a channel, and calls `empty` once it has ended. Returns false if there is no such channel.
    pub fn remove_channel(&self, name: &str, empty: impl FnOnce(Arc<MappedChannel>)) -> Result<bool> {
        let channel = self.find_channel(name)?;
        Ok(channel.is_some_and(|channel| self.remove_mapped(&channel, || empty(Arc::clone(&channel)))))
    }

    pub(super) fn remove_mapped(&self, channel: &MappedChannel, empty: impl FnOnce()) -> bool {
        let Some(struck) = self.control.directory().strike_out(&channel.listed) else { return false };
        channel.queue.end();
        empty();
        self.finish_removal(&struck);
        true
    }

    pub fn is_removed(&self, channel: &MappedChannel) -> bool {
        let listed = self.control.directory().get(channel.listed.slot);
        !listed.is_some_and(|listed| listed.id == channel.listed.id && listed.stage == Stage::Live)
    }

    /// The live channels. Damaged ones are left out, since nobody can receive their messages.
    pub fn live_channels(&self) -> Result<Vec<Arc<MappedChannel>>> {
        let directory = self.control.directory();
        let live = directory.entries().filter(|listed| listed.stage == Stage::Live);
        let sound = live
            .map(|listed| self.map_channel(listed))
            .filter(|mapped| !matches!(mapped, Err(Error::Corrupt { .. })));
        sound.filter_map(Result::transpose).collect()
    }

    /// Messages that are queued, returned or held, in the channels that can be opened.
    pub fn unfinished_messages(&self) -> u64 {
        let directory = self.control.directory();
        let live = directory.entries().filter(|listed| listed.stage == Stage::Live);
        let count = |channel: Arc<MappedChannel>| {
            let (returned, held) = channel.seated_messages();
            channel.queue.len() + returned + held
        };
        let channels = live.filter_map(|listed| self.map_channel(listed).ok()?);
        channels.filter(|channel| channel.kind == Kind::Channel).map(count).sum()
    }

    pub fn take_seat(&self, channel: &MappedChannel, role: Role) -> Result<Seat> {
        let seats = channel.queue.seats();
        loop {
            let extent = seats.extent();
            if let Some(seat) = seats.take(self.backing.member(), role) {
                return Ok(seat);
            }
            let next = extent.checked_add(1).ok_or(Error::TooManySeats { count: MAX_SEATS.into() })?;
            if channel_object::needs_backing(next) && !matches!(self.backing, Backing::Heap) {
                let object = self.backing.open(Part::Channel(channel.listed.id))?.ok_or(Error::Ended)?;
                channel_object::back(&object, channel.queue.capacity() as u32, next)?;
            }
            seats.extend(next);
        }
    }

    /// Strikes out channels that have been forming for too long, since a dead creator's channel holds memory. A
    /// creator that was only stopped starts again.
    pub(super) fn strike_out_unfinished(&self, now: Moment) {
        let (directory, mut since_ms) = (self.control.directory(), self.channels.forming_since_ms.lock());
        let earlier = std::mem::take(&mut *since_ms);
        for forming in directory.entries().filter(|listed| listed.stage == Stage::Forming) {
            let seen_ms = earlier.get(&forming.id).copied().unwrap_or(now.monotonic_ms);
            since_ms.insert(forming.id, seen_ms);
            if now.monotonic_ms >= seen_ms + LONGEST_FORMING_MS {
                directory.strike_out(&forming);
            }
        }
    }

    /// Finishes the removals that a dead remover left half done.
    pub(super) fn finish_removals(&self) {
        let directory = self.control.directory();
        let struck = directory.entries().filter(|listed| listed.stage == Stage::Removing);
        struck.for_each(|listed| self.finish_removal(&listed));
    }

    fn finish_removal(&self, struck: &Listed) {
        match self.map_channel(*struck) {
            Ok(Some(channel)) => channel.queue.end(),
            // A channel that was never formatted has no users.
            Ok(None) | Err(Error::Corrupt { .. } | Error::Deleted) => {}
            Err(_) => return,
        }
        self.control.channels_removed().fetch_add(1, Release);
        // Its senders may be waiting for the arena rather than the queue.
        self.room_listeners().ring_all();
        self.channels.on_heap.lock().remove(&struck.id);
        if self.backing.unlink(Part::Channel(struck.id)) {
            self.control.directory().vacate(struck);
        }
    }

    pub fn find_channel(&self, name: &str) -> Result<Option<Arc<MappedChannel>>> {
        let (directory, hash) = (self.control.directory(), name_hash(name.as_bytes()));
        for listed in
            directory.entries().filter(|listed| listed.stage == Stage::Live && listed.has_hash(hash))
        {
            match self.map_channel(listed)? {
                Some(channel) if channel.name == name => return Ok(Some(channel)),
                Some(_) => {}
                // The object is gone: a remover has just unlinked it, or it was deleted from outside.
                None => directory.strike_out(&listed).iter().for_each(|struck| self.finish_removal(struck)),
            }
        }
        Ok(None)
    }

    /// `None` where a rival got in the way, which is worth another try.
    fn create_channel(&self, name: &str, options: Shape) -> Result<Option<Arc<MappedChannel>>> {
        let (directory, id) = (self.control.directory(), self.control.take_channel_id());
        // Create the object before its entry, and give it memory after, so that a death leaks no memory.
        if !self.backing.create(
            Part::Channel(id),
            channel_object::first_bytes(options.capacity),
            self.control.settings().mode,
        )? {
            return Ok(None);
        }
        let Some(forming) = directory.enter(id, name_hash(name.as_bytes())) else {
            self.backing.unlink(Part::Channel(id));
            return if self.clear_directory() {
                Ok(None)
            } else {
                Err(Error::TooManyChannels {
                    count: MAX_CHANNELS,
                    bytes: self.backing.total_bytes() as usize,
                })
            };
        };
        let created = self.establish(forming, name, options);
        if !matches!(created, Ok(Some(_))) {
            directory.strike_out(&forming);
            self.finish_removals();
        }
        created
    }

    fn establish(&self, forming: Listed, name: &str, options: Shape) -> Result<Option<Arc<MappedChannel>>> {
        let object = self.backing.open(Part::Channel(forming.id))?;
        if object.is_none() && !matches!(self.backing, Backing::Heap) {
            return Ok(None);
        }
        let memory = format_channel(object.as_ref(), &self.control, name.as_bytes(), options)?;
        let live = forming.at(Stage::Live);
        let channel =
            self.remember(MappedChannel::new(memory, &self.control, live, name.to_owned(), options.capacity));
        if object.is_none() {
            self.channels.on_heap.lock().insert(forming.id, Arc::clone(&channel));
        }
        // A rival that cannot be opened just now may have the same name, so count it as a twin.
        let is_twin = |rival: &Listed| {
            self.map_channel(*rival).map_or(true, |rival| rival.is_some_and(|rival| rival.name == name))
        };
        let is_live = self.control.directory().establish(&forming, is_twin).is_some();
        if !is_live {
            self.channels.on_heap.lock().remove(&forming.id);
        }
        Ok(is_live.then_some(channel))
    }

    /// Frees the slots that dead creators and removers left. False where that frees none.
    fn clear_directory(&self) -> bool {
        let directory = self.control.directory();
        for forming in directory.entries().filter(|listed| listed.stage == Stage::Forming) {
            directory.strike_out(&forming);
        }
        self.finish_removals();
        directory.entries().count() < MAX_CHANNELS
    }

    /// `None` where its object is gone.
    pub(super) fn map_channel(&self, listed: Listed) -> Result<Option<Arc<MappedChannel>>> {
        if let Some(channel) = self.channels.in_use.lock().get(&listed.id).and_then(Weak::upgrade) {
            return Ok(Some(channel));
        }
        let Some(object) = self.backing.open(Part::Channel(listed.id))? else { return Ok(None) };
        Ok(Some(self.remember(MappedChannel::open(&object, &self.control, listed)?)))
    }

    fn remember(&self, channel: MappedChannel) -> Arc<MappedChannel> {
        let (channel, mut in_use) = (Arc::new(channel), self.channels.in_use.lock());
        if in_use.len() == in_use.capacity() {
            in_use.retain(|_, channel| channel.strong_count() > 0);
        }
        in_use.insert(channel.listed.id, Arc::downgrade(&channel));
        channel
    }
}
