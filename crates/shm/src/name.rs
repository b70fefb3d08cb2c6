//! Names of regions, and of the objects that make one up.

use std::marker::PhantomData;

use crate::error::{Error, Result};
use crate::format::Format;
use crate::sys;

/// A region's name, short enough for every object named after it.
#[derive(Clone, Debug)]
pub struct Name<F> {
    given: String,
    /// What its objects' names start with.
    stem: String,
    format: PhantomData<F>,
}

impl<F: Format> Name<F> {
    /// # Errors
    /// As [`check_name`].
    pub fn new(name: &str) -> Result<Self> {
        check_name(name, sys::MAX_OBJECT_NAME - F::MAX_SUFFIX_BYTES)?;
        let stem = sys::stem_of(name, |stem| sys::has_anchor(&[stem, F::CONTROL_SUFFIX].concat()));
        Ok(Self { given: name.to_owned(), stem, format: PhantomData })
    }

    /// The region that an object would be the control object of.
    pub(crate) fn of_control(object_name: &str) -> Option<Self> {
        Self::new(&sys::name_of_stem(object_name.strip_suffix(F::CONTROL_SUFFIX)?)).ok()
    }

    /// The name as its user gave it.
    pub fn as_str(&self) -> &str {
        &self.given
    }

    pub(crate) fn stem(&self) -> &str {
        &self.stem
    }

    /// The name of the control object.
    pub fn control(&self) -> String {
        format!("{}{}", self.stem, F::CONTROL_SUFFIX)
    }

    /// The name of a part's object.
    pub fn part(&self, part: F::Part) -> String {
        format!("{}{}", self.stem, F::part_suffix(part))
    }
}

/// Checks a name that may become part of a file name.
///
/// # Errors
/// `InvalidName` where it is empty or too long, or has a slash or a NUL.
pub fn check_name(name: &str, most_bytes: usize) -> Result<()> {
    let fault = if name.is_empty() {
        "must not be empty".to_owned()
    } else if name.len() > most_bytes {
        format!("must have at most {most_bytes} bytes, not {}", name.len())
    } else if name.contains(['/', '\0']) {
        "must not contain a slash or a NUL".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::InvalidName(fault))
}
