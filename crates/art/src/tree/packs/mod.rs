//! The packs: the files that hold a tree's runs and large values. This creates them, appends to them and deletes them.
//!
//! Each append starts at a fresh block, and no pack is appended to after the tree is reopened. So a torn write can
//! never spoil bytes that a commit has confirmed.

mod pack;
mod pins;
mod reserve;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result};
use parking_lot::Mutex;

pub use self::pack::Pack;
use self::pack::{Body, Spent};
pub use self::pins::{Pin, Pins};
pub use self::reserve::{NAME as RESERVE_NAME, Reserve};
use super::TreeOptions;

pub const FOLDER_NAME: &str = "packs";
/// The first serial of a reader's own runs and values. A writer's serials never get this high.
pub const FIRST_PRIVATE_SERIAL: u64 = 1 << 63;

/// A pack is full at this share of the tree. Smaller packs would take more descriptors, and larger ones more spare room
/// to empty.
const PACKS_PER_TREE: u64 = 16;
const MAX_PACK_BYTES: u64 = 1 << 30;
const MAX_APPEND_BYTES: u64 = 2 << 20;
/// A replica keeps this many private packs in memory, so that most need no temporary folder at all.
const MAX_PACKS_IN_MEMORY: usize = 8;
const TEMPORARY_PACK_BYTES: u64 = 64 << 20;

/// Each stream has packs of its own. Bytes that are written together then tend to die together.
#[derive(Clone, Copy, PartialEq)]
pub enum Stream {
    /// Changes to shards, which will be merged before long.
    Young,
    /// Whole shards, and what has outlived a pack.
    Old,
    /// What a write stores before it is logged: large values, and the shards of a large rename.
    Incoming,
}

pub struct Packs {
    home: Arc<dyn Folder>,
    /// `None` in a reader. What a replica makes of the log goes to *private* packs, in memory or in temporary files.
    reserve: Option<Reserve>,
    /// `None` in a replica.
    spent: Option<Spent>,
    /// Held while spent packs are deleted, so that whoever needs their room waits for that.
    deleting: Mutex<()>,
    next_serial: AtomicU64,
    least_bytes: u64,
    full_bytes: AtomicU64,
    /// The pack that each stream appends to.
    open: [Mutex<Option<Arc<Pack>>>; 3],
    /// What a replica has opened. All its editions and snapshots share those files.
    known: Mutex<BTreeMap<u64, Weak<Pack>>>,
    memory_token: Arc<()>,
    /// What has been appended to the incoming stream since the cut of the last commit.
    pub incoming_bytes: AtomicU64,
    /// The log's writes were all admitted once, so a replay may use up the reserve for them.
    pub is_replaying: AtomicBool,
}

fn name_of(number: u64) -> String {
    format!("{number:016x}.pack")
}

pub fn number_in(name: &str) -> Option<u64> {
    u64::from_str_radix(name.strip_suffix(".pack")?, 16).ok()
}

/// A replica that has the file open would keep its space taken. Only one with a snapshot may.
pub fn delete(folder: &dyn Folder, name: &str, file: &dyn File) {
    let _ = folder.remove(name);
    let _ = file.lock().and_then(|()| file.set_len(0));
}

impl Packs {
    pub fn new(home: Arc<dyn Folder>, options: &TreeOptions) -> Result<Self> {
        let reserve = (!options.read_only).then(|| Reserve::open(Arc::clone(&home))).transpose()?;
        let spent = (!options.is_replica()).then(Spent::default);
        let least_bytes = (4 * options.shard_bytes).max(4 * BLOCK_BYTES) as u64;
        let next_serial = if options.read_only { FIRST_PRIVATE_SERIAL } else { 1 }.into();
        let (open, known, memory_token, incoming_bytes, is_replaying) = Default::default();
        let full_bytes = least_bytes.into();
        Ok(Self {
            home,
            deleting: Mutex::default(),
            reserve,
            spent,
            next_serial,
            least_bytes,
            full_bytes,
            open,
            known,
            memory_token,
            incoming_bytes,
            is_replaying,
        })
    }

    /// It is not kept open, to save a descriptor.
    pub fn folder(&self) -> Result<Arc<dyn Folder>> {
        self.home.subfolder(FOLDER_NAME, false)
    }

    /// Panics in a reader.
    pub fn reserve(&self) -> &Reserve {
        self.reserve.as_ref().expect("a writer")
    }

    #[inline]
    pub fn has_private_stream(&self) -> bool {
        self.is_private(Stream::Incoming)
    }

