//! `log.meta`: what kind of folder this is, where the log starts, and how far it is known to be durable.
//!
//! After a header block come three blocks, each with a copy of the mark. The furthest intact mark counts. Two of the
//! blocks are written and synced in turn, so that a torn write spoils at most one. The third is written after every
//! commit, and never synced. All are overwritten in place, so a log on a full disk can still be opened and trimmed.
//! The two sides follow them.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result, end_with_checksum, ends_with_checksum};

use super::frame::{BLOCK, HEADER_BYTES, Salt};
use super::patch::Patch;
use super::segments;
use super::sides::{self, Sides};

/// The file that changes after each commit, for a reader that watches the folder.
pub const NAME: &str = "log.meta";
pub const UNFINISHED_NAME: &str = "log.meta.tmp";
const MAGIC: [u8; 8] = *b"BKEELLOG";
const VERSION: u32 = 2;
const BLOCKS: usize = 4;
const PUBLISHED: usize = 3;
/// A mark starts with a whole mark of format 1.
const OLD_MARK_BYTES: usize = 28;
const MARK_BYTES: usize = 48;
/// The opening of a mark of format 1.
const OLD_OPENING: u64 = 0;
/// The opening of a mark while the header is being rewritten from format 1, and so may be torn.
const UPGRADING: u64 = 1;
/// Addresses stay below this, since JavaScript's numbers cannot hold every larger integer.
pub const MAX_ADDRESS: u64 = 1 << 53;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub salt: Salt,
    /// The first frame that was not trimmed.
    pub start: u64,
    /// The end of a padded commit that was synced. The segments are durable this far.
    pub boundary: u64,
    /// The end of a commit of either kind that was synced. What lies past the boundary is the overhang.
    pub durable: u64,
    /// Rises each time a writer opens the log.
    pub opening: u64,
}

pub struct Meta {
    file: Arc<dyn File>,
    mark: Mark,
    /// The synced block to overwrite next, 1 or 2: the one whose mark is older or damaged.
    older_block: usize,
    saved_boundary: u64,
    /// `None` in a reader, and while the disk has no room for them.
    sides: Option<Sides>,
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
            // Choose the block to overwrite by what the disk holds.
            settle(&*file)?;
        }
        let has_segments = || folder.files().is_ok_and(|files| any_segment(&files));
        let marks = read_marks(&*file).map_err(|error| match error {
            Error::Foreign { .. } if has_segments() => file.damage(0, "its magic number is wrong"),
            error => error,
        })?;
        let (mark, older_block) = (furthest(&*file, &marks)?, older_block_of(&marks));
        Ok(Self { mark, file, older_block, saved_boundary: 0, sides: None })
    }

    /// For a writer, which must keep others from creating the file.
    pub fn open_or_create(folder: &dyn Folder) -> Result<Self> {
        match Self::open(folder, Access::Write) {
            Err(Error::NotFound { .. }) => Self::create(folder),
            outcome => outcome,
        }
    }

    /// Writes the file under another name and then renames it, so that `log.meta` is never seen half written.
    fn create(folder: &dyn Folder) -> Result<Self> {
        let salt = Salt(RandomState::new().hash_one(NAME));
        let mark = Mark { salt, start: 0, boundary: 0, durable: 0, opening: UPGRADING + 1 };
        let mut bytes = vec![0; BLOCKS * BLOCK_BYTES];
        bytes[..BLOCK_BYTES].copy_from_slice(&header());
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

    /// What the next process to commit needs to know, besides the mark.
    pub fn hand_over(&self) -> u64 {
        let side = self.sides.map_or(0, |sides| 1 + sides.older as u64);
        self.saved_boundary | side << 1 | (self.older_block - 1) as u64
    }

    /// Goes on from where another process has left the file.
    pub fn take_over(&mut self, mark: Mark, handed: u64) {
        (self.mark, self.older_block) = (mark, 1 + (handed & 1) as usize);
        self.sides = (handed >> 1 & 3).checked_sub(1).map(|older| Sides { older: older as usize & 1 });
        self.saved_boundary = mark.boundary.min(handed / BLOCK * BLOCK);
    }

    /// The same after that process has died, by what the disk holds. `known` is what it had confirmed.
    pub fn take_over_from_dead(&mut self, known: Mark) -> Result<()> {
        self.settle()?;
        let marks = read_marks(&*self.file)?;
        (self.mark, self.older_block) = (known.max(furthest(&*self.file, &marks)?), older_block_of(&marks));
        (self.sides, self.saved_boundary) = (Sides::prepare(&*self.file, known.salt)?, 0);
        // A new start must be durable twice before any segment is removed.
        if self.mark.start > known.start { self.save(self.mark) } else { Ok(()) }
    }

    pub fn overhangs(&self) -> Result<[Option<Patch>; 2]> {
        sides::read(&*self.file, self.mark.salt)
    }

    pub fn loss_of_overhang(&self) -> Error {
        self.file
            .damage(sides::OFFSET, "the log's last records, which this file holds, have a wrong checksum")
    }

    pub fn settle(&self) -> Result<()> {
        settle(&*self.file)
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync()
    }

    pub fn is_deserted(&self) -> bool {
        self.file.has_others().is_ok_and(|it| !it)
    }

    pub fn file(&self) -> Arc<dyn File> {
        Arc::clone(&self.file)
    }

    /// Brings a file of format 1 to this format, and readies the sides. The next `save` must raise the opening.
    pub fn upgrade(&mut self) -> Result<()> {
        if self.mark.is_of_format_1() {
            self.save(Mark { opening: UPGRADING, ..self.mark })?;
            self.file.write_at(0, &header())?;
            self.file.sync()?;
        }
        self.sides = Sides::prepare(&*self.file, self.mark.salt)?;
        Ok(())
    }

    pub fn has_sides(&self) -> bool {
        self.sides.is_some()
    }

    /// Makes the bytes from the boundary on durable, and then writes the mark without a sync.
    pub fn commit_overhang(&mut self, overhang: &[u8]) -> Result<()> {
        let Mark { salt, boundary, .. } = self.mark;
        self.sides.as_mut().expect("sides").write(&*self.file, salt, boundary, overhang)?;
        self.file.sync()?;
        self.mark.durable = boundary + overhang.len() as u64;
        self.write(PUBLISHED)
    }

    /// Writes a padded commit's mark without a sync, which is enough for readers and for recovery after a kill. For
    /// recovery after a power cut, a synced block is written too, each time the mark has moved by `stride`.
    pub fn publish(&mut self, boundary: u64, stride: u64) -> Result<()> {
        self.mark = Mark { boundary, durable: boundary, ..self.mark };
        if boundary - self.saved_boundary >= stride {
            self.save_one()?;
        }
        self.write(PUBLISHED)
    }

    /// Writes and syncs the mark in both synced blocks, so that damage to one cannot bring back an older mark.
    pub fn save(&mut self, mark: Mark) -> Result<()> {
        self.mark = mark;
        self.save_one()?;
        self.save_one()?;
        self.write(PUBLISHED)
    }

    fn save_one(&mut self) -> Result<()> {
        self.write(self.older_block)?;
        self.file.sync()?;
        (self.older_block, self.saved_boundary) = (3 - self.older_block, self.mark.boundary);
        Ok(())
    }

    fn write(&self, block: usize) -> Result<()> {
        self.file.write_at(block as u64 * BLOCK, &self.mark.encode())
    }
}

