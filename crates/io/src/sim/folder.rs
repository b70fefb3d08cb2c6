//! The interface, on the simulated disk.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::content::{Change, Content, SECTOR_BYTES};
use super::locks::{Holder, Target};
use super::{Disk, Process, State};
use crate::error::{Error, Result};
use crate::interface::{Access, File, Folder, Hold};
use crate::mapping::Mapping;
use crate::queue::{Backend, Queue};

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// A folder as one simulated process sees it, until that process dies. Every folder exists, and is durable.
#[derive(Clone)]
pub struct OpenFolder {
    process: Process,
    holder: Holder,
    path: PathBuf,
}

struct OpenFile {
    /// It has a holder of its own.
    folder: OpenFolder,
    index: usize,
    path: PathBuf,
    access: Access,
}

impl OpenFolder {
    pub fn at(process: Process, path: PathBuf) -> Self {
        Self { holder: Holder { process: process.id, opening: NEXT_ID.fetch_add(1, Relaxed) }, process, path }
    }

    fn state(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.process.disk.0.lock();
        state.check_alive(self.process.id, self.path())?;
        Ok(state)
    }

    fn step<T>(&self, work: impl FnOnce(&mut State, bool) -> T) -> Result<T> {
        self.process.disk.reach_step();
        self.process.disk.0.lock().step(self.process.id, self.path(), work)
    }

    fn set_lock(&self, target: Target, hold: Option<Hold>) -> Result<bool> {
        self.process.disk.reach_step();
        Ok(self.state()?.locks.set(target, self.holder, hold))
    }

    fn take_lock(&self, target: Target, hold: Hold, path: &Path) -> Result<()> {
        if self.set_lock(target, Some(hold))? { Ok(()) } else { Err(Error::Locked { path: path.into() }) }
    }

    fn find(&self, name: &str) -> Result<usize> {
        let path = self.path.join(name);
        self.state()?.names.get(&path).copied().ok_or(Error::NotFound { path })
    }
}

impl Folder for OpenFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn subfolder(&self, name: &str, _: bool) -> Result<Arc<dyn Folder>> {
        Ok(Arc::new(Self::at(self.process.clone(), self.path.join(name))))
    }

    fn temporary_file(&self) -> Result<Arc<dyn File>> {
        Disk::new(0).folder().open("temporary", Access::Create)
    }

    fn open(&self, name: &str, access: Access) -> Result<Arc<dyn File>> {
        if access == Access::Create || (access == Access::WriteOrCreate && self.find(name).is_err()) {
            self.step(|state, _| match state.names.get(&self.path.join(name)) {
                Some(&index) => state.files[index].change(Change::Resize(0)),
                None => {
                    state.files.push(Content::default());
                    state.relink(vec![(self.path.join(name), Some(state.files.len() - 1))]);
                }
            })?;
        }
        let (index, path) = (self.find(name)?, self.path().join(name));
        Ok(Arc::new(OpenFile {
            folder: Self::at(self.process.clone(), self.path.clone()),
            index,
            path,
            access,
        }))
    }

    fn files(&self) -> Result<Vec<(String, u64)>> {
        let state = self.state()?;
        let describe = |(path, &index): (&PathBuf, &usize)| {
            let name = path.file_name().filter(|_| path.parent() == Some(&self.path))?;
            Some((name.to_str()?.into(), state.files[index].cached.len() as u64))
        };
        Ok(state.names.iter().rev().filter_map(describe).collect())
    }

    fn rename(&self, from: &str, to: &str) -> Result<()> {
        let index = self.find(from)?;
        self.step(|state, _| {
            state.relink(vec![(self.path.join(from), None), (self.path.join(to), Some(index))])
        })
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.step(|state, _| state.relink(vec![(self.path.join(name), None)]))
    }

    fn remove_empty_folder(&self, _: &str) {}

    fn free_bytes(&self) -> u64 {
        self.state().map_or(u64::MAX, |state| if state.is_full { 0 } else { state.free_bytes })
    }

    fn sync(&self) -> Result<()> {
        self.step(|state, succeeds| {
            if succeeds {
                state.sync_names(&self.path);
            }
        })
    }

    fn sync_ancestors(&self) -> Result<()> {
        self.step(|_, _| ())
    }

    fn lock(&self) -> Result<()> {
        self.take_lock(Target::Folder(self.path.clone()), Hold::Exclusive, &self.path)
    }

    fn lock_shared(&self) -> Result<()> {
        self.take_lock(Target::Folder(self.path.clone()), Hold::Shared, &self.path)
    }

    fn unlock(&self) {
        let _ = self.set_lock(Target::Folder(self.path.clone()), None);
    }

    fn allows_direct(&self) -> bool {
        false
    }

    fn queue(&self, _: Option<Backend>) -> Result<Queue> {
        Ok(Queue::new(Backend::Threads, 0))
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.folder.process.disk.0.lock().locks.release_if(|holder| holder == self.folder.holder);
    }
}

