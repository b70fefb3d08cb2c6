//! The locks on simulated folders, files and bytes.

use std::path::PathBuf;

use crate::interface::Hold;

#[derive(Clone, PartialEq)]
pub enum Target {
    Folder(PathBuf),
    File(usize),
    Byte(usize, u64),
}

/// One opening of a folder or a file.
#[derive(Clone, Copy, PartialEq)]
pub struct Holder {
    pub process: u64,
    pub opening: u64,
}

#[derive(Default)]
pub struct Locks(Vec<(Target, Holder, Hold)>);

impl Locks {
    /// Returns false if another holder is in the way. `None` lets go.
    pub fn set(&mut self, target: Target, holder: Holder, hold: Option<Hold>) -> bool {
        let is_free = hold.is_none_or(|hold| !self.is_in_the_way(&target, holder, hold));
        if is_free {
            self.0.retain(|lock| (&lock.0, lock.1) != (&target, holder));
            self.0.extend(hold.map(|hold| (target, holder, hold)));
        }
        is_free
    }

    pub fn is_in_the_way(&self, target: &Target, holder: Holder, hold: Hold) -> bool {
        self.0
            .iter()
            .any(|lock| lock.0 == *target && lock.1 != holder && [lock.2, hold].contains(&Hold::Exclusive))
    }

    pub fn release_if(&mut self, is_gone: impl Fn(Holder) -> bool) {
        self.0.retain(|lock| !is_gone(lock.1));
    }
}
