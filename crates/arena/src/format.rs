//! An arena as a region of shared memory: what its objects are called, and how they are recognised.

use bytekeel_shm::{self as shm, Condition, Format, Object, Result};

use crate::control::{self, Control, Layout};
use crate::protocol::chunk;
use crate::settings::Settings;
use crate::{pool, upgrade};

const CHUNK_INFIX: &str = "_data_";
const CHANNEL_INFIX: &str = "_chan_";

#[derive(Clone, Copy, Debug)]
pub(crate) struct ArenaFormat;

pub(crate) type Name = shm::Name<ArenaFormat>;
pub(crate) type Membership = shm::Membership<ArenaFormat>;

/// An object of an arena, other than its control object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Part {
    Chunk(u32),
    Channel(u32),
}

impl Format for ArenaFormat {
    type Settings = Settings;
    type Layout = Layout;
    type Control = Control;
    type Part = Part;

    const CONTROL_SUFFIX: &str = "_ctrl";
    const MAX_SUFFIX_BYTES: usize = CHUNK_INFIX.len() + "4294967295".len();
    const MAX_UNMARKED_BYTES: usize = control::MAX_NEW_BYTES;

    fn part_suffix(part: Part) -> String {
        match part {
            Part::Chunk(id) => format!("{CHUNK_INFIX}{id}"),
            Part::Channel(id) => format!("{CHANNEL_INFIX}{id}"),
        }
    }

    fn parse_part(object_name: &str) -> Option<(&str, Part)> {
        let stem = object_name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let digits = &object_name[stem.len()..];
        let id = digits.parse::<u32>().ok().filter(|id| id.to_string() == digits)?;
        let chunk = stem.strip_suffix(CHUNK_INFIX).map(|owner| (owner, Part::Chunk(id)));
        chunk.or_else(|| Some((stem.strip_suffix(CHANNEL_INFIX)?, Part::Channel(id))))
    }

    fn is_part(part: Part, start: &[u8]) -> bool {
        match part {
            Part::Chunk(_) => chunk::is_chunk(start),
            Part::Channel(_) => pool::is_channel(start),
        }
    }

    fn mode(settings: &Settings) -> u32 {
        settings.mode
    }

    fn persists(layout: &Layout) -> bool {
        layout.settings.persist
    }

    fn is_outdated(layout: &Layout) -> bool {
        layout.is_old
    }

    fn inspect(object: &Object) -> Result<Condition<Layout>> {
        control::inspect(object)
    }

    fn build(object: &Object, settings: Settings) -> Result<Control> {
        Control::build(object, settings)
    }

    fn map(object: &Object, layout: Layout) -> Result<Control> {
        Control::map(object, layout)
    }

    fn upgrade(membership: &Membership, layout: Layout) -> Result<()> {
        upgrade::upgrade(membership, layout)
    }

    fn tidy(object: &Object, layout: &Layout) {
        if !layout.old_channels().is_empty() {
            object.deallocate(layout.old_channels());
        }
    }

    fn take_member(control: &Control) -> u64 {
        control.take_member()
    }

    fn mark_unfinished(control: &Control) {
        control.mark_unfinished();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exact_part_names_have_an_owner() {
        assert_eq!(ArenaFormat::parse_part("a_data_7"), Some(("a", Part::Chunk(7))));
        assert_eq!(ArenaFormat::parse_part("a_data_7_chan_0"), Some(("a_data_7", Part::Channel(0))));
        for other in ["a_data_", "a_data_07", "a_data_+7", "a_data_7_ctrl", "a_data_4294967296", "a_ctrl"] {
            assert_eq!(ArenaFormat::parse_part(other), None, "{other}");
        }
    }
}
