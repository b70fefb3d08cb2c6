//! Byte stacks. A non-blocking push or pop is queued under a number, and a flush job carries it out.

mod hot_calls;

use std::path::Path;
use std::sync::Arc;

use bytekeel_bstack::{self as bstack, Pending, Stack, split_path};
use bytekeel_io::OsFolder;
use napi::Env;
use napi::bindgen_prelude::BufferSlice;
use napi_derive::napi;

use crate::files::{self, Explain, Share, Store, Stores, closed, subject_of};
use crate::runtime::buffers::to_buffer;
use crate::runtime::jobs::done;
use crate::runtime::{self, Failure, Id, Lane, Outcome, Registry, Subsystem};

pub struct OpenStack {
    lane: Lane,
    share: Share<Stack>,
}

/// A queued call, and how error messages name its stack. It can still be collected after the stack is closed.
pub struct Queued<T>(Pending<T>, Arc<str>);

/// What one realm has open.
#[derive(Default)]
pub struct Stacks {
    open: Registry<OpenStack>,
    pushes: Registry<Queued<u64>>,
    pops: Registry<Queued<Vec<u8>>>,
}

type Scope<'a> = runtime::Scope<'a, Stacks>;

impl Subsystem for Stacks {}

impl Stores for Stacks {
    type Open = OpenStack;

    fn registry(&mut self) -> &mut Registry<OpenStack> {
        &mut self.open
    }

    fn close(mut open: OpenStack) -> Outcome<()> {
        open.lane.finish();
        open.share.close()
    }
}

fn enter<T>(env: Env, body: impl FnOnce(&mut Scope) -> Outcome<T>) -> napi::Result<T> {
    runtime::enter(env, body)
}

#[napi(object, object_to_js = false)]
pub struct StackOptions {
    pub read_only: Option<bool>,
    pub atomic_push: Option<bool>,
}

#[napi]
pub fn open_stack(env: Env, path: String, options: StackOptions, is_sync: bool) -> napi::Result<i64> {
    let open = move |path: &str| Ok(OpenStack { lane: Lane::default(), share: share(path, &options)? });
    files::open::<Stacks>(env, path, is_sync, open)
}

#[inline]
pub fn push(scope: &mut Scope, stack: Id, data: &[u8]) -> Outcome<i64> {
    Ok(scope.stack(stack)?.call(|stack| stack.push(data))? as i64)
}

#[napi(ts_return_type = "Buffer")]
pub fn pop_sync(env: &Env, stack: i64, count: i64) -> napi::Result<BufferSlice<'_>> {
    to_buffer(env, call(*env, stack, |stack| stack.pop(count as usize))?)
}

#[inline]
pub fn enqueue_push(scope: &mut Scope, stack: Id, data: &[u8]) -> Outcome<i64> {
    let (queued, id) = (scope.enqueue(stack, |stack| stack.enqueue_push(data))?, scope.new_id());
    scope.state.pushes.insert(id, queued);
    Ok(id)
}

#[napi]
pub fn enqueue_pop(env: Env, stack: i64, count: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let (queued, id) = (scope.enqueue(stack, |stack| stack.enqueue_pop(count as usize))?, scope.new_id());
        scope.state.pops.insert(id, queued);
        Ok(id)
    })
}

#[napi]
pub fn flush_stack(env: Env, stack: i64) -> napi::Result<i64> {
    enter(env, |scope| {
        let (job, open) = (scope.new_job(), scope.state.open.get_mut(&stack).ok_or_else(closed)?);
        let (stack, subject) = (Arc::clone(&open.share.store), Arc::clone(&open.share.subject));
        Ok(job.run_on(&mut open.lane, move || done(Store::flush(&*stack, &subject))))
    })
}

/// Once a flush job has ended: the offset of a queued push.
#[inline]
pub fn pushed_offset(scope: &mut Scope, push: Id) -> Outcome<i64> {
    Ok(outcome_of(scope.state.pushes.remove(&push))? as i64)
}

/// Once a flush job has ended: the bytes of a queued pop.
#[napi(ts_return_type = "Buffer")]
pub fn popped_bytes(env: &Env, pop: i64) -> napi::Result<BufferSlice<'_>> {
    to_buffer(env, enter(*env, |scope| outcome_of(scope.state.pops.remove(&pop)))?)
}

#[napi(ts_return_type = "Buffer")]
pub fn peek(env: &Env, stack: i64, offset: i64) -> napi::Result<BufferSlice<'_>> {
    to_buffer(env, call(*env, stack, |stack| stack.peek(offset as u64))?)
}

#[inline]
pub fn read(scope: &mut Scope, stack: Id, offset: i64, target: &mut [u8]) -> Outcome<i64> {
    scope.stack(stack)?.call(|stack| stack.read_at(offset as u64, target)).map(|()| 0)
}

#[napi]
pub fn check_stack_range(env: Env, stack: i64, start: i64, end: i64) -> napi::Result<()> {
    call(env, stack, |stack| stack.check_range(&(start as u64..end as u64)))
}

/// Returns the stack's length. A reader first catches up with the writer.
#[napi]
pub fn stack_length(env: Env, stack: i64) -> napi::Result<i64> {
    call(env, stack, |stack| stack.refresh().map(|()| stack.len() as i64))
}

/// Each push or pop reports its own outcome, so a flush or a close has nothing left to report.
impl Store for Stack {
    fn has_failed(&self) -> bool {
        self.check().is_err()
    }

    fn flush(&self, _: &str) -> Outcome<()> {
        Self::flush(self);
        Ok(())
    }

    fn close(&self, subject: &str) -> Outcome<()> {
        Self::close(self).map_err(|error| error.explain(subject))
    }
}

impl Scope<'_> {
    #[inline]
    fn stack(&self, id: Id) -> Outcome<&Share<Stack>> {
        self.state.open.get(&id).map(|open| &open.share).ok_or_else(closed)
    }

    fn enqueue<T>(
        &self,
        id: Id,
        enqueue: impl FnOnce(&Stack) -> bstack::Result<Pending<T>>,
    ) -> Outcome<Queued<T>> {
        let share = self.stack(id)?;
        Ok(Queued(share.call(enqueue)?, Arc::clone(&share.subject)))
    }
}

fn share(path: &str, asked: &StackOptions) -> Outcome<Share<Stack>> {
    let (subject, path) = (subject_of("stack", path), Path::new(path));
    let options = bstack::StackOptions {
        read_only: asked.read_only.unwrap_or(false),
        atomic_push: asked.atomic_push.unwrap_or(true),
    };
    if options.read_only {
        return Share::alone(subject, Stack::open(path, options));
    }
    let locate = || {
        let (folder, name) = split_path(path)?;
        let folder = OsFolder::open_or_create(folder)?;
        folder.id_of_file(name).map(|identity| (folder, name, identity))
    };
    let (folder, name, identity) = locate().map_err(|error| error.explain(&subject))?;
    let differs = |stack: &Stack| asked.atomic_push.is_some_and(|asked| asked != stack.options().atomic_push);
    Share::join(
        subject,
        identity,
        || Stack::open_in(&folder, name, options),
        |stack| [("atomicPush", differs(stack))],
    )
}

fn outcome_of<T>(queued: Option<Queued<T>>) -> Outcome<T> {
    let Queued(pending, subject) = queued.ok_or_else(|| Failure::closed("call"))?;
    pending.outcome().map_err(|error| error.explain(&subject))
}

fn call<T>(env: Env, stack: Id, operation: impl FnOnce(&Stack) -> bstack::Result<T>) -> napi::Result<T> {
    enter(env, |scope| scope.stack(stack)?.call(operation))
}
