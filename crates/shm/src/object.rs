//! One named object of shared memory.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;

use crate::error::{Error, Result};
use crate::sys::{self, Mapping};

/// An open object. It grows only by allocation, so touching it never raises SIGBUS.
///
/// # Examples
/// ```
/// use bytekeel_shm::{Memory, Object};
/// use std::sync::atomic::Ordering::Relaxed;
///
/// let name = format!("doc{}", std::process::id());
/// assert!(Object::create(&name, 4096, 0o600)?);
/// let object = Object::open(&name)?.expect("the new object");
/// Object::unlink(&name);
/// object.grow_to(4096, 4096)?;
/// object.map(0..4096)?.u32_at(8).store(7, Relaxed);
/// assert_eq!(object.map(0..4096)?.u32_at(8).load(Relaxed), 7);
/// # Ok::<(), bytekeel_shm::Error>(())
/// ```
pub struct Object {
    file: File,
    name: String,
}

impl Object {
    pub(crate) fn new(file: File, name: &str) -> Self {
        Self { file, name: name.to_owned() }
    }

    /// Creates an empty object, to be grown to `bytes`. False where its name is taken.
    ///
    /// # Errors
    /// `NoSpace` where that much is not free; otherwise `Io` or `NoSharedMemory`.
    pub fn create(name: &str, bytes: usize, mode: u32) -> Result<bool> {
        let created = check_free(bytes)
            .and_then(|()| sys::create_anchor(name, mode))
            .and_then(|anchor| sys::create_behind(&anchor, name, mode));
        match created {
            Ok(_) => Ok(true),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(error) if error.kind() == ErrorKind::StorageFull => Err(Error::memory(name, bytes, error)),
            Err(error) => Err(Error::system("create", name, error)),
        }
    }

    /// `None` where there is none.
    ///
    /// # Errors
    /// `Io`, as for lack of a descriptor or of permission.
    pub fn open(name: &str) -> Result<Option<Self>> {
        match sys::open_object(name) {
            Ok(file) => Ok(Some(Self::new(file, name))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::system("open", name, error)),
        }
    }

    /// False for another user's object.
    pub fn may_unlink(name: &str) -> bool {
        sys::may_unlink(name)
    }

    /// False where the object is still there, as another user's is.
    pub fn unlink(name: &str) -> bool {
        sys::unlink_object(name).err().is_none_or(|error| error.kind() == ErrorKind::NotFound)
    }

    /// The file that stands for it in messages.
    pub fn path(&self) -> PathBuf {
        sys::anchor_path(&self.name)
    }

    /// # Errors
    /// `Io`.
    pub fn size(&self) -> Result<usize> {
        let metadata = self.file.metadata().map_err(|error| Error::system("read", &self.name, error))?;
        Ok(metadata.len() as usize)
    }

    /// Up to `most` of its first bytes. Unlike a mapping, this is safe on another program's file.
    ///
    /// # Errors
    /// `Io`.
    pub fn read_start(&self, most: usize) -> Result<Vec<u8>> {
        sys::read_start(&self.file, most).map_err(|error| Error::system("read", &self.name, error))
    }

    /// Makes it at least this long. `most_bytes` is the largest that it will ever be.
    ///
    /// # Errors
    /// `NoSpace`, without having filled shared memory first.
    pub fn grow_to(&self, bytes: usize, most_bytes: usize) -> Result<()> {
        let size = self.size()?;
        if size >= bytes {
            return Ok(());
        }
        check_free(bytes - size)
            .and_then(|()| sys::allocate(&self.file, size..bytes, most_bytes))
            .map_err(|error| Error::memory(&self.name, bytes, error))
    }

    /// Gives a range its memory, whatever the object's size. `most_bytes` is the largest that it will ever be.
    ///
    /// # Errors
    /// `NoSpace`.
    pub fn allocate(&self, range: Range<usize>, most_bytes: usize) -> Result<()> {
        let bytes = range.len();
        sys::allocate(&self.file, range, most_bytes).map_err(|error| Error::memory(&self.name, bytes, error))
    }

    /// Gives back the memory of a range that nobody will touch again.
    pub fn deallocate(&self, range: Range<usize>) {
        sys::deallocate(&self.file, range);
    }

    /// Cuts off an end that nobody has mapped. False where the system cannot.
    pub fn truncate(&self, bytes: usize) -> bool {
        self.file.set_len(bytes as u64).is_ok()
    }

    /// Maps a range that starts at a page. What lies past the object's end must not be touched.
    ///
    /// # Errors
    /// `NoMapping`.
    pub fn map(&self, range: Range<usize>) -> Result<Mapping> {
        let bytes = range.len();
        Mapping::shared(&self.file, range).map_err(|error| Error::memory(&self.name, bytes, error))
    }

    /// The error that says that this object is damaged.
    pub fn corrupt(&self, fault: &'static str) -> Error {
        Error::Corrupt { path: self.path(), fault }
    }
}

/// Zeroed memory that only this process sees.
///
/// # Errors
/// `NoMapping`.
pub fn private_memory(bytes: usize) -> Result<Mapping> {
    Mapping::private(bytes).map_err(|_| Error::NoMapping { wanted_bytes: bytes })
}

/// The size of the machine's shared memory.
///
/// # Errors
/// `NoSharedMemory`, or `Io`.
pub fn total_bytes() -> Result<u64> {
    sys::shared_memory_bytes().map(|(total, _)| total).map_err(|error| Error::system("measure", "", error))
}

/// What is free of it.
///
/// # Errors
/// As [`total_bytes`].
pub fn free_bytes() -> Result<u64> {
    sys::shared_memory_bytes().map(|(_, free)| free).map_err(|error| Error::system("measure", "", error))
}

/// An allocation that is bound to fail would first fill the file system for everybody else.
fn check_free(bytes: usize) -> io::Result<()> {
    let (_, free_bytes) = sys::shared_memory_bytes()?;
    if free_bytes < bytes as u64 { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
}
