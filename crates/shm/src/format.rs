//! The trait by which a user of this crate describes its kind of region.

use std::fmt::Debug;

use crate::error::Result;
use crate::membership::Membership;
use crate::object::Object;

/// Replaces a control object's magic number (its first eight bytes) while the region is being built or removed.
pub const UNFINISHED: u64 = u64::from_le_bytes(*b"BKUNDONE");

/// The state of one of our control objects, as its first bytes show it.
#[derive(Debug, PartialEq)]
pub enum Condition<Layout> {
    /// Somebody is building or removing the region, or died doing so.
    Unfinished,
    /// It can be mapped with this layout.
    Whole(Layout),
}

/// One kind of region: how its objects are named, recognised, built and mapped.
pub trait Format: Copy + Debug {
    /// What a creator asks for.
    type Settings: Copy;
    /// What it takes to map a control object, read from its first bytes.
    type Layout: Copy + PartialEq;
    /// A mapped control object.
    type Control;
    /// Names an object of the region other than its control object.
    type Part: Copy;

    /// Follows the region's name in the name of its control object.
    const CONTROL_SUFFIX: &str;
    /// The longest suffix that follows the region's name in the name of any object.
    const MAX_SUFFIX_BYTES: usize;
    /// The largest size of a control object before its magic number is written.
    const MAX_UNMARKED_BYTES: usize;

    /// What follows the region's name in the name of this part.
    fn part_suffix(part: Self::Part) -> String;
    /// The region that an object would be a part of, and which part.
    fn parse_part(object_name: &str) -> Option<(&str, Self::Part)>;
    /// Whether an object that starts with these bytes is such a part, formatted or not. Only such objects are
    /// unlinked.
    fn is_part(part: Self::Part, start: &[u8]) -> bool;

    /// The mode of the region's files.
    fn mode(settings: &Self::Settings) -> u32;
    /// Whether the region outlives its last opener.
    fn persists(layout: &Self::Layout) -> bool;
    /// Whether it has to be upgraded before it can be joined.
    fn is_outdated(layout: &Self::Layout) -> bool;

    /// Judges a control object without changing or mapping it.
    ///
    /// # Errors
    /// `Foreign`, `Corrupt` or `Version`, where it is not to be used.
    fn inspect(object: &Object) -> Result<Condition<Self::Layout>>;
    /// Turns an empty object into a whole control object. It writes [`UNFINISHED`] first, and the magic number last.
    ///
    /// # Errors
    /// Where memory is lacking.
    fn build(object: &Object, settings: Self::Settings) -> Result<Self::Control>;
    /// Maps a whole control object, and changes nothing.
    ///
    /// # Errors
    /// Where memory is lacking.
    fn map(object: &Object, layout: Self::Layout) -> Result<Self::Control>;
    /// Brings an outdated region up to date, under the exclusive lock. A death must leave it whole.
    ///
    /// # Errors
    /// If the region is damaged, or memory is lacking. The region is then unchanged.
    fn upgrade(membership: &Membership<Self>, layout: Self::Layout) -> Result<()>;
    /// Called by each joiner, to finish what a dead upgrader may have left.
    fn tidy(object: &Object, layout: &Self::Layout);

    /// A number for a new member: never 0, and never the same twice.
    fn take_member(control: &Self::Control) -> u64;
    /// Writes [`UNFINISHED`] over the magic number.
    fn mark_unfinished(control: &Self::Control);
}
