//! How a snapshot in a replica keeps its packs. A writer empties a deleted pack unless someone holds a lock
//! on it.

use std::sync::{Arc, Weak};

use bytekeel_io::{Error, File, Result};
use parking_lot::Mutex;

use super::Pack;

/// The packs of one checkpoint.
#[derive(Default)]
pub struct Pins {
    packs: Vec<Arc<Pack>>,
    /// What its snapshots share.
    pin: Mutex<Weak<Pin>>,
}

/// The packs stay whole while this lives.
pub struct Pin(Vec<Arc<Pack>>);

impl Pins {
    pub fn of(packs: impl Iterator<Item = Arc<Pack>>) -> Self {
        Self { packs: packs.collect(), pin: Mutex::default() }
    }

    /// Reports damage if the writer has emptied one of them already.
    pub fn pin(&self) -> Result<Arc<Pin>> {
        let shared = &mut *self.pin.lock();
        if let Some(pin) = shared.upgrade() {
            return Ok(pin);
        }
        let mut pin = Pin(Vec::new());
        for pack in &self.packs {
            let mut count = pack.pins.lock();
            *count += 1;
            pin.0.push(Arc::clone(pack));
            pack.file().map_or(Ok(()), lock_whole)?;
        }
        let pin = Arc::new(pin);
        *shared = Arc::downgrade(&pin);
        Ok(pin)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        for pack in &self.0 {
            let mut count = pack.pins.lock();
            *count -= 1;
            pack.file().filter(|_| *count == 0).inspect(|file| file.unlock());
        }
    }
}

/// Where the file system has no locks, the writer gets none either, and so empties nothing.
fn lock_whole(file: &dyn File) -> Result<()> {
    let is_being_emptied = matches!(file.lock_shared(), Err(Error::Locked { .. }));
    if is_being_emptied || file.size()? == 0 { Err(file.damage(0, "it is truncated")) } else { Ok(()) }
}
