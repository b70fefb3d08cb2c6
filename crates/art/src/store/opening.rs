//! Opening a store: creating a new one, or checking an existing one. A store that is refused is left unchanged.

use std::sync::Arc;

use bytekeel_io::{Access, Error, File, Folder, Result};

use super::manifest::{self, Manifest};
use super::slots::SLOT_BYTES;

pub const DATA_NAME: &str = "blobs.dat";

/// The caller must hold the folder's lock.
pub fn open_for_writing(folder: &dyn Folder) -> Result<(Manifest, Arc<dyn File>)> {
    let manifest = match read_manifest(folder) {
        Err(Error::NotFound { .. }) => create(folder)?,
        outcome => outcome?,
    };
    let data = open_data(folder, Access::Write)?;
    if let Some((_, last)) = manifest.entries.last()
        && data.size()? < (last.slot + 1) * SLOT_BYTES
    {
        return Err(data.damage(data.size()?, "it is truncated"));
    }
    // A killed writer may have renamed the manifest without syncing. A power cut would then bring back the older
    // manifest, which names slots that this one calls free. So sync before any slot is reused.
    folder.sync()?;
    Ok((manifest, data))
}

pub fn open_data(folder: &dyn Folder, access: Access) -> Result<Arc<dyn File>> {
    folder.open(DATA_NAME, access).map_err(|error| match error {
        Error::NotFound { path } => {
            Error::Corrupt { path, offset: 0, fault: "it is missing, though the manifest exists" }
        }
        error => error,
    })
}

/// Returns [`Error::NotFound`] only if the folder has no manifest, no data and no foreign files.
pub fn read_manifest(folder: &dyn Folder) -> Result<Manifest> {
    let missing = match folder.open(manifest::NAME, Access::Read) {
        Err(missing @ Error::NotFound { .. }) => missing,
        outcome => {
            let file = outcome?;
            return manifest::read(&*file).map_err(|error| match error {
                Error::Foreign { .. } if folder.files().is_ok_and(|files| has_data(&files)) => {
                    file.damage(0, "its magic number is wrong")
                }
                error => error,
            });
        }
    };
    let files = folder.files()?;
    if files.iter().any(|(name, _)| name == manifest::NAME) {
        // A writer has created it since.
        manifest::read(&*folder.open(manifest::NAME, Access::Read)?)
    } else if has_data(&files) {
        let (path, fault) =
            (folder.path().join(manifest::NAME), "it is missing, though the data file exists");
        Err(Error::Corrupt { path, offset: 0, fault })
    } else {
        Err(folder.stranger_among(&files, &[DATA_NAME, manifest::UNFINISHED_NAME]).unwrap_or(missing))
    }
}

/// Makes an empty manifest durable before any data is written. So data without a manifest is always damage.
fn create(folder: &dyn Folder) -> Result<Manifest> {
    folder.open(DATA_NAME, Access::WriteOrCreate)?;
    folder.sync()?;
    folder.sync_ancestors()?;
    manifest::replace(folder, 1, std::iter::empty())?;
    Ok(Manifest { generation: 1, entries: Vec::new() })
}

fn has_data(files: &[(String, u64)]) -> bool {
    files.iter().any(|(name, len)| name == DATA_NAME && *len > 0)
}