    /// The stream for runs that no checkpoint has asked for. In a replica they must be private.
    pub fn interim_stream(&self, usual: Stream) -> Stream {
        if self.has_private_stream() { Stream::Incoming } else { usual }
    }

    /// The room that the next checkpoint needs for what has come in.
    #[inline]
    pub fn unplaced_bytes(&self) -> u64 {
        if self.has_private_stream() { self.incoming_bytes.load(Relaxed) } else { 0 }
    }

    /// Packs, runs, large values and catalogs all take their numbers from here.
    pub fn take_serial(&self) -> u64 {
        self.next_serial.fetch_add(1, Relaxed)
    }

    pub fn next_serial(&self) -> u64 {
        self.next_serial.load(Relaxed)
    }

    pub fn skip_serials_to(&self, next: u64) {
        self.next_serial.fetch_max(next, Relaxed);
    }

    /// The size at which a pack is full.
    pub fn full_bytes(&self) -> u64 {
        self.full_bytes.load(Relaxed)
    }

    /// The size up to which runs are gathered for one append.
    pub fn append_bytes(&self) -> u64 {
        (self.full_bytes() / 2).min(MAX_APPEND_BYTES)
    }

    pub fn least_bytes(&self) -> u64 {
        self.least_bytes
    }

    pub fn fit_to(&self, tree_bytes: u64) {
        self.full_bytes.store((tree_bytes / PACKS_PER_TREE).clamp(self.least_bytes, MAX_PACK_BYTES), Relaxed);
    }

    /// Opens a pack that a catalog names. A missing pack is no error until it is read.
    pub fn open_file(&self, number: u64) -> Result<Arc<Pack>> {
        let known = &mut *self.known.lock();
        if let Some(pack) = known.get(&number).and_then(Weak::upgrade) {
            // The writer may have appended to it since.
            return pack
                .file()
                .map_or(Ok(0), File::size)
                .map(|len| pack.len.fetch_max(len, Relaxed))
                .map(|_| pack);
        }
        let access = if self.spent.is_some() { Access::Write } else { Access::Read };
        match self.folder().and_then(|folder| folder.open(&name_of(number), access)) {
            Err(Error::NotFound { path }) => {
                Ok(self.lost(number, Error::Corrupt { path, offset: 0, fault: "it is missing" }))
            }
            file => {
                let file = file?;
                file.expect_small_reads();
                let pack = file.size().map(|len| self.named(number, Body::File(file), len))?;
                if self.spent.is_none() {
                    known.retain(|_, pack| pack.strong_count() > 0);
                    known.insert(number, Arc::downgrade(&pack));
                }
                Ok(pack)
            }
        }
    }

