//! A thread for blocking work, done in order. It starts with the first task.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};

pub type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub struct Lane(Option<(mpsc::Sender<Task>, JoinHandle<()>)>);

impl Lane {
    /// Where no thread can be started, the task is done here.
    pub fn run(&mut self, task: Task) {
        if self.0.is_none() {
            let (sender, tasks) = mpsc::channel::<Task>();
            let thread = thread::Builder::new()
                .name("bytekeel-jobs".into())
                .spawn(|| tasks.into_iter().for_each(|task| task()));
            self.0 = thread.ok().map(|thread| (sender, thread));
        }
        match &self.0 {
            Some((sender, _)) => drop(sender.send(task)),
            None => task(),
        }
    }

    /// Blocks until all the tasks so far have ended, and the thread with them.
    pub fn finish(&mut self) {
        if let Some((sender, thread)) = self.0.take() {
            drop(sender);
            let _ = thread.join();
        }
    }
}

/// Waits for the tasks, so that a worker's locks are gone by the time the worker has ended.
impl Drop for Lane {
    fn drop(&mut self) {
        self.finish();
    }
}
