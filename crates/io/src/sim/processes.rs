//! Several simulated processes on one disk, of which any can be interrupted or killed by itself.

use std::sync::{Arc, OnceLock};
use std::thread::{self, ThreadId};

use super::folder::OpenFolder;
use super::{Disk, State};
use crate::aligned::AlignedBuffer;
use crate::error::Result;
use crate::interface::Folder;
use crate::mapping::Mapping;

/// One process. It runs on whichever thread makes its calls.
#[derive(Clone)]
pub struct Process {
    pub(super) disk: Disk,
    pub(super) id: u64,
}

pub struct Interruption {
    /// Only this thread's steps count, so that maintenance cannot take the place of the call under test.
    thread: ThreadId,
    steps: u64,
    others: Box<dyn FnOnce() + Send>,
}

pub struct Mapped {
    process: u64,
    shared: Arc<AlignedBuffer>,
    /// A dead process runs on until its call fails. Meanwhile it sees only this copy.
    own: OnceLock<AlignedBuffer>,
}

impl Disk {
    /// Starts another process.
    pub fn process(&self) -> Process {
        Process { disk: self.clone(), id: self.0.lock().start_process() }
    }

    /// Lets this thread take so many steps, and then runs `others` on it before the next. Each access to a mapping
    /// counts as a step here. So the process under way is as if stopped, unless `others` kills it.
    pub fn interrupt(&self, steps: u64, others: impl FnOnce() + Send + 'static) {
        self.0.lock().interruption =
            Some(Interruption { thread: thread::current().id(), steps, others: Box::new(others) });
    }

    /// Drops the interruption, and returns whether it had come.
    pub fn end_interruption(&self) -> bool {
        let waiting = self.0.lock().interruption.take();
        waiting.is_none()
    }

    pub(super) fn reach_step(&self) {
        let is_due = |it: &mut Interruption| {
            it.steps = it.steps.wrapping_sub((it.thread == thread::current().id()).into());
            it.steps == u64::MAX
        };
        let due = self.0.lock().interruption.take_if(is_due);
        due.into_iter().for_each(|interruption| (interruption.others)());
    }
}

impl Process {
    /// Opens the disk's folder.
    pub fn folder(&self) -> Arc<dyn Folder> {
        Arc::new(OpenFolder::at(self.clone(), super::ROOT.into()))
    }

    /// Ends it at once. The page cache lives on.
    pub fn kill(&self) {
        self.disk.0.lock().end_process(self.id);
    }

    /// False after a kill or a power cut.
    pub fn is_alive(&self) -> bool {
        self.disk.0.lock().living.contains(&self.id)
    }

    pub(super) fn map(&self, file: usize) -> Result<Mapping> {
        let (disk, state) = (self.disk.clone(), &mut *self.disk.0.lock());
        let mapped =
            Arc::new(Mapped { process: self.id, shared: state.files[file].map()?, own: OnceLock::new() });
        state.mappings.push(Arc::clone(&mapped));
        Mapping::simulated(move || {
            disk.reach_step();
            let state = &mut *disk.0.lock();
            if state.rng.u8(..16) == 0 {
                state.files[file].absorb();
            }
            mapped.own.get().unwrap_or(&mapped.shared).as_raw()
        })
    }
}

impl State {
    pub(super) fn start_process(&mut self) -> u64 {
        self.last_process += 1;
        self.living.insert(self.last_process);
        self.last_process
    }

    pub(super) fn end_process(&mut self, process: u64) {
        self.living.remove(&process);
        self.locks.release_if(|holder| holder.process == process);
        for mapped in self.mappings.extract_if(.., |mapped| mapped.process == process) {
            let mut copy = AlignedBuffer::new(mapped.shared.len()).expect("memory");
            copy.copy_from_slice(&mapped.shared);
            let _ = mapped.own.set(copy);
        }
    }
}
