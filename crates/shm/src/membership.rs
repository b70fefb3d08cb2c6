//! Creating, joining, leaving and removing a named arena.
//!
//! One lock, on the control object, tells who is alive: every opener holds it shared, and whoever builds or
//! dismantles the arena holds it exclusively. A lock may be won on a file that has just been unlinked, so
//! each winner checks that the file is still linked.
//!
//! That lock is on byte 0. Each opener, or *member*, also locks the byte of its own number. So anybody can tell a
//! member that is dead from one that is slow, with no timeout.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use crate::control::{self, Condition, Control};
use crate::error::{Error, Result};
use crate::name::{self, Name, Part};
use crate::pool;
use crate::protocol::chunk;
use crate::settings::Settings;
use crate::sys::{self, Lock};
use crate::upgrade;

const ARENA_BYTE: u64 = 0;
/// How long to wait for another process to finish building or dismantling.
const PATIENCE: Duration = Duration::from_secs(3);
/// How much of an object has to be zeros, for it to count as a part that was never formatted.
const JUDGED_BYTES: usize = 64 << 10;

/// One arena on this machine.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The name to attach by.
    pub name: String,
    /// The size of all its objects.
    pub bytes: u64,
    /// Whether any process has it open.
    pub in_use: bool,
}

/// An open anchor of a control object, with whatever lock it has won.
pub(crate) struct Membership {
    name: Name,
    object_name: String,
    anchor: File,
    /// 0 for one who has not joined.
    member: u64,
}

pub(crate) type Joined = (Membership, Control);

pub(crate) fn create(name: &Name, settings: Settings) -> Result<Joined> {
    keep_trying(|| match Membership::find(name)? {
        None => Membership::build(name, settings),
        Some(found) => found.clear_away().map(|()| None),
    })
}

pub(crate) fn attach(name: &Name) -> Result<Joined> {
    keep_trying(|| match Membership::find(name)? {
        Some(found) if !found.is_unfinished() => found.join(),
        _ => Err(Error::NotFound),
    })
}

pub(crate) fn open(name: &Name, settings: Settings) -> Result<Joined> {
    keep_trying(|| match Membership::find(name)? {
        None => Membership::build(name, settings),
        Some(found) if !found.is_unfinished() => found.join(),
        Some(found) => {
            if found.seize()? && found.is_unfinished() {
                found.dismantle()?;
            }
            Ok(None)
        }
    })
}

/// Returns the number of objects unlinked.
pub(crate) fn remove(name: &Name) -> Result<usize> {
    keep_trying(|| {
        let Some(found) = Membership::find(name)? else {
            if parts_of(name).is_empty() {
                return Ok(Some(0));
            }
            // Parts without a control object. An empty one keeps creators away while they go.
            let Some(stand_in) = Membership::found(name, 0o600)? else { return Ok(None) };
            return stand_in.dismantle().map(|count| Some(count - 1));
        };
        if !found.seize()? {
            return if found.has_members()? { Err(Error::InUse) } else { Ok(None) };
        }
        match found.inspect() {
            Ok(_) | Err(Error::Corrupt { .. }) => found.dismantle().map(Some),
            Err(error) => Err(error),
        }
    })
}

/// Removes the arena if it is abandoned. False, at once, where it is not, or somebody else is at it.
pub(crate) fn collect(name: &Name) -> Result<bool> {
    match Membership::find(name)? {
        // Judged before the lock too, which would turn away those who are just joining one that is to stay.
        Some(found) if found.is_abandoned() && found.seize()? && found.is_disposable() => {
            found.dismantle().map(|_| true)
        }
        _ => Ok(false),
    }
}

/// Maps the control object without taking its lock, so that it counts as no opener.
pub(crate) fn look_in(name: &Name) -> Result<Joined> {
    let found = Membership::find(name)?.ok_or(Error::NotFound)?;
    let Condition::Whole(layout) = found.inspect()? else { return Err(Error::NotFound) };
    let control = Control::map(&found.control_object()?, &found.object_name, layout)?;
    Ok((found, control))
}

