//! Names of arenas and channels, and of the objects that make up an arena.

use crate::error::{Error, Result};
use crate::sys;

const CONTROL_SUFFIX: &str = "_ctrl";
const CHUNK_INFIX: &str = "_data_";
const CHANNEL_INFIX: &str = "_chan_";
pub(crate) const MAX_CHANNEL_NAME_BYTES: usize = 255;
const LONGEST_SUFFIX: usize = CHUNK_INFIX.len() + "4294967295".len();

/// An arena's name, short enough for every object named after it.
#[derive(Clone, Debug)]
pub(crate) struct Name(String);

impl Name {
    pub fn new(name: &str) -> Result<Self> {
        check(name, sys::MAX_OBJECT_NAME - LONGEST_SUFFIX)?;
        Ok(Self(name.to_owned()))
    }

    /// The arena that an object would be the control object of.
    pub fn of_control(object: &str) -> Option<Self> {
        Self::new(object.strip_suffix(CONTROL_SUFFIX)?).ok()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn control(&self) -> String {
        format!("{}{CONTROL_SUFFIX}", self.0)
    }

    pub fn part(&self, part: Part) -> String {
        match part {
            Part::Chunk(id) => format!("{}{CHUNK_INFIX}{id}", self.0),
            Part::Channel(id) => format!("{}{CHANNEL_INFIX}{id}", self.0),
        }
    }
}

/// An object of an arena, other than its control object.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Part {
    Chunk(u32),
    Channel(u32),
}

/// The arena that an object would be a part of, and which part.
pub(crate) fn parse_part(object: &str) -> Option<(&str, Part)> {
    let stem = object.trim_end_matches(|letter: char| letter.is_ascii_digit());
    let digits = &object[stem.len()..];
    let id = digits.parse::<u32>().ok().filter(|id| id.to_string() == digits)?;
    let chunk = stem.strip_suffix(CHUNK_INFIX).map(|owner| (owner, Part::Chunk(id)));
    chunk.or_else(|| Some((stem.strip_suffix(CHANNEL_INFIX)?, Part::Channel(id))))
}

pub(crate) fn check_channel(name: &str) -> Result<()> {
    check(name, MAX_CHANNEL_NAME_BYTES)
}

fn check(name: &str, most_bytes: usize) -> Result<()> {
    let fault = if name.is_empty() {
        "must not be empty".to_owned()
    } else if name.len() > most_bytes {
        format!("must have at most {most_bytes} bytes, not {}", name.len())
    } else if name.contains(['/', '\0']) {
        "must hold no slash and no NUL".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::InvalidName(fault))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_exact_part_names_have_an_owner() {
        assert_eq!(parse_part("a_data_7"), Some(("a", Part::Chunk(7))));
        assert_eq!(parse_part("a_data_7_chan_0"), Some(("a_data_7", Part::Channel(0))));
        for other in ["a_data_", "a_data_07", "a_data_+7", "a_data_7_ctrl", "a_data_4294967296", "a_ctrl"] {
            assert_eq!(parse_part(other), None, "{other}");
        }
    }
}
