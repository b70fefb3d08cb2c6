//! The arena as its users see it.

use std::num::NonZeroU16;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once, Weak};
use std::time::{Duration, Instant};

use bytekeel_shm::Moment;
use bytekeel_shm::region::{self, Listing};

use crate::backing::Backing;
use crate::control::{self, Control};
use crate::copier::Copier;
use crate::diagnosis::{self, Pinned};
use crate::error::{Error, Result};
use crate::format::{ArenaFormat, Membership, Name};
use crate::handle::Handle;
use crate::pool::{Mapped, Placed, Pool};
use crate::prefetch::{Chore, Prefetcher};
use crate::reservation::Reservation;
use crate::settings::{Options, Settings};
use crate::stats::{self, ChunkInfo, Stats, Survey};
use crate::view::{OpenViews, View};

/// One opener of an arena. Clones are the same opener, for other threads; it leaves the arena when the last
/// clone, channel, view and reservation have gone. The last opener to leave removes the arena's files.
///
/// # Examples
/// ```
/// use bytekeel_arena::{Arena, Options};
///
/// let arena = Arena::heap(&Options::default())?;
/// let handle = arena.append(b"hello")?;
/// assert_eq!(arena.resolve(&handle)?.as_deref(), Some(&b"hello"[..]));
/// arena.acknowledge(&handle)?;
/// assert_eq!(arena.resolve(&handle)?, None);
/// # Ok::<(), bytekeel_arena::Error>(())
/// ```
#[derive(Clone)]
pub struct Arena(Arc<Opener>);

/// Refers to an opener without keeping it open.
pub struct WeakArena(Weak<Opener>);

struct Opener {
    pool: Arc<Pool>,
    prefetcher: Prefetcher,
    copier: Copier,
    views: OpenViews,
    opened_at: Instant,
    left: Once,
}

impl Arena {
    /// Creates an arena, replacing what dead processes left. Fails if the name is in use or persists.
    ///
    /// # Errors
    /// `Exists`; `InvalidName`, `OutOfRange` or `ChunkTooLarge` for a bad argument; `NoSpace`; and those of
    /// [`Self::attach`].
    pub fn create(name: &str, options: &Options) -> Result<Self> {
        Ok(Self::joined(region::create(&Name::new(name)?, shared_settings(options)?)?))
    }

    /// Joins an arena that exists, even one whose openers were all killed.
    ///
    /// # Errors
    /// `NotFound`; `Foreign`, `Corrupt`, `Version` or `EarlierRelease` if the arena cannot be used; `Stalled` if its
    /// creator has stopped halfway; `Io`.
    pub fn attach(name: &str) -> Result<Self> {
        Ok(Self::joined(region::attach(&Name::new(name)?)?))
    }

    /// Attaches, and never removes the arena as it leaves.
    ///
    /// # Errors
    /// Those of [`Self::attach`].
    pub fn visit(name: &str) -> Result<Self> {
        Ok(Self::joined(region::visit(&Name::new(name)?)?))
    }

    /// Attaches, or creates. Any number of processes may race to call it.
    ///
    /// # Errors
    /// Those of [`Self::create`], except `Exists`.
    pub fn open(name: &str, options: &Options) -> Result<Self> {
        Ok(Self::joined(region::open(&Name::new(name)?, shared_settings(options)?)?))
    }

    /// Creates an arena in private memory. It has no name, so nobody can attach to it.
    ///
    /// # Errors
    /// `OutOfRange` for a bad option, or `NoMapping`.
    pub fn heap(options: &Options) -> Result<Self> {
        Ok(Self::new(Control::on_heap(options.for_heap()?)?, Backing::Heap))
    }

    /// Unlinks the files of an arena that is not in use, and returns how many.
    ///
    /// # Errors
    /// `InUse`; `Foreign` or `Version` if the files belong to another program or release; `Io`.
    pub fn remove(name: &str) -> Result<usize> {
        Ok(region::remove(&Name::new(name)?)?)
    }

    /// The arenas on this machine that this user can open, by name.
    ///
    /// # Errors
    /// `Io` where shared memory cannot be listed.
    pub fn list() -> Result<Vec<Listing>> {
        Ok(region::list::<ArenaFormat>()?)
    }

    /// Lists the arenas that nobody has open and that do not persist, and the remains of a killed creator or remover.
    ///
    /// # Errors
    /// `Io` where shared memory cannot be listed.
    pub fn list_abandoned() -> Result<Vec<Listing>> {
        Ok(region::list_abandoned::<ArenaFormat>()?)
    }

    /// Removes the arena only if it is abandoned, and says whether it did.
    ///
    /// # Errors
    /// `InvalidName`; `Foreign`; `Io` if the arena belongs to another user.
    pub fn remove_abandoned(name: &str) -> Result<bool> {
        Ok(region::remove_abandoned(&Name::new(name)?)?)
    }

