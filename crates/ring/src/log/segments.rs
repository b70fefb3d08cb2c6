//! Reads the segment files as one run of addresses. Each file is named for its first address, and holds only frames.
//! Bytes that no file holds read as zeros, which never start a frame.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytekeel_io::{Access, Error, File, Folder, Result};
use parking_lot::Mutex;

use super::frame::BLOCK;
use super::meta::MAX_ADDRESS;
use super::patch::{Patch, Source};

const MAX_OPEN_FILES: usize = 4;

pub fn name_of(start: u64) -> String {
    format!("{start:016x}.seg")
}

pub fn start_of(name: &str) -> Option<u64> {
    let start = u64::from_str_radix(name.strip_suffix(".seg")?, 16).ok()?;
    (name == name_of(start) && start.is_multiple_of(BLOCK) && start < MAX_ADDRESS).then_some(start)
}

pub struct Segments {
    pub folder: Arc<dyn Folder>,
    /// Whether another process may be adding segments.
    is_followed: bool,
    starts: Mutex<BTreeSet<u64>>,
    /// A cache of open files, oldest first. Only a segment that starts before the durable address may stay here, since
    /// a recovery in another process can replace any later segment.
    open_files: Mutex<VecDeque<(u64, Arc<dyn File>)>>,
    /// The durable bytes that the segments lack. A later patch goes over an earlier one.
    patches: Mutex<Arc<[Patch]>>,
}

impl Segments {
    pub fn new(folder: Arc<dyn Folder>, is_followed: bool) -> Self {
        let (starts, open_files, patches) = Default::default();
        Self { folder, is_followed, starts, open_files, patches }
    }

    /// Lists the folder again, and updates `starts`. Returns each segment's length, by its start.
    pub fn list(&self) -> Result<BTreeMap<u64, u64>> {
        // Held meanwhile, so that an older list cannot replace a newer one.
        let mut starts = self.starts.lock();
        self.lens().inspect(|lens| *starts = lens.keys().copied().collect())
    }

    /// Like `list`, but does not update `starts`.
    pub fn lens(&self) -> Result<BTreeMap<u64, u64>> {
        Ok(self.folder.files()?.into_iter().filter_map(|(name, len)| Some((start_of(&name)?, len))).collect())
    }

    pub fn add(&self, start: u64) {
        self.starts.lock().insert(start);
    }

    /// The start of the last segment that begins at or before the address.
    pub fn holding(&self, address: u64) -> Option<u64> {
        self.starts.lock().range(..=address).next_back().copied()
    }

    /// The start of the first segment that begins after the address, or `u64::MAX`.
    pub fn start_after(&self, address: u64) -> u64 {
        self.starts.lock().range(address + 1..).next().copied().unwrap_or(u64::MAX)
    }

    pub fn patches(&self) -> Arc<[Patch]> {
        Arc::clone(&self.patches.lock())
    }

    /// The segments must have all that the old patches had, and the new ones lack.
    pub fn set_patches(&self, patches: Vec<Patch>) {
        *self.patches.lock() = patches.into();
    }

    pub fn read_at(&self, address: u64, target: &mut [u8]) -> Result<()> {
        self.read_patched(&self.patches(), address, target)
    }

    pub fn read_patched(&self, patches: &[Patch], address: u64, target: &mut [u8]) -> Result<()> {
        let mut end = address + target.len() as u64;
        while let Some(patch) = patches.iter().find(|it| end > address && it.range.contains(&(end - 1))) {
            end = patch.range.start.max(address);
        }
        let unpatched = &mut target[..(end - address) as usize];
        if !self.read_known(address, unpatched)? && self.is_followed {
            self.close_files();
            self.list()?;
            self.read_known(address, unpatched)?;
        }
        patches.iter().try_for_each(|patch| patch.apply(address, target))
    }

    /// Calls `visit` for each file that overlaps the range, with the offset at which the overlap starts.
    pub fn each_file(&self, range: Range<u64>, visit: impl Fn(&dyn File, u64) -> Result<()>) -> Result<()> {
        let first = self.holding(range.start).unwrap_or(range.start);
        let starts: Vec<u64> = self.starts.lock().range(first..range.end.max(first)).copied().collect();
        for start in starts {
            self.file(start)?.map_or(Ok(()), |file| visit(&*file, range.start.saturating_sub(start)))?;
        }
        Ok(())
    }

    /// Removes the segments that start in the range, but does not sync the folder.
    pub fn remove(&self, range: Range<u64>) -> Result<()> {
        let starts: Vec<u64> = self.starts.lock().range(range).copied().collect();
        let outcome = starts.into_iter().try_for_each(|start| {
            self.folder.remove(&name_of(start))?;
            self.starts.lock().remove(&start);
            Ok(())
        });
        self.close_files();
        outcome
    }

    /// For a log that ends at its start. A failure is harmless, since the segments that are left are never read.
    pub fn remove_all(&self) {
        let _ = self.list().and_then(|_| self.remove(0..u64::MAX));
    }

    /// Removes the segments that lie wholly before the log's start.
    pub fn remove_before(&self, start: u64) -> Result<()> {
        // An older list could have a segment that another process has taken back, in the middle of one that is needed.
        if self.is_followed {
            self.list()?;
        }
        self.remove(0..self.holding(start).unwrap_or(0))
    }

    /// Closes the cached files. A removed segment keeps its disk space for as long as it is open.
    pub fn close_files(&self) {
        self.open_files.lock().clear();
    }

    pub fn damage_at(&self, address: u64) -> Error {
        for patch in self.patches().iter().filter(|patch| patch.range.contains(&address)) {
            if let Source::Lost(damage) = &patch.source {
                return damage.clone();
            }
        }
        let start = self.holding(address).unwrap_or(address - address % BLOCK);
        let fault = match self.read_known(address, &mut [0]) {
            Ok(false) => "this file ends before the log does, or the next file is missing",
            _ => "the record there has a wrong checksum",
        };
        Error::Corrupt { path: self.folder.path().join(name_of(start)), offset: address - start, fault }
    }

    /// Reads from the segments in `starts`. Returns false if any byte was missing, and so read as zero.
    fn read_known(&self, mut address: u64, mut target: &mut [u8]) -> Result<bool> {
        let mut is_whole = true;
        while !target.is_empty() {
            let next = self.start_after(address);
            let (part, rest) = target.split_at_mut((next - address).min(target.len() as u64) as usize);
            let count = match self.holding(address) {
                Some(start) => self.file(start)?.map_or(Ok(0), |file| file.read_at(address - start, part))?,
                None => 0,
            };
            part[count..].fill(0);
            is_whole &= count == part.len();
            (address, target) = (address + part.len() as u64, rest);
        }
        Ok(is_whole)
    }

    fn file(&self, start: u64) -> Result<Option<Arc<dyn File>>> {
        let mut open_files = self.open_files.lock();
        if let Some((_, file)) = open_files.iter().find(|(open, _)| *open == start) {
            return Ok(Some(Arc::clone(file)));
        }
        let file = match self.folder.open(&name_of(start), Access::Read) {
            Err(Error::NotFound { .. }) => return Ok(None),
            outcome => outcome?,
        };
        if open_files.len() == MAX_OPEN_FILES {
            open_files.pop_front();
        }
        open_files.push_back((start, Arc::clone(&file)));
        Ok(Some(file))
    }
}
