//! The interface between the stores and their disk. Nothing is durable until it is synced.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use crate::aligned::BLOCK_BYTES;
use crate::error::{Error, Result};
use crate::mapping::Mapping;
use crate::os::{Identity, OsFile};
use crate::queue::{Backend, Queue};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// An existing file, to read.
    Read,
    /// An existing file, to read and write.
    Write,
    /// A file to read and write, which is created empty if it is missing.
    WriteOrCreate,
    /// An empty file, to read and write. It replaces any file of that name.
    Create,
}

/// How a lock is held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hold {
    /// Beside any number of others who hold it so.
    Shared,
    /// Alone.
    Exclusive,
}

/// The byte whose lock says that an opener is at work.
const PRESENCE_BYTE: u64 = 0;

/// The folder that holds one store.
///
/// # Errors
/// Every call that can fail gives [`Error::Io`] where the system refuses it. Other errors are named at the call.
#[allow(clippy::missing_errors_doc, reason = "the trait says it once for all")]
pub trait Folder: Send + Sync {
    /// The path, for messages only. Files are reached through the open folder, so it may be renamed while in use.
    fn path(&self) -> &Path;
    /// Opens a file. [`Error::NotFound`] if it is missing and `access` does not create it.
    fn open(&self, name: &str, access: Access) -> Result<Arc<dyn File>>;
    /// Opens a folder in this one. [`Error::NotFound`] if it is missing, unless `may_create`.
    fn subfolder(&self, name: &str, may_create: bool) -> Result<Arc<dyn Folder>>;
    /// Creates an empty file without a name. It lies in the system's temporary folder, not in this one.
    fn temporary_file(&self) -> Result<Arc<dyn File>>;
    /// The name and length of each entry that is not a folder, in no order.
    fn files(&self) -> Result<Vec<(String, u64)>>;
    /// Replaces `to` in one step.
    fn rename(&self, from: &str, to: &str) -> Result<()>;
    /// Removes a file. Succeeds if the file has gone already.
    fn remove(&self, name: &str) -> Result<()>;
    /// Removes a folder in this one, if it is empty. Does nothing otherwise.
    fn remove_empty_folder(&self, name: &str);
    /// The room that is left on the folder's disk, or `u64::MAX` if the file system does not say.
    fn free_bytes(&self) -> u64;
    /// Makes creations, renames and removals durable.
    fn sync(&self) -> Result<()>;
    /// Makes the path to the folder durable.
    fn sync_ancestors(&self) -> Result<()>;
    /// Shuts other writers out, or fails at once with [`Error::Locked`]. The lock dies with its process.
    fn lock(&self) -> Result<()>;
    /// Like [`Folder::lock`], but any number of writers may hold this lock together.
    fn lock_shared(&self) -> Result<()>;
    /// Lets other writers in.
    fn unlock(&self);
    /// False once any file of this folder has refused direct I/O, at [`File::bypass_cache`] or at a later transfer.
    fn allows_direct(&self) -> bool;
    /// Starts a queue for transfers to and from files of this folder. By default it uses io_uring, if the system allows
    /// that. Naming a backend that the system refuses is an error.
    fn queue(&self, backend: Option<Backend>) -> Result<Queue>;

    /// `None` for a folder that is not the operating system's.
    fn identity(&self) -> Option<Identity> {
        None
    }

    /// Like [`File::check_named`], but also fails if the file has been moved away from this name.
    fn check_holds(&self, _name: &str, file: &dyn File) -> Result<()> {
        file.check_named()
    }

    /// Gives [`Error::Foreign`] for the first file that is not in `ours`, since no store may be created beside it.
    /// What a file manager or a person leaves, such as `.gitkeep` or a README, does not count.
    fn stranger_among(&self, files: &[(String, u64)], ours: &[&str]) -> Option<Error> {
        let (name, _) = files.iter().find(|(name, _)| !is_litter(name) && !ours.contains(&name.as_str()))?;
        Some(Error::Foreign { path: self.path().join(name) })
    }
}

fn is_litter(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let stem = name.split('.').next().unwrap_or_default();
    ["", "readme", "license", "licence"].contains(&stem)
        || ["thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r", "cachedir.tag"].contains(&name.as_str())
}

