//! Views and reservations: arena memory on loan to JavaScript, under a number that JavaScript picks.

use bytekeel_arena::{Reservation, View};
use napi::Env;
use napi::bindgen_prelude::Unknown;
use napi_derive::napi;

use crate::arena::{explain, reader_count};
use crate::failure::{Failure, Outcome};
use crate::lent_buffer::LentBuffer;
use crate::realm::{self, Id, Realm};

/// Dropping it empties the buffer, and then gives the memory back.
pub struct Lease {
    pub arena: Id,
    buffer: LentBuffer,
    memory: Leased,
}

enum Leased {
    View(View),
    Reservation(Reservation),
}

/// Takes a handle.
#[napi(ts_return_type = "ArrayBuffer | null")]
pub fn view(env: Env, arena: i64, lease: i64) -> napi::Result<Option<Unknown<'static>>> {
    realm::enter(env, |realm| {
        let view = realm.arena(arena)?.call(|arena| arena.view(&realm.handle_in()))?;
        view.map(|view| realm.lend(env, arena, lease, Leased::View(view))).transpose()
    })
}

#[napi(ts_return_type = "ArrayBuffer")]
pub fn reserve(env: Env, arena: i64, lease: i64, size: f64, readers: i64) -> napi::Result<Unknown<'static>> {
    realm::enter(env, |realm| {
        let reservation =
            realm.arena(arena)?.call(|arena| arena.reserve(size as usize, reader_count(readers)?))?;
        realm.lend(env, arena, lease, Leased::Reservation(reservation))
    })
}

/// Ends the lease, and passes a handle back.
#[napi]
pub fn commit(env: Env, lease: i64, size: u32) -> napi::Result<()> {
    realm::enter(env, |realm| {
        let Some(Lease { arena, buffer, memory: Leased::Reservation(mut reservation) }) =
            realm.leases.remove(&lease)
        else {
            return Err(Failure::closed("reservation"));
        };
        if !buffer.write_back(reservation.bytes_mut()) {
            return Err(Failure::new("ERR_CLOSED", "the reservation's bytes were transferred away"));
        }
        drop(buffer);
        let name = realm.arena(arena)?.arena.name();
        let handle = reservation.commit(size as usize).map_err(|error| explain(name, error))?;
        realm.handle_out(handle);
        Ok(())
    })
}

/// Harmless where it has ended already.
#[napi]
pub fn end_lease(env: Env, lease: i64) -> napi::Result<()> {
    realm::enter(env, |realm| {
        realm.leases.remove(&lease);
        Ok(())
    })
}

/// Lets tests take the path of a runtime that forbids external buffers.
#[napi]
pub fn forbid_external_buffers(env: Env) -> napi::Result<()> {
    realm::enter(env, |realm| {
        realm.may_lend_memory = false;
        Ok(())
    })
}

impl Realm {
    /// Ends the views without calling Node, so that blobs which they hold do not have to expire. Reservations
    /// stay claimed, since a read on another thread may still be filling one.
    pub fn end_views_for_exit(&mut self) {
        for (_, lease) in self.leases.extract_if(|_, lease| matches!(lease.memory, Leased::View(_))) {
            std::mem::forget(lease.buffer);
        }
    }

    fn lend(&mut self, env: Env, arena: Id, lease: Id, memory: Leased) -> Outcome<Unknown<'static>> {
        let bytes = match &memory {
            Leased::View(view) => view.as_ptr(),
            Leased::Reservation(reservation) => reservation.as_ptr(),
        };
        // SAFETY: the arena never unmaps an address that it has handed out.
        let (buffer, value) = unsafe { LentBuffer::new(env, bytes, self.may_lend_memory)? };
        self.leases.insert(lease, Lease { arena, buffer, memory });
        Ok(value)
    }
}
