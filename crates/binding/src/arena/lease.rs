//! Views and reservations: arena memory on loan to JavaScript, under a number that JavaScript picks.

use bytekeel_arena::{Received, Sink, Verdict};
use napi::bindgen_prelude::{Either, Function, Unknown};
use napi::{Env, JsValue};
use napi_derive::napi;

use super::errors::explain_for_arena;
use super::lent_buffer::{Leased, LentBuffer, Transfer};
use super::openers::reader_count;
use super::receiving::{ENDED, HOLDING};
use super::{Arenas, enter};
use crate::runtime::{Failure, Id, Outcome};

/// One that is dropped, and not ended, leaves its buffer attached. That is for the end of its thread.
pub struct Lease {
    pub arena: Id,
    buffer: LentBuffer,
    memory: Leased,
}

impl Lease {
    pub fn end(self) {
        self.buffer.end(self.memory);
    }
}

/// Called once, before the first lease, on a Node that has `ArrayBuffer.prototype.transfer`.
#[napi]
pub fn use_transfer(
    env: Env,
    #[napi(ts_arg_type = "() => ArrayBuffer")] transfer: Function<'_>,
) -> napi::Result<()> {
    enter(env, |scope| {
        scope.state.transfer = Transfer::of(env, transfer.raw())?;
        Ok(())
    })
}

/// Takes a handle.
#[napi(ts_return_type = "ArrayBuffer | null")]
pub fn view(env: Env, arena: i64, lease: i64) -> napi::Result<Option<Unknown<'static>>> {
    enter(env, |scope| {
        let view = scope.arena(arena)?.call(|arena| arena.view(&scope.handle_in()))?;
        view.map(|view| scope.state.lend(env, arena, lease, Leased::View(view))).transpose()
    })
}

/// Like the hot call `take`, but lends the message in place of `DONE`.
#[napi(ts_return_type = "ArrayBuffer | number")]
pub fn take_view(
    env: Env,
    channel: i64,
    flags: u32,
    lease: i64,
) -> napi::Result<Either<Id, Unknown<'static>>> {
    enter(env, |scope| {
        let Some(open) = scope.state.channels.get(&channel) else { return Ok(Either::A(ENDED.into())) };
        let (arena, mut sink) = (open.arena, Sink::View(None));
        // It is held until it is lent, so that a failure to lend loses nothing.
        let received = open.take(&mut sink, flags | HOLDING)?;
        let status = open.report(received, flags, scope.words);
        let Sink::View(Some(view)) = sink else { return Ok(Either::A(status)) };
        let lent = scope.state.lend(env, arena, lease, Leased::View(view));
        if let (Received::Held(delivery), Some(open)) = (received, scope.state.channels.get(&channel))
            && (lent.is_err() || flags & HOLDING == 0)
        {
            open.channel
                .settle(delivery.receipt, if lent.is_ok() { Verdict::Finished } else { Verdict::Untried });
        }
        lent.map(Either::B)
    })
}

#[napi(ts_return_type = "ArrayBuffer")]
pub fn reserve(env: Env, arena: i64, lease: i64, size: f64, readers: i64) -> napi::Result<Unknown<'static>> {
    enter(env, |scope| {
        let reservation =
            scope.arena(arena)?.call(|arena| arena.reserve(size as usize, reader_count(readers)?))?;
        scope.state.lend(env, arena, lease, Leased::Reservation(reservation))
    })
}

/// Ends the lease, and passes a handle back.
#[napi]
pub fn commit(env: Env, lease: i64, size: u32) -> napi::Result<()> {
    enter(env, |scope| {
        let Some(Lease { arena, buffer, memory: Leased::Reservation(mut reservation) }) =
            scope.state.leases.remove(&lease)
        else {
            return Err(Failure::closed("reservation"));
        };
        let is_written = buffer.write_back(reservation.bytes_mut());
        buffer.detach();
        if !is_written {
            return Err(Failure::new("ERR_CLOSED", "the reservation's bytes were transferred away"));
        }
        let name = scope.arena(arena)?.arena.name();
        let handle = reservation.commit(size as usize).map_err(|error| explain_for_arena(name, error))?;
        scope.handle_out(handle);
        Ok(())
    })
}

/// Ends the lease. Harmless if it has ended already.
#[napi]
pub fn end_lease(env: Env, lease: i64) -> napi::Result<()> {
    enter(env, |scope| {
        scope.state.leases.remove(&lease).into_iter().for_each(Lease::end);
        Ok(())
    })
}

/// Lets tests take the path of a runtime that forbids external buffers.
#[napi]
pub fn forbid_external_buffers(env: Env) -> napi::Result<()> {
    enter(env, |scope| {
        scope.state.must_copy = true;
        Ok(())
    })
}

impl Arenas {
    /// Ends the views without calling Node, so that their blobs do not have to wait to expire. Reservations stay
    /// claimed, since a read on another thread may still be filling one.
    pub(super) fn end_views_for_exit(&mut self) {
        for (_, lease) in self.leases.extract_if(|_, lease| matches!(lease.memory, Leased::View(_))) {
            std::mem::forget(lease.buffer);
        }
    }

    fn lend(&mut self, env: Env, arena: Id, lease: Id, memory: Leased) -> Outcome<Unknown<'static>> {
        let (buffer, value) = LentBuffer::new(env, &memory, !self.must_copy, self.transfer)?;
        self.leases.insert(lease, Lease { arena, buffer, memory });
        Ok(value)
    }
}
