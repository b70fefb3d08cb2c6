//! Runs a scenario with its fault at each step in turn.

use std::fmt::Debug;

use fastrand::Rng;

use super::{Disk, Fault};
use crate::error::{Error, Result};

/// `run` takes a seed, a step and the fault, and says whether the scenario got as far as that step.
/// The variable `SIM_SEEDS` sets the number of seeds. A failure prints the call that replays it.
pub fn at_every_step<E: Debug>(fault: Fault, run: impl Fn(u64, u64, Fault) -> std::result::Result<bool, E>) {
    at_every_step_of(20, fault, run);
}

/// The same, for a scenario so long that it has another number of seeds by default.
pub fn at_every_step_of<E: Debug>(
    usual_seeds: u64,
    fault: Fault,
    run: impl Fn(u64, u64, Fault) -> std::result::Result<bool, E>,
) {
    let seeds =
        std::env::var("SIM_SEEDS").map_or(usual_seeds, |seeds| seeds.parse().expect("a number of seeds"));
    let has_struck = |seed, step| {
        let _replay = Replay { seed, step, fault };
        run(seed, step, fault).expect("a store that opens")
    };
    let runs: usize = (0..seeds).map(|seed| (0..).take_while(|&step| has_struck(seed, step)).count()).sum();
    assert!(runs as u64 > 20 * seeds, "only {runs} runs");
    println!("{runs} runs");
}

impl Disk {
    /// Takes a store through a long life with the fault at `step`, three short ones with random faults that come
    /// mostly in recovery, and a power cut. `live` is given the number of operations for each, and stops at its
    /// first failure. Returns whether the first life got as far as the step.
    pub fn suffer(
        &self,
        (seed, step, fault): (u64, u64, Fault),
        [long, short]: [usize; 2],
        mut live: impl FnMut(&mut Rng, usize) -> Result<()>,
    ) -> bool {
        let mut live_with = |step, fault, rng: &mut Rng, operations| {
            self.plan(step, fault);
            let (outcome, has_struck) = (live(rng, operations), self.heal());
            if let Err(error) = outcome {
                assert!(has_struck && matches!(error, Error::Io { .. } | Error::Stopped(_)), "{error}");
            }
            has_struck
        };
        let has_struck = live_with(step, fault, &mut Rng::with_seed(seed), long);
        let mut rng = Rng::with_seed(seed << 16 | step);
        for most_steps in [8, 16, 48] {
            if rng.u8(..3) == 0 {
                self.cut_power();
            }
            live_with(rng.u64(..most_steps), Fault::ALL[rng.usize(..Fault::ALL.len())], &mut rng, short);
        }
        self.cut_power();
        has_struck
    }
}

struct Replay {
    seed: u64,
    step: u64,
    fault: Fault,
}

impl Drop for Replay {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to replay: run({}, {}, Fault::{:?})", self.seed, self.step, self.fault);
        }
    }
}
