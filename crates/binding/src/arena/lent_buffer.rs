//! An `ArrayBuffer` over an arena's memory, which is detached when the lease ends.
//!
//! A program can put the buffer out of our reach, by transferring it or by marking it untransferable. The memory then
//! stays leased until the last buffer over it has been collected, or the thread ends.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;

use bytekeel_arena::{Reservation, View};
use napi::bindgen_prelude::Unknown;
use napi::{Env, check_status, sys};

use crate::runtime::weak::WeakFunction;

const OK: sys::napi_status = sys::Status::napi_ok;

pub enum Leased {
    View(View),
    Reservation(Reservation),
}

/// Where leased memory waits for its buffer's finalizer.
type Keeper = Cell<Option<Leased>>;

/// Holds the buffer weakly, so that JavaScript can notice when the program drops it without ending the lease.
pub struct LentBuffer {
    env: sys::napi_env,
    reference: sys::napi_ref,
    transfer: Transfer,
    keeper: Rc<Keeper>,
    is_copy: bool,
}

/// `ArrayBuffer.prototype.transfer`, where it exists. It throws on a buffer that is marked untransferable, where Node's
/// own ways to detach one abort the process.
#[derive(Clone, Copy, Default)]
pub struct Transfer(Option<WeakFunction>);

impl Transfer {
    pub fn of(env: Env, function: sys::napi_value) -> napi::Result<Self> {
        Ok(Self(Some(WeakFunction::of(env, function)?)))
    }

    /// Detaches the buffer, and returns the one that now has its memory.
    ///
    /// # Safety
    /// The buffer and the function must belong to `env`, and a handle scope must be open.
    unsafe fn call(
        self,
        env: sys::napi_env,
        buffer: sys::napi_value,
        keeps_bytes: bool,
    ) -> Option<sys::napi_value> {
        let [mut zero, mut result] = [ptr::null_mut(); 2];
        // SAFETY: the caller's promise. The function is V8's own, so it runs no code that could call back in.
        unsafe {
            let function = self.0?.get(env)?;
            sys::napi_create_uint32(env, 0, &mut zero);
            if sys::napi_call_function(env, buffer, function, usize::from(!keeps_bytes), &zero, &mut result)
                == OK
            {
                return Some(result);
            }
            sys::napi_get_and_clear_last_exception(env, &mut result);
        }
        None
    }
}

impl LentBuffer {
    /// The buffer is a copy if `may_lend` is false, or if the runtime forbids external buffers, as Electron does.
    pub fn new(
        env: Env,
        leased: &Leased,
        may_lend: bool,
        transfer: Transfer,
    ) -> napi::Result<(Self, Unknown<'static>)> {
        let memory = match leased {
            Leased::View(view) => view.as_ptr(),
            Leased::Reservation(reservation) => reservation.as_ptr(),
        };
        let (env, start, length) = (env.raw(), memory.cast::<c_void>().as_ptr(), memory.len());
        let (mut value, mut reference, keeper) = (ptr::null_mut(), ptr::null_mut(), Rc::<Keeper>::default());
        // SAFETY: `env` is the running call's, the results go to locals, and a copy has `length` bytes. Native code
        // that was given the buffer's pointer may use it after the loan, but an arena never unmaps such an address.
        unsafe {
            let mut status = sys::Status::napi_no_external_buffers_allowed;
            if may_lend {
                let hint = Rc::into_raw(Rc::clone(&keeper)).cast_mut().cast();
                status = sys::napi_create_external_arraybuffer(
                    env,
                    start,
                    length,
                    Some(finalize),
                    hint,
                    &mut value,
                );
                if status == sys::Status::napi_no_external_buffers_allowed {
                    finalize(env, start, hint);
                } else if status == OK {
                    // Node detaches this buffer as the thread ends. So the program gets another, which it is free to mark.
                    value = transfer.call(env, value, true).unwrap_or(value);
                }
            }
            if status == sys::Status::napi_no_external_buffers_allowed {
                status = sys::napi_create_arraybuffer(env, length, &mut ptr::null_mut(), &mut value);
            }
            check_status!(status)?;
            let mut data = ptr::null_mut();
            check_status!(sys::napi_get_arraybuffer_info(env, value, &mut data, &mut 0))?;
            let is_copy = data != start && length > 0;
            if is_copy {
                ptr::copy_nonoverlapping(start.cast::<u8>(), data.cast(), length);
            }
            check_status!(sys::napi_create_reference(env, value, 0, &mut reference))?;
            Ok((Self { env, reference, transfer, keeper, is_copy }, Unknown::from_raw_unchecked(env, value)))
        }
    }

    /// Detaches the buffer, and gives the memory back as soon as nothing can reach it.
    pub fn end(self, leased: Leased) {
        if !self.detach() && !self.is_copy {
            self.keeper.set(Some(leased));
        }
    }

    /// Returns false if a buffer over the memory may be left.
    pub fn detach(&self) -> bool {
        let (mut scope, mut was_detached) = (ptr::null_mut(), false);
        // SAFETY: as in `value`. A cleanup hook runs without a handle scope, so this opens its own.
        unsafe {
            if sys::napi_open_handle_scope(self.env, &mut scope) != OK {
                return false;
            }
            let is_done = self.value().is_some_and(|value| {
                sys::napi_is_detached_arraybuffer(self.env, value, &mut was_detached);
                !was_detached
                    && match self.transfer {
                        Transfer(None) => sys::napi_detach_arraybuffer(self.env, value) == OK,
                        transfer => transfer.call(self.env, value, false).is_some(),
                    }
            });
            sys::napi_close_handle_scope(self.env, scope);
            is_done
        }
    }

    /// If the buffer is a copy, copies what JavaScript wrote into `memory`. Returns false if that copy was transferred
    /// away.
    pub fn write_back(&self, memory: &mut [u8]) -> bool {
        if !self.is_copy || memory.is_empty() {
            return true;
        }
        let Some(value) = self.value() else { return false };
        let (mut copy, mut length) = (ptr::null_mut(), 0);
        // SAFETY: `value` is an ArrayBuffer; it is read only where it still has its full length.
        unsafe {
            sys::napi_get_arraybuffer_info(self.env, value, &mut copy, &mut length);
            if length == memory.len() {
                ptr::copy_nonoverlapping(copy.cast(), memory.as_mut_ptr(), length);
            }
        }
        length == memory.len()
    }

    fn value(&self) -> Option<sys::napi_value> {
        let mut value = ptr::null_mut();
        // SAFETY: the reference lives until `drop`, and a realm is dropped before its environment.
        unsafe { sys::napi_get_reference_value(self.env, self.reference, &mut value) };
        (!value.is_null()).then_some(value)
    }
}

impl Drop for LentBuffer {
    fn drop(&mut self) {
        // SAFETY: as in `value`.
        unsafe { sys::napi_delete_reference(self.env, self.reference) };
    }
}

/// Node calls it once, on the environment's thread, when no buffer has the memory any more or that thread ends.
unsafe extern "C" fn finalize(_: sys::napi_env, _: *mut c_void, keeper: *mut c_void) {
    // SAFETY: the hint is the count that `new` gave away.
    drop(unsafe { Rc::from_raw(keeper.cast::<Keeper>()) });
}
