//! The interface, on the simulated disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::content::{Change, Content, SECTOR_BYTES};
use super::{Disk, State};
use crate::error::{Error, Result};
use crate::interface::{Access, File, Folder};
use crate::queue::{Backend, Queue};

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// A folder as one simulated process sees it, until that process dies. Every folder exists, and is durable.
#[derive(Clone)]
pub struct Process {
    pub disk: Disk,
    pub life: u32,
    pub path: PathBuf,
}

pub struct FileLock {
    file: usize,
    holder: u64,
    is_exclusive: bool,
}

struct OpenFile {
    id: u64,
    process: Process,
    index: usize,
    path: PathBuf,
    access: Access,
}

impl Process {
    fn state(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        state.check_alive(self.life, self.path())?;
        Ok(state)
    }

    fn step<T>(&self, work: impl FnOnce(&mut State, bool) -> T) -> Result<T> {
        self.disk.0.lock().step(self.life, self.path(), work)
    }

    fn find(&self, name: &str) -> Result<usize> {
        let path = self.path.join(name);
        self.state()?.names.get(&path).copied().ok_or(Error::NotFound { path })
    }
}

impl Folder for Process {
    fn path(&self) -> &Path {
        &self.path
    }

    fn subfolder(&self, name: &str, _: bool) -> Result<Arc<dyn Folder>> {
        Ok(Arc::new(Self { path: self.path.join(name), ..self.clone() }))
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
            id: NEXT_ID.fetch_add(1, Relaxed),
            process: self.clone(),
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
        let was_free = self.state()?.locked.insert(self.path.clone());
        if was_free { Ok(()) } else { Err(Error::Locked { path: self.path.clone() }) }
    }

    fn unlock(&self) {
        if let Ok(mut state) = self.state() {
            state.locked.remove(&self.path);
        }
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
        self.unlock();
        self.set_present(false);
    }
}

impl OpenFile {
    fn take_lock(&self, is_exclusive: bool) -> Result<()> {
        let locks = &mut self.process.state()?.file_locks;
        let mut others = locks.iter().filter(|lock| lock.file == self.index && lock.holder != self.id);
        if others.any(|lock| lock.is_exclusive || is_exclusive) {
            return Err(Error::Locked { path: self.path.clone() });
        }
        locks.push(FileLock { file: self.index, holder: self.id, is_exclusive });
        Ok(())
    }

    fn change(&self, change: Change) -> Result<()> {
        assert!(self.access != Access::Read, "{} is open for reading", self.path.display());
        self.process.step(|state, _| state.files[self.index].change(change))
    }
}

impl File for OpenFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn size(&self) -> Result<u64> {
        Ok(self.process.state()?.files[self.index].cached.len() as u64)
    }

    fn lock(&self) -> Result<()> {
        self.take_lock(true)
    }

    fn lock_shared(&self) -> Result<()> {
        self.take_lock(false)
    }

    fn unlock(&self) {
        self.process.disk.0.lock().file_locks.retain(|lock| lock.holder != self.id);
    }

    fn set_present(&self, is_present: bool) {
        if let Ok(mut state) = self.process.state() {
            state.present.retain(|&(_, opener)| opener != self.id);
            state.present.extend(is_present.then_some((self.index, self.id)));
        }
    }

    fn is_deserted(&self) -> bool {
        let is_other = |&(file, opener): &(usize, u64)| file == self.index && opener != self.id;
        self.process.state().is_ok_and(|state| !state.present.iter().any(is_other))
    }

    fn read_at(&self, offset: u64, target: &mut [u8]) -> Result<usize> {
        let (state, range) = (self.process.state()?, offset..offset + target.len() as u64);
        if state.bad_sectors.iter().any(|(file, at)| *file == self.index && range.contains(at)) {
            return Err(Error::io("read", &self.path, Errno::IO));
        }
        Ok(state.files[self.index].cached.read(offset as usize, target))
    }

    fn write_some_at(&self, offset: u64, bytes: &[u8]) -> Result<usize> {
        let (offset, len) = (offset as usize, self.size()? as usize);
        let mut state = self.process.state()?;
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
        let has_room = self.process.state().is_ok_and(|state| !state.is_full);
        if has_room && self.size().is_ok_and(|old| old < offset + len) {
            let _ = self.set_len(offset + len);
        }
    }

    fn claim(&self, offset: u64, len: u64) -> Result<()> {
        if self.process.state()?.is_full {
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
        self.process.step(|State { files, rng, .. }, succeeds| match succeeds {
            true => files[self.index].sync(),
            false => files[self.index].fail_to_sync(rng),
        })
    }

    fn evict_cache(&self, offset: u64) {
        if let Ok(mut state) = self.process.state() {
            state.files[self.index].evict_cache(offset as usize);
        }
    }

    fn bypass_cache(&self) {}
}
