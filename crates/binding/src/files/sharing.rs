//! The stores that this process has open for writing. All its threads that open one path share one engine.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use bytekeel_io::{Folder, Identity, folder_at};
use parking_lot::Mutex;

use crate::failure::{Explain, Failure, Outcome};

/// A store in files, as far as sharing it goes.
pub trait Engine: Any + Send + Sync {
    fn has_failed(&self) -> bool;
    fn flush(&self, subject: &str) -> Outcome<()>;
    fn close(&self, subject: &str) -> Outcome<()>;
}

macro_rules! engines {
    ($($store:ty),*) => {$(
        impl Engine for $store {
            fn has_failed(&self) -> bool {
                self.check().is_err()
            }

            fn flush(&self, subject: &str) -> Outcome<()> {
                Self::flush(self).map_err(|error| error.explain(subject))
            }

            fn close(&self, subject: &str) -> Outcome<()> {
                Self::close(self).map_err(|error| error.explain(subject))
            }
        }
    )*};
}

engines!(bytekeel_ring::Log, bytekeel_art::BlobStore, bytekeel_art::Tree);

/// Each option, and whether an opener contradicts the running engine in it. One that is left out agrees with any.
pub type Differences<const N: usize> = [(&'static str, bool); N];

/// One path's engine, and the number of its shares. It is locked while that opens or closes.
type Berth = Mutex<Option<(Arc<dyn Engine>, usize)>>;

static BERTHS: LazyLock<Mutex<HashMap<Identity, Weak<Berth>>>> = LazyLock::new(Mutex::default);

/// One opener's use of an engine. Dropping it is closing it, with nobody to tell of a failure.
pub struct Share<E: Engine> {
    pub engine: Arc<E>,
    /// How messages name it.
    pub subject: Arc<str>,
    tie: Tie,
}

enum Tie {
    /// A reader shares nothing.
    Alone,
    Berthed(Arc<Berth>),
    Closed,
}

impl<E: Engine> Share<E> {
    pub fn alone(subject: Arc<str>, engine: Result<E, impl Explain>) -> Outcome<Self> {
        let engine = Arc::new(engine.map_err(|error| error.explain(&subject))?);
        Ok(Self { engine, subject, tie: Tie::Alone })
    }

    /// A reader alone, or a writer with all others of that folder.
    pub fn in_folder<X: Explain, const N: usize>(
        (kind, path): (&str, &str),
        read_only: bool,
        open: impl FnOnce(Arc<dyn Folder>) -> Result<E, X>,
        differences: impl FnOnce(&E) -> Differences<N>,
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
        open: impl FnOnce() -> Result<E, X>,
        differences: impl FnOnce(&E) -> Differences<N>,
    ) -> Outcome<Self> {
        let berth = berth_of(identity);
        let mut running = berth.lock();
        if let Some((failed, _)) = running.take_if(|(engine, _)| engine.has_failed()) {
            // Those who still have it go on getting its error.
            let _ = failed.close(&subject);
        }
        let engine = match &mut *running {
            Some((engine, shares)) => {
                let other_kind = || {
                    Failure::new("ERR_UNSUPPORTED_FORMAT", format!("{subject}: it is another kind of store"))
                };
                let engine = (Arc::clone(engine) as Arc<dyn Any + Send + Sync>)
                    .downcast()
                    .map_err(|_| other_kind())?;
                if let Some((name, _)) = differences(&engine).into_iter().find(|&(_, differs)| differs) {
                    let message = format!(
                        "{subject}: it is open in this process with another {name}; leave that option out"
                    );
                    return Err(Failure::new("ERR_INVALID_ARG_VALUE", message));
                }
                *shares += 1;
                engine
            }
            None => {
                let engine = Arc::new(open().map_err(|error| error.explain(&subject))?);
                *running = Some((Arc::clone(&engine) as Arc<dyn Engine>, 1));
                engine
            }
        };
        Ok(Self { engine, subject, tie: Tie::Berthed(Arc::clone(&berth)) })
    }

    #[inline]
    pub fn call<T, X: Explain>(&self, operation: impl FnOnce(&E) -> Result<T, X>) -> Outcome<T> {
        operation(&self.engine).map_err(|error| error.explain(&self.subject))
    }

    /// Flushes, and closes the engine if this is its last share.
    pub fn close(&mut self) -> Outcome<()> {
        let berth = match std::mem::replace(&mut self.tie, Tie::Closed) {
            Tie::Alone => return self.engine.close(&self.subject),
            Tie::Berthed(berth) => berth,
            Tie::Closed => return Ok(()),
        };
        let flushed = self.engine.flush(&self.subject);
        let mut running = berth.lock();
        let was_last = running.take_if(|(engine, shares)| {
            *shares -= usize::from(std::ptr::addr_eq(Arc::as_ptr(engine), Arc::as_ptr(&self.engine)));
            *shares == 0
        });
        if was_last.is_some() { self.engine.close(&self.subject) } else { flushed }
    }
}

impl<E: Engine> Drop for Share<E> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Flushes and closes every engine, for a process that is ending.
pub fn close_all() {
    let berths: Vec<_> = BERTHS.lock().values().filter_map(Weak::upgrade).collect();
    for berth in berths {
        if let Some((engine, _)) = berth.lock().take() {
            // So that one cannot keep the others from their flush.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| engine.close("")));
        }
    }
}

/// How messages name a store.
pub fn subject_of(kind: &str, path: &str) -> Arc<str> {
    format!("{kind} {path:?}").into()
}

fn berth_of(identity: Identity) -> Arc<Berth> {
    let mut berths = BERTHS.lock();
    if berths.len() == berths.capacity() {
        berths.retain(|_, berth| berth.strong_count() > 0);
    }
    let known = berths.entry(identity).or_default();
    known.upgrade().unwrap_or_else(|| {
        let berth = Arc::default();
        *known = Arc::downgrade(&berth);
        berth
    })
}
