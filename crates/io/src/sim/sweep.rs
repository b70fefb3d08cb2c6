//! Runs a scenario with its fault at each step in turn.

use std::fmt::Debug;

use fastrand::Rng;

use super::{Disk, Fault};
use crate::error::{Error, Result};

/// Calls `run` with a seed, a step and the fault. `run` returns whether the scenario got as far as that step.
///
/// `SIM_RUNS` sets the least number of runs, and `SOAK_SEED` picks other seeds. A failure prints the call that replays
/// it.
pub fn at_every_step<E: Debug>(fault: Fault, run: impl Fn(u64, u64, Fault) -> std::result::Result<bool, E>) {
    at_every_step_of(20, fault, run);
}

/// Like [`at_every_step`], with `usual_seeds` in place of its 20 seeds. This suits a long scenario.
pub fn at_every_step_of<E: Debug>(
    usual_seeds: u64,
    fault: Fault,
    run: impl Fn(u64, u64, Fault) -> std::result::Result<bool, E>,
) {
    let number_in = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let (first_seed, least_runs) =
        ((number_in("SOAK_SEED").unwrap_or(1).wrapping_sub(1)) << 20, number_in("SIM_RUNS").unwrap_or(0));
    let has_struck = |seed, step| {
        let _replay = Replay { seed, step, fault };
        run(seed, step, fault).expect("a store that opens")
    };
    let (mut seeds, mut runs) = (0, 0);
    while seeds < usual_seeds || runs < least_runs {
        runs += (0..).take_while(|&step| has_struck(first_seed.wrapping_add(seeds), step)).count() as u64;
        seeds += 1;
        assert!(seeds < usual_seeds || runs > 20 * seeds, "only {runs} runs");
    }
    println!("{runs} runs with {fault:?}");
}

impl Disk {
    /// Takes a store through four lives, and then a power cut. The first life is long, and has the fault at `step`. The
    /// other three are short, and have random faults that come mostly in recovery.
    ///
    /// `live` runs one life: it is given the number of operations, and stops at its first failure. Returns whether the
    /// first life got as far as `step`.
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