pub(crate) fn list() -> Result<Vec<Listing>> {
    list_where(|found| {
        matches!(
            found.inspect(),
            Ok(Condition::Whole(_)) | Err(Error::Corrupt { .. } | Error::Version { .. })
        )
    })
}

pub(crate) fn list_abandoned() -> Result<Vec<Listing>> {
    list_where(Membership::is_abandoned)
}

/// Takes no lock and changes nothing. Leaves out what this user cannot open.
fn list_where(is_wanted: impl Fn(&Membership) -> bool) -> Result<Vec<Listing>> {
    let objects = sys::list_objects().map_err(|error| Error::system("list", "", error))?;
    let describe = |object: &String| {
        let found = Membership::find(&Name::of_control(object)?).ok()?.filter(&is_wanted)?;
        let in_use = found.conflicting_lock().ok()?.is_some();
        let name = found.name.as_str().to_owned();
        Some((name.clone(), Listing { name, bytes: size_of_object(object), in_use }))
    };
    let mut arenas: HashMap<String, Listing> = objects.iter().filter_map(describe).collect();
    for object in &objects {
        if let Some(arena) = name::parse_part(object).and_then(|(owner, _)| arenas.get_mut(owner)) {
            arena.bytes += size_of_object(object);
        }
    }
    let mut arenas: Vec<Listing> = arenas.into_values().collect();
    arenas.sort_by(|left, right| left.name.cmp(&right.name));
    Ok(arenas)
}

impl Membership {
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// Once this is false the name may be another arena's, whose objects are not ours to touch.
    pub fn is_linked(&self) -> bool {
        sys::is_linked(&self.anchor)
    }

    pub fn control_object(&self) -> Result<File> {
        sys::open_behind(&self.anchor, &self.object_name).map_err(|error| self.failure("open", error))
    }

    pub fn member(&self) -> u64 {
        self.member
    }

    /// True in case of doubt.
    pub fn is_alive(&self, member: u64) -> bool {
        member == self.member || !matches!(sys::conflicting_lock(&self.anchor, member), Ok(None))
    }

    /// Whether no other opener has the arena just now.
    pub fn is_alone(&self) -> bool {
        matches!(self.conflicting_lock(), Ok(None))
    }

    /// Whether our files were deleted, and the name is now another arena's.
    pub fn is_replaced(&self) -> bool {
        !self.is_linked() && sys::anchor_path(&self.object_name).exists()
    }

    /// The last to leave removes the arena, unless it persists, and calls `last_look` first.
    pub fn leave(&self, control: &Control, last_look: impl FnOnce()) {
        // Unlocking first: of two that leave together, neither could otherwise win the exclusive lock.
        sys::unlock(&self.anchor);
        let is_doomed = !control.settings().persist || !self.is_linked();
        if is_doomed && sys::try_lock(&self.anchor, ARENA_BYTE, Lock::Exclusive).unwrap_or(false) {
            last_look();
            let _ = self.is_linked() && self.dismantle().is_ok();
            sys::unlock(&self.anchor);
        }
    }

    fn find(name: &Name) -> Result<Option<Self>> {
        let object_name = name.control();
        match sys::open_anchor(&object_name) {
            Ok(anchor) if anchor.metadata().is_ok_and(|metadata| !metadata.is_file()) => {
                Err(Error::Foreign { path: sys::anchor_path(&object_name) })
            }
            Ok(anchor) => Ok(Some(Self { name: name.clone(), object_name, anchor, member: 0 })),
            Err(error) if error.kind() == ErrorKind::NotFound && !sys::lacks_shared_memory() => Ok(None),
            Err(error) => Err(Error::system("open", &object_name, error)),
        }
    }

    /// Takes a free name, with the exclusive lock. `None` where somebody else was quicker.
    fn found(name: &Name, mode: u32) -> Result<Option<Self>> {
        let object_name = name.control();
        let founder = match sys::create_anchor(&object_name, mode | sys::FOUNDING_MODE) {
            Ok(anchor) => Self { name: name.clone(), object_name, anchor, member: 0 },
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(None),
            Err(error) if error.kind() == ErrorKind::StorageFull => {
                return Err(Error::memory(&object_name, 1, error));
            }
            Err(error) => return Err(Error::system("create", &object_name, error)),
        };
        Ok((founder.seize()? && founder.inspect()? == Condition::Unfinished).then_some(founder))
    }

