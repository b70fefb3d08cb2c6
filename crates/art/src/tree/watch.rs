//! Watches: each gathers the keys that are written under a prefix, until they are taken.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytekeel_io::{Error, Result};
use parking_lot::Mutex;

use super::patience::Patience;
use super::record::{Operation, range_of};
use super::{KeyRange, Tree, TreeEngine};
use crate::radix::common_len;

/// A watch gives up naming the keys once it has more than this many, or so many bytes of them.
const MAX_KEYS: usize = 10_000;
const MAX_BYTES: usize = 16 << 20;

/// Tells of the writes under one prefix. It never holds a writer back.
///
/// # Examples
/// ```
/// use bytekeel_art::{Tree, TreeOptions, Written};
///
/// # let scratch = tempfile::tempdir().expect("a folder");
/// let tree = Tree::open(scratch.path(), TreeOptions::default())?;
/// let watch = tree.watch(b"jobs/")?;
/// tree.put(b"jobs/1", b"")?;
/// assert_eq!(watch.take()?, Written::Keys([b"jobs/1".to_vec()].into()));
/// # Ok::<(), bytekeel_art::Error>(())
/// ```
pub struct Watch {
    engine: Arc<TreeEngine>,
    prefix: Vec<u8>,
    number: u64,
}

/// What has been written under a watch's prefix.
#[derive(Clone, Debug, PartialEq)]
pub enum Written {
    /// These keys were put, deleted or renamed.
    Keys(BTreeSet<Vec<u8>>),
    /// Any key may have changed.
    Anything,
}

#[derive(Default)]
pub struct Watches {
    /// By prefix, and then by number.
    all: Mutex<BTreeMap<Vec<u8>, BTreeMap<u64, Inbox>>>,
    are_any: AtomicBool,
    /// How many have a waker.
    awaited: AtomicUsize,
    last_number: AtomicU64,
}

#[derive(Default)]
struct Inbox {
    keys: BTreeSet<Vec<u8>>,
    key_bytes: usize,
    has_anything: bool,
    failure: Option<Error>,
    waker: Option<Box<dyn FnOnce() + Send>>,
}

impl Tree {
    /// Starts to watch the keys with this prefix. While a read-only opener's watch waits, the opener refreshes itself.
    ///
    /// # Errors
    /// Those of [`super::View::key_count`].
    pub fn watch(&self, prefix: &[u8]) -> Result<Watch> {
        let (engine, watches) = (&self.engine, &self.engine.watches);
        // Earlier writes are not told of.
        engine.read(Patience::Waits, |_| Ok(()))?;
        let number = watches.last_number.fetch_add(1, Relaxed);
        if engine.options.read_only {
            engine.start_keeper()?;
        }
        let mut all = watches.all.lock();
        all.entry(prefix.into()).or_default().insert(number, Inbox::default());
        watches.are_any.store(true, SeqCst);
        Ok(Watch { engine: Arc::clone(engine), prefix: prefix.into(), number })
    }
}

impl Watch {
    /// What has been written since the last call. A read then shows it.
    ///
    /// # Errors
    /// `Closed`, or what has kept the tree from following other processes while this watch waited.
    pub fn take(&self) -> Result<Written> {
        self.engine.check_open()?;
        self.with_inbox(|inbox| {
            inbox.failure.take().map_or(Ok(()), Err)?;
            let keys = inbox.take_keys();
            Ok(if std::mem::take(&mut inbox.has_anything) { Written::Anything } else { Written::Keys(keys) })
        })
    }

    /// Calls back once, on any thread, when there is something to take or the watch is dropped. An earlier waker is called
    /// now. It must not call the tree.
    pub fn wake_then(&self, waker: impl FnOnce() + Send + 'static) {
        let watches = &self.engine.watches;
        self.with_inbox(|inbox| {
            watches.wake(inbox);
            if inbox.has_anything || !inbox.keys.is_empty() || self.engine.check_open().is_err() {
                return waker();
            }
            inbox.waker = Some(Box::new(waker));
            watches.awaited.fetch_add(1, SeqCst);
        });
        if self.engine.options.is_replica() {
            self.engine.keeper.hurry();
        }
    }

