//! How a process opens a shared tree. It holds the folder's shared lock, which shuts out writers that do not share.
//!
//! A tree that has yet to be created or converted is *prepared* by an opener that has found itself alone. Its shared lock
//! keeps the others from finding the same, so they wait.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytekeel_io::{Error, Folder, Result};
use bytekeel_ring::{Log, META_FILE_NAME};

use super::archive::marker::Marker;
use super::opening::{self, LOG, Parts};
use super::packs::Packs;
use super::{TreeOptions, from_log, legacy};
use crate::store::MANIFEST_FILE_NAME;

const PAUSE: Duration = Duration::from_millis(2);
/// An opener that may wait at all waits at least this long for one that prepares the tree.
const LEAST_WAIT: Duration = Duration::from_secs(2);
/// Another opener has the exclusive lock for an instant, to find out whether it is alone.
const MAX_REFUSALS: u32 = 10;

/// The caller must unlock the folder, even after a failure.
pub fn join(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Parts> {
    let most =
        if options.busy_timeout.is_zero() { Duration::ZERO } else { options.busy_timeout.max(LEAST_WAIT) };
    let (start, mut refusals) = (Instant::now(), 0);
    loop {
        match attempt(folder, options) {
            Ok(Some(parts)) => return Ok(parts),
            Ok(None) if start.elapsed() >= most => return Err(Error::Timeout { waited: most }),
            Ok(None) => refusals = 0,
            Err(Error::Locked { .. }) if refusals < MAX_REFUSALS => refusals += 1,
            Err(error) => return Err(error),
        }
        folder.unlock();
        // Openers that all came again at once would keep each other from being alone.
        std::thread::sleep(PAUSE + Duration::from_micros(u64::from(start.elapsed().subsec_nanos()) % 1009));
    }
}

/// Returns `None` if another opener may be preparing the tree.
fn attempt(folder: &Arc<dyn Folder>, options: &TreeOptions) -> Result<Option<Parts>> {
    folder.lock_shared()?;
    if is_prepared(&**folder) {
        let (packs, log) =
            (Packs::new(Arc::clone(folder), options)?, opening::existing(&**folder, LOG, META_FILE_NAME)?);
        // The first opener claims the log's ring.
        let log =
            packs.reserve().draw(0, || Log::open_in(Arc::clone(&log), &options.log()).map_err(from_log))?;
        return Ok(Some(Parts { log, packs, archive: None }));
    }
    folder.unlock();
    match folder.lock() {
        Err(Error::Locked { .. }) => return Ok(None),
        outcome => outcome.and_then(|()| folder.lock_shared())?,
    }
    // Since the instant in which this opener was alone, others may have come, if the tree had been prepared by then.
    if is_prepared(&**folder) {
        return attempt(folder, options);
    }
    let Parts { log, packs, archive } = opening::open_to_prepare(folder, options)?;
    archive.map_or(Ok(()), |mut archive| archive.settle(&packs)).inspect_err(|_| packs.close())?;
    Ok(Some(Parts { log, packs: Packs::new(Arc::clone(folder), options)?, archive: None }))
}

fn is_prepared(folder: &dyn Folder) -> bool {
    matches!(Marker::read(folder), Ok(Some(_)))
        && opening::existing(folder, legacy::FOLDER_NAME, MANIFEST_FILE_NAME).is_err()
}