    fn build(name: &Name, settings: Settings) -> Result<Option<Joined>> {
        let Some(mut founder) = Self::found(name, settings.mode)? else { return Ok(None) };
        founder.unlink_parts(|_| true);
        let built = sys::create_behind(&founder.anchor, &founder.object_name, settings.mode)
            .map_err(|error| founder.failure("create", error))
            .and_then(|object| Control::build(&object, &founder.object_name, settings))
            .and_then(|control| founder.enrol(&control).map(|()| control))
            .and_then(|control| founder.try_lock(Lock::Shared).map(|_| control));
        let _ = match built {
            Ok(_) => sys::set_mode(&founder.anchor, settings.mode).is_ok(),
            Err(_) => founder.dismantle().is_ok(),
        };
        Ok(Some((founder, built?)))
    }

    fn join(mut self) -> Result<Option<Joined>> {
        if self.is_old() && !self.upgrade()? || !self.try_lock(Lock::Shared)? {
            return Ok(None);
        }
        let control = match self.inspect()? {
            Condition::Whole(layout) if !layout.is_old => {
                let object = self.control_object()?;
                upgrade::free_old_channels(&object, &layout);
                Control::map(&object, &self.object_name, layout)?
            }
            _ => return Ok(None),
        };
        self.enrol(&control)?;
        Ok(Some((self, control)))
    }

    /// The lock is shared, so that it cannot fail even where the counter was tampered with.
    fn enrol(&mut self, control: &Control) -> Result<()> {
        self.member = control.take_member();
        match sys::try_lock(&self.anchor, self.member, Lock::Shared) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::Stalled),
            Err(error) => Err(self.failure("lock", error)),
        }
    }

    /// False where somebody else is at it. Only the earlier release is ever a member of an arena of format 2.
    fn upgrade(&self) -> Result<bool> {
        if !self.seize()? {
            let refusal = Error::EarlierRelease { path: sys::anchor_path(&self.object_name) };
            return if self.has_members()? && self.is_old() { Err(refusal) } else { Ok(false) };
        }
        match self.inspect()? {
            Condition::Whole(layout) if layout.is_old => upgrade::upgrade(self, layout).map(|()| true),
            _ => Ok(true),
        }
    }

    fn is_old(&self) -> bool {
        matches!(self.inspect(), Ok(Condition::Whole(layout)) if layout.is_old)
    }

    /// Removes what dead processes left, unless somebody else is at it.
    fn clear_away(&self) -> Result<()> {
        if !self.seize()? {
            return if self.has_members()? { Err(Error::Exists) } else { Ok(()) };
        }
        match self.inspect()? {
            Condition::Whole(layout) if layout.settings.persist => Err(Error::Exists),
            _ => self.dismantle().map(drop),
        }
    }

    /// Needs the exclusive lock. The control object goes last, so that the name is held until the end.
    fn dismantle(&self) -> Result<usize> {
        if !sys::may_unlink(&self.object_name) {
            return Err(self.failure("unlink", std::io::Error::from_raw_os_error(libc::EPERM)));
        }
        if let Ok(Condition::Whole(layout)) = self.inspect() {
            Control::map(&self.control_object()?, &self.object_name, layout)?.mark_unfinished();
        }
        let parts = self.unlink_parts(|_| true);
        match sys::unlink_object(&self.object_name) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.failure("unlink", error)),
            _ => Ok(parts + 1),
        }
    }

    /// Needs the exclusive lock.
    pub fn unlink_parts(&self, is_unwanted: impl Fn(Part) -> bool) -> usize {
        let unwanted = parts_of(&self.name).into_iter().filter(|&part| is_unwanted(part));
        unwanted.filter(|&part| sys::unlink_object(&self.name.part(part)).is_ok()).count()
    }

    fn inspect(&self) -> Result<Condition> {
        match sys::open_behind(&self.anchor, &self.object_name) {
            Ok(object) if self.is_zeros_before_data(&object) => {
                Err(Error::Foreign { path: sys::anchor_path(&self.object_name) })
            }
            Ok(object) => control::inspect(&object, &self.object_name),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Condition::Unfinished),
            Err(error) => Err(self.failure("open", error)),
        }
    }

    /// One of ours has its magic number before it is longer than what `inspect` reads.
    fn is_zeros_before_data(&self, object: &File) -> bool {
        object.metadata().is_ok_and(|metadata| metadata.len() > control::JUDGED_BYTES as u64)
            && !sys::has_mode(&self.anchor, sys::FOUNDING_MODE)
            && control::starts_with(object, 0)
    }

    fn is_unfinished(&self) -> bool {
        matches!(self.inspect(), Ok(Condition::Unfinished))
    }

    fn is_abandoned(&self) -> bool {
        self.is_alone() && self.is_disposable()
    }

    /// An object of zeros may be another program's, unless its mode says that a founder made it. A damaged one
    /// may have been meant to persist.
    fn is_disposable(&self) -> bool {
        match self.inspect() {
            Ok(Condition::Whole(layout)) => !layout.settings.persist,
            Ok(Condition::Unfinished) => {
                sys::has_mode(&self.anchor, sys::FOUNDING_MODE)
                    || self
                        .control_object()
                        .is_ok_and(|object| control::starts_with(&object, control::UNFINISHED))
            }
            Err(_) => false,
        }
    }

    /// A shared lock on an unfinished object is only a joiner who is about to let go.
    fn has_members(&self) -> Result<bool> {
        Ok(self.conflicting_lock()? == Some(Lock::Shared) && !self.is_unfinished() && self.is_linked())
    }

    fn conflicting_lock(&self) -> Result<Option<Lock>> {
        sys::conflicting_lock(&self.anchor, ARENA_BYTE).map_err(|error| self.failure("lock", error))
    }

    fn seize(&self) -> Result<bool> {
        self.try_lock(Lock::Exclusive)
    }

    fn try_lock(&self, lock: Lock) -> Result<bool> {
        Ok(sys::try_lock(&self.anchor, ARENA_BYTE, lock).map_err(|error| self.failure("lock", error))?
            && self.is_linked())
    }

    fn failure(&self, action: &'static str, source: std::io::Error) -> Error {
        Error::system(action, &self.object_name, source)
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        sys::unlock(&self.anchor);
    }
}