impl OpenFile {
    fn change(&self, change: Change) -> Result<()> {
        assert!(self.access != Access::Read, "{} is open for reading", self.path.display());
        self.folder.step(|state, _| state.files[self.index].change(change))
    }
}

impl File for OpenFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.folder.state()?.files[self.index].cached.len() as u64)
    }

    fn lock(&self) -> Result<()> {
        self.folder.take_lock(Target::File(self.index), Hold::Exclusive, &self.path)
    }

    fn lock_shared(&self) -> Result<()> {
        self.folder.take_lock(Target::File(self.index), Hold::Shared, &self.path)
    }

    fn unlock(&self) {
        let _ = self.folder.set_lock(Target::File(self.index), None);
    }

    fn lock_byte(&self, byte: u64, hold: Option<Hold>) -> Result<bool> {
        self.folder.set_lock(Target::Byte(self.index, byte), hold)
    }

    fn is_byte_locked(&self, byte: u64) -> Result<bool> {
        self.folder.process.disk.reach_step();
        Ok(self.folder.state()?.locks.is_in_the_way(
            &Target::Byte(self.index, byte),
            self.folder.holder,
            Hold::Exclusive,
        ))
    }

    fn map(&self, _: &[Range<usize>]) -> Result<Mapping> {
        self.size().and_then(|_| self.folder.process.map(self.index))
    }

    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        let (mut state, range) = (self.folder.state()?, offset..offset + target.len() as u64);
        state.files[self.index].absorb();
        if state.bad_sectors.iter().any(|(file, at)| *file == self.index && range.contains(at)) {
            return Err(Error::io("read", &self.path, Errno::IO));
        }
        Ok(state.files[self.index].cached.read(offset as usize, target))
    }

    fn write_some_at(&self, offset: u64, bytes: &[u8]) -> Result<usize> {
        let (offset, len) = (offset as usize, self.size()? as usize);
        let mut state = self.folder.state()?;
        if state.is_full && offset + bytes.len() > len {
            return Err(Error::io("write", &self.path, Errno::NOSPC));
        }
        let (mut count, may_garble) = (bytes.len(), !state.has_atomic_sectors);
        if state.rng.u8(..8) == 0 {
            let end = offset + state.rng.usize(1..=count);
            count = count.min(end.next_multiple_of(if may_garble { 1 } else { SECTOR_BYTES }) - offset);
        }
        drop(state);
        self.change(Change::Write { offset, bytes: bytes[..count].into(), may_garble }).map(|()| count)
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.change(Change::Resize(len as usize))
    }

    fn allocate(&self, offset: u64, len: u64) {
        let has_room = self.folder.state().is_ok_and(|state| !state.is_full);
        if has_room && self.size().is_ok_and(|old| old < offset + len) {
            let _ = self.set_len(offset + len);
        }
    }

    fn claim(&self, offset: u64, len: u64) -> Result<()> {
        if self.folder.state()?.is_full {
            return Err(Error::disk_full(&self.path));
        }
        self.set_len(self.size()?.max(offset + len))
    }

    fn deallocate(&self, offset: u64, len: u64) {
        let len = len.min(self.size().unwrap_or(0).saturating_sub(offset)) as usize;
        if len > 0 {
            let _ = self.change(Change::Punch(offset as usize..offset as usize + len));
        }
    }

    fn sync(&self) -> Result<()> {
        self.folder.step(|State { files, rng, .. }, succeeds| match succeeds {
            true => files[self.index].sync(),
            false => files[self.index].fail_to_sync(rng),
        })
    }

    fn evict_cache(&self, offset: u64) {
        if let Ok(mut state) = self.folder.state() {
            state.files[self.index].evict_cache(offset as usize);
        }
    }

    fn bypass_cache(&self) {}
}