    /// Notes packs that this replica has made and committed, so that later editions share them.
    pub fn remember<'a>(&self, packs: impl Iterator<Item = &'a Arc<Pack>>) {
        let known = &mut *self.known.lock();
        known.retain(|_, pack| pack.strong_count() > 0);
        known.extend(packs.map(|pack| (pack.number, Arc::downgrade(pack))));
    }

    pub fn lost(&self, number: u64, damage: Error) -> Arc<Pack> {
        self.named(number, Body::Lost(damage), 0)
    }

    /// Returns where the bytes now lie. They are not durable until the pack is synced.
    pub fn append(&self, stream: Stream, bytes: &[u8]) -> Result<(Arc<Pack>, u64)> {
        let len = bytes.len().next_multiple_of(BLOCK_BYTES) as u64;
        // A write that is tried again goes to the same place.
        let mut place = None;
        let mut write = || {
            let (pack, offset) = match place.take() {
                Some(same) => place.insert(same),
                None => place.insert(self.allot(stream, len)?),
            };
            pack.write(*offset, bytes).map(|()| (Arc::clone(pack), *offset))
        };
        let (pack, offset) = if self.is_private(stream) {
            // A process of a shared tree must apply what another has logged, whatever its temporary folder is like.
            write()
                .or_else(|error| if self.reserve.is_some() { self.keep_in_memory(bytes) } else { Err(error) })
        } else if stream == Stream::Incoming && !self.is_replaying.load(Relaxed) {
            self.reserve().spare(len, write)
        } else {
            self.reserve().draw(len, write)
        }?;
        // A checkpoint will sync these soon. The device can work while it makes the next runs.
        if let Some(file) = pack.file().filter(|_| stream != Stream::Incoming && !pack.is_private) {
            file.write_behind(offset, len);
        }
        Ok((pack, offset))
    }

    pub fn is_open(&self, pack: &Pack) -> bool {
        self.open.iter().any(|open| open.lock().as_ref().is_some_and(|open| open.number == pack.number))
    }

    /// Fails if one of these packs, or one that takes appends, has been deleted by another program.
    pub fn check_named<'a>(&self, named: impl Iterator<Item = &'a Arc<Pack>>) -> Result<()> {
        let open = self.open.iter().filter_map(|open| open.lock().clone());
        let mut packs = named.cloned().chain(open).filter(|pack| !pack.is_private).peekable();
        let folder = packs.peek().and_then(|_| self.folder().ok());
        packs.try_for_each(|pack| match (pack.file(), &folder) {
            (Some(file), Some(folder)) => folder.check_holds(&name_of(pack.number), file),
            (file, _) => file.map_or(Ok(()), File::check_named),
        })
    }

    /// Ends the appends to some packs, so that they can be deleted once nothing else uses them.
    pub fn close_if(&self, is_done: impl Fn(&Pack) -> bool) {
        self.open.iter().for_each(|open| drop(open.lock().take_if(|pack| is_done(pack))));
    }

    /// Ends all appends, and deletes what is then unused.
    pub fn close(&self) {
        self.close_if(|_| true);
        self.delete_spent();
    }

    /// Deletes the packs that nothing uses any more. A failure only leaves space taken until the next opening.
    pub fn delete_spent(&self) {
        let (Some(spent), _deleting) = (&self.spent, self.deleting.lock()) else { return };
        let Some(folder) = (!spent.lock().is_empty()).then(|| self.folder().ok()).flatten() else { return };
        let spent = std::mem::take(&mut *spent.lock());
        for (number, file) in spent {
            delete(&*folder, &name_of(number), &*file);
        }
    }

    /// Makes the error for damage that no one file shows.
    pub fn damage(&self, fault: &'static str) -> Error {
        Error::Corrupt { path: self.home.path().join(FOLDER_NAME), offset: 0, fault }
    }

    #[inline]
    fn is_private(&self, stream: Stream) -> bool {
        self.reserve.is_none() || (self.spent.is_none() && stream == Stream::Incoming)
    }

    fn named(&self, number: u64, body: Body, len: u64) -> Arc<Pack> {
        let pack = Pack::new(number, body, len, self.spent.clone());
        pack.is_named.store(true, Relaxed);
        pack.into()
    }

    fn keep_in_memory(&self, bytes: &[u8]) -> Result<(Arc<Pack>, u64)> {
        let pack = Pack::private(self.take_serial(), self.memory());
        pack.len.store(bytes.len() as u64, Relaxed);
        pack.write(0, bytes).map(|()| (pack.into(), 0))
    }

    fn memory(&self) -> Body {
        Body::Memory { bytes: Default::default(), _token: Arc::clone(&self.memory_token) }
    }

    fn allot(&self, stream: Stream, len: u64) -> Result<(Arc<Pack>, u64)> {
        if stream == Stream::Incoming {
            self.incoming_bytes.fetch_add(len, Relaxed);
        }
        let mut open = self.open[stream as usize].lock();
        let pack = match open.as_ref().filter(|pack| pack.len() + len <= self.capacity_of(pack)) {
            Some(pack) => Arc::clone(pack),
            None => Arc::clone(open.insert(self.create(stream, len)?.into())),
        };
        let offset = pack.len.fetch_add(len, Relaxed);
        Ok((pack, offset))
    }

    fn capacity_of(&self, pack: &Pack) -> u64 {
        match (pack.is_private, pack.file()) {
            (false, _) => self.full_bytes(),
            (true, Some(_)) => TEMPORARY_PACK_BYTES,
            (true, None) => self.least_bytes,
        }
    }

    fn create(&self, stream: Stream, first_bytes: u64) -> Result<Pack> {
        let number = self.take_serial();
        if self.is_private(stream) {
            let fits_memory = first_bytes <= self.least_bytes
                && Arc::strong_count(&self.memory_token) <= MAX_PACKS_IN_MEMORY;
            let body = match fits_memory {
                true => self.memory(),
                false => Body::File(self.home.temporary_file()?),
            };
            return Ok(Pack::private(number, body));
        }
        let file = self.folder()?.open(&name_of(number), Access::Create)?;
        file.expect_small_reads();
        Ok(Pack::new(number, Body::File(file), 0, self.spent.clone()))
    }
}