/// The objects that are named like this arena's parts and are no other program's.
fn parts_of(name: &Name) -> Vec<Part> {
    let is_ours = |object: &str, part| match sys::open_object(object) {
        Ok(file) => sys::read_start(&file, JUDGED_BYTES).is_ok_and(|start| match part {
            Part::Chunk(_) => chunk::is_chunk(&start),
            Part::Channel(_) => pool::is_channel(&start),
        }),
        Err(error) => error.kind() == ErrorKind::NotFound,
    };
    let is_file =
        |object: &str| sys::anchor_path(object).symlink_metadata().is_ok_and(|anchor| anchor.is_file());
    let part_of = |object: &String| {
        let (owner, part) = name::parse_part(object)?;
        (owner == name.as_str() && is_file(object) && is_ours(object, part)).then_some(part)
    };
    sys::list_objects().unwrap_or_default().iter().filter_map(part_of).collect()
}

fn size_of_object(object: &str) -> u64 {
    sys::open_object(object).and_then(|file| file.metadata()).map_or(0, |metadata| metadata.len())
}

/// Repeats an attempt that lost a race, with random pauses so that rivals fall out of step.
pub(crate) fn keep_trying<T>(mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let started = Instant::now();
    let mut longest_pause_us = 50;
    loop {
        // Judged before the attempt: a caller that was itself stopped gets one more.
        let is_last = started.elapsed() > PATIENCE;
        match attempt()? {
            Some(outcome) => return Ok(outcome),
            None if is_last => return Err(Error::Stalled),
            None => std::thread::sleep(Duration::from_micros(control::random_key() % longest_pause_us)),
        }
        longest_pause_us = (longest_pause_us * 2).min(10_000);
    }
}
