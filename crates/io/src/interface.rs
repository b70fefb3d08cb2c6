//! The interface between the stores and their disk. Nothing is durable until it is synced.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::os::OsFile;
use crate::queue::{Queue, QueueOptions};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// An existing file, to read.
    Read,
    /// An existing file, to read and write.
    Write,
    /// The same, or an empty one where there is none.
    WriteOrCreate,
    /// An empty file, in place of any of that name.
    Create,
}

/// The folder that holds one store.
///
/// # Errors
/// Every call that can fail gives [`Error::Io`] where the system refuses it. Other errors are named at the call.
#[allow(clippy::missing_errors_doc, reason = "the trait says it once for all")]
pub trait Folder: Send + Sync {
    /// For messages. Files are reached through the open folder, so it may be renamed while in use.
    fn path(&self) -> &Path;
    /// [`Error::NotFound`] where the file has to exist, and does not.
    fn open(&self, name: &str, access: Access) -> Result<Arc<dyn File>>;
    /// [`Error::NotFound`] where it is missing, unless it may be created.
    fn subfolder(&self, name: &str, may_create: bool) -> Result<Arc<dyn Folder>>;
    /// An empty file without a name, in the system's folder for those and not in this one.
    fn temporary_file(&self) -> Result<Arc<dyn File>>;
    /// The name and length of all but the folders in it, in no order.
    fn files(&self) -> Result<Vec<(String, u64)>>;
    /// Replaces `to` in one step.
    fn rename(&self, from: &str, to: &str) -> Result<()>;
    /// Succeeds where the file has gone already.
    fn remove(&self, name: &str) -> Result<()>;
    /// Makes creations, renames and removals durable.
    fn sync(&self) -> Result<()>;
    /// Makes the path to the folder durable.
    fn sync_ancestors(&self) -> Result<()>;
    /// Shuts other writers out, or is [`Error::Locked`] at once. The lock dies with its process.
    fn lock(&self) -> Result<()>;
    /// Lets other writers in.
    fn unlock(&self);
    /// False once any file has refused [`File::bypass_cache`], or a transfer that followed it.
    fn allows_direct(&self) -> bool;
    /// Starts a queue for transfers to and from files of this folder.
    fn queue(&self, options: QueueOptions) -> Result<Queue>;

    /// Why no store may be created beside these files. Hidden ones, such as `.gitkeep`, do not count.
    fn stranger_among(&self, files: &[(String, u64)], ours: &[&str]) -> Option<Error> {
        let (name, _) =
            files.iter().find(|(name, _)| !name.starts_with('.') && !ours.contains(&name.as_str()))?;
        Some(Error::Foreign { path: self.path().join(name) })
    }
}

/// An open file. Any number of threads may use it at once.
///
/// # Errors
/// Every call that can fail gives [`Error::Io`] where the system refuses it. Other errors are named at the call.
#[allow(clippy::missing_errors_doc, reason = "the trait says it once for all")]
pub trait File: Send + Sync {
    /// For messages.
    fn path(&self) -> &Path;
    /// Its length.
    fn size(&self) -> Result<u64>;
    /// As [`Folder::lock`], for a store that is a single file.
    fn lock(&self) -> Result<()>;
    /// Lets other writers in.
    fn unlock(&self);
    /// Returns the number of bytes read, which falls short only at the end of the file.
    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize>;
    /// Returns the number of bytes written, which may fall short.
    fn write_some_at(&self, offset: u64, bytes: &[u8]) -> Result<usize>;
    /// Cuts the file, or extends it with zeros.
    fn set_len(&self, len: u64) -> Result<()>;
    /// Claims blocks for a range, extending the file with zeros. It only speeds writes up, and may do nothing.
    fn allocate(&self, offset: u64, len: u64);
    /// Gives the blocks of a range back to the file system, where that is possible. Its content is then undefined.
    fn deallocate(&self, offset: u64, len: u64);
    /// Makes the content and length durable. After a failure, reads may give bytes that the disk lacks, and
    /// a later sync that succeeds does not write them.
    fn sync(&self) -> Result<()>;
    /// Drops what is cached from the offset on and needs no writing, so that reads show what the disk holds.
    fn evict_cache(&self, offset: u64);
    /// Asks for direct I/O, for which transfers must be aligned. Where that is refused, now or at a later
    /// transfer, the file goes on through the cache.
    fn bypass_cache(&self);

    /// For bytes that the store knows to be there, so that their absence is damage.
    fn read_exact_at(&self, offset: u64, target: &mut [u8]) -> Result<()> {
        match self.read_at(offset, target)? {
            count if count == target.len() => Ok(()),
            count => Err(self.damage(offset + count as u64, "it is truncated")),
        }
    }

    /// Names a place in this file as damaged.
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
