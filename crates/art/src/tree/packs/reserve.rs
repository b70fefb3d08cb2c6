//! The reserve: a file that holds nothing but disk space. Deleting keys takes room before it frees any, so on a full
//! disk deletes and checkpoints draw on the reserve. Other writes are refused unless it is whole.
//!
//! The file system keeps the only account of room. Whoever needs some takes it, by a write that may fail.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result};
use parking_lot::RwLock;

use super::FOLDER_NAME;

pub const NAME: &str = "reserve";
const BLOCK: u64 = BLOCK_BYTES as u64;

pub struct Reserve {
    /// The tree's folder. The file is open only while it is resized, to save a descriptor.
    home: Arc<dyn Folder>,
    /// Held from a resizing until the room that it has freed is used. Writes that may not use that room share it.
    turn: RwLock<()>,
    len: AtomicU64,
}

impl Reserve {
    pub fn open(home: Arc<dyn Folder>) -> Result<Self> {
        let file = home.subfolder(FOLDER_NAME, true)?.open(NAME, Access::WriteOrCreate)?;
        Ok(Self { home, turn: RwLock::default(), len: file.size()?.into() })
    }

    #[inline]
    pub fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    /// Learns what other processes have made of it.
    pub fn refresh(&self) -> Result<u64> {
        let _turn = self.turn.write();
        self.measure()
    }

    /// The free space outside the reserve.
    pub fn free_bytes(&self) -> u64 {
        self.home.free_bytes()
    }

    /// The most that could be drawn.
    pub fn available_bytes(&self) -> u64 {
        self.free_bytes().saturating_add(self.len())
    }

    /// Makes a write of about this size, without the reserve's room.
    pub fn spare<T>(&self, bytes: u64, write: impl FnOnce() -> Result<T>) -> Result<T> {
        let _turn = self.turn.read();
        if bytes <= self.free_bytes() { write() } else { Err(self.lack_of_space()) }
    }

    /// The same, but frees as much of the reserve as it takes. The write may be tried several times.
    pub fn draw<T>(&self, mut bytes: u64, mut write: impl FnMut() -> Result<T>) -> Result<T> {
        let mut turn = None;
        loop {
            let lacking = bytes.saturating_sub(self.free_bytes());
            if lacking > 0 && turn.is_none() {
                turn = Some(self.turn.write());
                continue;
            } else if lacking > 0 {
                self.cut_to(self.measure()?.checked_sub(lacking).ok_or_else(|| self.lack_of_space())?)?;
            }
            match write() {
                // Another has taken the room first, or the file system needs some for itself.
                Err(error) if error.is_lack_of_space() && bytes <= self.len() => bytes += bytes.max(BLOCK),
                outcome => return outcome,
            }
        }
    }

    /// Grows the reserve to at least this size. It takes `more` too if it can, so that it grows seldom.
    pub fn fill_to(&self, wanted: u64, more: u64) -> Result<()> {
        let _turn = self.turn.write();
        let len = if self.len() < wanted { self.measure()? } else { wanted };
        if len < wanted {
            let mut growths =
                [wanted + more, wanted].into_iter().map(|size| size.next_multiple_of(BLOCK) - len);
            let growth =
                growths.find(|&growth| growth <= self.free_bytes()).ok_or_else(|| self.lack_of_space())?;
            // A claim that fails may keep some of its blocks.
            self.file()?.claim(len, growth).inspect_err(|_| drop(self.cut_to(len)))?;
            self.len.store(len + growth, Relaxed);
        }
        Ok(())
    }

    /// Brings the reserve as near to this size as the disk allows, unless it is larger by at most `slack`.
    pub fn resize(&self, wanted: u64, slack: u64) {
        let wanted = wanted.next_multiple_of(BLOCK);
        let _ = self.fill_to(wanted.min(self.available_bytes().saturating_sub(2 * BLOCK)), 0);
        if self.len() > wanted + slack {
            let _turn = self.turn.write();
            let _ = self.measure().and_then(|len| self.cut_to(wanted.min(len)));
        }
    }

    pub fn lack_of_space(&self) -> Error {
        Error::disk_full(&self.home.path().join(FOLDER_NAME))
    }

    fn file(&self) -> Result<Arc<dyn File>> {
        self.home.subfolder(FOLDER_NAME, false)?.open(NAME, Access::Write)
    }

    fn measure(&self) -> Result<u64> {
        self.file()?.size().inspect(|&len| self.len.store(len, Relaxed))
    }

    fn cut_to(&self, len: u64) -> Result<()> {
        debug_assert!(self.turn.is_locked_exclusive() && len <= self.len());
        let len = len - len % BLOCK;
        self.file()?.set_len(len).map(|()| self.len.store(len, Relaxed))
    }
}
