//! The way in that every store in a folder shares: a writer creates the folder and locks it, and a reader does neither.

use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::interface::Folder;
use crate::os::OsFolder;

/// The folder of a store.
///
/// # Errors
/// `NotFound` for a reader where it is missing; `Io`.
pub fn folder_at(path: &Path, read_only: bool) -> Result<Arc<OsFolder>> {
    if read_only { OsFolder::open(path) } else { OsFolder::open_or_create(path) }.map(Arc::new)
}

/// Opens a store under the folder's lock, which is the store's to give up unless that fails.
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
