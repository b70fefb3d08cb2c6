//! The stores that this process has open for writing. All its threads that open one path share one store.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use bytekeel_io::{Folder, Identity, folder_at};
use parking_lot::{Mutex, MutexGuard};

use super::Explain;
use crate::runtime::exit::{Step, at_exit};
use crate::runtime::{Failure, Outcome};

/// What sharing needs from a store of any kind.
pub trait Store: Any + Send + Sync {
    fn has_failed(&self) -> bool;
    fn flush(&self, subject: &str) -> Outcome<()>;
    fn close(&self, subject: &str) -> Outcome<()>;
}

/// Implements [`Store`] by the store's own `check`, `flush` and `close`.
macro_rules! impl_store {
    ($store:ty) => {
        impl $crate::files::Store for $store {
            fn has_failed(&self) -> bool {
                self.check().is_err()
            }

            fn flush(&self, subject: &str) -> $crate::runtime::Outcome<()> {
                Self::flush(self).map_err(|error| $crate::files::Explain::explain(error, subject))
            }

            fn close(&self, subject: &str) -> $crate::runtime::Outcome<()> {
                Self::close(self).map_err(|error| $crate::files::Explain::explain(error, subject))
            }
        }
    };
}

pub(crate) use impl_store;

/// Each option's name, and whether an opener asks for another value than the open store has. An option that is left out
/// never differs.
pub type Differences<const N: usize> = [(&'static str, bool); N];

/// One path's store, and the number of its shares. The mutex is held while the store opens or closes.
type Slot = Mutex<Option<(Arc<dyn Store>, usize)>>;

static SLOTS: LazyLock<Mutex<HashMap<Identity, Weak<Slot>>>> = LazyLock::new(|| {
    at_exit(Step::Save, close_all);
    Mutex::default()
});

/// One opener's use of a store. Dropping it closes it, and ignores any failure.
pub struct Share<S: Store> {
    pub store: Arc<S>,
    /// How error messages name the store.
    pub subject: Arc<str>,
    tie: Tie,
}

enum Tie {
    /// A reader shares nothing.
    Alone,
    Joined(Arc<Slot>),
    Closed,
}

impl<S: Store> Share<S> {
    pub fn alone(subject: Arc<str>, store: Result<S, impl Explain>) -> Outcome<Self> {
        let store = Arc::new(store.map_err(|error| error.explain(&subject))?);
        Ok(Self { store, subject, tie: Tie::Alone })
    }

    /// Opens a store in a folder. A reader gets a store of its own. A writer shares one with this process's other
    /// writers.
    pub fn in_folder<X: Explain, const N: usize>(
        (kind, path): (&str, &str),
        read_only: bool,
        open: impl FnOnce(Arc<dyn Folder>) -> Result<S, X>,
        differences: impl FnOnce(&S) -> Differences<N>,
    ) -> Outcome<Self> {
        let subject = subject_of(kind, path);
        let folder = folder_at(path.as_ref(), read_only).map_err(|error| error.explain(&subject))?;
        if read_only {
            Self::alone(subject, open(folder))
        } else {
            Self::join(subject, folder.id(), || open(folder), differences)
        }
    }

    pub fn join<X: Explain, const N: usize>(
        subject: Arc<str>,
        identity: Identity,
        open: impl FnOnce() -> Result<S, X>,
        differences: impl FnOnce(&S) -> Differences<N>,
    ) -> Outcome<Self> {
        let slot = slot_of(identity);
        let mut running = slot.lock();
        if let Some((failed, _)) = running.take_if(|(store, _)| store.has_failed()) {
            // Openers that still hold the failed store go on getting its error.
            let _ = failed.close(&subject);
        }
        let store = match &mut *running {
            Some((store, shares)) => {
                let other_kind = || {
                    Failure::new("ERR_UNSUPPORTED_FORMAT", format!("{subject}: it is another kind of store"))
                };
                let store =
                    (Arc::clone(store) as Arc<dyn Any + Send + Sync>).downcast().map_err(|_| other_kind())?;
                if let Some((name, _)) = differences(&store).into_iter().find(|&(_, differs)| differs) {
                    let message = format!(
                        "{subject}: it is open in this process with a different {name} option; omit the option, or give the same value"
                    );
                    return Err(Failure::new("ERR_INVALID_ARG_VALUE", message));
                }
                *shares += 1;
                store
            }
            None => {
                let store = Arc::new(open().map_err(|error| error.explain(&subject))?);
                *running = Some((Arc::clone(&store) as Arc<dyn Store>, 1));
                store
            }
        };
        Ok(Self { store, subject, tie: Tie::Joined(Arc::clone(&slot)) })
    }

    #[inline]
    pub fn call<T, X: Explain>(&self, operation: impl FnOnce(&S) -> Result<T, X>) -> Outcome<T> {
        operation(&self.store).map_err(|error| error.explain(&self.subject))
    }

    /// Flushes, and closes the store if this is its last share.
    pub fn close(&mut self) -> Outcome<()> {
        let slot = match std::mem::replace(&mut self.tie, Tie::Closed) {
            Tie::Alone => return self.store.close(&self.subject),
            Tie::Joined(slot) => slot,
            Tie::Closed => return Ok(()),
        };
        let (mut running, mut flushed) = (slot.lock(), Ok(()));
        let is_ours =
            |store: &Arc<dyn Store>| std::ptr::addr_eq(Arc::as_ptr(store), Arc::as_ptr(&self.store));
        // The last share leaves that to the close, or it could wait twice for a process that is stopped.
        if !running.as_ref().is_some_and(|(store, shares)| is_ours(store) && *shares == 1) {
            flushed = MutexGuard::unlocked(&mut running, || self.store.flush(&self.subject));
        }
        let was_last = running.take_if(|(store, shares)| {
            *shares -= usize::from(is_ours(store));
            *shares == 0
        });
        if was_last.is_some() { self.store.close(&self.subject) } else { flushed }
    }
}

impl<S: Store> Drop for Share<S> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Flushes and closes every store, for a process that is ending.
fn close_all() {
    let slots: Vec<_> = SLOTS.lock().values().filter_map(Weak::upgrade).collect();
    for slot in slots {
        if let Some((store, _)) = slot.lock().take() {
            // A panic in one store must not keep the others from being flushed.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| store.close("")));
        }
    }
}

/// How messages name a store.
pub fn subject_of(kind: &str, path: &str) -> Arc<str> {
    format!("{kind} {path:?}").into()
}

fn slot_of(identity: Identity) -> Arc<Slot> {
    let mut slots = SLOTS.lock();
    if slots.len() == slots.capacity() {
        slots.retain(|_, slot| slot.strong_count() > 0);
    }
    let known = slots.entry(identity).or_default();
    known.upgrade().unwrap_or_else(|| {
        let slot = Arc::default();
        *known = Arc::downgrade(&slot);
        slot
    })
}
