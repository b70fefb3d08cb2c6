//! Joining a cache, and giving it new settings first if nobody else has it open.
//!
//! The entries are copied into a second object, which then takes the name. Nothing of the first is changed. So a
//! failure or a death leaves the cache as it was.

use std::sync::Arc;

use bytekeel_shm::{Error as MemoryError, Membership, Name, Object, region};

use crate::error::{Error, Result};
use crate::format::{CacheFormat, Control, Preamble, Successor};
use crate::machine::Machine;
use crate::settings::{Options, Settings};

/// What came of an opener's options, if it had the cache to itself and they differed.
#[derive(Debug)]
pub enum Change {
    /// They took effect, and so many entries of a cache that may not evict did not fit.
    Made {
        /// The entries.
        dropped: u64,
    },
    /// The cache is as it was.
    Refused(Error),
}

type Joined = (Membership<CacheFormat>, Control);

pub fn open(name: &Name<CacheFormat>, options: &Options) -> Result<(Joined, Option<Change>)> {
    let allowed_bytes =
        bytekeel_shm::total_bytes()?.min(bytekeel_shm::memory_limit_bytes().unwrap_or(u64::MAX));
    let settings = options.settle(allowed_bytes)?;
    // To start persisting takes no copy.
    let differs = |&Preamble { settings, .. }: &Preamble| {
        let wanted = options.applied_to(settings);
        wanted != Settings { persist: settings.persist || wanted.persist, ..settings }
    };
    let change = region::seize(name, differs)?.map(|seized| {
        rebuild(seized, options).map_or_else(Change::Refused, |dropped| Change::Made { dropped })
    });
    let (membership, control) = join(name, settings)?;
    // Nobody can be rebuilding a cache that has a member, so this is what a dead or failed attempt has left.
    if successor_size(name).is_some() {
        membership.unlink_parts(|Successor| true);
    }
    Ok(((membership, control), change))
}

/// Waits beyond the usual time for as long as another opener's copy keeps growing.
fn join(name: &Name<CacheFormat>, settings: Settings) -> Result<Joined> {
    let mut copied = None;
    loop {
        match region::open(name, settings) {
            Err(MemoryError::Stalled) if successor_size(name) > copied => copied = successor_size(name),
            outcome => return Ok(outcome?),
        }
    }
}

fn successor_size(name: &Name<CacheFormat>) -> Option<usize> {
    Object::open(&name.part(Successor)).ok()??.size().ok()
}

fn rebuild((membership, control): Joined, options: &Options) -> Result<u64> {
    let Preamble { settings: old, secret, .. } = control.preamble;
    let (new, name) = (options.applied_to(old), membership.name().part(Successor));
    membership.unlink_parts(|Successor| true);
    let object = if Object::create(&name, 0, new.mode)? { Object::open(&name)? } else { None };
    let object = object.ok_or_else(|| MemoryError::Foreign { path: name.into() })?;
    // With the same secret, the keys that shared an index of this size fit it again.
    let built = Preamble::new(new, secret).build(&object)?;
    let membership = Arc::new(membership);
    let dropped = {
        let source = Machine::opener(Arc::clone(&membership), None, control);
        Machine::opener(Arc::clone(&membership), Some(object), built)
            .fill_from(&source, new.max_value_bytes())?
    };
    if dropped > 0 && !(old.evict || new.evict || new.max_bytes < old.max_bytes) {
        return Err(Error::Full);
    }
    membership.replace_control(Successor)?;
    Ok(if old.evict { 0 } else { dropped })
}