impl Mark {
    /// Such a log ends with its last commit.
    pub fn is_of_format_1(self) -> bool {
        self.opening <= UPGRADING
    }

    fn encode(self) -> [u8; MARK_BYTES] {
        let mut bytes = [0; MARK_BYTES];
        let (old, new) = (
            [self.salt.0, self.start, self.boundary].map(u64::to_le_bytes),
            [self.durable, self.opening].map(u64::to_le_bytes),
        );
        bytes[..size_of_val(&old)].copy_from_slice(old.as_flattened());
        end_with_checksum(&mut bytes[..OLD_MARK_BYTES]);
        bytes[OLD_MARK_BYTES..][..size_of_val(&new)].copy_from_slice(new.as_flattened());
        end_with_checksum(&mut bytes);
        bytes
    }

    fn decode(block: &[u8]) -> Option<Self> {
        let bytes = block.get(..MARK_BYTES)?;
        let (old, new) = bytes.split_at(OLD_MARK_BYTES);
        let [salt, start, boundary] = old.as_chunks().0.first_chunk()?.map(u64::from_le_bytes);
        let is_old = new.iter().all(|&byte| byte == 0);
        let [durable, opening] = if is_old {
            [boundary, OLD_OPENING]
        } else {
            new.as_chunks().0.first_chunk()?.map(u64::from_le_bytes)
        };
        let is_intact = ends_with_checksum(old) && (is_old || ends_with_checksum(bytes));
        let is_aligned =
            (start | durable).is_multiple_of(HEADER_BYTES as u64) && boundary.is_multiple_of(BLOCK);
        let is_ordered = start <= boundary
            && durable < MAX_ADDRESS
            && durable.checked_sub(boundary).is_some_and(|overhang| overhang <= sides::MAX_OVERHANG_BYTES);
        (is_intact && is_aligned && is_ordered).then_some(Self {
            salt: Salt(salt),
            start,
            boundary,
            durable,
            opening,
        })
    }

    fn max(self, other: Self) -> Self {
        Self {
            salt: self.salt,
            start: self.start.max(other.start),
            boundary: self.boundary.max(other.boundary),
            durable: self.durable.max(other.durable),
            opening: self.opening.max(other.opening),
        }
    }
}

fn header() -> Vec<u8> {
    let mut block = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    block.resize(BLOCK_BYTES, 0);
    block
}

/// Makes reads show what the disk holds. The cache may be ahead of it.
fn settle(file: &dyn File) -> Result<()> {
    file.sync().map(|()| file.evict_cache(0))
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
    if marks.iter().flatten().map(|mark| mark.opening).max() == Some(UPGRADING) && len == bytes.len() {
        Ok(marks)
    } else if !is_ours && marks.iter().all(Option::is_none) {
        Err(Error::Foreign { path: file.path().into() })
    } else if !is_ours {
        Err(file.damage(0, "its magic number is wrong"))
    } else if !(1..=VERSION).contains(&version) && len >= MAGIC.len() + 4 {
        Err(Error::Version { path: file.path().into(), version })
    } else if len < bytes.len() {
        Err(file.damage(len as u64, "it is truncated"))
    } else {
        Ok(marks)
    }
}

fn older_block_of(marks: &[Option<Mark>; BLOCKS]) -> usize {
    let reach = |block: usize| marks[block].map(|mark| (mark.opening, mark.start, mark.durable));
    if reach(1) <= reach(2) { 1 } else { 2 }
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
