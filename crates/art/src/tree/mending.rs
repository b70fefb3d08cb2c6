//! Destroying a tree, and repairing one in place. Each first renames the marker, so a folder in which one of them was
//! cut short never opens as a tree that lacks a part.

use std::fs;
use std::path::Path;

use bytekeel_io::{Access, Error, Folder, OsFolder, Result};

use super::archive::marker;
use super::opening::{self, DESTROYING, LOG, REPAIRING};
use super::{Direction, KeyRange, Loss, Lost, Tree, TreeOptions, legacy, packs};

/// The repaired tree is built here, and then moved up.
const REPAIRED: &str = "repaired";
/// The damaged files are kept in a numbered folder in here.
const LOST: &str = "lost";

impl Tree {
    /// Deletes a tree's files, and its folder if that leaves it empty. Does nothing where there is no tree.
    ///
    /// # Errors
    /// `Locked` while it is open for writing; `Foreign` or `Version` for a `tree.meta` that is not ours; `Io`.
    pub fn destroy(path: &Path) -> Result<()> {
        let destroy = |folder: &dyn Folder| {
            let has_marker = match opening::read_marker(folder) {
                Err(Error::NotFound { .. }) => false,
                Err(error) if !opening::is_about_marker(&error) => return Err(error),
                _ => true,
            };
            if has_marker {
                folder.rename(marker::NAME, DESTROYING).and_then(|()| folder.sync())?;
            }
            if opening::has_remains(folder)? { opening::remove_remains(folder) } else { Ok(()) }
        };
        match while_locked(path, destroy) {
            Err(Error::NotFound { .. }) if !path.exists() => Ok(()),
            outcome => outcome.map(|()| drop(fs::remove_dir(path))),
        }
    }

    /// Replaces a damaged tree with a copy of its intact parts, and returns what is lost. The damaged files are moved
    /// to a folder in `lost`. An intact tree is left as it is.
    ///
    /// # Errors
    /// `Locked` while it is open for writing; and those of [`Self::open_damaged`].
    pub fn repair(path: &Path) -> Result<Vec<Loss>> {
        while_locked(path, |folder| {
            let mut losses = Vec::new();
            if path.join(REPAIRING).exists() {
                move_copy_up(path)?;
                let fault = "an interrupted repair had left some of them out".into();
                losses.push(Loss { lost: Lost::Keys(KeyRange::default(), None), fault });
            }
            let found = copy_if_damaged(path)?;
            if !found.is_empty() {
                folder.open(marker::NAME, Access::WriteOrCreate)?;
                folder.rename(marker::NAME, REPAIRING).and_then(|()| folder.sync())?;
                move_copy_up(path)?;
            }
            Ok([losses, found].concat())
        })
    }
}

fn while_locked<T>(path: &Path, work: impl FnOnce(&dyn Folder) -> Result<T>) -> Result<T> {
    let folder = OsFolder::open(path)?;
    folder.lock()?;
    let outcome = work(&folder);
    folder.unlock();
    outcome
}

fn copy_if_damaged(path: &Path) -> Result<Vec<Loss>> {
    let (damaged, mut losses) = Tree::open_damaged(path)?;
    for_each_intact(&damaged, |_, _| Ok(()), &mut losses)?;
    if !losses.is_empty() {
        Tree::destroy(&path.join(REPAIRED))?;
        let copy = Tree::open(
            &path.join(REPAIRED),
            TreeOptions { cache_bytes: 32 << 20, ..TreeOptions::default() },
        )?;
        for_each_intact(&damaged, |key, value| copy.put(key, value), &mut Vec::new())?;
        copy.close()?;
    }
    Ok(losses)
}

/// Opening a damaged tree leaves the damaged blocks out, so only a large value can still fail to read.
fn for_each_intact(
    damaged: &Tree,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    losses: &mut Vec<Loss>,
) -> Result<()> {
    damaged.scan(&mut KeyRange::default(), Direction::Forward, |key, value| {
        match value.to_vec() {
            Err(fault @ Error::Corrupt { .. }) => {
                losses
                    .push(Loss { lost: Lost::Keys(KeyRange::only(key), Some(1)), fault: fault.to_string() });
            }
            value => visit(key, &value?)?,
        }
        Ok(std::ops::ControlFlow::Continue(()))
    })
}

/// This can be run again after it was cut short.
fn move_copy_up(path: &Path) -> Result<()> {
    let copy = path.join(REPAIRED);
    // The old marker goes in last, so a folder without one is from this same repair.
    let lost = (1u64..)
        .map(|number| path.join(LOST).join(number.to_string()))
        .find(|it| !it.join(marker::NAME).exists())
        .expect("a number");
    let folders = [OsFolder::open_or_create(&lost)?, OsFolder::open_or_create(&copy)?, OsFolder::open(path)?];
    folders[0].sync_ancestors()?;
    let shift = |from: &Path, to: &Path| {
        if from.exists() {
            fs::rename(from, to).map_err(|error| Error::io("move", from, error))?;
            folders.iter().try_for_each(|folder| folder.sync())?;
        }
        Ok::<_, Error>(())
    };
    shift(&path.join(legacy::FOLDER_NAME), &lost.join(legacy::FOLDER_NAME))?;
    for part in [packs::FOLDER_NAME, LOG, marker::NAME].into_iter().filter(|part| copy.join(part).exists()) {
        shift(&path.join(part), &lost.join(part))?;
        shift(&copy.join(part), &path.join(part))?;
    }
    shift(&path.join(REPAIRING), &lost.join(marker::NAME))?;
    let _ = fs::remove_dir(copy);
    Ok(())
}