    fn with_inbox<T>(&self, visit: impl FnOnce(&mut Inbox) -> T) -> T {
        let mut all = self.engine.watches.all.lock();
        visit(all.get_mut(&self.prefix).and_then(|it| it.get_mut(&self.number)).expect("its inbox"))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let watches = &self.engine.watches;
        let mut all = watches.all.lock();
        if let Some(inboxes) = all.get_mut(&self.prefix) {
            inboxes.remove(&self.number).iter_mut().for_each(|inbox| watches.wake(inbox));
            if inboxes.is_empty() {
                all.remove(&self.prefix);
            }
        }
        watches.are_any.store(!all.is_empty(), SeqCst);
    }
}

impl Watches {
    #[inline]
    pub fn are_any(&self) -> bool {
        self.are_any.load(SeqCst)
    }

    pub fn is_awaited(&self) -> bool {
        self.awaited.load(SeqCst) > 0
    }

    /// Call once a read would show these records.
    #[inline]
    pub fn note<'a>(&self, records: impl Iterator<Item = &'a [u8]>) {
        if self.are_any() {
            self.note_operations(
                &mut records
                    .flat_map(|mut record| std::iter::from_fn(move || Operation::take_from(&mut record))),
            );
        }
    }

    pub fn note_everything(&self) {
        self.note_operations(&mut [Operation::DeletePrefix(&[])].into_iter());
    }

    /// Fails the watches that are waiting.
    pub fn fail(&self, error: &Error) {
        let mut all = self.all.lock();
        for inbox in all.values_mut().flat_map(BTreeMap::values_mut).filter(|inbox| inbox.waker.is_some()) {
            inbox.failure = Some(error.clone());
            self.wake(inbox);
        }
    }

    #[cold]
    fn note_operations(&self, operations: &mut dyn Iterator<Item = Operation<'_>>) {
        let all = &mut *self.all.lock();
        for operation in operations {
            match operation {
                Operation::Change(change) => self.note_key(all, change.key),
                Operation::Rename { from, to } => {
                    [from, to].into_iter().for_each(|key| self.note_key(all, key))
                }
                Operation::DeletePrefix(prefix) => self.note_range(all, &KeyRange::under(prefix)),
                Operation::DeleteRange { start, end } => self.note_range(all, &range_of(start, end)),
                Operation::RenamePrefix { from, to } => {
                    [from, to].into_iter().for_each(|prefix| self.note_range(all, &KeyRange::under(prefix)))
                }
            }
        }
    }

    /// It visits the key's prefixes from the longest down, and skips the watches between them.
    fn note_key(&self, all: &mut BTreeMap<Vec<u8>, BTreeMap<u64, Inbox>>, key: &[u8]) {
        let mut longest = Some(key.len());
        while let Some((prefix, inboxes)) =
            longest.and_then(|len| all.range_mut::<[u8], _>((Unbounded, Included(&key[..len]))).next_back())
        {
            let shared = common_len(prefix, key);
            longest = if shared < prefix.len() { Some(shared) } else { shared.checked_sub(1) };
            for inbox in inboxes.values_mut().filter(|_| shared == prefix.len()) {
                inbox.add(key);
                self.wake(inbox);
            }
        }
    }

    fn note_range(&self, all: &mut BTreeMap<Vec<u8>, BTreeMap<u64, Inbox>>, range: &KeyRange) {
        let overlaps = |prefix: &[u8]| {
            range.reaches(prefix) && (*prefix >= *range.start || range.start.starts_with(prefix))
        };
        for inbox in all.iter_mut().filter(|(prefix, _)| overlaps(prefix)).flat_map(|(_, it)| it.values_mut())
        {
            inbox.give_up_naming();
            self.wake(inbox);
        }
    }

    fn wake(&self, inbox: &mut Inbox) {
        if let Some(waker) = inbox.waker.take() {
            self.awaited.fetch_sub(1, SeqCst);
            waker();
        }
    }
}

impl Inbox {
    fn add(&mut self, key: &[u8]) {
        if !self.has_anything && !self.keys.contains(key) {
            self.keys.insert(key.into());
            self.key_bytes += key.len();
            if self.keys.len() > MAX_KEYS || self.key_bytes > MAX_BYTES {
                self.give_up_naming();
            }
        }
    }

    fn give_up_naming(&mut self) {
        self.take_keys();
        self.has_anything = true;
    }

    fn take_keys(&mut self) -> BTreeSet<Vec<u8>> {
        self.key_bytes = 0;
        std::mem::take(&mut self.keys)
    }
}
