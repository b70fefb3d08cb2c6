//! Hints to the processor's caches. Elsewhere than on x86-64 they are plain copies and no-ops.

use std::ptr;

/// Copies around the caches, straight to memory.
///
/// # Safety
/// As for [`ptr::copy`].
pub unsafe fn copy_streaming(source: *const u8, target: *mut u8, length: usize) {
    #[cfg(target_arch = "x86_64")]
    if source.addr().abs_diff(target.addr()) >= length && is_x86_feature_detected!("avx") {
        // SAFETY: the caller's promise; the ranges do not overlap, and the processor has AVX.
        return unsafe { stream_with_avx(source, target, length) };
    }
    // SAFETY: the caller's promise.
    unsafe { ptr::copy(source, target, length) };
}

/// # Safety
/// As for [`ptr::copy_nonoverlapping`], and the processor must have AVX.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn stream_with_avx(source: *const u8, target: *mut u8, length: usize) {
    use std::arch::x86_64::{_mm_sfence, _mm256_loadu_si256, _mm256_stream_si256};

    let start = target.align_offset(64).min(length);
    let end = length - (length - start) % 64;
    // SAFETY: every offset is below `length`, and each streaming store is aligned, as `start` is.
    unsafe {
        ptr::copy_nonoverlapping(source, target, start);
        for offset in (start..end).step_by(32) {
            _mm256_stream_si256(target.add(offset).cast(), _mm256_loadu_si256(source.add(offset).cast()));
        }
        // Streaming stores obey no other fence, so without this a blob could be published before its bytes.
        _mm_sfence();
        ptr::copy_nonoverlapping(source.add(end), target.add(end), length - end);
    }
}

/// Starts to fetch a cache line that is about to be written. Any address will do.
#[inline]
pub fn prefetch_for_write(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch neither faults nor changes anything, and is a no-op where it is not supported.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[inline]
pub fn prefetch_for_read(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch may name any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as above.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streaming_copy_equals_a_plain_one_at_every_alignment_length_and_overlap() {
        let original: Vec<u8> = (0..1000u32).map(|index| (index * 7 % 251) as u8).collect();
        for (target, length) in (400..470).flat_map(|target| (0..200).map(move |length| (target, length))) {
            for source in [3, 390, 480] {
                let (mut streamed, mut plain) = (original.clone(), original.clone());
                let start = streamed.as_mut_ptr();
                // SAFETY: both ranges end before byte 700.
                unsafe { copy_streaming(start.add(source), start.add(target), length) };
                plain.copy_within(source..source + length, target);
                assert_eq!(streamed, plain, "{length} bytes from {source} to {target}");
            }
        }
    }
}
