//! The stack on the simulated disk, with a fault at every step, held against a plain vector.

use bytekeel_bstack::{Error, Result, Stack, StackOptions};
use bytekeel_io::sim::{Disk, Fault, at_every_step};
use fastrand::Rng;

/// What the stack's user knows: the confirmed content first, then what each unconfirmed call would make of it.
struct Model {
    states: Vec<Vec<u8>>,
    /// Whether an unfinished push may survive in part.
    is_loose: bool,
}

impl Model {
    /// Opens the stack, and makes batches of calls until one is refused for good.
    fn live(&mut self, disk: &Disk, rng: &mut Rng, batches: usize) -> Result<()> {
        let options = StackOptions { atomic_push: rng.u8(..3) > 0, read_only: false };
        let stack = Stack::open_in(&*disk.folder(), "stack", options)?;
        self.adopt(stack.peek(0)?);
        self.is_loose = !options.atomic_push;
        (0..batches).try_for_each(|_| self.batch(&stack, rng))
    }

    fn batch(&mut self, stack: &Stack, rng: &mut Rng) -> Result<()> {
        let mut calls = Vec::new();
        for _ in 0..rng.usize(1..5) {
            let data: Vec<u8> = (0..rng.usize(..1500)).map(|_| rng.u8(1..)).collect();
            let ticket = if rng.u8(..3) > 0 {
                Ok(stack.enqueue_push(&data)?)
            } else {
                Err(stack.enqueue_pop(data.len())?)
            };
            calls.push((data, ticket));
        }
        stack.flush();
        let has_stopped = stack.check().is_err();
        for (data, ticket) in calls {
            let mut next = self.states[self.states.len() - 1].clone();
            let outcome = match ticket {
                Ok(push) => {
                    let offset = next.len() as u64;
                    next.extend(&data);
                    push.outcome().map(|found| assert_eq!(found, offset))
                }
                Err(pop) => {
                    let bytes = next.len().checked_sub(data.len()).map(|len| next.split_off(len));
                    pop.outcome().map(|found| assert_eq!(Some(found), bytes))
                }
            };
            match outcome {
                Ok(()) if self.states.len() == 1 => self.states = vec![next],
                // Unless the rollback failed too, a call that failed has changed nothing.
                Err(Error::OutOfBounds { .. }) => {}
                Err(_) if !has_stopped => {}
                _ => self.states.push(next),
            }
        }
        stack.check()?;
        assert!(stack.peek(0)? == self.states[0]);
        Ok(())
    }

    fn adopt(&mut self, found: Vec<u8>) {
        let confirmed = &self.states[0];
        let is_partial = self.is_loose
            && self.states.iter().any(|state| state.len() >= found.len())
            && found.starts_with(confirmed);
        assert!(
            self.states.contains(&found) || is_partial,
            "{} bytes, of {} confirmed",
            found.len(),
            confirmed.len()
        );
        self.states = vec![found];
    }
}

fn run(seed: u64, step: u64, fault: Fault) -> Result<bool> {
    let disk = Disk::with_atomic_sectors(seed << 16 | step);
    let mut model = Model { states: vec![Vec::new()], is_loose: false };
    let has_struck = disk.suffer((seed, step, fault), [12, 2], |rng, count| model.live(&disk, rng, count));
    model.live(&disk, &mut Rng::with_seed(seed), 0).map(|()| has_struck)
}

#[test]
fn confirmed_pushes_and_pops_survive_a_power_cut_at_any_step() {
    at_every_step(Fault::PowerCut, run);
}

#[test]
fn confirmed_pushes_and_pops_survive_each_other_fault_at_any_step() {
    [Fault::Kill, Fault::IoError, Fault::Full].into_iter().for_each(|fault| at_every_step(fault, run));
}

#[test]
fn a_push_or_pop_that_fails_leaves_the_stack_as_it_was() -> Result<()> {
    for seed in 0..400 {
        let (disk, is_pop, step) = (Disk::with_atomic_sectors(seed), seed % 2 == 0, seed / 2 % 4);
        let stack = Stack::open_in(&*disk.folder(), "stack", StackOptions::default())?;
        stack.push(&[1; 1000])?;
        disk.plan(if is_pop { step / 2 } else { step }, Fault::IoError);
        assert!(if is_pop { stack.pop(700).is_err() } else { stack.push(&[2; 1000]).is_err() });
        assert_eq!(stack.peek(0)?, [1; 1000]);
        disk.cut_power();
        assert_eq!(Stack::open_in(&*disk.folder(), "stack", StackOptions::default())?.peek(0)?, [1; 1000]);
    }
    Ok(())
}
