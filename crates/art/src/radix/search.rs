//! Compares many bytes at once, without branching on their values. The processor could not predict such branches
//! during a descent.

#![allow(unsafe_code, reason = "SIMD intrinsics")]

/// This many bytes of a path are compared, or copied, in one step.
pub const WINDOW_BYTES: usize = 32;

pub type Window = [u8; WINDOW_BYTES];

/// A prefetch is only a hint, so the offset may lie outside the image.
#[inline(always)]
#[allow(unused_variables, reason = "stable Rust has it for x86 alone")]
pub fn prefetch(image: &[u8], offset: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has SSE, and a prefetch never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(image.as_ptr().wrapping_add(offset).cast());
    }
}

/// A bit for each byte that differs.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn differences(first: &Window, second: &Window) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: every x86-64 has SSE2, and each load takes 16 bytes of a window.
    let same = |at: usize| unsafe {
        let [first, second] = [first, second].map(|window| _mm_loadu_si128(window[at..].as_ptr().cast()));
        _mm_movemask_epi8(_mm_cmpeq_epi8(first, second)) as u32
    };
    !(same(0) | same(16) << 16)
}

#[cfg(not(target_arch = "x86_64"))]
pub use portable_differences as differences;

#[allow(dead_code, reason = "where there is SIMD, only the tests use it")]
#[inline(always)]
pub fn portable_differences(first: &Window, second: &Window) -> u32 {
    const LOW_BITS: u64 = u64::MAX / 0xFF * 0x7F;
    let words = first.as_chunks::<8>().0.iter().zip(second.as_chunks::<8>().0);
    words.rev().fold(0, |bits, (first, second)| {
        let changed = u64::from_le_bytes(*first) ^ u64::from_le_bytes(*second);
        let high_bits = (((changed & LOW_BITS) + LOW_BITS) | changed) & !LOW_BITS;
        // The product gathers each byte's high bit in the top byte.
        bits << 8 | (high_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
    })
}

/// The index of the first byte that equals the label, or 8 if none does. The subtraction's borrow can mark false
/// matches, but only after the first true one.
#[inline]
fn first_in_word(labels: u64, label: u8) -> usize {
    const ONES: u64 = u64::MAX / 0xFF;
    let differences = labels ^ (ONES * u64::from(label));
    (differences.wrapping_sub(ONES) & !differences & ONES << 7).trailing_zeros() as usize / 8
}

/// The index of the first byte that equals the label, or at least 16 if none does.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn first_of_16(labels: &[u8; 16], label: u8) -> usize {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: every x86-64 has SSE2, and the load takes any 16 bytes.
    let matches = unsafe {
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(labels.as_ptr().cast()), _mm_set1_epi8(label as i8)))
    };
    matches.trailing_zeros() as usize
}

/// NEON has no instruction that gives one bit for each lane, so each lane is narrowed to four bits instead.
#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
#[inline(always)]
pub fn first_of_16(labels: &[u8; 16], label: u8) -> usize {
    use std::arch::aarch64::{
        vceqq_u8, vdupq_n_u8, vget_lane_u64, vld1q_u8, vreinterpret_u64_u8, vreinterpretq_u16_u8, vshrn_n_u16,
    };
    // SAFETY: the target has NEON, and the load takes any 16 bytes.
    let matches = unsafe {
        let lanes = vceqq_u8(vld1q_u8(labels.as_ptr()), vdupq_n_u8(label));
        vget_lane_u64::<0>(vreinterpret_u64_u8(vshrn_n_u16::<4>(vreinterpretq_u16_u8(lanes))))
    };
    matches.trailing_zeros() as usize / 4
}

#[cfg(not(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_feature = "neon", target_endian = "little")
)))]
pub use portable_first_of_16 as first_of_16;

#[allow(dead_code, reason = "where there is SIMD, only the tests use it")]
#[inline]
pub fn portable_first_of_16(labels: &[u8; 16], label: u8) -> usize {
    let labels = u128::from_le_bytes(*labels);
    match first_in_word(labels as u64, label) {
        8 => 8 + first_in_word((labels >> 64) as u64, label),
        index => index,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn simd_and_the_portable_path_find_what_a_loop_finds() {
        // Every stride from every start: with twins, with neighbours, and across the sign bit.
        for (start, stride) in (0..=u8::MAX).flat_map(|start| [0, 1, 2, 64, 127, 255].map(|by| (start, by))) {
            let labels: [u8; 16] =
                std::array::from_fn(|at| start.wrapping_add((at as u8).wrapping_mul(stride)));
            for label in 0..=u8::MAX {
                let first = labels.iter().position(|&other| other == label);
                assert_eq!(portable_first_of_16(&labels, label), first.unwrap_or(16));
                assert_eq!(first_of_16(&labels, label).min(16), first.unwrap_or(16));
            }
        }
    }

    #[test]
    fn simd_and_the_portable_path_mark_the_bytes_that_differ() {
        let rng = &mut fastrand::Rng::with_seed(0);
        for _ in 0..10_000 {
            let (first, marked): (Window, u32) = (std::array::from_fn(|_| rng.u8(..)), rng.u32(..));
            let second = std::array::from_fn(|at| first[at] ^ ((marked >> at) as u8 & 1) << rng.u8(..8));
            assert_eq!([differences(&first, &second), portable_differences(&first, &second)], [marked; 2]);
        }
    }
}
