//! The interface on the operating system's files.

use std::ffi::CStr;
use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::error::{Error, Result};
use crate::interface::{Access, File, Folder, Hold};
use crate::mapping::Mapping;
use crate::queue::{Backend, Queue};
use crate::sys;

const FOLDER_FLAGS: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// An open folder of the operating system.
pub struct OsFolder {
    folder: fs::File,
    path: PathBuf,
    id: Identity,
    allows_direct: Arc<AtomicBool>,
}

/// Identifies a file or folder, whatever path leads to it. No other has the same identity while this one is open.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Identity {
    device: u64,
    inode: u64,
}

impl OsFolder {
    /// Opens a folder that exists.
    ///
    /// # Errors
    /// `NotFound` if it is missing; `Foreign` if the path is not a folder; `Io`.
    pub fn open(path: &Path) -> Result<Self> {
        Self::of(rustix::fs::open(path, FOLDER_FLAGS, Mode::empty()), path)
    }

    fn of(opened: rustix::io::Result<OwnedFd>, path: &Path) -> Result<Self> {
        let folder = fs::File::from(opened.map_err(|errno| match errno {
            Errno::NOENT => Error::NotFound { path: path.into() },
            Errno::NOTDIR if path.exists() => Error::Foreign { path: path.into() },
            errno => Error::io("open", path, errno),
        })?);
        let id = Identity::of(&folder).map_err(|error| Error::io("examine", path, error))?;
        Ok(Self { folder, path: path.into(), id, allows_direct: Arc::new(true.into()) })
    }

    /// Opens the folder. First creates it, and those above it, if they are missing.
    ///
    /// # Errors
    /// `Foreign` if the path is not a folder; `Io`.
    pub fn open_or_create(path: &Path) -> Result<Self> {
        match Self::open(path) {
            Err(Error::NotFound { .. }) => {
                fs::create_dir_all(path).map_err(|error| Error::io("create", path, error))?;
                Self::open(path)
            }
            outcome => outcome,
        }
    }

    /// The folder's identity.
    pub fn id(&self) -> Identity {
        self.id
    }

    /// Whether a path, which need not exist yet, leads to somewhere below a folder.
    pub fn lies_inside(path: &Path, folder: Identity) -> bool {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let existing =
            path.ancestors().enumerate().find_map(|(up, above)| Some((up, above.canonicalize().ok()?)));
        let Some((steps_up, existing)) = existing else { return false };
        let is_folder = |above: &Path| fs::metadata(above).is_ok_and(|it| Identity::from(it) == folder);
        existing.ancestors().skip(usize::from(steps_up == 0)).any(is_folder)
    }

    /// The identity of the file with this name. If there is no such file, an empty one is created.
    ///
    /// # Errors
    /// `Foreign` if the name is not that of a regular file; `Io`.
    pub fn id_of_file(&self, name: &str) -> Result<Identity> {
        let OsFile { file, path, .. } = self.open_file(name, Access::WriteOrCreate)?;
        Identity::of(&file).map_err(|error| Error::io("examine", &path, error))
    }

    fn open_file(&self, name: &str, access: Access) -> Result<OsFile> {
        let path = self.path.join(name);
        let flags = match access {
            Access::Read => OFlags::RDONLY,
            Access::Write => OFlags::RDWR,
            Access::WriteOrCreate => OFlags::RDWR | OFlags::CREATE,
            Access::Create => OFlags::RDWR | OFlags::CREATE | OFlags::TRUNC,
        };
        // Without NONBLOCK, a FIFO of that name would hang the call.
        let (flags, mode) = (flags | OFlags::CLOEXEC | OFlags::NONBLOCK, Mode::from_raw_mode(0o666));
        let file = match retry_on_intr(|| rustix::fs::openat(&self.folder, name, flags, mode)) {
            Ok(file) => fs::File::from(file),
            Err(Errno::NOENT) if !flags.contains(OFlags::CREATE) => return Err(Error::NotFound { path }),
            Err(Errno::ISDIR) => return Err(Error::Foreign { path }),
            Err(errno) => return Err(Error::io("open", &path, errno)),
        };
        let metadata = file.metadata().map_err(|error| Error::io("examine", &path, error))?;
        if !metadata.is_file() {
            return Err(Error::Foreign { path });
        }
        rustix::fs::fcntl_setfl(&file, OFlags::empty()).map_err(|errno| Error::io("open", &path, errno))?;
        Ok(OsFile {
            file,
            path,
            counts_names: metadata.nlink() > 0,
            allows_direct: Arc::clone(&self.allows_direct),
        })
    }

