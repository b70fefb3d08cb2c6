//! The tree's folder: a marker file, and a folder each for the packs and the log.
//!
//! The marker is created first, under a temporary name, and is renamed last. So a tree that has its marker was
//! created in full. If a part of such a tree is missing, that is damage, never a reason to start afresh.

use std::sync::Arc;

use bytekeel_io::{Access, Error, Folder, Result};
use bytekeel_ring::{Log, META_FILE_NAME};

use super::archive::marker::{self, Marker};
use super::archive::{Archive, Edition, Stamp};
use super::packs::{self, Packs};
use super::{TreeOptions, from_log, joining, legacy};

const NEW_TREE: &str = "tree.meta.tmp";
const NEW_BACKUP: &str = "backup.tmp";
/// What the marker is called while its tree is being destroyed, or repaired.
pub const DESTROYING: &str = "destroy.tmp";
pub const REPAIRING: &str = "repair.tmp";
pub const LOG: &str = "log";

pub struct Parts {
    pub log: Log,
    pub packs: Packs,
    /// `None` in a replica, which finds its checkpoints as it goes.
    pub archive: Option<Archive>,
}

/// For a writer that does not share, the caller must hold the folder's lock.
pub fn open(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Parts> {
    if options.shared { joining::join(folder, options) } else { open_to_prepare(folder, options) }
}

/// Opens the packs as their only writer, even if the log is shared.
pub fn open_to_prepare(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Parts> {
    let files = folder.files()?;
    let has = |wanted: &str| files.iter().any(|(name, _)| name == wanted);
    if has(marker::NAME) || (options.read_only && folder.open(marker::NAME, Access::Read).is_ok()) {
        read_marker(&**folder)?;
        return if options.read_only { open_for_reading(folder, options) } else { reopen(folder, options) };
    }
    if has(DESTROYING) && options.read_only {
        return Err(Error::NotFound { path: folder.path().join(marker::NAME) });
    } else if has(DESTROYING) {
        return remove_remains(&**folder).and_then(|()| open_to_prepare(folder, options));
    } else if has(REPAIRING) {
        return Err(damage(&**folder, REPAIRING, "a repair was interrupted; run it again"));
    } else if has(NEW_BACKUP) {
        return Err(damage(&**folder, NEW_BACKUP, "this is a backup that was not finished"));
    }
    if let Some(stranger) = folder.stranger_among(&files, &[NEW_TREE, marker::NEXT_NAME]) {
        return Err(stranger);
    }
    if !has(NEW_TREE) && has_parts(&**folder)? {
        // Look again: a writer may have started to create the tree since the folder was listed.
        let is_there = [NEW_TREE, marker::NAME].iter().any(|name| folder.open(name, Access::Read).is_ok());
        if !is_there {
            return Err(damage(
                &**folder,
                marker::NAME,
                "it is missing, though the tree's other files exist",
            ));
        }
    }
    if options.read_only {
        return Err(Error::NotFound { path: folder.path().join(marker::NAME) });
    }
    let (log, packs) = begin(folder, NEW_TREE, options)?;
    let mut archive = Archive::empty(Arc::clone(folder));
    archive.commit(Edition::empty(), &packs, NEW_TREE)?;
    Ok(Parts { log, packs, archive: Some(archive) })
}

/// This does not look at the marker.
pub fn open_for_reading(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Parts> {
    let log = Log::open_read_only_in(existing(&**folder, LOG, META_FILE_NAME)?).map_err(from_log)?;
    Ok(Parts { log, packs: Packs::new(Arc::clone(folder), options)?, archive: None })
}

/// Fills a vacant folder with a tree whose log is empty. The folder does not open as a tree until this has succeeded.
pub fn create_backup(
    folder: &Arc<dyn Folder>,
    options: &TreeOptions,
    fill: impl FnOnce(&Packs) -> Result<Edition>,
) -> Result<()> {
    check_vacant(&**folder)?;
    let (log, packs) = begin(folder, NEW_BACKUP, options)?;
    log.close().map_err(from_log)?;
    let edition = fill(&packs).inspect_err(|_| packs.close())?;
    Archive::empty(Arc::clone(folder)).commit(edition, &packs, NEW_BACKUP).map(|()| packs.close())
}

pub fn check_vacant(folder: &dyn Folder) -> Result<()> {
    let is_taken = folder.stranger_among(&folder.files()?, &[]).is_some() || has_parts(folder)?;
    if is_taken { Err(Error::Exists { what: "the backup's folder is not empty" }) } else { Ok(()) }
}

/// Whether a folder without a marker has files of a tree.
pub fn has_remains(folder: &dyn Folder) -> Result<bool> {
    let is_there = |name: &&str| folder.open(name, Access::Read).is_ok();
    Ok([DESTROYING, REPAIRING, NEW_TREE, NEW_BACKUP].iter().any(is_there)
        || existing(folder, packs::FOLDER_NAME, packs::RESERVE_NAME).is_ok())
}

/// Deletes the files of a tree that has no marker.
pub fn remove_remains(folder: &dyn Folder) -> Result<()> {
    for name in [packs::FOLDER_NAME, legacy::FOLDER_NAME, LOG] {
        let part = match folder.subfolder(name, false) {
            Err(Error::NotFound { .. }) => continue,
            part => part?,
        };
        part.files()?.iter().try_for_each(|(name, _)| part.remove(name))?;
        part.sync()?;
        folder.remove_empty_folder(name);
    }
    let names = [marker::NEXT_NAME, NEW_TREE, NEW_BACKUP, REPAIRING, DESTROYING];
    names.into_iter().try_for_each(|name| folder.remove(name)).and_then(|()| folder.sync())
}

/// Returns `None` for format 1.
pub fn read_marker(folder: &dyn Folder) -> Result<Option<Marker>> {
    match Marker::read(folder) {
        Err(Error::Foreign { .. }) if has_parts(folder)? => {
            Err(damage(folder, marker::NAME, "its magic number is wrong"))
        }
        outcome => outcome,
    }
}

pub fn is_about_marker(error: &Error) -> bool {
    matches!(error, Error::Corrupt { path, .. } if path.ends_with(marker::NAME))
}

/// The folder of the log or of a blob store. It must have this file, because opening it would otherwise create an
/// empty one.
pub fn existing(folder: &dyn Folder, name: &str, file: &str) -> Result<Arc<dyn Folder>> {
    match folder.subfolder(name, false).and_then(|part| part.open(file, Access::Read).map(|_| part)) {
        Err(Error::NotFound { path }) => Err(Error::Corrupt { path, offset: 0, fault: "it is missing" }),
        outcome => outcome,
    }
}

pub fn log_damage(folder: &dyn Folder, address: u64, fault: &'static str) -> Error {
    Error::Corrupt { path: folder.path().join(LOG), offset: address, fault }
}

/// The checkpoint is read first, so that a damaged tree is refused before anything is changed.
fn reopen(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Parts> {
    let log = existing(&**folder, LOG, META_FILE_NAME)?;
    let found = Stamp::newest(&**folder)?.read(&**folder)?;
    let packs = Packs::new(Arc::clone(folder), &TreeOptions { shared: false, ..*options })?;
    // The last writer may have been killed before it synced the marker's name, and nothing may be deleted until then.
    // In a tree of format 1, the name of the packs' folder is new too.
    folder.sync()?;
    let archive = Some(Archive::open(Arc::clone(folder), found, &packs).inspect_err(|_| packs.close())?);
    Ok(Parts { log: Log::open_in(log, &options.log()).map_err(from_log)?, packs, archive })
}

fn begin(folder: &Arc<dyn Folder>, name: &str, options: &TreeOptions) -> Result<(Log, Packs)> {
    folder.open(name, Access::Create)?;
    folder.sync()?;
    let packs = Packs::new(Arc::clone(folder), &TreeOptions { shared: false, ..*options })?;
    folder.sync()?;
    Ok((Log::open_in(folder.subfolder(LOG, true)?, &options.log()).map_err(from_log)?, packs))
}

fn has_parts(folder: &dyn Folder) -> Result<bool> {
    let has_files = |name| match folder.subfolder(name, false) {
        Err(Error::NotFound { .. }) => Ok(false),
        part => Ok(!part?.files()?.is_empty()),
    };
    Ok(has_files(packs::FOLDER_NAME)? || has_files(legacy::FOLDER_NAME)? || has_files(LOG)?)
}

fn damage(folder: &dyn Folder, name: &str, fault: &'static str) -> Error {
    Error::Corrupt { path: folder.path().join(name), offset: 0, fault }
}
