//! The reserve: a file that holds nothing but disk space. Deleting keys takes room before it frees any, so on a full
//! disk deletes and checkpoints draw on the reserve. Other writes are refused unless it is whole.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result};
use parking_lot::Mutex;

use super::FOLDER_NAME;
use super::log_room::LogRoom;
use crate::tree::patience::check_may_wait;

pub const NAME: &str = "reserve";

pub struct Reserve {
    /// The tree's folder. The file is open only while it is resized, to save a descriptor.
    home: Arc<dyn Folder>,
    /// Held while the file is resized.
    resizing: Mutex<()>,
    len: AtomicU64,
    pub log_room: LogRoom,
    /// Free space that writes under way are about to take.
    booked: AtomicU64,
}

/// Keeps others from counting on some free space. Drop it once that space is written.
pub struct Booking<'a>(&'a Reserve, u64);

impl Reserve {
    pub fn open(home: Arc<dyn Folder>) -> Result<Self> {
        let file = home.subfolder(FOLDER_NAME, true)?.open(NAME, Access::WriteOrCreate)?;
        let (len, (resizing, log_room, booked)) = (file.size()?.into(), Default::default());
        Ok(Self { home, resizing, len, log_room, booked })
    }

    pub fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    /// The free space outside the reserve.
    pub fn free_bytes(&self) -> u64 {
        self.home.free_bytes()
    }

    /// The most that could be drawn.
    pub fn available_bytes(&self) -> u64 {
        self.free_bytes().saturating_add(self.len()).saturating_sub(self.log_room.needed_bytes())
    }

    /// Books room to write this much without the reserve.
    pub fn book(&self, bytes: u64) -> Result<Booking<'_>> {
        let booking = Booking::of(self, bytes);
        if self.shortfall() == 0 { Ok(booking) } else { Err(self.lack_of_space()) }
    }

    /// The same, but frees as much of the reserve as it takes.
    pub fn draw(&self, bytes: u64) -> Result<Booking<'_>> {
        let booking = Booking::of(self, bytes);
        if self.shortfall() > 0 {
            check_may_wait()?;
            let _turn = self.resizing.lock();
            self.cut_to(self.len().checked_sub(self.shortfall()).ok_or_else(|| self.lack_of_space())?)?;
        }
        Ok(booking)
    }

    /// Grows the reserve to at least this size. It takes an eighth more if it can, so that it grows seldom.
    pub fn fill_to(&self, wanted: u64) -> Result<()> {
        if self.len() >= wanted {
            return Ok(());
        }
        check_may_wait()?;
        let _turn = self.resizing.lock();
        let len = self.len();
        let book = |size: u64| self.book(size.saturating_sub(len).next_multiple_of(BLOCK_BYTES as u64));
        let booking = book(wanted + wanted / 8).or_else(|_| book(wanted))?;
        let growth = booking.1;
        if growth > 0 {
            // A claim that fails may keep some of its blocks.
            self.file()?.claim(len, growth).inspect_err(|_| drop(self.cut_to(len)))?;
            self.len.store(len + growth, Relaxed);
        }
        Ok(())
    }

    /// Brings the reserve as near to this size as the disk allows, unless it is larger by at most `slack`.
    pub fn resize(&self, wanted: u64, slack: u64) {
        let wanted = wanted.next_multiple_of(BLOCK_BYTES as u64);
        let _ = self.fill_to(wanted.min(self.available_bytes().saturating_sub(2 * BLOCK_BYTES as u64)));
        if self.len() > wanted + slack {
            let _turn = self.resizing.lock();
            let _ = self.cut_to(wanted.min(self.len()));
        }
    }

    fn file(&self) -> Result<Arc<dyn File>> {
        self.home.subfolder(FOLDER_NAME, false)?.open(NAME, Access::Write)
    }

    fn cut_to(&self, len: u64) -> Result<()> {
        let len = len - len % BLOCK_BYTES as u64;
        self.file()?.set_len(len).map(|()| self.len.store(len, Relaxed))
    }

    /// A booking is read before the free space. If it ends between the two, it is counted twice rather than not at all.
    fn shortfall(&self) -> u64 {
        (self.booked.load(SeqCst) + self.log_room.needed_bytes()).saturating_sub(self.free_bytes())
    }

    pub fn lack_of_space(&self) -> Error {
        Error::disk_full(&self.home.path().join(FOLDER_NAME))
    }
}

impl<'a> Booking<'a> {
    /// Ends the booking of a record that is now in the log's hands.
    pub fn pass_to_log(self) {
        self.0.log_room.expect(self.1).note_logged();
    }

    fn of(reserve: &'a Reserve, bytes: u64) -> Self {
        reserve.booked.fetch_add(bytes, SeqCst);
        Self(reserve, bytes)
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.0.booked.fetch_sub(self.1, SeqCst);
    }
}
