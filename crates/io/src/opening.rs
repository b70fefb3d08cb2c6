//! The first steps in opening any store in a folder. A writer creates the folder and locks it. A reader does neither.

use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::interface::Folder;
use crate::os::OsFolder;

/// Opens a store's folder. For a writer, it creates the folder if it is missing.
///
/// # Errors
/// `NotFound` for a reader if the folder is missing; `Foreign` if the path is not a folder; `Io`.
pub fn folder_at(path: &Path, read_only: bool) -> Result<Arc<OsFolder>> {
    if read_only { OsFolder::open(path) } else { OsFolder::open_or_create(path) }.map(Arc::new)
}

/// Locks the folder, unless `read_only`, and calls `open`. If `open` fails, this unlocks the folder. Otherwise the
/// store has to unlock it later.
///
/// # Errors
/// `Locked`, or the error of `open`.
pub fn open_locked<T, E: From<Error>>(
    folder: Arc<dyn Folder>,
    read_only: bool,
    open: impl FnOnce(Arc<dyn Folder>) -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    if read_only {
        return open(folder);
    }
    folder.lock()?;
    open(Arc::clone(&folder)).inspect_err(|_| folder.unlock())
}
