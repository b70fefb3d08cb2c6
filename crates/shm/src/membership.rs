//! One opener's hold on a region, and the single steps of joining, leaving and removing it.
//!
//! One lock, on the control object, tells who is alive: every opener holds it shared, and whoever builds or
//! dismantles the region holds it exclusively. A lock may be won on a file that has just been unlinked, so
//! each winner checks that the file is still linked.
//!
//! That lock is on byte 0. Each opener, or *member*, also locks the byte of its own number. So anybody can tell a
//! member that is dead from one that is slow, with no timeout.

use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::format::{Condition, Format, UNFINISHED};
use crate::name::Name;
use crate::object::Object;
use crate::sys::{self, Lock};

const REGION_BYTE: u64 = 0;
/// How much of an object has to be zeros, for it to count as a part that was never formatted.
const JUDGED_BYTES: usize = 64 << 10;

/// An opener's membership of a region. Its locks are given up when it is dropped, or the process dies.
pub struct Membership<F: Format> {
    name: Name<F>,
    object_name: String,
    /// The file that carries the locks. On Linux, it is the control object itself.
    anchor: File,
    /// 0 for one who has not joined.
    member: u64,
    /// A visitor never removes the region as it leaves.
    pub(crate) is_visitor: bool,
}

pub(crate) type Joined<F> = (Membership<F>, <F as Format>::Control);

impl<F: Format> Membership<F> {
    /// The region's name.
    pub fn name(&self) -> &Name<F> {
        &self.name
    }

    /// Whether the control object is still linked. If not, the name may be another region's, whose objects we must
    /// not touch.
    pub fn is_linked(&self) -> bool {
        sys::is_linked(&self.anchor)
    }

    /// The path that names the control object in errors.
    pub fn path(&self) -> PathBuf {
        sys::anchor_path(&self.object_name)
    }

    /// # Errors
    /// `Io`.
    pub fn control_object(&self) -> Result<Object> {
        let file =
            sys::open_behind(&self.anchor, &self.object_name).map_err(|error| self.failure("open", error))?;
        Ok(Object::new(file, &self.object_name))
    }

    /// This opener's number, which no other has had.
    pub fn member(&self) -> u64 {
        self.member
    }

    /// Whether that member is still there, running or stopped. True in case of doubt.
    pub fn is_alive(&self, member: u64) -> bool {
        member == self.member || !matches!(sys::conflicting_lock(&self.anchor, member), Ok(None))
    }

    /// Whether no other opener has the region just now.
    pub fn is_alone(&self) -> bool {
        matches!(self.conflicting_lock(), Ok(None))
    }

    /// Whether our files were deleted, and the name is now another region's.
    pub fn is_replaced(&self) -> bool {
        !self.is_linked() && sys::anchor_path(&self.object_name).exists()
    }

    /// Leaves the region. Unless the region persists, the last member to leave calls `last_look` and then removes it.
    pub fn leave(&self, persists: impl Fn() -> bool, last_look: impl FnOnce()) {
        // Unlock first. Otherwise, of two members that leave together, neither could win the exclusive lock.
        sys::unlock(&self.anchor);
        let is_doomed = || !self.is_visitor && (!persists() || !self.is_linked());
        // Asked again under the lock, since a member may have come and gone in between, and made it persist.
        if is_doomed()
            && sys::try_lock(&self.anchor, REGION_BYTE, Lock::Exclusive).unwrap_or(false)
            && is_doomed()
        {
            last_look();
            let _ = self.is_linked() && self.dismantle().is_ok();
        }
        sys::unlock(&self.anchor);
    }

    /// Makes a part the control object, in place of the one that [`crate::region::seize`] has given. On Linux, a death
    /// leaves one or the other whole.
    ///
    /// # Errors
    /// `Io`.
    pub fn replace_control(&self, part: F::Part) -> Result<()> {
        sys::replace_object(&self.object_name, &self.name.part(part))
            .map_err(|error| self.failure("replace", error))
    }

    pub(crate) fn find(name: &Name<F>) -> Result<Option<Self>> {
        let object_name = name.control();
        match sys::open_anchor(&object_name) {
            Ok(anchor) if anchor.metadata().is_ok_and(|metadata| !metadata.is_file()) => {
                Err(Error::Foreign { path: sys::anchor_path(&object_name) })
            }
            Ok(anchor) => {
                Ok(Some(Self { name: name.clone(), object_name, anchor, member: 0, is_visitor: false }))
            }
            Err(error) if error.kind() == ErrorKind::NotFound && !sys::lacks_shared_memory() => Ok(None),
            Err(error) => Err(Error::system("open", &object_name, error)),
        }
    }

