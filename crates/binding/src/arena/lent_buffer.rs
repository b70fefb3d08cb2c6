//! An `ArrayBuffer` over an arena's memory, which is detached when the lease ends.

use std::ptr;

use bytekeel_arena::{Reservation, View};
use napi::bindgen_prelude::Unknown;
use napi::{Env, check_status, sys};

pub enum Leased {
    View(View),
    Reservation(Reservation),
}

/// Holds the buffer weakly, so that JavaScript can notice when the program drops it without ending the lease.
pub struct LentBuffer {
    env: sys::napi_env,
    reference: sys::napi_ref,
    is_copy: bool,
}

impl LentBuffer {
    /// The buffer is a copy if `may_lend` is false, or if the runtime forbids external buffers, as Electron does.
    pub fn new(env: Env, leased: &Leased, may_lend: bool) -> napi::Result<(Self, Unknown<'static>)> {
        let memory = match leased {
            Leased::View(view) => view.as_ptr(),
            Leased::Reservation(reservation) => reservation.as_ptr(),
        };
        let (env, start, length) = (env.raw(), memory.cast::<u8>().as_ptr(), memory.len());
        let (mut value, mut reference) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: `env` is the running call's, the results go to locals, and a copy has `length` bytes. Native code
        // that was given the buffer's pointer may use it after the loan, but an arena never unmaps such an address.
        unsafe {
            let mut status = sys::Status::napi_no_external_buffers_allowed;
            if may_lend {
                status = sys::napi_create_external_arraybuffer(
                    env,
                    start.cast(),
                    length,
                    None,
                    ptr::null_mut(),
                    &mut value,
                );
            }
            let is_copy = status == sys::Status::napi_no_external_buffers_allowed;
            if is_copy {
                let mut copy = ptr::null_mut();
                status = sys::napi_create_arraybuffer(env, length, &mut copy, &mut value);
                if status == sys::Status::napi_ok && length > 0 {
                    ptr::copy_nonoverlapping(start, copy.cast(), length);
                }
            }
            check_status!(status)?;
            check_status!(sys::napi_create_reference(env, value, 0, &mut reference))?;
            Ok((Self { env, reference, is_copy }, Unknown::from_raw_unchecked(env, value)))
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
        let mut scope = ptr::null_mut();
        // SAFETY: as in `value`. A cleanup hook runs without a handle scope, so this opens its own.
        unsafe {
            if sys::napi_open_handle_scope(self.env, &mut scope) == sys::Status::napi_ok {
                if let Some(value) = self.value() {
                    sys::napi_detach_arraybuffer(self.env, value);
                }
                sys::napi_close_handle_scope(self.env, scope);
            }
            sys::napi_delete_reference(self.env, self.reference);
        }
    }
}
