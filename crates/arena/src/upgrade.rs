//! Turning an arena of format 2 into one of format 3, under its exclusive lock.
//!
//! Chunks stay as they are. Each channel moves from the control object to an object of its own, and the control
//! object gets a new body after its end. A single store switches to the new body. Nothing of format 2 is changed
//! before that store, so a death or a failure leaves the old arena whole.

use std::ops::Range;

use bytekeel_shm::{Error, Memory, Object, Result};

use crate::channel::MAX_CHANNEL_CAPACITY;
use crate::control::{Control, Layout, MAX_OLD_BYTES};
use crate::format::{Membership, Part};
use crate::pool::{Shape, format_channel, name_hash};
use crate::protocol::queue::{self, Queue};

/// A byte for its length, and then the name.
const OLD_NAME: usize = 384;

struct OldChannel {
    part: Range<usize>,
    hash: u32,
    capacity: u32,
}

pub(crate) fn upgrade(membership: &Membership, layout: Layout) -> Result<()> {
    let object = membership.control_object()?;
    let old = Control::map(&object, layout)?;
    let start = layout.old_channels().start;
    let damage = || object.corrupt("a channel is out of range");
    let channels = old_channels(&old, &object, start).ok_or_else(damage)?;
    let end = channels.last().map_or(start, |last| last.part.end);

    let unlink_copies = || membership.unlink_parts(|part| matches!(part, Part::Channel(_)));
    unlink_copies();
    let upgraded = old.begin_upgrade(&object, end).and_then(|upgraded| {
        let copy = |channel| copy_channel(membership, &object, &upgraded, channel);
        channels.iter().try_for_each(copy).map(|()| upgraded)
    });
    match upgraded {
        Ok(upgraded) => {
            upgraded.finish_upgrade();
            Ok(())
        }
        Err(error) => {
            unlink_copies();
            // The earlier release expects zeros after its last channel.
            if object.truncate(end) {
                old.abandon_upgrade();
            }
            Err(error)
        }
    }
}

/// Lists the channels of format 2. They follow one another from `start`, each starting on a new page. Returns `None`
/// if one is out of range.
fn old_channels(old: &Control, object: &Object, mut start: usize) -> Option<Vec<OldChannel>> {
    let length = MAX_OLD_BYTES.min(object.size().ok()?);
    let describe = |word: u64| {
        let capacity = Some(word as u32).filter(|capacity| (1..=MAX_CHANNEL_CAPACITY).contains(capacity))?;
        let part = start..start + queue::bytes_for(capacity, 0).next_multiple_of(bytekeel_shm::page_bytes());
        start = part.end;
        (part.end <= length).then_some(OldChannel { part, hash: (word >> 32) as u32, capacity })
    };
    old.old_directory().take_while(|&word| word != 0).map(describe).collect()
}

fn copy_channel(
    membership: &Membership,
    object: &Object,
    upgraded: &Control,
    channel: &OldChannel,
) -> Result<()> {
    let old = object.map(channel.part.clone())?;
    let mut named = [0; 256];
    old.read(OLD_NAME, &mut named);
    let name = &named[1..=named[0].into()];
    if name.is_empty() || name_hash(name) != channel.hash {
        // Its creator died before it had a name, so nobody has used it.
        return Ok(());
    }
    let (id, copy) = loop {
        let id = upgraded.take_channel_id();
        let copy_name = membership.name().part(Part::Channel(id));
        if Object::create(&copy_name, channel.part.len(), upgraded.settings().mode)? {
            break (id, Object::open(&copy_name)?.ok_or(Error::Deleted)?);
        }
    };
    Queue::upgrade(
        &format_channel(
            Some(&copy),
            upgraded,
            name,
            Shape { capacity: channel.capacity, ttl_ms: None, topic: None },
        )?,
        &old,
        channel.capacity,
    );
    let directory = upgraded.directory();
    directory.enter(id, channel.hash).and_then(|forming| directory.establish(&forming, |_| false));
    Ok(())
}
