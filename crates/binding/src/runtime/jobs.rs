//! Work that ends on another thread. JavaScript gets a number for the job. It is called back with that number
//! when the job ends, and then collects the outcome.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bytekeel_io::Task;
use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Either4};
use napi::threadsafe_function::ThreadsafeFunctionCallMode;
use napi_derive::napi;
use parking_lot::{Mutex, RwLock};
use rustc_hash::FxHashMap;

use super::buffers::{OwnedBytes, hand_over};
use super::failure::{Failure, Outcome};
use super::lane::Lane;
use super::realm::{self, Id, OnRing, Realm, Scope};

/// What a job gives.
pub enum Yield {
    Nothing,
    Numbers(Vec<i64>),
    Bytes(OwnedBytes),
    Parts(Vec<OwnedBytes>),
}

type Given<'a> = Either4<Vec<i64>, BufferSlice<'a>, Vec<BufferSlice<'a>>, ()>;

/// The last step of a job, which runs on the realm's thread.
pub type Finish = Box<dyn FnOnce(&mut Realm) -> Outcome<Yield> + Send>;

pub struct Jobs {
    /// Set to `None` when the realm ends, since no thread may call into the realm after that. Until then the lock is
    /// only shared, so that a realm which has been woken need not wait for its waker.
    mailbox: Arc<RwLock<Option<Mailbox>>>,
    /// For opening, closing and trimming. Each path has its own, so that a stalled disk holds up no other store.
    lanes: FxHashMap<String, Lane>,
}

struct Mailbox {
    ended: Mutex<FxHashMap<Id, Finish>>,
    on_ring: Arc<OnRing>,
}

/// The right to end one job, from any thread.
pub struct Job {
    pub id: Id,
    mailbox: Arc<RwLock<Option<Mailbox>>>,
}

/// Returns what the job gave, or throws its failure.
#[napi(ts_return_type = "number[] | Buffer | Buffer[] | undefined")]
pub fn finish_job(env: &Env, job: i64) -> napi::Result<Given<'_>> {
    let given = Realm::enter(*env, |realm| {
        let mailbox = &realm.scope::<()>().jobs.mailbox;
        let finish = mailbox.read().as_ref().and_then(|mailbox| mailbox.ended.lock().remove(&job));
        finish.ok_or_else(|| Failure::closed("job"))?(realm)
    })?;
    Ok(match given {
        Yield::Numbers(numbers) => Either4::A(numbers),
        Yield::Bytes(bytes) => Either4::B(hand_over(env, bytes)?),
        Yield::Parts(parts) => {
            Either4::C(parts.into_iter().map(|part| hand_over(env, part)).collect::<Result<_, _>>()?)
        }
        Yield::Nothing => Either4::D(()),
    })
}

/// Blocks until all the opening, closing and trimming that was started so far at this path has ended.
#[napi]
pub fn wait_for_jobs(env: Env, path: String) -> napi::Result<()> {
    realm::enter(env, |scope: &mut Scope<()>| {
        scope.jobs.lanes.get_mut(&path).into_iter().for_each(Lane::finish);
        Ok(())
    })
}

pub fn giving(outcome: Outcome<Yield>) -> Finish {
    Box::new(|_| outcome)
}

pub fn done(outcome: Outcome<()>) -> Finish {
    giving(outcome.map(|()| Yield::Nothing))
}

impl Jobs {
    pub fn new(on_ring: Arc<OnRing>) -> Self {
        let mailbox = Mailbox { ended: Mutex::default(), on_ring };
        Self { mailbox: Arc::new(RwLock::new(Some(mailbox))), lanes: FxHashMap::default() }
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        let uncollected = self.mailbox.write().take();
        drop(uncollected);
    }
}

impl Job {
    pub fn end(self, finish: Finish) {
        if let Some(mailbox) = self.mailbox.read().as_ref() {
            mailbox.ended.lock().insert(self.id, finish);
            mailbox.on_ring.call(self.id, ThreadsafeFunctionCallMode::NonBlocking);
        }
    }

    /// Returns the job's number.
    pub fn run_on(self, lane: &mut Lane, work: impl FnOnce() -> Finish + Send + 'static) -> Id {
        let id = self.id;
        let task: Task = Box::new(|| {
            let outcome = panic::catch_unwind(AssertUnwindSafe(work));
            self.end(outcome.unwrap_or_else(|payload| giving(Err(Failure::of_panic(&*payload)))));
        });
        lane.run(task);
        id
    }
}

impl<S> Scope<'_, S> {
    pub fn new_job(&mut self) -> Job {
        Job { id: self.new_id(), mailbox: Arc::clone(&self.jobs.mailbox) }
    }

    pub fn start_job(&mut self, path: String, work: impl FnOnce() -> Finish + Send + 'static) -> Id {
        let (job, lanes) = (self.new_job(), &mut self.jobs.lanes);
        if lanes.len() == lanes.capacity() {
            lanes.retain(|_, lane| !lane.is_idle());
        }
        job.run_on(lanes.entry(path).or_default(), work)
    }
}
