//! Arenas, with their channels, views and reservations.

mod bells;
mod channel;
mod errors;
mod exit;
mod hot_calls;
mod inspection;
mod lease;
#[allow(unsafe_code)]
mod lent_buffer;
mod lifecycle;
mod openers;
mod receiving;
mod reports;
mod requests;
mod sending;
mod shortage;
mod topics;

use bytekeel_arena::Handle;
use napi::Env;

use crate::runtime::{self, Failure, Id, Outcome, Registry, Subsystem};

/// What one realm has open. Each registry refers to those after it, and so is dropped before them.
#[derive(Default)]
pub struct Arenas {
    bells: Registry<bells::Bell>,
    leases: Registry<lease::Lease>,
    subscriptions: Registry<topics::OpenSubscription>,
    topics: Registry<topics::OpenTopic>,
    channels: Registry<channel::OpenChannel>,
    arenas: Registry<openers::OpenArena>,
    /// Whether views and reservations have to be copies.
    must_copy: bool,
    transfer: lent_buffer::Transfer,
}

type Scope<'a> = runtime::Scope<'a, Arenas>;

impl Subsystem for Arenas {
    fn before_end(&mut self) {
        self.leave_all();
    }
}

#[inline]
fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

impl Scope<'_> {
    #[inline]
    fn arena(&self, id: Id) -> Outcome<&openers::OpenArena> {
        self.state.arenas.get(&id).ok_or_else(|| Failure::closed("arena"))
    }

    /// The handle that JavaScript passed to this call.
    #[inline]
    fn handle_in(&self) -> Handle {
        Handle::from_words(self.words.first())
    }

    /// Passes a handle back from this call.
    #[inline]
    fn handle_out(&mut self, handle: Handle) {
        self.words.set_first(&handle.to_words());
    }
}