    /// Looks at an arena without opening it: this changes nothing, and does not keep it alive.
    ///
    /// # Errors
    /// `NotFound`, `Foreign`, `Corrupt`, `Version` or `Io`.
    pub fn survey(name: &str) -> Result<Survey> {
        let (membership, control) = region::look_in(&Name::new(name)?)?;
        stats::survey(&Pool::new(control, Backing::Shared(membership)))
    }

    fn joined((membership, control): (Membership, Control)) -> Self {
        Self::new(control, Backing::Shared(membership))
    }

    fn new(control: Control, backing: Backing) -> Self {
        Self(Arc::new(Opener {
            pool: Arc::new(Pool::new(control, backing)),
            prefetcher: Prefetcher::default(),
            copier: Copier::default(),
            views: OpenViews::default(),
            opened_at: Instant::now(),
            left: Once::new(),
        }))
    }

    /// The arena's name, or `None` for a heap arena.
    pub fn name(&self) -> Option<&str> {
        self.pool().backing.name()
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        self.pool().control.settings()
    }

    /// Copies the bytes into a new blob, which one acknowledgement releases.
    ///
    /// # Errors
    /// `Full` or `NoSpace` while there is no room; `TooLarge` if the blob can never fit; `Deleted` or `Io` if no
    /// chunk can be made.
    #[inline]
    pub fn append(&self, data: &[u8]) -> Result<Handle> {
        self.append_for(data, NonZeroU16::MIN)
    }

    /// Copies the bytes into a new blob, which `readers` acknowledgements release.
    ///
    /// # Errors
    /// Those of [`Self::append`].
    #[inline]
    pub fn append_for(&self, data: &[u8], readers: NonZeroU16) -> Result<Handle> {
        let Placed { chunk, claim, .. } = self.place(data.len())?;
        self.copier().write(chunk.memory(), claim.payload_at(), data);
        self.pool().counters.count_appends(1, data.len() as u64);
        Ok(chunk.publish(claim, readers.get()))
    }

    /// Room to fill in place. The blob's lifetime starts now.
    ///
    /// # Errors
    /// Those of [`Self::append`].
    pub fn reserve(&self, size: usize, readers: NonZeroU16) -> Result<Reservation> {
        Ok(Reservation::new(self.clone(), self.place(size)?, readers))
    }

    /// Checks that a blob of this size could fit once there is room.
    ///
    /// # Errors
    /// `TooLarge`.
    pub fn check_size(&self, size: usize) -> Result<()> {
        self.pool().check_size(size).map(drop)
    }

    /// Whether the blob is there: not released, not expired, and of this arena.
    ///
    /// # Errors
    /// `Io`, `NoMapping` or `Deleted` where the blob's chunk cannot be mapped.
    pub fn contains(&self, handle: &Handle) -> Result<bool> {
        Ok(self.pool().with_chunk(handle.page_id, |chunk| self.is_in(chunk, handle).then_some(()))?.is_some())
    }

    /// A copy of the blob, if it is there.
    ///
    /// # Errors
    /// `Io`, `NoMapping` or `Deleted` where the blob's chunk cannot be mapped.
    pub fn resolve(&self, handle: &Handle) -> Result<Option<Vec<u8>>> {
        if !self.contains(handle)? {
            return Ok(None);
        }
        let mut bytes = vec![0; handle.size as usize];
        Ok(self.resolve_into(handle, &mut bytes)?.map(|_| bytes))
    }

    /// Copies the blob, if it is there, and returns its size. If the blob is released during the copy, the result is
    /// `None` and the target holds nothing of use.
    ///
    /// # Errors
    /// `OutOfRange` where the target is too small; and those of [`Self::resolve`].
    #[inline]
    pub fn resolve_into(&self, handle: &Handle, target: &mut [u8]) -> Result<Option<usize>> {
        let (size, room) = (handle.size as usize, target.len());
        let Some(target) = target.get_mut(..size) else {
            let too_small =
                Error::out_of_range("the target's length", format!("at least {size}, not {room}"));
            return if self.contains(handle)? { Err(too_small) } else { Ok(None) };
        };
        let read = |chunk: &Mapped| (self.is_in(chunk, handle) && chunk.read(handle, target)).then_some(size);
        Ok(self
            .pool()
            .with_chunk(handle.page_id, read)?
            .inspect(|_| self.pool().counters.count_reads(1, handle.size.into())))
    }

    /// The blob in place, if it is there.
    ///
    /// # Errors
    /// `Io`, `NoMapping` or `Deleted` where the blob's chunk cannot be mapped.
    pub fn view(&self, handle: &Handle) -> Result<Option<View>> {
        let chunk = self.pool().find(handle.page_id)?.filter(|chunk| self.is_in(chunk, handle));
        Ok(chunk.map(|chunk| {
            self.pool().counters.count_reads(1, handle.size.into());
            View::new(self.clone(), chunk, *handle)
        }))
    }

