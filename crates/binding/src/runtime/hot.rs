//! Exports the hot calls, which are made for each message, record or key, without the `napi` macro.
//!
//! That macro tracks borrows of class instances and inspects each typed array, which is too slow here. A hot call takes
//! numbers, short strings and runs of bytes, and returns a number.

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};

use napi::bindgen_prelude::Unknown;
use napi::{Env, JsError, check_status, sys};
use napi_derive::napi;

use super::failure::{Failure, Outcome};
use super::realm::{self, Id, Scope, Subsystem};

const TEXT_BYTES: usize = 4096;

/// The longest string that a hot call takes. A UTF-16 unit is at most three bytes, and Node adds a NUL.
#[napi]
pub const MAX_TEXT_LENGTH: u32 = (TEXT_BYTES as u32 - 1) / 3;

/// Room for the UTF-8 bytes of a string argument.
pub type Room = MaybeUninit<[u8; TEXT_BYTES]>;

/// Makes a JavaScript function of `$arity` arguments, from a body that takes a [`Scope`] and a [`Call`].
macro_rules! export {
    ($env:expr, $arity:literal, |$scope:ident, $call:ident| $body:expr) => {{
        #[allow(unsafe_code)]
        unsafe extern "C" fn callback(
            env: napi::sys::napi_env,
            info: napi::sys::napi_callback_info,
        ) -> napi::sys::napi_value {
            // SAFETY: Node calls this with the environment and information of a running call.
            unsafe { $crate::runtime::hot::run::<_, $arity>(env, info, |$scope, $call| $body) }
        }
        $crate::runtime::hot::function($env, callback)?
    }};
}

pub(crate) use export;

/// The arguments of a running call.
pub struct Call<const ARITY: usize> {
    env: sys::napi_env,
    values: [sys::napi_value; ARITY],
}

impl<const ARITY: usize> Call<ARITY> {
    #[inline]
    pub fn number(&self, index: usize) -> Outcome<Id> {
        let mut number = 0;
        // SAFETY: the value is the running call's; one of another type only gives a status.
        accept(unsafe { sys::napi_get_value_int64(self.env, self.values[index], &mut number) })
            .ok_or_else(wrong)?;
        Ok(number)
    }

