//! The tree's folder: a marker file, and a folder each for the blob store and the log.
//!
//! The marker is created first, under a temporary name, and is renamed last. So a tree that has its marker was
//! created in full. If a part of such a tree is missing, that is damage, never a reason to start afresh.

use std::sync::Arc;

use bytekeel_io::{Access, Error, Folder, Result};
use bytekeel_ring::{Log, META_FILE_NAME};

use super::catalog::Head;
use super::{TreeOptions, from_log};
use crate::store::{BlobStore, MANIFEST_FILE_NAME};

const MARKER: &str = "tree.meta";
const NEW_TREE: &str = "tree.meta.tmp";
const NEW_BACKUP: &str = "backup.tmp";
const MAGIC: [u8; 8] = *b"BKEELART";
const VERSION: u32 = 1;
const BLOBS: &str = "blobs";
const LOG: &str = "log";

pub struct Parts {
    pub store: BlobStore,
    pub log: Log,
}

/// For a writer, the caller must hold the folder's lock.
pub fn open(folder: &dyn Folder, options: &TreeOptions) -> Result<Parts> {
    let files = folder.files()?;
    let has = |wanted: &str| files.iter().any(|(name, _)| name == wanted);
    if has(MARKER) || (options.read_only && folder.open(MARKER, Access::Read).is_ok()) {
        return reopen(folder, options);
    }
    if has(NEW_BACKUP) {
        return Err(damage(folder, NEW_BACKUP, "this is a backup that was not finished"));
    }
    if let Some(stranger) = folder.stranger_among(&files, &[NEW_TREE]) {
        return Err(stranger);
    }
    if !has(NEW_TREE) && has_parts(folder)? {
        // Look again: a writer may have started to create the tree since the folder was listed.
        let is_there =
            folder.open(NEW_TREE, Access::Read).or_else(|_| folder.open(MARKER, Access::Read)).is_ok();
        if !is_there {
            return Err(damage(folder, MARKER, "it is missing, beside a folder of blobs or a log"));
        }
    }
    if options.read_only {
        return Err(Error::NotFound { path: folder.path().join(MARKER) });
    }
    let parts = begin(folder, NEW_TREE, options)?;
    Head::FIRST.write(&parts.store)?;
    finish(folder, NEW_TREE, &parts).map(|()| parts)
}

/// Creates an empty store and log in a vacant folder. The folder does not open as a tree until `finish_backup`.
pub fn begin_backup(folder: &dyn Folder, options: &TreeOptions) -> Result<Parts> {
    check_vacant(folder)?;
    begin(folder, NEW_BACKUP, options)
}

pub fn finish_backup(folder: &dyn Folder, parts: &Parts) -> Result<()> {
    finish(folder, NEW_BACKUP, parts)
}

pub fn check_vacant(folder: &dyn Folder) -> Result<()> {
    let is_taken = folder.stranger_among(&folder.files()?, &[]).is_some() || has_parts(folder)?;
    if is_taken { Err(Error::Exists { what: "the backup's folder holds files already" }) } else { Ok(()) }
}

fn reopen(folder: &dyn Folder, options: &TreeOptions) -> Result<Parts> {
    let (marker, mut bytes) = (folder.open(MARKER, Access::Read)?, [0; MAGIC.len() + 4]);
    let found = marker.read_at(0, &mut bytes)?;
    let version = u32::from_le_bytes(std::array::from_fn(|index| bytes[MAGIC.len() + index]));
    if found < bytes.len() || !bytes.starts_with(&MAGIC) {
        let foreign = Error::Foreign { path: marker.path().into() };
        return Err(if has_parts(folder)? { marker.damage(0, "its magic number is wrong") } else { foreign });
    } else if version != VERSION {
        return Err(Error::Version { path: marker.path().into(), version });
    }
    open_parts(folder, options)
}

pub fn is_about_marker(error: &Error) -> bool {
    matches!(error, Error::Corrupt { path, .. } if path.ends_with(MARKER))
}

pub fn open_parts(folder: &dyn Folder, options: &TreeOptions) -> Result<Parts> {
    let (blobs, log) = (existing(folder, BLOBS, MANIFEST_FILE_NAME)?, existing(folder, LOG, META_FILE_NAME)?);
    let store = BlobStore::open_in(blobs, options.store())?;
    if options.read_only {
        return Ok(Parts { store, log: Log::open_read_only_in(log).map_err(from_log)? });
    }
    // Check the head first, so that a damaged tree is refused before the log's recovery changes anything.
    Head::read(&store)?;
    // The tree's creator may have been killed before it synced the marker's name.
    folder.sync()?;
    Ok(Parts { store, log: Log::open_in(log, &options.log()).map_err(from_log)? })
}

fn begin(folder: &dyn Folder, name: &str, options: &TreeOptions) -> Result<Parts> {
    let marker = folder.open(name, Access::Create)?;
    marker.write_at(0, &[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
    marker.sync()?;
    folder.sync()?;
    let log = Log::open_in(folder.subfolder(LOG, true)?, &options.log()).map_err(from_log)?;
    Ok(Parts { store: BlobStore::open_in(folder.subfolder(BLOBS, true)?, options.store())?, log })
}

fn finish(folder: &dyn Folder, name: &str, parts: &Parts) -> Result<()> {
    parts.store.flush()?;
    parts.log.flush().map_err(from_log)?;
    folder.rename(name, MARKER)?;
    folder.sync()
}

/// The folder of the store or the log. It must have this file, because opening it would otherwise create an empty
/// store or log.
fn existing(folder: &dyn Folder, name: &str, file: &str) -> Result<Arc<dyn Folder>> {
    match folder.subfolder(name, false).and_then(|part| part.open(file, Access::Read).map(|_| part)) {
        Err(Error::NotFound { path }) => Err(Error::Corrupt { path, offset: 0, fault: "it is missing" }),
        outcome => outcome,
    }
}

fn has_parts(folder: &dyn Folder) -> Result<bool> {
    let has_files = |name| match folder.subfolder(name, false) {
        Err(Error::NotFound { .. }) => Ok(false),
        part => Ok(!part?.files()?.is_empty()),
    };
    Ok(has_files(BLOBS)? || has_files(LOG)?)
}

fn damage(folder: &dyn Folder, name: &str, fault: &'static str) -> Error {
    Error::Corrupt { path: folder.path().join(name), offset: 0, fault }
}

pub fn log_damage(folder: &dyn Folder, address: u64, fault: &'static str) -> Error {
    Error::Corrupt { path: folder.path().join(LOG), offset: address, fault }
}
