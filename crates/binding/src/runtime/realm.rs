//! All that one Node environment (the main thread, or a worker) has open, and the way into it.
//!
//! When the environment ends, even by `worker.terminate()`, dropping its realm stops its threads and gives up
//! its locks and mappings.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use bytekeel_arena::Handle;
use napi::bindgen_prelude::{Function, FunctionRef, Uint32Array, Unknown};
use napi::{Env, sys};
use napi_derive::napi;
use rustc_hash::FxHashMap;

use crate::arena::OpenArena;
use crate::bells::{Bell, OnRing};
use crate::blob_store::OpenBlobStore;
use crate::channel::OpenChannel;
use crate::failure::{Failure, Outcome};
use crate::jobs::Jobs;
use crate::lease::Lease;
use crate::log::OpenLog;
use crate::shared_words::SharedWords;
use crate::stack::{OpenStack, Queued};
use crate::tree::OpenTree;

/// Names a native object to JavaScript. Never reused, so a stale one names nothing.
pub type Id = i64;

pub struct Realm {
    pub jobs: Jobs,
    pub logs: Registry<OpenLog>,
    pub stacks: Registry<OpenStack>,
    pub pushes: Registry<Queued<u64>>,
    pub pops: Registry<Queued<Vec<u8>>>,
    pub blob_stores: Registry<OpenBlobStore>,
    pub trees: Registry<OpenTree>,
    pub bells: Registry<Bell>,
    pub leases: Registry<Lease>,
    pub channels: Registry<OpenChannel>,
    pub arenas: Registry<OpenArena>,
    pub may_lend_memory: bool,
    pub on_ring: Arc<OnRing>,
    pub words: SharedWords,
    last_id: Id,
    env: sys::napi_env,
    make_error: FunctionRef<Failure, Unknown<'static>>,
}

pub type Registry<T> = FxHashMap<Id, T>;

thread_local! {
    /// More than one only where a thread loads the addon again, as test runners do. The thread's end must
    /// not drop them: after `process.exit()` their environment is no longer fit to be called.
    static REALMS: ManuallyDrop<RefCell<Vec<Realm>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Called once, as the package loads.
#[napi(catch_unwind)]
pub fn initialize(
    env: Env,
    shared_words: Uint32Array,
    #[napi(ts_arg_type = "(failure: Failure) => Error")] make_error: FunctionRef<Failure, Unknown<'static>>,
    #[napi(ts_arg_type = "(bell: number) => void")] on_ring: Function<'_, Id, ()>,
) -> napi::Result<()> {
    let words = SharedWords::new(shared_words)?;
    let on_ring = Arc::new(on_ring.build_threadsafe_function().weak().build()?);
    let realm = Realm {
        jobs: Jobs::new(Arc::clone(&on_ring)),
        logs: Registry::default(),
        stacks: Registry::default(),
        pushes: Registry::default(),
        pops: Registry::default(),
        blob_stores: Registry::default(),
        trees: Registry::default(),
        bells: Registry::default(),
        leases: Registry::default(),
        channels: Registry::default(),
        arenas: Registry::default(),
        may_lend_memory: true,
        on_ring,
        last_id: 0,
        env: env.raw(),
        words,
        make_error,
    };
    REALMS.with(|realms| realms.borrow_mut().push(realm));
    crate::exit::wind_up_at_exit();
    // Hooks run last to first, so this one ends the watchers and jobs while `on_ring` can still be called.
    env.add_env_cleanup_hook(env.raw(), |ended| {
        REALMS.with(|realms| {
            realms.borrow_mut().iter_mut().filter(|realm| realm.env == ended).for_each(Realm::leave_arenas);
            realms.borrow_mut().retain(|realm| realm.env != ended);
            realms.borrow_mut().shrink_to_fit();
        });
    })?;
    Ok(())
}

/// For the thread that is ending the process.
pub fn each_realm(visit: impl FnMut(&mut Realm)) {
    REALMS.with(|realms| {
        realms.try_borrow_mut().iter_mut().flat_map(|realms| realms.iter_mut()).for_each(visit)
    });
}

/// Runs the body of an export. A failure or a panic is thrown as the package's own error.
#[inline]
pub fn enter<T>(env: Env, body: impl FnOnce(&mut Realm) -> Outcome<T>) -> napi::Result<T> {
    let failure = match panic::catch_unwind(AssertUnwindSafe(|| with_realm(env, body))) {
        Ok(Some(Ok(value))) => return Ok(value),
        Ok(Some(Err(failure))) => failure,
        Ok(None) => Failure::closed("addon"),
        Err(payload) => Failure::of_panic(&*payload),
    };
    Err(throw(env, *failure))
}

#[inline]
fn with_realm<T>(env: Env, body: impl FnOnce(&mut Realm) -> T) -> Option<T> {
    REALMS.with(|realms| {
        realms.try_borrow_mut().ok()?.iter_mut().rfind(|realm| realm.env == env.raw()).map(body)
    })
}

/// Calls JavaScript, which may call back in; so no realm is borrowed meanwhile.
#[cold]
fn throw(env: Env, failure: Failure) -> napi::Error {
    let Some(make_error) = with_realm(env, |realm| realm.make_error.borrow_back(&env)) else {
        return napi::Error::from_reason(failure.message);
    };
    match make_error.and_then(|make_error| make_error.call(failure)).and_then(|error| env.throw(error)) {
        Ok(()) => napi::Error::from_status(napi::Status::PendingException),
        Err(error) => error,
    }
}

impl Realm {
    pub fn new_id(&mut self) -> Id {
        self.last_id += 1;
        self.last_id
    }

    #[inline]
    pub fn arena(&self, id: Id) -> Outcome<&OpenArena> {
        self.arenas.get(&id).ok_or_else(|| Failure::closed("arena"))
    }

    /// The handle that JavaScript passed to this call.
    #[inline]
    pub fn handle_in(&self) -> Handle {
        Handle::from_words(self.words_in())
    }

    #[inline]
    pub fn words_in<const N: usize>(&self) -> [u32; N] {
        self.words.first()
    }

    /// Passes a handle back from this call.
    #[inline]
    pub fn handle_out(&mut self, handle: Handle) {
        self.words.set_first(&handle.to_words());
    }

    #[inline]
    pub fn tick_out(&mut self) {
        self.words.set_tick();
    }
}
