//! How a process becomes a member of a shared log.
//!
//! Openers and closers take the *entry lock* one at a time. It is a lock on a byte of `log.meta`. An opener that finds nobody
//! present recovers the log, and makes a new ring. So nothing in an old ring's words is ever trusted.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytekeel_io::{Access, Error, File, Folder, Hold};

use super::control::{Control, Found, Word};
use super::lock::Timeout;
use super::staging::Stager;
use crate::error::Result;
use crate::log::meta::{self, Meta};
use crate::log::segments::Segments;
use crate::log::{LogOptions, recovery};

const ENTRY_BYTE: u64 = 1;
const PAUSE: Duration = Duration::from_millis(1);
/// A recovery shows no progress, and the members of a failed log take half a second to leave. So an opener that may
/// wait at all waits at least this long.
const LEAST_WAIT: Duration = Duration::from_secs(2);

pub struct Membership {
    /// `log.meta`, through which this member is present.
    pub presence: Arc<dyn File>,
    pub control: Control,
    pub meta: Meta,
    pub discarded_bytes: u64,
}

/// Dropping it lets go.
pub struct EntryLock<'a>(&'a dyn File);

impl<'a> EntryLock<'a> {
    pub fn take(file: &'a dyn File, timeout: &mut Timeout) -> Result<Self> {
        while !file.lock_byte(ENTRY_BYTE, Some(Hold::Exclusive))? {
            timeout.pass(PAUSE, true, std::thread::sleep)?;
        }
        Ok(Self(file))
    }
}

impl Drop for EntryLock<'_> {
    fn drop(&mut self) {
        let _ = self.0.lock_byte(ENTRY_BYTE, None);
    }
}

/// The caller must hold the folder's shared lock.
pub fn join(segments: &Segments, options: &LogOptions) -> Result<Membership> {
    let (folder, most) = (&*segments.folder, options.busy_timeout);
    let timeout = &mut Timeout::of(if most.is_zero() { most } else { most.max(LEAST_WAIT) });
    create_if_missing(folder, timeout)?;
    let presence = folder.open(meta::NAME, Access::Write)?;
    loop {
        let entry = EntryLock::take(&*presence, timeout)?;
        // First, so that no reader takes the log for deserted while it passes from a dying member to this one.
        presence.set_present(true);
        match enter(segments, &*presence, options) {
            Ok(Some((control, meta, discarded_bytes))) => {
                drop(entry);
                return Ok(Membership { presence, control, meta, discarded_bytes });
            }
            outcome => {
                presence.set_present(false);
                drop(entry);
                outcome?;
                timeout.pass(10 * PAUSE, true, std::thread::sleep)?;
            }
        }
    }
}

/// Returns `None` if those who are present have yet to leave.
fn enter(
    segments: &Segments,
    presence: &dyn File,
    options: &LogOptions,
) -> Result<Option<(Control, Meta, u64)>> {
    let folder = &*segments.folder;
    // In this order, so that the mark of an opener that is alone is the last that anybody has written.
    let (has_others, mut meta) = (presence.has_others()?, Meta::open(folder, Access::Write)?);
    if has_others {
        return match Control::join(folder, meta.mark())? {
            Found::Joined(control) if control.word(Word::Failure).load(SeqCst) == 0 => {
                Ok(Some((control, meta, 0)))
            }
            Found::Foreign => Err(Error::Locked { path: folder.path().into() }.into()),
            _ => Ok(None),
        };
    }
    let recovered = recovery::recover(segments, &mut meta, options.skips_deleted)?;
    segments.close_files();
    let control = Control::create(folder, meta.mark(), options)?;
    if let Some(overhang) = recovered.overhang {
        Stager::take(&control, meta.mark().salt, &mut Timeout::brief())?.restage(&overhang.read()?)?;
    }
    Ok(Some((control, meta, recovered.discarded_bytes)))
}

/// Until there is a `log.meta`, the entry lock is on the file that will become it.
fn create_if_missing(folder: &dyn Folder, timeout: &mut Timeout) -> Result<()> {
    match Meta::open(folder, Access::Read) {
        Err(Error::NotFound { .. }) => {}
        outcome => return Ok(outcome.map(drop)?),
    }
    let unfinished = folder.open(meta::UNFINISHED_NAME, Access::WriteOrCreate)?;
    let _entry = EntryLock::take(&*unfinished, timeout)?;
    Meta::open_or_create(folder)?;
    // This opener may have made one after another had renamed its own.
    Ok(folder.remove(meta::UNFINISHED_NAME)?)
}
