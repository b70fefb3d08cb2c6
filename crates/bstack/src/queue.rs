//! The queue of pushes and pops that wait for their turn. Calls that arrive during one sync share the next.

use std::sync::{Arc, OnceLock};

use bytekeel_io::{Error, Result, try_copy};
use parking_lot::Mutex;

/// Further calls are refused while this much, 256 MiB, waits. Each call counts as at least 256 bytes.
pub const MAX_WAITING_BYTES: usize = 256 << 20;
const LEAST_CHARGE: usize = 256;

/// The outcome of a queued call. It is ready once a later flush has returned.
pub struct Pending<T>(Arc<OnceLock<Result<T>>>);

pub enum Call {
    Push(Vec<u8>, Promise<u64>),
    Pop(usize, Promise<Vec<u8>>),
}

pub struct Promise<T>(Arc<OnceLock<Result<T>>>);

#[derive(Default)]
pub struct CallQueue(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    calls: Vec<Call>,
    /// The bytes counted for `calls`, and for the calls that are being carried out.
    charged_bytes: usize,
}

impl<T> Pending<T> {
    /// Whether the call has been carried out, and has dropped its `Promise`.
    pub(crate) fn is_done(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// Takes the call's outcome. Returns [`Error::Closed`] if the call has not been carried out yet.
    ///
    /// # Errors
    /// Those of [`crate::Stack::push`] or [`crate::Stack::pop`].
    pub fn outcome(self) -> Result<T> {
        Arc::into_inner(self.0).and_then(OnceLock::into_inner).unwrap_or(Err(Error::Closed))
    }
}

impl<T> Promise<T> {
    pub fn keep(self, outcome: Result<T>) {
        let _ = self.0.set(outcome);
    }
}

impl Call {
    fn charge(&self) -> usize {
        match self {
            Self::Push(data, _) => data.len().max(LEAST_CHARGE),
            Self::Pop(..) => LEAST_CHARGE,
        }
    }
}

impl CallQueue {
    pub fn push(&self, data: &[u8]) -> Result<Pending<u64>> {
        self.join(|promise| Ok(Call::Push(try_copy(data)?, promise)))
    }

    pub fn pop(&self, count: usize) -> Result<Pending<Vec<u8>>> {
        self.join(|promise| Ok(Call::Pop(count, promise)))
    }

    /// Hands over all the calls that wait, in order.
    pub fn drain(&self, carry_out: impl FnOnce(Vec<Call>)) {
        let calls = std::mem::take(&mut self.0.lock().calls);
        if !calls.is_empty() {
            let charge: usize = calls.iter().map(Call::charge).sum();
            carry_out(calls);
            self.0.lock().charged_bytes -= charge;
        }
    }

    fn join<T>(&self, make_call: impl FnOnce(Promise<T>) -> Result<Call>) -> Result<Pending<T>> {
        let (mut waiting, outcome) = (self.0.lock(), Arc::default());
        if waiting.charged_bytes >= MAX_WAITING_BYTES {
            return Err(Error::Busy { what: "256 MiB" });
        }
        let call = make_call(Promise(Arc::clone(&outcome)))?;
        waiting.charged_bytes += call.charge();
        waiting.calls.push(call);
        Ok(Pending(outcome))
    }
}