    /// Takes a free name, with the exclusive lock. `None` where somebody else was quicker.
    pub(crate) fn take_name(name: &Name<F>, mode: u32) -> Result<Option<Self>> {
        let object_name = name.control();
        let creator = match sys::create_anchor(&object_name, mode | sys::CREATING_MODE) {
            Ok(anchor) => Self { name: name.clone(), object_name, anchor, member: 0, is_visitor: false },
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(None),
            Err(error) if error.kind() == ErrorKind::StorageFull => {
                return Err(Error::memory(&object_name, 1, error));
            }
            Err(error) => return Err(Error::system("create", &object_name, error)),
        };
        Ok((creator.seize()? && creator.inspect()? == Condition::Unfinished).then_some(creator))
    }

    pub(crate) fn build(name: &Name<F>, settings: F::Settings) -> Result<Option<Joined<F>>> {
        let mode = F::mode(&settings);
        let Some(mut creator) = Self::take_name(name, mode)? else { return Ok(None) };
        creator.unlink_parts(|_| true);
        let built = sys::create_behind(&creator.anchor, &creator.object_name, mode)
            .map_err(|error| creator.failure("create", error))
            .and_then(|file| F::build(&Object::new(file, &creator.object_name), settings))
            .and_then(|control| creator.enrol(&control).map(|()| control))
            .and_then(|control| creator.try_lock(Lock::Shared).map(|_| control));
        let _ = match built {
            Ok(_) => sys::set_mode(&creator.anchor, mode).is_ok(),
            Err(_) => creator.dismantle().is_ok(),
        };
        Ok(Some((creator, built?)))
    }

    pub(crate) fn join(mut self) -> Result<Option<Joined<F>>> {
        if self.is_outdated() && !self.upgrade()? || !self.try_lock(Lock::Shared)? {
            return Ok(None);
        }
        let control = match self.inspect()? {
            Condition::Whole(layout) if !F::is_outdated(&layout) => {
                let object = self.control_object()?;
                F::tidy(&object, &layout);
                F::map(&object, layout)?
            }
            _ => return Ok(None),
        };
        self.enrol(&control)?;
        Ok(Some((self, control)))
    }

