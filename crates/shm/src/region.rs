//! Creating, joining, listing and removing regions. Each call repeats its steps for as long as it loses races.

use std::collections::HashMap;

use crate::error::{Error, Result};
use crate::format::{Condition, Format};
use crate::membership::{Joined, Membership, parts_of};
use crate::name::Name;
use crate::retry::keep_trying;
use crate::sys;

/// One region on this machine.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The name to attach by.
    pub name: String,
    /// The size of all its objects.
    pub bytes: u64,
    /// Whether any process has it open.
    pub in_use: bool,
}

/// Creates a region. What dead processes left under the name is replaced.
///
/// # Errors
/// `Exists` while the name is in use or persists; and those of [`attach`].
pub fn create<F: Format>(name: &Name<F>, settings: F::Settings) -> Result<Joined<F>> {
    keep_trying(|| match Membership::find(name)? {
        None => Membership::build(name, settings),
        Some(found) => found.clear_away().map(|()| None),
    })
}

/// Joins a region that exists, even one whose openers were all killed.
///
/// # Errors
/// `NotFound`; `Foreign`, `Corrupt`, `Version` or `EarlierRelease` where it cannot be used; or `Stalled`.
pub fn attach<F: Format>(name: &Name<F>) -> Result<Joined<F>> {
    keep_trying(|| match Membership::find(name)? {
        Some(found) if !found.is_unfinished() => found.join(),
        _ => Err(Error::NotFound),
    })
}

/// Attaches for an operator's command. Leaving never removes the region, so an abandoned one keeps its contents.
///
/// # Errors
/// Those of [`attach`].
pub fn visit<F: Format>(name: &Name<F>) -> Result<Joined<F>> {
    let (mut membership, control) = attach(name)?;
    membership.is_visitor = true;
    Ok((membership, control))
}

/// Attaches, or creates. Any number of processes may race to call it.
///
/// # Errors
/// Those of [`attach`], but for `NotFound`.
pub fn open<F: Format>(name: &Name<F>, settings: F::Settings) -> Result<Joined<F>> {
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

/// Maps the control object under the exclusive lock, if this user owns it, nobody has it open, and `is_wanted` agrees.
/// Others wait until the membership is dropped.
///
/// # Errors
/// `Foreign`, `NoMapping` or `Io`.
pub fn seize<F: Format>(name: &Name<F>, is_wanted: impl Fn(&F::Layout) -> bool) -> Result<Option<Joined<F>>> {
    let Some(found) = Membership::find(name)? else { return Ok(None) };
    let wanted = || match found.inspect() {
        Ok(Condition::Whole(layout)) if is_wanted(&layout) => Some(layout),
        _ => None,
    };
    // Judged before the lock too, which would hold up those who are just joining.
    if wanted().is_none() || sys::other_owner(&name.control()).is_some() || !found.seize()? {
        return Ok(None);
    }
    let Some(layout) = wanted() else { return Ok(None) };
    let control = F::map(&found.control_object()?, layout)?;
    Ok(Some((found, control)))
}

/// Removes a region, and returns the number of objects unlinked.
///
/// # Errors
/// `InUse`, `Foreign`, `Version` or `Stalled`.
pub fn remove<F: Format>(name: &Name<F>) -> Result<usize> {
    keep_trying(|| {
        let Some(found) = Membership::find(name)? else {
            if parts_of(name).is_empty() {
                return Ok(Some(0));
            }
            // Parts without a control object. An empty one keeps creators away while they go.
            let Some(stand_in) = Membership::take_name(name, 0o600)? else { return Ok(None) };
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

/// Removes the region if it is abandoned. False, at once, where it is not, or somebody else is at it.
///
/// # Errors
/// `Foreign` where the name is no file's, or `Io`.
pub fn remove_abandoned<F: Format>(name: &Name<F>) -> Result<bool> {
    match Membership::find(name)? {
        // Judged before the lock too, which would turn away those who are just joining one that is to stay.
        Some(found) if found.is_abandoned() && found.seize()? && found.is_disposable() => {
            found.dismantle().map(|_| true)
        }
        _ => Ok(false),
    }
}

/// Maps the control object without taking its lock, so that it counts as no opener.
///
/// # Errors
/// `NotFound`, `Foreign`, `Corrupt` or `Version`.
pub fn look_in<F: Format>(name: &Name<F>) -> Result<Joined<F>> {
    let found = Membership::find(name)?.ok_or(Error::NotFound)?;
    let Condition::Whole(layout) = found.inspect()? else { return Err(Error::NotFound) };
    let control = F::map(&found.control_object()?, layout)?;
    Ok((found, control))
}

/// The regions that this user can open, by name.
///
/// # Errors
/// `Io`.
pub fn list<F: Format>() -> Result<Vec<Listing>> {
    list_where::<F>(|found| {
        matches!(
            found.inspect(),
            Ok(Condition::Whole(_)) | Err(Error::Corrupt { .. } | Error::Version { .. })
        )
    })
}

/// Those that nobody has open and that do not persist, and what a killed creator or remover left.
///
/// # Errors
/// `Io`.
pub fn list_abandoned<F: Format>() -> Result<Vec<Listing>> {
    list_where(Membership::<F>::is_abandoned)
}

/// Takes no lock and changes nothing. Leaves out what this user cannot open.
fn list_where<F: Format>(is_wanted: impl Fn(&Membership<F>) -> bool) -> Result<Vec<Listing>> {
    let objects = sys::list_objects().map_err(|error| Error::system("list", "", error))?;
    let describe = |object: &String| {
        let found = Membership::find(&Name::of_control(object)?).ok()?.filter(&is_wanted)?;
        let in_use = found.conflicting_lock().ok()?.is_some();
        let name = found.name().as_str().to_owned();
        Some((found.name().stem().to_owned(), Listing { name, bytes: size_of_object(object), in_use }))
    };
    let mut regions: HashMap<String, Listing> = objects.iter().filter_map(describe).collect();
    for object in &objects {
        if let Some(region) = F::parse_part(object).and_then(|(owner, _)| regions.get_mut(owner)) {
            region.bytes += size_of_object(object);
        }
    }
    let mut regions: Vec<Listing> = regions.into_values().collect();
    regions.sort_by(|left, right| left.name.cmp(&right.name));
    Ok(regions)
}

fn size_of_object(object: &str) -> u64 {
    sys::open_object(object).and_then(|file| file.metadata()).map_or(0, |metadata| metadata.len())
}
