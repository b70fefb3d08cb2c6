//! `log.meta`: what kind of folder this is, where the log starts, and how far it is known to be durable.
//!
//! After a header block come three blocks, each with a copy of the mark. The furthest intact mark counts. Two of the
//! blocks are written and synced in turn, so that a torn write spoils at most one. The third is written after every
//! commit, and never synced. All are overwritten in place, so a log on a full disk can still be opened and trimmed.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result, end_with_checksum, ends_with_checksum};

use super::frame::{BLOCK, HEADER_BYTES, Salt};
use super::segments;

/// The file that changes after each commit, for a reader that watches the folder.
pub const NAME: &str = "log.meta";
const UNFINISHED_NAME: &str = "log.meta.tmp";
const MAGIC: [u8; 8] = *b"BKEELLOG";
const VERSION: u32 = 1;
const BLOCKS: usize = 4;
const PUBLISHED: usize = 3;
const MARK_BYTES: usize = 28;
/// Addresses stay below this, since JavaScript's numbers cannot hold every larger integer.
pub const MAX_ADDRESS: u64 = 1 << 53;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub salt: Salt,
    /// The first frame that was not trimmed.
    pub start: u64,
    /// The end of a commit that was synced.
    pub durable: u64,
}

pub struct Meta {
    file: Arc<dyn File>,
    mark: Mark,
    /// The synced block to overwrite next, 1 or 2: the one whose mark is older or damaged.
    older_block: usize,
    saved_durable: u64,
}

impl Meta {
    /// Reads `log.meta`. Gives [`Error::NotFound`] only if the folder holds neither segments nor foreign files.
    pub fn open(folder: &dyn Folder, access: Access) -> Result<Self> {
        let file = match folder.open(NAME, access) {
            Err(missing @ Error::NotFound { .. }) => {
                let files = folder.files()?;
                if !files.iter().any(|(name, _)| name == NAME) {
                    return Err(explain_absence(folder, &files).unwrap_or(missing));
                }
                // A writer has created the file since the first attempt.
                folder.open(NAME, access)?
            }
            outcome => outcome?,
        };
        if access == Access::Write {
            // The cache may be ahead of the disk. Choose the block to overwrite by what the disk holds.
            file.sync()?;
            file.evict_cache(0);
        }
        let has_segments = || folder.files().is_ok_and(|files| any_segment(&files));
        let marks = read_marks(&*file).map_err(|error| match error {
            Error::Foreign { .. } if has_segments() => file.damage(0, "its magic number is wrong"),
            error => error,
        })?;
        let reach = |block: usize| marks[block].map(|mark| (mark.start, mark.durable));
        let older_block = if reach(1) <= reach(2) { 1 } else { 2 };
        Ok(Self { mark: furthest(&*file, &marks)?, file, older_block, saved_durable: 0 })
    }

    /// Writes the file under another name and then renames it, so that `log.meta` is never seen half written.
    pub fn create(folder: &dyn Folder) -> Result<Self> {
        let mark = Mark { salt: Salt(RandomState::new().hash_one(NAME)), start: 0, durable: 0 };
        let mut bytes = vec![0; BLOCKS * BLOCK_BYTES];
        bytes[..12].copy_from_slice(&[&MAGIC[..], &VERSION.to_le_bytes()].concat());
        for block in bytes.chunks_mut(BLOCK_BYTES).skip(1) {
            block[..MARK_BYTES].copy_from_slice(&mark.encode());
        }
        let file = folder.open(UNFINISHED_NAME, Access::Create)?;
        file.write_at(0, &bytes)?;
        file.sync()?;
        folder.sync_ancestors()?;
        folder.rename(UNFINISHED_NAME, NAME)?;
        Self::open(folder, Access::Write)
    }

    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// For a reader: reads the mark again, to learn what the writer has published since.
    pub fn reload(&mut self) -> Result<Mark> {
        self.mark = self.mark.max(furthest(&*self.file, &read_marks(&*self.file)?)?);
        Ok(self.mark)
    }

