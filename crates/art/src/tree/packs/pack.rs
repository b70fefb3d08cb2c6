//! One pack: bytes that are only appended to, and are deleted all at once.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytekeel_io::{Error, File, Result};
use parking_lot::{Mutex, RwLock};

use crate::tree::patience::Patience;

/// An impatient thread does not read more than this, even from the page cache.
const MAX_QUICK_READ_BYTES: usize = 2 << 20;

/// The packs that nothing uses any more. Deleting a file can be slow, so whoever lets go of one only lists it here.
pub type Spent = Arc<Mutex<Vec<(u64, Arc<dyn File>)>>>;

pub struct Pack {
    pub number: u64,
    body: Body,
    /// The bytes that have been handed out, written or not.
    pub(super) len: AtomicU64,
    /// Whether a catalog on disk may name this pack. It is then kept when it is dropped.
    pub is_named: AtomicBool,
    /// Set if the pack cannot be emptied, because some of it is damaged.
    pub is_stuck: AtomicBool,
    /// Whether it lies in memory or in a temporary file, so that no catalog may name it.
    pub is_private: bool,
    is_unsynced: AtomicBool,
    /// In a replica: the editions that hold a lock on it.
    pub(super) pins: Mutex<usize>,
    /// `None` in a replica, which cannot know whether others still use the pack.
    spent: Option<Spent>,
}

pub enum Body {
    File(Arc<dyn File>),
    /// A private pack's bytes. The token counts the packs of this kind.
    Memory {
        bytes: RwLock<Vec<u8>>,
        _token: Arc<()>,
    },
    /// It cannot be read, for this reason.
    Lost(Error),
}

impl Pack {
    pub(super) fn new(number: u64, body: Body, len: u64, spent: Option<Spent>) -> Self {
        let (is_named, is_stuck, is_private, is_unsynced, pins) = Default::default();
        Self { number, body, len: len.into(), is_named, is_stuck, is_private, is_unsynced, pins, spent }
    }

    pub(super) fn private(number: u64, body: Body) -> Self {
        let mut pack = Self::new(number, body, 0, None);
        pack.is_private = true;
        pack
    }

    pub fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    pub fn check_present(&self) -> Result<()> {
        if let Body::Lost(damage) = &self.body { Err(damage.clone()) } else { Ok(()) }
    }

    pub fn file(&self) -> Option<&dyn File> {
        if let Body::File(file) = &self.body { Some(&**file) } else { None }
    }

    #[inline]
    pub fn read(&self, offset: u64, target: &mut [u8], patience: Patience) -> Result<()> {
        match &self.body {
            Body::File(file) if patience == Patience::Waits => file.read_exact_at(offset, target),
            Body::File(file) => {
                let is_read = target.len() <= MAX_QUICK_READ_BYTES && file.read_cached_at(offset, target);
                if is_read { Ok(()) } else { Err(Error::WouldWait) }
            }
            Body::Memory { bytes, .. } => {
                target.copy_from_slice(&bytes.read()[offset as usize..][..target.len()]);
                Ok(())
            }
            Body::Lost(damage) => Err(damage.clone()),
        }
    }

    /// Reads into the start of a buffer, which grows if it must, and returns that part.
    #[inline]
    pub fn read_into<'a>(
        &self,
        offset: u64,
        len: usize,
        buffer: &'a mut Vec<u8>,
        patience: Patience,
    ) -> Result<&'a [u8]> {
        if len > buffer.len() {
            // Check the length first, since the catalog could claim any.
            if offset.saturating_add(len as u64) > self.len() {
                return Err(self.damage(self.len(), "it is truncated"));
            }
            buffer.try_reserve_exact(len - buffer.len()).map_err(|_| Error::OutOfMemory { bytes: len })?;
            buffer.resize(len, 0);
        }
        self.read(offset, &mut buffer[..len], patience)?;
        Ok(&buffer[..len])
    }

    #[cold]
    pub fn damage(&self, offset: u64, fault: &'static str) -> Error {
        match &self.body {
            Body::File(file) => file.damage(offset, fault),
            Body::Memory { .. } => Error::Corrupt { path: "a reader's memory".into(), offset, fault },
            Body::Lost(damage) => damage.clone(),
        }
    }

    /// Makes all finished writes durable.
    pub fn sync(&self) -> Result<()> {
        self.file().filter(|_| self.is_unsynced.swap(false, SeqCst)).map_or(Ok(()), File::sync)
    }

    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        if let Body::Memory { bytes: memory, .. } = &self.body {
            let (mut memory, end) = (memory.write(), offset as usize + bytes.len());
            let more = end.saturating_sub(memory.len());
            memory.try_reserve_exact(more).map_err(|_| Error::OutOfMemory { bytes: more })?;
            memory.extend(std::iter::repeat_n(0, more));
            memory[offset as usize..end].copy_from_slice(bytes);
            return Ok(());
        }
        self.file().expect("a pack that takes writes").write_at(offset, bytes)?;
        self.is_unsynced.store(true, SeqCst);
        Ok(())
    }
}

impl Drop for Pack {
    fn drop(&mut self) {
        if let (Some(spent), Body::File(file), false) = (&self.spent, &self.body, self.is_named.load(Relaxed))
        {
            spent.lock().push((self.number, Arc::clone(file)));
        }
    }
}
