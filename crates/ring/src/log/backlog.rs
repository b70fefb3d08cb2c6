//! Records that found the ring full, and whose callers must not block. They are staged in order, before any later
//! record.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// The most bytes that may wait for room in the ring: 256 MiB. Each record counts as at least 256 bytes.
pub const MAX_WAITING_BYTES: usize = 256 << 20;
const LEAST_CHARGE: usize = 256;

/// A record that [`crate::Log::enqueue`] has taken.
pub enum Queued {
    /// It is in the ring, at this address.
    Staged(u64),
    /// A copy of the record waits for room. Its outcome is set by the time a later flush ends.
    Waiting(Arc<OnceLock<Result<u64>>>),
}

#[derive(Default)]
pub struct Backlog {
    records: Mutex<VecDeque<Waiting>>,
    /// A record stays counted here until it is staged, so that no later record can overtake it.
    charged_bytes: AtomicUsize,
    draining: Mutex<()>,
}

struct Waiting {
    data: Vec<u8>,
    address: Arc<OnceLock<Result<u64>>>,
}

impl Backlog {
    #[inline]
    pub fn is_empty(&self) -> bool {
        // Pairs with the Release in `drain`.
        self.charged_bytes.load(Acquire) == 0
    }

    pub fn push(&self, data: &[u8]) -> Result<Queued> {
        let mut records = self.records.lock();
        if self.charged_bytes.load(Relaxed) + charge(data) > MAX_WAITING_BYTES {
            return Err(Error::Backlogged);
        }
        let (copy, address) = (bytekeel_io::try_copy(data)?, Arc::default());
        self.charged_bytes.fetch_add(charge(data), Relaxed);
        records.push_back(Waiting { data: copy, address: Arc::clone(&address) });
        Ok(Queued::Waiting(address))
    }

    /// Stages every record that is waiting. After a failure the rest are dropped, and get the same error.
    pub fn drain(&self, stage: impl Fn(&[u8]) -> Result<u64>) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let _turn = self.draining.lock();
        let records = std::mem::take(&mut *self.records.lock());
        let mut outcome = Ok(());
        for Waiting { data, address } in records {
            outcome = address.get_or_init(|| outcome.and_then(|()| stage(&data))).clone().map(drop);
            self.charged_bytes.fetch_sub(charge(&data), Release);
        }
        outcome
    }
}

fn charge(data: &[u8]) -> usize {
    data.len().max(LEAST_CHARGE)
}