    #[inline]
    pub fn text<'a>(&self, index: usize, room: &'a mut Room) -> Outcome<&'a [u8]> {
        self.try_text(index, room).ok_or_else(wrong)
    }

    #[inline]
    fn try_text<'a>(&self, index: usize, room: &'a mut Room) -> Option<&'a [u8]> {
        let (value, start, mut length) = (self.values[index], room.as_mut_ptr(), 0);
        // SAFETY: as in `number`. Node writes at most `TEXT_BYTES`, and says how many of them are text.
        unsafe {
            accept(sys::napi_get_value_string_utf8(self.env, value, start.cast(), TEXT_BYTES, &mut length))?;
            Some(std::slice::from_raw_parts(start.cast(), length))
        }
    }

    #[inline]
    pub fn bytes(&self, index: usize) -> Outcome<&[u8]> {
        // SAFETY: the bytes stay put for the borrow, since no JavaScript runs on this thread until the body has
        // returned. Another thread may write to shared bytes, against the documented rule. Any bits are valid even
        // then: what is stored is copied first, and a key that is only looked up meets only bounds-checked code.
        Ok(unsafe { self.memory(index).ok_or_else(wrong)?.as_ref() })
    }

    #[inline]
    pub fn target(&mut self, index: usize) -> Outcome<&mut [u8]> {
        // SAFETY: as in `bytes`; the bodies only copy into it.
        Ok(unsafe { self.memory(index).ok_or_else(wrong)?.as_mut() })
    }

    #[inline]
    pub fn target_from(&mut self, index: usize, from: i64) -> Outcome<&mut [u8]> {
        self.target(index)?.get_mut(from as usize..).ok_or_else(wrong)
    }

    /// An argument that may be a string or bytes.
    #[inline]
    pub fn input<'a>(&'a self, index: usize, room: &'a mut Room) -> Outcome<&'a [u8]> {
        match self.try_text(index, room) {
            Some(text) => Ok(text),
            None => self.bytes(index),
        }
    }

    /// Like `input`, but gives `None` for any other value. That is how a hot call accepts null.
    #[inline]
    pub fn optional_input<'a>(&'a self, index: usize, room: &'a mut Room) -> Option<&'a [u8]> {
        // SAFETY: as in `bytes`.
        self.try_text(index, room).or_else(|| Some(unsafe { self.memory(index)?.as_ref() }))
    }

    /// Borrows an input and a target together. A caller can pass an input that overlaps the target, and that is
    /// refused.
    #[inline]
    pub fn input_and_target<'a>(
        &'a mut self,
        (input, room): (usize, &'a mut Room),
        (target, from): (usize, usize),
    ) -> Outcome<(&'a [u8], &'a mut [u8])> {
        let (input, whole) = (self.input(input, room)?, self.memory(target).ok_or_else(wrong)?);
        let (first, len) = (whole.cast::<u8>().as_ptr().wrapping_add(from), whole.len().saturating_sub(from));
        let is_apart =
            input.as_ptr_range().end <= first || first.wrapping_add(len).cast_const() <= input.as_ptr();
        if len == 0 {
            return Ok((input, &mut []));
        } else if !is_apart && !input.is_empty() {
            let message =
                "the key's bytes overlap the memory that results are written to; pass a copy of the key";
            return Err(Failure::new("ERR_INVALID_ARG_VALUE", message));
        }
        // SAFETY: as in `target`. The range lies within that, and shares no byte with the input.
        Ok((input, unsafe { std::slice::from_raw_parts_mut(first, len) }))
    }

    /// A typed array's memory. Its length counts elements, so it never exceeds the array's size in bytes.
    #[inline]
    fn memory(&self, index: usize) -> Option<NonNull<[u8]>> {
        let (mut start, mut length) = (ptr::null_mut(), 0);
        let (env, value, unwanted) = (self.env, self.values[index], ptr::null_mut::<()>());
        let (kind, buffer, offset) = (unwanted.cast(), unwanted.cast(), unwanted.cast());
        // SAFETY: as in `number`.
        accept(unsafe {
            sys::napi_get_typedarray_info(env, value, kind, &mut length, &mut start, buffer, offset)
        })?;
        let (start, length) =
            NonNull::new(start.cast()).map_or((NonNull::dangling(), 0), |start| (start, length));
        Some(NonNull::slice_from_raw_parts(start, length))
    }
}

#[inline]
fn accept(status: sys::napi_status) -> Option<()> {
    (status == sys::Status::napi_ok).then_some(())
}

#[cold]
pub fn wrong() -> Box<Failure> {
    Failure::new("ERR_INVALID_ARG_VALUE", "a wrong argument")
}

/// # Safety
/// `env` and `info` must be those of a running call.
#[inline]
pub unsafe fn run<S: Subsystem + Default, const ARITY: usize>(
    env: sys::napi_env,
    info: sys::napi_callback_info,
    body: impl FnOnce(&mut Scope<S>, &mut Call<ARITY>) -> Outcome<i64>,
) -> sys::napi_value {
    let (mut call, mut arity) = (Call { env, values: [ptr::null_mut(); ARITY] }, ARITY);
    let mut result = ptr::null_mut();
    // SAFETY: the caller's promise; Node fills exactly `arity` values, with `undefined` for missing ones.
    unsafe {
        sys::napi_get_cb_info(
            env,
            info,
            &mut arity,
            call.values.as_mut_ptr(),
            ptr::null_mut(),
            ptr::null_mut(),
        );
        match realm::enter(Env::from_raw(env), |scope| body(scope, &mut call)) {
            Ok(small @ -0x8000_0000..=0x7FFF_FFFF) => {
                sys::napi_create_int32(env, small as i32, &mut result);
            }
            Ok(number) => {
                sys::napi_create_int64(env, number, &mut result);
            }
            Err(error) => JsError::from(error).throw_into(env),
        }
    }
    result
}

type Callback = unsafe extern "C" fn(sys::napi_env, sys::napi_callback_info) -> sys::napi_value;

pub fn function(env: Env, callback: Callback) -> napi::Result<Unknown<'static>> {
    let mut value = ptr::null_mut();
    // SAFETY: `env` is the running call's, and the function needs neither name nor data.
    unsafe {
        check_status!(sys::napi_create_function(
            env.raw(),
            ptr::null(),
            0,
            Some(callback),
            ptr::null_mut(),
            &mut value
        ))?;
        Ok(Unknown::from_raw_unchecked(env.raw(), value))
    }
}