    /// Writes a commit's mark without a sync, which is enough for readers and for recovery after a kill. For recovery
    /// after a power cut, a synced block is written too, each time the mark has moved by `stride`.
    pub fn publish(&mut self, durable: u64, stride: u64) -> Result<()> {
        self.mark.durable = durable;
        if durable - self.saved_durable >= stride {
            self.save_one()?;
        }
        self.write(PUBLISHED)
    }

    /// Writes and syncs the mark in both synced blocks, so that damage to one cannot bring back an older mark.
    pub fn save(&mut self, start: u64, durable: u64) -> Result<()> {
        self.mark = Mark { start, durable, ..self.mark };
        self.save_one()?;
        self.save_one()?;
        self.write(PUBLISHED)
    }

    fn save_one(&mut self) -> Result<()> {
        self.write(self.older_block)?;
        self.file.sync()?;
        (self.older_block, self.saved_durable) = (3 - self.older_block, self.mark.durable);
        Ok(())
    }

    fn write(&self, block: usize) -> Result<()> {
        self.file.write_at(block as u64 * BLOCK, &self.mark.encode())
    }
}

impl Mark {
    fn encode(self) -> [u8; MARK_BYTES] {
        let mut bytes = [0; MARK_BYTES];
        let fields = [self.salt.0, self.start, self.durable].map(u64::to_le_bytes);
        bytes[..size_of_val(&fields)].copy_from_slice(fields.as_flattened());
        end_with_checksum(&mut bytes);
        bytes
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let bytes = block.get(..MARK_BYTES).filter(|bytes| ends_with_checksum(bytes))?;
        let [salt, start, durable] = bytes.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
        let is_aligned = start.is_multiple_of(HEADER_BYTES as u64) && durable.is_multiple_of(BLOCK);
        (is_aligned && start <= durable && durable < MAX_ADDRESS).then_some(Self {
            salt: Salt(salt),
            start,
            durable,
        })
    }

    fn max(self, other: Self) -> Self {
        Self { start: self.start.max(other.start), durable: self.durable.max(other.durable), ..self }
    }
}

fn read_marks(file: &dyn File) -> Result<[Option<Mark>; BLOCKS]> {
    let mut bytes = vec![0; BLOCKS * BLOCK_BYTES];
    let (mut marks, mut len) = ([None; BLOCKS], 0);
    // A read may catch the writer halfway through publishing the mark, so try again.
    for _ in 0..3 {
        len = file.read_at(0, &mut bytes)?;
        marks =
            std::array::from_fn(|block| Mark::decode(&bytes[block * BLOCK_BYTES..]).filter(|_| block > 0));
        if marks[PUBLISHED].is_some() {
            break;
        }
        std::thread::yield_now();
    }
    let version = u32::from_le_bytes(std::array::from_fn(|index| bytes[MAGIC.len() + index]));
    let is_ours = MAGIC.starts_with(&bytes[..len.min(MAGIC.len())]);
    if !is_ours && marks.iter().all(Option::is_none) {
        Err(Error::Foreign { path: file.path().into() })
    } else if !is_ours {
        Err(file.damage(0, "its magic number is wrong"))
    } else if version != VERSION && len >= MAGIC.len() + 4 {
        Err(Error::Version { path: file.path().into(), version })
    } else if len < bytes.len() {
        Err(file.damage(len as u64, "it is truncated"))
    } else {
        Ok(marks)
    }
}

fn furthest(file: &dyn File, marks: &[Option<Mark>]) -> Result<Mark> {
    marks.iter().flatten().copied().reduce(Mark::max).ok_or_else(|| file.damage(BLOCK, "no mark is intact"))
}

fn explain_absence(folder: &dyn Folder, files: &[(String, u64)]) -> Option<Error> {
    if any_segment(files) {
        let (path, fault) = (folder.path().join(NAME), "it is missing, though the folder holds segments");
        return Some(Error::Corrupt { path, offset: 0, fault });
    }
    folder.stranger_among(files, &[UNFINISHED_NAME])
}

fn any_segment(files: &[(String, u64)]) -> bool {
    files.iter().any(|(name, _)| segments::start_of(name).is_some())
}