    /// `None` for a folder, and for a file that has gone since it was listed.
    fn file_len(&self, name: &CStr) -> rustix::io::Result<Option<u64>> {
        match rustix::fs::statat(&self.folder, name, AtFlags::empty()) {
            Ok(stat) if FileType::from_raw_mode(stat.st_mode).is_dir() => Ok(None),
            Ok(stat) => Ok(Some(stat.st_size as u64)),
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno),
        }
    }
}

impl Identity {
    fn of(file: &fs::File) -> io::Result<Self> {
        file.metadata().map(Self::from)
    }
}

impl From<fs::Metadata> for Identity {
    fn from(metadata: fs::Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

impl Folder for OsFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, name: &str, access: Access) -> Result<Arc<dyn File>> {
        Ok(Arc::new(self.open_file(name, access)?))
    }

    fn subfolder(&self, name: &str, may_create: bool) -> Result<Arc<dyn Folder>> {
        let path = self.path.join(name);
        if may_create {
            match rustix::fs::mkdirat(&self.folder, name, Mode::from_raw_mode(0o777)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(Error::io("create", &path, errno)),
            }
        }
        Ok(Arc::new(Self::of(rustix::fs::openat(&self.folder, name, FOLDER_FLAGS, Mode::empty()), &path)?))
    }

    fn temporary_file(&self) -> Result<Arc<dyn File>> {
        let path = std::env::temp_dir().join(format!("bytekeel-{:016x}", RandomState::new().hash_one(())));
        let file = fs::File::options().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = file.and_then(|file| fs::remove_file(&path).map(|()| file));
        let file = file.map_err(|error| Error::io("create the temporary file", &path, error))?;
        Ok(Arc::new(OsFile { file, path, counts_names: false, allows_direct: Arc::default() }))
    }

    fn files(&self) -> Result<Vec<(String, u64)>> {
        let list = || -> rustix::io::Result<_> {
            let mut files = Vec::new();
            for entry in rustix::fs::Dir::read_from(&self.folder)? {
                let entry = entry?;
                let name = entry.file_name();
                files.extend(self.file_len(name)?.map(|len| (name.to_string_lossy().into_owned(), len)));
            }
            Ok(files)
        };
        list().map_err(|errno| Error::io("list", &self.path, errno))
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        rustix::fs::renameat(&self.folder, from, &self.folder, to)
            .map_err(|errno| Error::io("rename", &self.path.join(from), errno))
    }

    fn remove(&self, name: &str) -> Result<()> {
        match rustix::fs::unlinkat(&self.folder, name, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(errno) => Err(Error::io("remove", &self.path.join(name), errno)),
        }
    }

    fn remove_empty_folder(&self, name: &str) {
        let _ = rustix::fs::unlinkat(&self.folder, name, AtFlags::REMOVEDIR);
    }

    fn free_bytes(&self) -> u64 {
        match rustix::fs::fstatvfs(&self.folder) {
            Ok(disk) if disk.f_blocks > 0 => disk.f_bavail.saturating_mul(disk.f_frsize),
            _ => u64::MAX,
        }
    }

    fn sync(&self) -> Result<()> {
        sync_folder(&self.folder).map_err(|error| Error::io("sync", &self.path, error))
    }

