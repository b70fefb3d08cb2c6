//! How a snapshot in a read-only opener keeps its packs. A writer empties a deleted pack unless someone holds a lock
//! on it.

use std::sync::Arc;

use bytekeel_io::{Error, File, Result};
use parking_lot::Mutex;

use super::Pack;

/// The packs of one checkpoint.
#[derive(Default)]
pub struct Pins {
    packs: Vec<Arc<Pack>>,
    holders: Mutex<usize>,
}

/// The packs stay whole while this lives.
pub struct Pin(Arc<Pins>);

impl Pins {
    pub fn of(packs: impl Iterator<Item = Arc<Pack>>) -> Arc<Self> {
        Arc::new(Self { packs: packs.collect(), holders: 0.into() })
    }

    /// Reports damage if the writer has emptied one of them already.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        let mut holders = self.holders.lock();
        if *holders == 0 {
            self.files().try_for_each(lock_whole).inspect_err(|_| self.files().for_each(File::unlock))?;
        }
        *holders += 1;
        Ok(Pin(Arc::clone(self)))
    }

    fn files(&self) -> impl Iterator<Item = &dyn File> {
        self.packs.iter().filter_map(|pack| pack.file())
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut holders = self.0.holders.lock();
        *holders -= 1;
        if *holders == 0 {
            self.0.files().for_each(File::unlock);
        }
    }
}

/// Where the file system has no locks, the writer gets none either, and so empties nothing.
fn lock_whole(file: &dyn File) -> Result<()> {
    let is_being_emptied = matches!(file.lock_shared(), Err(Error::Locked { .. }));
    if is_being_emptied || file.size()? == 0 { Err(file.damage(0, "it is truncated")) } else { Ok(()) }
}
