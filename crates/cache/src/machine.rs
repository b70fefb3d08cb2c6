//! What the protocol runs on outside tests: real shared memory, the machine's clock, and the kernel's locks.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytekeel_shm::{Clock, Mapping, Membership, Object};

use crate::error::Result;
use crate::format::{CacheFormat, Control};
use crate::protocol::{Host, Opener};

const LEAST_BYTES_FOR_HUGE_PAGES: usize = 12 << 20;

pub struct Machine {
    pub membership: Arc<Membership<CacheFormat>>,
    /// The object to work on, if it is not the one that the membership is of.
    successor: Option<Object>,
    clock: Clock,
    memory: Arc<Mapping>,
}

impl Machine {
    /// The opener has no seat yet.
    pub fn opener(
        membership: Arc<Membership<CacheFormat>>,
        successor: Option<Object>,
        Control { memory, preamble }: Control,
    ) -> Opener<Self> {
        let member = membership.member();
        let host = Self { membership, successor, clock: Clock::default(), memory: Arc::clone(&memory) };
        Opener::new(host, memory, preamble.layout(), preamble.secret, preamble.settings.evict, member)
    }

    fn with_object<T>(&self, call: impl FnOnce(&Object) -> bytekeel_shm::Result<T>) -> Result<T> {
        Ok(match &self.successor {
            Some(object) => call(object)?,
            None => call(&self.membership.control_object()?)?,
        })
    }
}

impl Host for Machine {
    type Memory = Arc<Mapping>;

    const SLOTS: usize = 8;
    const BUCKETS: usize = 64;

    #[inline]
    fn now(&self) -> u64 {
        self.clock.now_us()
    }

    #[inline]
    fn has_come(&self, time: u64) -> bool {
        self.clock.has_come(time)
    }

    fn is_alive(&self, member: u64) -> bool {
        self.membership.is_alive(member)
    }

    fn pause(&self) {
        std::thread::sleep(Duration::from_millis(1));
    }

    fn touchable_bytes(&self) -> Option<usize> {
        self.with_object(Object::size).ok()
    }

    fn claim(&self, bytes: Range<usize>) -> Result<()> {
        let size = self.memory.size();
        let [start, end] =
            [bytes.start, bytes.end].map(|at| at.next_multiple_of(Mapping::HUGE_PAGE_BYTES).min(size));
        self.with_object(|object| {
            if size < LEAST_BYTES_FOR_HUGE_PAGES || object.allocate(bytes.start..end, size).is_err() {
                return object.allocate(bytes, size);
            }
            self.memory.use_huge_pages(start..end);
            Ok(())
        })
    }
}