    fn sync_ancestors(&self) -> Result<()> {
        let parent_of = |folder: &fs::File| rustix::fs::openat(folder, "..", FOLDER_FLAGS, Mode::empty());
        let climb = || -> io::Result<()> {
            let (mut parent, mut child_id) = (parent_of(&self.folder), self.id);
            // Stop at a folder that we may not read: we did not create it, so it needs no sync.
            while let Ok(folder) = parent.map(fs::File::from) {
                let id = Identity::of(&folder)?;
                if id == child_id || id.device != child_id.device {
                    break;
                }
                match sync_folder(&folder) {
                    // Nor did we create a folder that nobody can write to, such as the root on macOS.
                    Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => break,
                    outcome => outcome?,
                }
                (parent, child_id) = (parent_of(&folder), id);
            }
            Ok(())
        };
        climb().map_err(|error| Error::io("sync the folders above", &self.path, error))
    }

    fn lock(&self) -> Result<()> {
        lock(&self.folder, &self.path, FlockOperation::NonBlockingLockExclusive)
    }

    fn lock_shared(&self) -> Result<()> {
        lock(&self.folder, &self.path, FlockOperation::NonBlockingLockShared)
    }

    fn unlock(&self) {
        unlock(&self.folder);
    }

    fn identity(&self) -> Option<Identity> {
        Some(self.id)
    }

    fn check_holds(&self, name: &str, file: &dyn File) -> Result<()> {
        let is_other =
            |ino| file.as_os_file().is_some_and(|it| rustix::fs::fstat(it).is_ok_and(|it| it.st_ino != ino));
        match rustix::fs::statat(&self.folder, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Err(deletion_of(file.path())),
            Ok(named) if is_other(named.st_ino) => Err(deletion_of(file.path())),
            _ => Ok(()),
        }
    }

    fn allows_direct(&self) -> bool {
        self.allows_direct.load(Relaxed)
    }

    fn queue(&self, backend: Option<Backend>) -> Result<Queue> {
        Queue::start(backend).map_err(|error| Error::io("use io_uring for", &self.path, error))
    }
}

fn lock(file: &fs::File, path: &Path, kind: FlockOperation) -> Result<()> {
    rustix::fs::flock(file, kind).map_err(|errno| match errno {
        Errno::WOULDBLOCK => Error::Locked { path: path.into() },
        errno => Error::io("lock", path, errno),
    })
}

/// Closing the file is not enough to unlock it: a child between fork and exec shares the lock.
fn unlock(file: &fs::File) {
    let _ = rustix::fs::flock(file, FlockOperation::Unlock);
}

fn deletion_of(path: &Path) -> Error {
    Error::io("use", path, io::Error::new(ErrorKind::NotFound, "it was deleted while it was open"))
}

