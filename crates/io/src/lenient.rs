//! A read-only view of a folder, in which a block that the device cannot read is zeros. A store then finds the block
//! damaged by its checksum, and can salvage what lies around it.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::interface::{Access, File, Folder, Hold};
use crate::mapping::Mapping;
use crate::queue::{Backend, Queue};

/// Makes such a view of a folder.
pub fn lenient(folder: Arc<dyn Folder>) -> Arc<dyn Folder> {
    Arc::new(Lenient(folder))
}

struct Lenient<T: ?Sized>(Arc<T>);

impl Folder for Lenient<dyn Folder> {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn open(&self, name: &str, access: Access) -> Result<Arc<dyn File>> {
        match access {
            Access::Read => Ok(Arc::new(Lenient(self.0.open(name, access)?))),
            _ => Err(Error::ReadOnly),
        }
    }

    fn subfolder(&self, name: &str, _: bool) -> Result<Arc<dyn Folder>> {
        self.0.subfolder(name, false).map(lenient)
    }

    fn temporary_file(&self) -> Result<Arc<dyn File>> {
        self.0.temporary_file()
    }

    fn files(&self) -> Result<Vec<(String, u64)>> {
        self.0.files()
    }

    fn rename(&self, _: &str, _: &str) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn remove(&self, _: &str) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn remove_empty_folder(&self, _: &str) {}

    fn free_bytes(&self) -> u64 {
        0
    }

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn sync_ancestors(&self) -> Result<()> {
        Ok(())
    }

    fn lock(&self) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn lock_shared(&self) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn unlock(&self) {}

    fn allows_direct(&self) -> bool {
        false
    }

    fn queue(&self, backend: Option<Backend>) -> Result<Queue> {
        self.0.queue(backend)
    }
}

impl File for Lenient<dyn File> {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn size(&self) -> Result<u64> {
        self.0.size()
    }

    fn lock(&self) -> Result<()> {
        self.0.lock()
    }

    fn lock_shared(&self) -> Result<()> {
        self.0.lock_shared()
    }

    fn unlock(&self) {
        self.0.unlock();
    }

    fn lock_byte(&self, _: u64, _: Option<Hold>) -> Result<bool> {
        Err(Error::ReadOnly)
    }

    fn is_byte_locked(&self, byte: u64) -> Result<bool> {
        self.0.is_byte_locked(byte)
    }

    fn map(&self, _: &[Range<usize>]) -> Result<Mapping> {
        Err(Error::ReadOnly)
    }

    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        self.0.read_leniently_at(offset, target)
    }

    fn write_some_at(&self, _: u64, _: &[u8]) -> Result<usize> {
        Err(Error::ReadOnly)
    }

    fn set_len(&self, _: u64) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn allocate(&self, _: u64, _: u64) {}

    fn claim(&self, _: u64, _: u64) -> Result<()> {
        Err(Error::ReadOnly)
    }

    fn deallocate(&self, _: u64, _: u64) {}

    fn sync(&self) -> Result<()> {
        Ok(())
    }

    fn evict_cache(&self, _: u64) {}

    fn bypass_cache(&self) {}
}
