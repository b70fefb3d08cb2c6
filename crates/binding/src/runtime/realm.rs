//! All that one Node environment (the main thread, or a worker) has open, and the way into it.
//!
//! A realm ends with its environment, even by `worker.terminate()`, or when the JavaScript that loaded it has been
//! collected. Dropping it stops its threads and gives up its locks and mappings.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

use napi::bindgen_prelude::{Function, FunctionRef, JsObjectValue, Object, Uint32Array, Unknown};
use napi::threadsafe_function::ThreadsafeFunction;
use napi::{Env, Status, sys};
use napi_derive::napi;
use rustc_hash::FxHashMap;

use super::exit;
use super::failure::{Failure, Outcome};
use super::jobs::Jobs;
use super::shared_words::SharedWords;

/// Names a native object to JavaScript. Ids are never reused, so a stale one names nothing.
pub type Id = i64;

pub type Registry<T> = FxHashMap<Id, T>;

/// Tells JavaScript, from any thread, that a job or a wait has ended. It does not hold the event loop.
pub type OnRing = ThreadsafeFunction<Id, (), Id, Status, false, true>;

/// What one subsystem has open in a realm. It is made by the subsystem's first call there.
pub trait Subsystem: Any {
    /// Called as the realm ends, before anything of it is dropped.
    fn before_end(&mut self) {}
}

/// For calls that keep nothing.
impl Subsystem for () {}

pub struct Realm {
    /// This field comes first, so that running jobs end before what they use is dropped.
    jobs: Jobs,
    states: Vec<(TypeId, Box<dyn Subsystem>)>,
    on_ring: Arc<OnRing>,
    words: SharedWords,
    last_id: Id,
    env: sys::napi_env,
    make_error: FunctionRef<Failure, Unknown<'static>>,
}

/// A realm as one subsystem's call sees it: the subsystem's own state, and what all share.
pub struct Scope<'a, S> {
    pub state: &'a mut S,
    pub words: &'a mut SharedWords,
    pub on_ring: &'a Arc<OnRing>,
    pub(super) jobs: &'a mut Jobs,
    last_id: &'a mut Id,
}

/// What V8 is told that each further realm of a thread holds. It cannot see the mappings, and would let dozens pile up.
const REALM_BYTES: i64 = 32 << 20;

thread_local! {
    /// A thread has more than one realm only if it loads the addon again, as test runners do. The realms must not be
    /// dropped when the thread ends: after `process.exit()` their environment can no longer be called.
    static REALMS: ManuallyDrop<RefCell<Vec<Realm>>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// Called once, as the package loads. The realm ends when `owner` is collected.
#[napi(catch_unwind)]
pub fn initialize(
    env: Env,
    mut owner: Object<'_>,
    shared_words: Uint32Array,
    #[napi(ts_arg_type = "(failure: Failure) => Error")] make_error: FunctionRef<Failure, Unknown<'static>>,
    #[napi(ts_arg_type = "(id: number) => void")] on_ring: Function<'_, Id, ()>,
) -> napi::Result<()> {
    let words = SharedWords::new(shared_words)?;
    let on_ring = Arc::new(on_ring.build_threadsafe_function().weak().build()?);
    let identity = Arc::as_ptr(&on_ring);
    let realm = Realm {
        jobs: Jobs::new(Arc::clone(&on_ring)),
        states: Vec::new(),
        on_ring,
        last_id: 0,
        env: env.raw(),
        words,
        make_error,
    };
    let weight = if REALMS.with(|realms| realms.borrow().is_empty()) { 0 } else { REALM_BYTES };
    REALMS.with(|realms| realms.borrow_mut().push(realm));
    env.adjust_external_memory(weight)?;
    exit::register();
    // Hooks run last to first, so this one ends our threads while `on_ring` can still be called.
    env.add_env_cleanup_hook(env.raw(), |ended| end_realms(|realm| realm.env == ended))?;
    owner.add_finalizer(identity, (), move |owned| {
        end_realms(|realm| Arc::as_ptr(&realm.on_ring) == owned.value);
        let _ = owned.env.adjust_external_memory(-weight);
    })
}

fn end_realms(has_ended: impl Fn(&Realm) -> bool) {
    REALMS.with(|realms| {
        for realm in realms.borrow_mut().iter_mut().filter(|realm| has_ended(realm)) {
            realm.states.iter_mut().for_each(|(_, state)| state.before_end());
        }
        realms.borrow_mut().retain(|realm| !has_ended(realm));
        realms.borrow_mut().shrink_to_fit();
    });
}

/// Visits a subsystem's state in each realm of this thread. It is for exit handlers, on the thread that is exiting.
pub fn each_state<S: Subsystem + Default>(mut visit: impl FnMut(&mut S)) {
    REALMS.with(|realms| {
        for realm in realms.try_borrow_mut().iter_mut().flat_map(|realms| realms.iter_mut()) {
            visit(realm.scope().state);
        }
    });
}

/// Runs the body of an export. A failure or a panic is thrown as the package's own error.
#[inline]
pub fn enter<S: Subsystem + Default, T>(
    env: Env,
    body: impl FnOnce(&mut Scope<S>) -> Outcome<T>,
) -> napi::Result<T> {
    Realm::enter(env, |realm| body(&mut realm.scope()))
}

#[inline]
fn with_realm<T>(env: Env, body: impl FnOnce(&mut Realm) -> T) -> Option<T> {
    REALMS.with(|realms| {
        realms.try_borrow_mut().ok()?.iter_mut().rfind(|realm| realm.env == env.raw()).map(body)
    })
}

/// Throws the failure. This calls JavaScript, which may call back in, so no realm may be borrowed meanwhile.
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
    /// Like [`enter`], for a call that may reach any subsystem.
    #[inline]
    pub fn enter<T>(env: Env, body: impl FnOnce(&mut Self) -> Outcome<T>) -> napi::Result<T> {
        let failure = match panic::catch_unwind(AssertUnwindSafe(|| with_realm(env, body))) {
            Ok(Some(Ok(value))) => return Ok(value),
            Ok(Some(Err(failure))) => failure,
            Ok(None) => Failure::closed("addon"),
            Err(payload) => Failure::of_panic(&*payload),
        };
        Err(throw(env, *failure))
    }

    #[inline]
    pub fn scope<S: Subsystem + Default>(&mut self) -> Scope<'_, S> {
        let known = self.states.iter().position(|(kind, _)| *kind == TypeId::of::<S>());
        let index = known.unwrap_or_else(|| self.add_state::<S>());
        let state: &mut dyn Any = &mut *self.states[index].1;
        Scope {
            state: state.downcast_mut().expect("a state of the type that it is listed under"),
            words: &mut self.words,
            on_ring: &self.on_ring,
            jobs: &mut self.jobs,
            last_id: &mut self.last_id,
        }
    }

    #[cold]
    fn add_state<S: Subsystem + Default>(&mut self) -> usize {
        self.states.push((TypeId::of::<S>(), Box::new(S::default())));
        self.states.len() - 1
    }
}

impl<S> Scope<'_, S> {
    pub fn new_id(&mut self) -> Id {
        *self.last_id += 1;
        *self.last_id
    }
}