fn sync_folder(folder: &fs::File) -> io::Result<()> {
    match sys::sync_all(folder) {
        // Some file systems cannot sync a folder, so there is nothing more to do.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

pub struct OsFile {
    file: fs::File,
    path: PathBuf,
    /// Some file systems report no links for any file.
    counts_names: bool,
    allows_direct: Arc<AtomicBool>,
}

impl OsFile {
    /// Runs a read or write, and repeats it if it is interrupted. If direct I/O refuses it, this turns direct I/O off
    /// and tries once more.
    fn transfer(&self, action: &'static str, mut call: impl FnMut() -> io::Result<usize>) -> Result<usize> {
        let mut may_be_direct = true;
        loop {
            match call() {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::InvalidInput && may_be_direct => {
                    may_be_direct = false;
                    self.allows_direct.store(false, Relaxed);
                    sys::set_direct(&self.file, false);
                }
                outcome => return outcome.map_err(|error| Error::io(action, &self.path, error)),
            }
        }
    }
}

impl AsFd for OsFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl File for OsFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.file.metadata().map_err(|error| Error::io("examine", &self.path, error))?.len())
    }

    fn lock(&self) -> Result<()> {
        lock(&self.file, &self.path, FlockOperation::NonBlockingLockExclusive)
    }

    fn lock_shared(&self) -> Result<()> {
        lock(&self.file, &self.path, FlockOperation::NonBlockingLockShared)
    }

    fn unlock(&self) {
        unlock(&self.file);
    }

    fn lock_byte(&self, byte: u64, hold: Option<Hold>) -> Result<bool> {
        sys::byte_locks::set(&self.file, byte, hold).map_err(|error| Error::io("lock", &self.path, error))
    }

    fn is_byte_locked(&self, byte: u64) -> Result<bool> {
        sys::byte_locks::is_held(&self.file, byte).map_err(|error| Error::io("lock", &self.path, error))
    }

    fn map(&self, parts: &[Range<usize>]) -> Result<Mapping> {
        Mapping::of(self, parts)
    }

    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < target.len() {
            match self
                .transfer("read", || self.file.read_at(&mut target[filled..], offset + filled as u64))?
            {
                0 => break,
                count => filled += count,
            }
        }
        Ok(filled)
    }

    fn write_some_at(&self, offset: u64, bytes: &[u8]) -> Result<usize> {
        self.transfer("write", || self.file.write_at(bytes, offset))
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.file.set_len(len).map_err(|error| Error::io("resize", &self.path, error))
    }

    fn allocate(&self, offset: u64, len: u64) {
        sys::allocate(&self.file, offset, len);
    }

    fn claim(&self, offset: u64, len: u64) -> Result<()> {
        match retry_on_intr(|| sys::claim(&self.file, offset, len)) {
            Err(errno @ (Errno::NOSPC | Errno::DQUOT | Errno::FBIG | Errno::IO)) => {
                Err(Error::io("write", &self.path, errno))
            }
            Err(_) => self.set_len(self.size()?.max(offset + len)),
            Ok(()) => Ok(()),
        }
    }

    fn deallocate(&self, offset: u64, len: u64) {
        sys::deallocate(&self.file, offset, len);
    }

    fn sync(&self) -> Result<()> {
        sys::sync_data(&self.file).map_err(|error| Error::io("sync", &self.path, error))
    }

    fn evict_cache(&self, offset: u64) {
        sys::evict_cache(&self.file, offset);
    }

    fn bypass_cache(&self) {
        if self.allows_direct.load(Relaxed) && !sys::set_direct(&self.file, true) {
            self.allows_direct.store(false, Relaxed);
        }
    }

    fn allocated_bytes(&self) -> Result<u64> {
        Ok(self.file.metadata().map_err(|error| Error::io("examine", &self.path, error))?.blocks() * 512)
    }

    fn modified(&self) -> Option<SystemTime> {
        self.file.metadata().ok()?.modified().ok()
    }

    fn check_named(&self) -> Result<()> {
        if self.counts_names && self.file.metadata().is_ok_and(|metadata| metadata.nlink() == 0) {
            return Err(deletion_of(&self.path));
        }
        Ok(())
    }

    fn overwrite_in_place(&self) {
        sys::overwrite_in_place(&self.file);
    }

    fn claim_for_mapping(&self, offset: u64, len: u64) -> bool {
        sys::claim_for_mapping(&self.file, offset, len)
    }

    fn read_cached_at(&self, offset: u64, target: &mut [u8]) -> bool {
        sys::read_cached_at(&self.file, offset, target)
    }

    fn expect_small_reads(&self) {
        sys::expect_small_reads(&self.file);
    }

    fn write_behind(&self, offset: u64, len: u64) {
        sys::write_behind(&self.file, offset, len);
    }

    fn read_ahead(&self, offset: u64, len: u64) {
        sys::read_ahead(&self.file, offset, len);
    }

    fn as_os_file(&self) -> Option<&OsFile> {
        Some(self)
    }
}
