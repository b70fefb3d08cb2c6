//! Work that ends on another thread. JavaScript gets a number for it, hears that number rung, and then
//! collects the outcome.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bytekeel_art::BlobBytes;
use napi::Env;
use napi::bindgen_prelude::{BufferSlice, Either3};
use napi::threadsafe_function::ThreadsafeFunctionCallMode;
use napi_derive::napi;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::bells::OnRing;
use crate::failure::{Failure, Outcome};
use crate::lane::{Lane, Task};
use crate::realm::{self, Id, Realm};

/// Smaller results of a job are copied into a Buffer, which is cheaper than having one take them over.
const LEAST_ADOPTED_BYTES: usize = 64 << 10;
/// Memory that a Buffer has taken over is freed only as the event loop turns, so blocking calls copy up to this.
const MAX_COPIED_BYTES: usize = 1 << 20;

/// What a job gives.
pub enum Yield {
    Nothing,
    Numbers(Vec<i64>),
    Bytes(BlobBytes),
}

/// The last step of a job, which runs on the realm's thread.
pub type Finish = Box<dyn FnOnce(&mut Realm) -> Outcome<Yield> + Send>;

pub struct Jobs {
    /// Emptied when the realm ends, after which nobody may call into it.
    mailbox: Arc<Mutex<Option<Mailbox>>>,
    /// For opening, closing and trimming.
    lane: Lane,
}

struct Mailbox {
    ended: FxHashMap<Id, Finish>,
    on_ring: Arc<OnRing>,
}

/// The right to end one job, from any thread.
pub struct Job {
    pub id: Id,
    mailbox: Arc<Mutex<Option<Mailbox>>>,
}

/// Returns what the job gave, or throws its failure.
#[napi(ts_return_type = "number[] | Buffer | undefined")]
pub fn finish_job(env: &Env, job: i64) -> napi::Result<Either3<Vec<i64>, BufferSlice<'_>, ()>> {
    let given = realm::enter(*env, |realm| {
        let finish = realm.jobs.mailbox.lock().as_mut().and_then(|mailbox| mailbox.ended.remove(&job));
        finish.ok_or_else(|| Failure::closed("job"))?(realm)
    })?;
    Ok(match given {
        Yield::Numbers(numbers) => Either3::A(numbers),
        Yield::Bytes(bytes) if bytes.len() < LEAST_ADOPTED_BYTES => {
            Either3::B(BufferSlice::copy_from(env, &*bytes)?)
        }
        Yield::Bytes(bytes) => Either3::B(adopt(env, bytes)?),
        Yield::Nothing => Either3::C(()),
    })
}

/// Blocks until all the opening, closing and trimming that was started so far has ended.
#[napi]
pub fn wait_for_jobs(env: Env) -> napi::Result<()> {
    realm::enter(env, |realm| {
        realm.jobs.lane.finish();
        Ok(())
    })
}

pub fn to_buffer(env: &Env, bytes: Vec<u8>) -> napi::Result<BufferSlice<'_>> {
    if bytes.len() <= MAX_COPIED_BYTES {
        BufferSlice::copy_from(env, bytes)
    } else {
        BufferSlice::from_data(env, bytes)
    }
}

fn adopt(env: &Env, mut bytes: BlobBytes) -> napi::Result<BufferSlice<'_>> {
    let (start, len) = (bytes.as_mut_ptr(), bytes.len());
    // SAFETY: the bytes do not move with their owner, which is untouched until the Buffer has been collected.
    unsafe { BufferSlice::from_external(env, start, len, bytes, |_, bytes| drop(bytes)) }
}

pub fn giving(outcome: Outcome<Yield>) -> Finish {
    Box::new(|_| outcome)
}

pub fn done(outcome: Outcome<()>) -> Finish {
    giving(outcome.map(|()| Yield::Nothing))
}

impl Jobs {
    pub fn new(on_ring: Arc<OnRing>) -> Self {
        let mailbox = Mailbox { ended: FxHashMap::default(), on_ring };
        Self { mailbox: Arc::new(Mutex::new(Some(mailbox))), lane: Lane::default() }
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        let uncollected = self.mailbox.lock().take();
        drop(uncollected);
    }
}

impl Job {
    pub fn end(self, finish: Finish) {
        if let Some(mailbox) = self.mailbox.lock().as_mut() {
            mailbox.ended.insert(self.id, finish);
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

impl Realm {
    pub fn new_job(&mut self) -> Job {
        Job { id: self.new_id(), mailbox: Arc::clone(&self.jobs.mailbox) }
    }

    pub fn start_job(&mut self, work: impl FnOnce() -> Finish + Send + 'static) -> Id {
        self.new_job().run_on(&mut self.jobs.lane, work)
    }
}