    /// Takes a member number and locks its byte. The lock is shared, so a tampered counter cannot make two members
    /// collide.
    fn enrol(&mut self, control: &F::Control) -> Result<()> {
        self.member = F::take_member(control);
        match sys::try_lock(&self.anchor, self.member, Lock::Shared) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::Stalled),
            Err(error) => Err(self.failure("lock", error)),
        }
    }

    /// Upgrades the region, or returns false if somebody else has its lock. Any member of an outdated region runs an
    /// earlier release.
    fn upgrade(&self) -> Result<bool> {
        if !self.seize()? {
            let refusal = Error::EarlierRelease { path: self.path() };
            return if self.has_members()? && self.is_outdated() { Err(refusal) } else { Ok(false) };
        }
        match self.inspect()? {
            Condition::Whole(layout) if F::is_outdated(&layout) => F::upgrade(self, layout).map(|()| true),
            _ => Ok(true),
        }
    }

    fn is_outdated(&self) -> bool {
        matches!(self.inspect(), Ok(Condition::Whole(layout)) if F::is_outdated(&layout))
    }

    /// Removes what dead processes left, unless somebody else is doing so.
    pub(crate) fn clear_away(&self) -> Result<()> {
        if !self.seize()? {
            return if self.has_members()? { Err(Error::Exists) } else { Ok(()) };
        }
        match self.inspect()? {
            Condition::Whole(layout) if F::persists(&layout) => Err(Error::Exists),
            _ => self.dismantle().map(drop),
        }
    }

    /// Removes the region, under the exclusive lock. The control object goes last, so that the name is held until the
    /// end.
    pub(crate) fn dismantle(&self) -> Result<usize> {
        if !sys::may_unlink(&self.object_name) {
            return Err(self.failure("unlink", std::io::Error::from_raw_os_error(libc::EPERM)));
        }
        if let Ok(Condition::Whole(layout)) = self.inspect() {
            F::mark_unfinished(&F::map(&self.control_object()?, layout)?);
        }
        let parts = self.unlink_parts(|_| true);
        match sys::unlink_object(&self.object_name) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(self.failure("unlink", error)),
            _ => Ok(parts + 1),
        }
    }

    /// Unlinks the unwanted parts, and returns how many. The caller must hold the exclusive lock, as an upgrade does.
    pub fn unlink_parts(&self, is_unwanted: impl Fn(F::Part) -> bool) -> usize {
        let unwanted = parts_of(&self.name).into_iter().filter(|&part| is_unwanted(part));
        unwanted.filter(|&part| sys::unlink_object(&self.name.part(part)).is_ok()).count()
    }

    pub(crate) fn inspect(&self) -> Result<Condition<F::Layout>> {
        match sys::open_behind(&self.anchor, &self.object_name)
            .map(|file| Object::new(file, &self.object_name))
        {
            Ok(object) if self.is_zeros_before_data(&object) => Err(Error::Foreign { path: self.path() }),
            Ok(object) => F::inspect(&object),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Condition::Unfinished),
            Err(error) => Err(self.failure("open", error)),
        }
    }

    /// Detects another program's object that starts with zeros. Ours gets its magic number before it outgrows what
    /// `inspect` reads.
    fn is_zeros_before_data(&self, object: &Object) -> bool {
        object.size().is_ok_and(|size| size > F::MAX_UNMARKED_BYTES)
            && !sys::has_mode(&self.anchor, sys::CREATING_MODE)
            && starts_with(object, 0)
    }

    pub(crate) fn is_unfinished(&self) -> bool {
        matches!(self.inspect(), Ok(Condition::Unfinished))
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.is_alone() && self.is_disposable()
    }

    /// Whether the region may be removed once it is unused. An object of zeros may be another program's, unless its
    /// mode shows that our creator made it. A damaged region may have been meant to persist.
    pub(crate) fn is_disposable(&self) -> bool {
        match self.inspect() {
            Ok(Condition::Whole(layout)) => !F::persists(&layout),
            Ok(Condition::Unfinished) => {
                sys::has_mode(&self.anchor, sys::CREATING_MODE)
                    || self.control_object().is_ok_and(|object| starts_with(&object, UNFINISHED))
            }
            Err(_) => false,
        }
    }

    /// Whether the region has members. A shared lock on an unfinished object is only a joiner that is about to let
    /// go.
    pub(crate) fn has_members(&self) -> Result<bool> {
        Ok(self.conflicting_lock()? == Some(Lock::Shared) && !self.is_unfinished() && self.is_linked())
    }

    pub(crate) fn conflicting_lock(&self) -> Result<Option<Lock>> {
        sys::conflicting_lock(&self.anchor, REGION_BYTE).map_err(|error| self.failure("lock", error))
    }

    pub(crate) fn seize(&self) -> Result<bool> {
        self.try_lock(Lock::Exclusive)
    }

    fn try_lock(&self, lock: Lock) -> Result<bool> {
        Ok(sys::try_lock(&self.anchor, REGION_BYTE, lock).map_err(|error| self.failure("lock", error))?
            && self.is_linked())
    }

    fn failure(&self, action: &'static str, source: std::io::Error) -> Error {
        Error::system(action, &self.object_name, source)
    }
}

impl<F: Format> Drop for Membership<F> {
    fn drop(&mut self) {
        sys::unlock(&self.anchor);
    }
}

/// The objects that are named like this region's parts and are no other program's.
pub(crate) fn parts_of<F: Format>(name: &Name<F>) -> Vec<F::Part> {
    let is_ours = |object: &str, part| match sys::open_object(object) {
        Ok(file) => sys::read_start(&file, JUDGED_BYTES).is_ok_and(|start| F::is_part(part, &start)),
        Err(error) => error.kind() == ErrorKind::NotFound,
    };
    let is_file =
        |object: &str| sys::anchor_path(object).symlink_metadata().is_ok_and(|anchor| anchor.is_file());
    let part_of = |object: &String| {
        let (owner, part) = F::parse_part(object)?;
        (owner == name.stem() && is_file(object) && is_ours(object, part)).then_some(part)
    };
    sys::list_objects().unwrap_or_default().iter().filter_map(part_of).collect()
}

fn starts_with(object: &Object, magic: u64) -> bool {
    object.read_start(size_of_val(&magic)).is_ok_and(|bytes| bytes == magic.to_le_bytes())
}