    /// Counts one reader as done. Returns false and does nothing if the blob is not there.
    ///
    /// # Errors
    /// `Io`, `NoMapping` or `Deleted` where the blob's chunk cannot be mapped.
    #[inline]
    pub fn acknowledge(&self, handle: &Handle) -> Result<bool> {
        let pool = self.pool();
        let now = pool.clock.lately();
        let acknowledge =
            |chunk: &Mapped| self.count_off(chunk, handle, |born_ms| pool.is_alive(born_ms, now), now);
        Ok(pool.with_chunk(handle.page_id, acknowledge)?.is_some())
    }

    /// One sweep now. Returns the number of chunks whose memory was given back.
    pub fn cleanup(&self) -> usize {
        let pool = self.pool();
        pool.counters.cleanups.fetch_add(1, Relaxed);
        pool.sweep(pool.clock.now())
    }

    /// How long the next sweep can wait before some chunk is due to be freed.
    pub fn next_cleanup_in(&self) -> Duration {
        Duration::from_millis(self.pool().next_sweep_in_ms(self.pool().clock.now()))
    }

    /// The queued messages that would be lost if this opener left now: none, unless it is the last.
    pub fn messages_at_stake(&self) -> u64 {
        let Backing::Shared(membership) = &self.pool().backing else { return 0 };
        let is_doomed = (!self.settings().persist || !membership.is_linked()) && membership.is_alone();
        if is_doomed { self.pool().unfinished_messages() } else { 0 }
    }

    /// Whether the arena's files were deleted, and another arena has taken its name.
    pub fn is_replaced(&self) -> bool {
        matches!(&self.pool().backing, Backing::Shared(membership) if membership.is_replaced())
    }

    /// Reports the few old blobs that pin most of the arena's memory, if there are such blobs.
    pub fn pinned(&self) -> Option<Pinned> {
        diagnosis::pinned(self.pool())
    }

    /// Counters and totals.
    pub fn stats(&self) -> Stats {
        stats::stats(self.pool(), self.0.opened_at.elapsed())
    }

    /// The live chunks, by id.
    pub fn chunks(&self) -> Vec<ChunkInfo> {
        stats::chunks(self.pool())
    }

    /// A reference for an exit handler to hold.
    pub fn downgrade(&self) -> WeakArena {
        WeakArena(Arc::downgrade(&self.0))
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.0.pool
    }

    pub(crate) fn views(&self) -> &OpenViews {
        &self.0.views
    }

    #[inline]
    pub(crate) fn copier(&self) -> &Copier {
        &self.0.copier
    }

    /// Acknowledges a blob, if `is_alive` accepts its time of birth. Returns `None` if there is no such blob.
    #[inline]
    pub(crate) fn count_off(
        &self,
        chunk: &Mapped,
        handle: &Handle,
        is_alive: impl FnOnce(u64) -> bool,
        now: Moment,
    ) -> Option<()> {
        let acknowledge = |hold| chunk.acknowledge(handle, is_alive, hold, now);
        self.views().holding(handle, acknowledge).map(|fill| self.pool().announce(chunk, fill))
    }

    #[inline]
    fn place(&self, size: usize) -> Result<Placed> {
        let pool = &self.0.pool;
        let placed = pool.place_blob(size, pool.clock.now())?;
        if placed.is_fresh {
            self.0.prefetcher.request(pool, Chore::Populate(Arc::downgrade(&placed.chunk)));
        }
        if pool.wants_prefetch(&placed) {
            self.0.prefetcher.request(pool, Chore::MakeSpare);
        }
        Ok(placed)
    }

    #[inline]
    fn is_in(&self, chunk: &Mapped, handle: &Handle) -> bool {
        let pool = self.pool();
        chunk.holds_blob(handle, |born_ms| pool.is_alive(born_ms, pool.clock.lately()))
    }
}

impl WeakArena {
    /// Whether the opener is still open.
    pub fn is_open(&self) -> bool {
        self.0.strong_count() > 0
    }

    /// Leaves the arena now, for a process that is about to exit or has no further use for it. Returns the
    /// number of queued messages that went with the arena.
    pub fn leave_for_exit(&self) -> u64 {
        self.0.upgrade().map_or(0, |opener| opener.leave())
    }
}

impl Opener {
    fn leave(&self) -> u64 {
        let mut dropped = 0;
        self.left.call_once(|| {
            self.prefetcher.stop();
            if let Backing::Shared(membership) = &self.pool.backing {
                membership.leave(
                    || self.pool.control.settings().persist,
                    || dropped = self.pool.unfinished_messages(),
                );
            }
        });
        dropped
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        self.leave();
    }
}

fn shared_settings(options: &Options) -> Result<Settings> {
    let total_bytes = bytekeel_shm::total_bytes()?;
    let settings =
        options.for_shared_memory(total_bytes.min(bytekeel_shm::memory_limit_bytes().unwrap_or(u64::MAX)))?;
    if control::least_total_bytes(&settings) > total_bytes {
        return Err(Error::ChunkTooLarge { chunk_size: settings.chunk_size, total_bytes });
    }
    Ok(settings)
}
