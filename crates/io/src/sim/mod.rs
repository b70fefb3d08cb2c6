//! A simulated disk that tells written bytes from synced ones, and fails at a chosen step. A seed drives all chance.
//!
//! Every call that changes or syncs anything is a *step*. When the power is cut, whatever was not synced may be lost,
//! kept or torn, in any order. Writes are often short. The disk's queue has no threads, so the same seed replays a run.

mod content;
mod folder;
mod locks;
mod processes;
mod sparse;
mod sweep;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::content::Content;
use self::locks::Locks;
pub use self::processes::Process;
use self::processes::{Interruption, Mapped};
pub use self::sweep::{at_every_step, at_every_step_of};
use crate::error::{Error, Result};
use crate::interface::Folder;

const ROOT: &str = "simulated";

/// What happens at the chosen step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// The step is under way as the power goes. Only folders opened afterwards work.
    PowerCut,
    /// Every process dies before the step, and the page cache lives on. Only folders opened afterwards work.
    Kill,
    /// The step fails with EIO. A failed sync leaves bytes in the cache that never reach the disk.
    IoError,
    /// The step fails with ENOSPC, as does each later write that would lengthen a file, until [`Disk::heal`].
    Full,
}

impl Fault {
    /// Each of them.
    pub const ALL: [Self; 4] = [Self::PowerCut, Self::Kill, Self::IoError, Self::Full];
}

/// The disk of one store. Clones are the same disk.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>);

type Names = BTreeMap<PathBuf, usize>;

/// One atomic change of names. Each name now leads to the given file, or is removed.
type Relink = Vec<(PathBuf, Option<usize>)>;

struct State {
    rng: Rng,
    files: Vec<Content>,
    names: Names,
    durable_names: Names,
    unsynced_relinks: Vec<Relink>,
    /// A folder or file works only while the process that opened it is one of these.
    living: BTreeSet<u64>,
    /// The newest process, and the one that [`Disk::folder`] opens for.
    last_process: u64,
    usual_process: u64,
    locks: Locks,
    mappings: Vec<Arc<Mapped>>,
    interruption: Option<Interruption>,
    is_full: bool,
    /// What it reports while it is not full.
    free_bytes: u64,
    has_atomic_sectors: bool,
    /// Each is a file, and an offset in it.
    bad_sectors: Vec<(usize, u64)>,
    planned: Option<(u64, Fault)>,
}

impl Disk {
    /// An empty disk, on which a torn write may turn a whole block into noise.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: Rng::with_seed(seed),
            files: Vec::new(),
            names: Names::new(),
            durable_names: Names::new(),
            unsynced_relinks: Vec::new(),
            living: [0].into(),
            last_process: 0,
            usual_process: 0,
            locks: Locks::default(),
            mappings: Vec::new(),
            interruption: None,
            is_full: false,
            free_bytes: u64::MAX,
            has_atomic_sectors: false,
            bad_sectors: Vec::new(),
            planned: None,
        })))
    }

    /// An empty disk whose sectors are written whole or not at all. A format that overwrites in place needs that.
    pub fn with_atomic_sectors(seed: u64) -> Self {
        let disk = Self::new(seed);
        disk.0.lock().has_atomic_sectors = true;
        disk
    }

    /// From now on it reports this much free space, whatever is written, unless it is full.
    pub fn report_free_bytes(&self, bytes: u64) {
        self.0.lock().free_bytes = bytes;
    }

    /// Opens the folder, as a newly started process would.
    pub fn folder(&self) -> Arc<dyn Folder> {
        let id = self.0.lock().usual_process;
        Process { disk: self.clone(), id }.folder()
    }

    /// Lets this many steps pass, and fails the next.
    pub fn plan(&self, steps: u64, fault: Fault) {
        self.0.lock().planned = Some((steps, fault));
    }

    /// Makes room on a full disk, and drops the planned fault. Returns whether that fault had happened.
    pub fn heal(&self) -> bool {
        let mut state = self.0.lock();
        state.is_full = false;
        state.planned.take().is_none()
    }

    /// Whether the planned fault has happened.
    pub fn has_struck(&self) -> bool {
        self.0.lock().planned.is_none()
    }

    /// Makes each read of this byte fail with EIO. The path starts inside the disk's folder.
    pub fn spoil_sector(&self, path: &str, offset: u64) {
        let mut state = self.0.lock();
        let file = state.names[&Path::new(ROOT).join(path)];
        state.bad_sectors.push((file, offset));
    }

    /// Cuts the power now, between steps.
    pub fn cut_power(&self) {
        self.0.lock().cut_power();
    }

    /// Ends every process now, between steps.
    pub fn kill(&self) {
        self.0.lock().end_life();
    }
}

impl State {
    fn check_alive(&self, process: u64, path: &Path) -> Result<()> {
        if self.living.contains(&process) { Ok(()) } else { Err(Error::io("reach", path, Errno::IO)) }
    }

    /// Takes a step. `work` is told whether the step succeeds. A step that fails may still leave changes behind.
    fn step<T>(&mut self, process: u64, path: &Path, work: impl FnOnce(&mut Self, bool) -> T) -> Result<T> {
        self.check_alive(process, path)?;
        let Some((_, fault)) = self.planned.take_if(|(steps, _)| *steps == 0) else {
            self.planned.iter_mut().for_each(|(steps, _)| *steps -= 1);
            return Ok(work(self, true));
        };
        if fault != Fault::Kill {
            work(self, false);
        }
        match fault {
            Fault::PowerCut => self.cut_power(),
            Fault::Kill => self.end_life(),
            Fault::IoError => {}
            Fault::Full => self.is_full = true,
        }
        Err(Error::io("change", path, if fault == Fault::Full { Errno::NOSPC } else { Errno::IO }))
    }

    fn relink(&mut self, relink: Relink) {
        apply(&mut self.names, &relink);
        self.unsynced_relinks.push(relink);
    }

    fn sync_names(&mut self, folder: &Path) {
        for relink in self.unsynced_relinks.extract_if(.., |relink| relink[0].0.parent() == Some(folder)) {
            apply(&mut self.durable_names, &relink);
        }
    }

    fn cut_power(&mut self) {
        for relink in std::mem::take(&mut self.unsynced_relinks) {
            if self.rng.bool() {
                apply(&mut self.durable_names, &relink);
            }
        }
        self.names.clone_from(&self.durable_names);
        for &file in self.names.values() {
            self.files[file].lose_power(&mut self.rng);
        }
        self.end_life();
    }

    fn end_life(&mut self) {
        self.living.clone().into_iter().for_each(|process| self.end_process(process));
        self.usual_process = self.start_process();
    }
}

fn apply(names: &mut Names, relink: &Relink) {
    for (name, file) in relink {
        match file {
            Some(file) => names.insert(name.clone(), *file),
            None => names.remove(name),
        };
    }
}
