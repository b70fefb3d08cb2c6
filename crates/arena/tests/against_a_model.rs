//! Seeded runs of random calls, by two openers, held against a plain list of what should be there.

#![cfg(test)]

mod common;

use std::num::NonZeroU16;

use bytekeel_arena::{Arena, Error, FOREVER, Handle, Options, View};
use common::{CHUNK, new_name, small};
use fastrand::Rng;

const MAX_CHUNKS: u32 = 6;

struct Blob {
    handle: Handle,
    bytes: Vec<u8>,
    readers: u16,
}

struct Run {
    rng: Rng,
    openers: [Arena; 2],
    live: Vec<Blob>,
    released: Vec<Handle>,
    /// Of blobs that their viewer has acknowledged.
    held: Vec<(View, Vec<u8>)>,
}

impl Run {
    fn step(&mut self) {
        let arena = self.openers[self.rng.usize(..2)].clone();
        match self.rng.u8(..20) {
            0..7 => self.append(&arena),
            7..16 if !self.live.is_empty() => self.read_and_acknowledge(&arena),
            16 | 17 => self.let_go(),
            18 if !self.released.is_empty() => {
                let stale = self.released[self.rng.usize(..self.released.len())];
                assert_eq!(
                    (arena.resolve(&stale).unwrap(), arena.acknowledge(&stale).unwrap()),
                    (None, false)
                );
            }
            _ => drop(arena.cleanup()),
        }
        assert!(arena.chunks().len() <= MAX_CHUNKS as usize);
    }

    fn append(&mut self, arena: &Arena) {
        let most = [0, 100, 9000, 9000, CHUNK, 3 * CHUNK][self.rng.usize(..6)];
        let mut bytes = vec![0; self.rng.usize(..=most)];
        self.rng.fill(&mut bytes);
        let readers = NonZeroU16::new(self.rng.u16(1..=2)).unwrap();
        let appended = if self.rng.bool() {
            arena.append_for(&bytes, readers)
        } else {
            arena.reserve(bytes.len() + self.rng.usize(..500), readers).and_then(|mut reservation| {
                reservation.bytes_mut()[..bytes.len()].copy_from_slice(&bytes);
                reservation.commit(bytes.len())
            })
        };
        match appended {
            Ok(handle) => self.live.push(Blob { handle, bytes, readers: readers.get() }),
            Err(Error::Full { .. }) => {
                assert!(!self.live.is_empty() || !self.held.is_empty(), "full of nothing")
            }
            Err(error) => panic!("{error}"),
        }
    }

    fn read_and_acknowledge(&mut self, arena: &Arena) {
        let mut blob = self.live.swap_remove(self.rng.usize(..self.live.len()));
        assert!(arena.resolve(&blob.handle).unwrap().as_ref() == Some(&blob.bytes));
        if self.rng.u8(..8) == 0 {
            self.held.push((arena.view(&blob.handle).unwrap().unwrap(), blob.bytes.clone()));
        }
        assert!(arena.acknowledge(&blob.handle).unwrap());
        blob.readers -= 1;
        if blob.readers == 0 { self.released.push(blob.handle) } else { self.live.push(blob) }
    }

    #[allow(unsafe_code)]
    fn let_go(&mut self) {
        if let Some((view, bytes)) = self.held.pop() {
            // SAFETY: the view's own opener acknowledged the blob after opening it.
            assert!(unsafe { view.bytes() } == bytes);
        }
    }
}

#[test]
fn every_blob_stays_whole_until_released_and_all_memory_comes_back() {
    for seed in 0..24 {
        println!("seed {seed}");
        let options =
            Options { decay_ms: Some(seed % 2 * FOREVER), ttl_ms: Some(FOREVER), ..small(MAX_CHUNKS) };
        let name = new_name();
        let openers = if seed % 4 < 2 {
            [Arena::create(&name, &options).unwrap(), Arena::attach(&name).unwrap()]
        } else {
            let heap = Arena::heap(&options).unwrap();
            [heap.clone(), heap]
        };
        let arena = openers[0].clone();
        let mut run =
            Run { rng: Rng::with_seed(seed), openers, live: vec![], released: vec![], held: vec![] };
        (0..3000).for_each(|_| run.step());
        while !run.live.is_empty() {
            run.read_and_acknowledge(&arena);
        }
        run.held.clear();
        arena.append(&vec![0; MAX_CHUNKS as usize * CHUNK]).unwrap();
    }
}