/// An open file. Any number of threads may use it at once.
///
/// # Errors
/// Every call that can fail gives [`Error::Io`] where the system refuses it. Other errors are named at the call.
#[allow(clippy::missing_errors_doc, reason = "the trait says it once for all")]
pub trait File: Send + Sync {
    /// The path, for messages.
    fn path(&self) -> &Path;
    /// Its length.
    fn size(&self) -> Result<u64>;
    /// As [`Folder::lock`], for a store that is a single file.
    fn lock(&self) -> Result<()>;
    /// Like [`File::lock`], but any number of openers may hold this lock together.
    fn lock_shared(&self) -> Result<()>;
    /// Lets go of either lock.
    fn unlock(&self);
    /// Takes the lock on one byte or, for `None`, lets go of it. Returns false if another opener is in the way. The lock
    /// dies with its process, and has no bearing on reads and writes.
    fn lock_byte(&self, byte: u64, hold: Option<Hold>) -> Result<bool>;
    /// Whether another opener holds that lock.
    fn is_byte_locked(&self, byte: u64) -> Result<bool>;
    /// Returns the number of bytes read, which falls short only at the end of the file.
    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize>;
    /// Returns the number of bytes written, which may fall short.
    fn write_some_at(&self, offset: u64, bytes: &[u8]) -> Result<usize>;
    /// Cuts the file, or extends it with zeros.
    fn set_len(&self, len: u64) -> Result<()>;
    /// Reserves blocks for a range, extending the file with zeros. This only speeds writes up, and may do nothing.
    fn allocate(&self, offset: u64, len: u64);
    /// Like [`File::allocate`], but fails if the disk has no room. The file is always extended, though a file system
    /// that cannot reserve blocks gives it none.
    fn claim(&self, offset: u64, len: u64) -> Result<()>;
    /// Gives the blocks of a range back to the file system, if possible. The range's content is then undefined.
    fn deallocate(&self, offset: u64, len: u64);
    /// Makes the content and length durable. After a failed sync, reads may give bytes that the disk lacks. A later
    /// sync may succeed without writing those bytes.
    fn sync(&self) -> Result<()>;
    /// Drops the clean cached pages from `offset` on, so that reads show what the disk holds.
    fn evict_cache(&self, offset: u64);
    /// Asks for direct I/O, which needs aligned transfers. If the system refuses, now or at a later transfer, the file
    /// falls back to the page cache.
    fn bypass_cache(&self);

    /// Says whether this opener is at work, by the lock on byte 0. That shuts nobody out.
    fn set_present(&self, is_present: bool) {
        let _ = self.lock_byte(PRESENCE_BYTE, is_present.then_some(Hold::Shared));
    }

    /// Whether another opener says that it is at work.
    fn has_others(&self) -> Result<bool> {
        self.is_byte_locked(PRESENCE_BYTE)
    }

    /// Maps parts whose room has been claimed. On the system's files, each must start at a multiple of 64 KiB.
    fn map(&self, parts: &[Range<usize>]) -> Result<Mapping>;

    /// The disk space that the file takes, which is less than its length if it has holes.
    fn allocated_bytes(&self) -> Result<u64> {
        self.size()
    }

    /// When it was last written to, if that is known.
    fn modified(&self) -> Option<SystemTime> {
        None
    }

    /// Fails if the file has been deleted since it was opened. Whatever is written to it then is lost at the close.
    fn check_named(&self) -> Result<()> {
        Ok(())
    }

    /// Asks the file system not to copy this file's blocks on write. The file must be empty.
    fn overwrite_in_place(&self) {}

    /// Makes sure that overwriting a range will need no more disk space, and returns whether that worked. What the
    /// range holds is kept.
    fn claim_for_mapping(&self, _offset: u64, _len: u64) -> bool {
        false
    }

    /// Fills all of `target` if that needs no wait for a device, and returns whether it did.
    fn read_cached_at(&self, offset: u64, target: &mut [u8]) -> bool {
        self.read_exact_at(offset, target).is_ok()
    }

    /// Asks the system to read no more than each call asks for, and not to note the time of each. It ends direct I/O.
    fn expect_small_reads(&self) {}

    /// Asks the system to start writing a range to the device, so that a later sync has less to wait for.
    fn write_behind(&self, _offset: u64, _len: u64) {}

    /// Asks the system to start reading a range into the page cache.
    fn read_ahead(&self, _offset: u64, _len: u64) {}

    /// Fills all of `target`. The store knows that these bytes exist, so a file that ends too soon is damaged.
    fn read_exact_at(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        match self.read_at(offset, target)? {
            count if count == target.len() => Ok(()),
            count => Err(self.damage(offset + count as u64, "it is truncated")),
        }
    }

    /// Like [`File::read_at`], but gives zeros for each block that the device fails twice to read.
    fn read_leniently_at(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        match self.read_at(offset, target) {
            Err(error) if error.is_device_fault() => {}
            outcome => return outcome,
        }
        let len = target.len().min(self.size()?.saturating_sub(offset) as usize);
        let (first, rest) = target[..len].split_at_mut(len.min(offset.wrapping_neg() as usize % BLOCK_BYTES));
        let mut at = offset;
        for block in std::iter::once(first).chain(rest.chunks_mut(BLOCK_BYTES)) {
            match self.read_exact_at(at, block) {
                Err(error) if error.is_device_fault() => block.fill(0),
                outcome => outcome?,
            }
            at += block.len() as u64;
        }
        Ok(len)
    }

    /// Makes the error for damage at an offset in this file.
    fn damage(&self, offset: u64, fault: &'static str) -> Error {
        Error::Corrupt { path: self.path().into(), offset, fault }
    }

    /// Writes all the bytes.
    fn write_at(&self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let written = self.write_some_at(offset, bytes)?;
            if written == 0 {
                return Err(Error::io("write", self.path(), ErrorKind::WriteZero));
            }
            (offset, bytes) = (offset + written as u64, &bytes[written..]);
        }
        Ok(())
    }

    #[doc(hidden)]
    fn as_os_file(&self) -> Option<&OsFile> {
        None
    }
}
