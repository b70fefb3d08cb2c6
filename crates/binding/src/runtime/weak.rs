//! Weak references to JavaScript functions.
//!
//! jest loads the package in a new context for each file. Any function of ours that the addon or Node holds would keep
//! that whole context from being collected.

use std::ptr;

use napi::bindgen_prelude::{Function, FunctionCallContext, Unknown};
use napi::{Env, JsValue, check_status, sys};
use napi_derive::napi;

/// The reference lasts as long as its environment.
#[derive(Clone, Copy)]
pub struct WeakFunction(sys::napi_ref);

type Callback<'a> = Function<'a, Unknown<'a>, Unknown<'a>>;

impl WeakFunction {
    pub fn of(env: Env, function: sys::napi_value) -> napi::Result<Self> {
        let mut reference = ptr::null_mut();
        // SAFETY: `env` and the function are the running call's, and the result goes to a local.
        check_status!(unsafe { sys::napi_create_reference(env.raw(), function, 0, &mut reference) })?;
        Ok(Self(reference))
    }

    /// `None` once the function has been collected.
    ///
    /// # Safety
    /// The function must belong to `env`, and a handle scope must be open.
    pub unsafe fn get(self, env: sys::napi_env) -> Option<sys::napi_value> {
        let mut function = ptr::null_mut();
        // SAFETY: the caller's promise.
        unsafe { sys::napi_get_reference_value(env, self.0, &mut function) };
        (!function.is_null()).then_some(function)
    }
}

/// Returns a function that calls this one for as long as something else keeps it alive.
#[napi(
    catch_unwind,
    ts_generic_types = "A, R",
    ts_args_type = "callback: (argument: A) => R",
    ts_return_type = "(argument: A) => R"
)]
pub fn weak_callback<'a>(
    env: &'a Env,
    callback: Callback<'_>,
) -> napi::Result<Function<'a, (), sys::napi_value>> {
    let weak = WeakFunction::of(*env, callback.raw())?;
    env.create_function_from_closure("weakCallback", move |call: FunctionCallContext| {
        let (env, argument) = (call.env.raw(), call.get::<Unknown>(0)?);
        // SAFETY: a function is called in the environment that made it, and `weak` refers to a function.
        let callback =
            unsafe { weak.get(env).map(|it| Unknown::from_raw_unchecked(env, it).cast::<Callback>()) };
        callback.map_or(Ok(argument), |callback| callback?.call(argument)).map(|result| result.raw())
    })
}
