//! What the protocols need of the memory that they run on.

use std::sync::Arc;
use std::sync::atomic::Ordering;

/// A run of bytes that others may change at any time. Offsets are checked: a bad one panics.
pub trait Memory {
    /// A 32-bit atomic word of this memory.
    type U32: Atomic<u32>;
    /// A 64-bit atomic word of this memory.
    type U64: Atomic<u64>;

    /// How many times to look for another party's next step before going on without it.
    const PATIENCE: u32;

    /// The word at this offset, which must be a multiple of 4.
    fn u32_at(&self, offset: usize) -> &Self::U32;
    /// The word at this offset, which must be a multiple of 8.
    fn u64_at(&self, offset: usize) -> &Self::U64;
    /// Loads up to 32 consecutive words, each with Acquire. Returns a bit for each that passes the test, the first lowest.
    #[inline]
    fn test_words(&self, offset: usize, count: usize, test: impl Fn(u64) -> bool) -> u32 {
        let passes = |index: usize| test(self.u64_at(offset + 8 * index).load(Ordering::Acquire));
        (0..count).fold(0, |bits, index| bits | u32::from(passes(index)) << index)
    }
    /// Copies bytes in. They are not ordered with anything else.
    fn write(&self, offset: usize, source: &[u8]);
    /// Copies bytes out. The copy may race with a writer; the caller detects that afterwards and discards the bytes.
    fn read(&self, offset: usize, target: &mut [u8]);
    /// Like `read`, for bytes whose neighbours will not be needed next.
    fn peek(&self, offset: usize, target: &mut [u8]) {
        self.read(offset, target);
    }
    /// Copies whole words from one range to another, which nobody else is writing to.
    fn copy_within(&self, from: usize, to: usize, bytes: usize) {
        for at in (0..bytes).step_by(8) {
            self.u64_at(to + at).store(self.u64_at(from + at).load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }
    /// As [`std::sync::atomic::fence`].
    fn fence(order: Ordering);
    /// Hints that a byte, at any offset, will be written soon.
    fn prefetch(&self, _offset: usize) {}
    /// Hints that it will be read soon. This takes it from no other core.
    fn prefetch_to_read(&self, _offset: usize) {}
    /// Wakes every thread, in any process, that sleeps on the word. Returns true only if one is known to have woken.
    fn wake(&self, offset: usize) -> bool;
}

impl<M: Memory> Memory for Arc<M> {
    type U32 = M::U32;
    type U64 = M::U64;

    const PATIENCE: u32 = M::PATIENCE;

    #[inline]
    fn u32_at(&self, offset: usize) -> &M::U32 {
        M::u32_at(self, offset)
    }
    #[inline]
    fn u64_at(&self, offset: usize) -> &M::U64 {
        M::u64_at(self, offset)
    }
    #[inline]
    fn test_words(&self, offset: usize, count: usize, test: impl Fn(u64) -> bool) -> u32 {
        M::test_words(self, offset, count, test)
    }
    fn write(&self, offset: usize, source: &[u8]) {
        M::write(self, offset, source);
    }
    fn read(&self, offset: usize, target: &mut [u8]) {
        M::read(self, offset, target);
    }
    #[inline]
    fn peek(&self, offset: usize, target: &mut [u8]) {
        M::peek(self, offset, target);
    }
    #[inline]
    fn copy_within(&self, from: usize, to: usize, bytes: usize) {
        M::copy_within(self, from, to, bytes);
    }
    #[inline]
    fn fence(order: Ordering) {
        M::fence(order);
    }
    #[inline]
    fn prefetch(&self, offset: usize) {
        M::prefetch(self, offset);
    }
    #[inline]
    fn prefetch_to_read(&self, offset: usize) {
        M::prefetch_to_read(self, offset);
    }
    fn wake(&self, offset: usize) -> bool {
        M::wake(self, offset)
    }
}

/// The part of the standard atomics' interface that the protocols use.
#[allow(missing_docs, clippy::missing_errors_doc, reason = "they are the standard ones")]
pub trait Atomic<T> {
    fn load(&self, order: Ordering) -> T;
    fn store(&self, value: T, order: Ordering);
    /// Compare-and-swap that acquires and releases.
    fn replace(&self, expected: T, new: T) -> Result<T, T>;
    fn fetch_add(&self, amount: T, order: Ordering) -> T;

    /// Applies `change` until it takes effect or declines. Returns the value that it replaced.
    #[inline]
    fn modify(&self, mut change: impl FnMut(T) -> Option<T>) -> Option<T>
    where
        T: Copy,
    {
        let mut seen = self.load(Ordering::Acquire);
        loop {
            match self.replace(seen, change(seen)?) {
                Ok(old) => return Some(old),
                Err(newer) => seen = newer,
            }
        }
    }

    /// Like `fetch_max`, but leaves the cache line shared where there is nothing to do.
    #[inline]
    fn raise_to(&self, least: T)
    where
        T: Copy + Ord,
    {
        self.modify(|value| (value < least).then_some(least));
    }
}

macro_rules! impl_atomic {
    ($atomic:ty, $value:ty, $store:ident) => {
        impl Atomic<$value> for $atomic {
            #[inline]
            fn load(&self, order: Ordering) -> $value {
                <$atomic>::load(self, order)
            }
            #[inline]
            fn store(&self, value: $value, order: Ordering) {
                <$atomic>::$store(self, value, order);
            }
            #[inline]
            fn replace(&self, expected: $value, new: $value) -> Result<$value, $value> {
                self.compare_exchange(expected, new, Ordering::AcqRel, Ordering::Acquire)
            }
            #[inline]
            fn fetch_add(&self, amount: $value, order: Ordering) -> $value {
                <$atomic>::fetch_add(self, amount, order)
            }
        }
    };
}

impl_atomic!(std::sync::atomic::AtomicU32, u32, store);
impl_atomic!(std::sync::atomic::AtomicU64, u64, store);
// Under loom, stores are swaps. Loom lets a plain store fall between the read and the write of another thread's swap,
// which no processor does.
#[cfg(feature = "testing")]
impl_atomic!(loom::sync::atomic::AtomicU32, u32, swap);
#[cfg(feature = "testing")]
impl_atomic!(loom::sync::atomic::AtomicU64, u64, swap);
