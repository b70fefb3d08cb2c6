//! Finds a label among the first `count` of a node's, comparing all at once.

#![allow(unsafe_code, reason = "SIMD intrinsics")]

#[inline]
pub fn among_4(labels: [u8; 4], count: usize, label: u8) -> Option<usize> {
    Some(first_in_word(u32::from_le_bytes(labels).into(), label)).filter(|&index| index < count)
}

#[inline]
pub fn among_16(labels: &[u8; 16], count: usize, label: u8) -> Option<usize> {
    Some(first_of_16(labels, label)).filter(|&index| index < count)
}

/// 8 where there is none. A borrow can mark bytes after the first match too, but none before it.
#[inline]
fn first_in_word(labels: u64, label: u8) -> usize {
    const ONES: u64 = u64::MAX / 0xFF;
    let differences = labels ^ (ONES * u64::from(label));
    (differences.wrapping_sub(ONES) & !differences & ONES << 7).trailing_zeros() as usize / 8
}

/// At least 16 where there is none.
#[cfg(target_arch = "x86_64")]
#[inline]
fn first_of_16(labels: &[u8; 16], label: u8) -> usize {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: every x86-64 has SSE2, and the load takes any 16 bytes.
    let matches = unsafe {
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_loadu_si128(labels.as_ptr().cast()), _mm_set1_epi8(label as i8)))
    };
    matches.trailing_zeros() as usize
}

/// NEON has no mask of bits, so each lane is narrowed to four.
#[cfg(all(target_arch = "aarch64", target_feature = "neon", target_endian = "little"))]
#[inline]
fn first_of_16(labels: &[u8; 16], label: u8) -> usize {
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
use portable_first_of_16 as first_of_16;

#[allow(dead_code, reason = "where there is SIMD, only the tests use it")]
#[inline]
fn portable_first_of_16(labels: &[u8; 16], label: u8) -> usize {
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
                for count in [0, 1, 3, 4, 5, 15, 16] {
                    assert_eq!(among_16(&labels, count, label), first.filter(|&at| at < count));
                    let (four, count) = ([labels[0], labels[1], labels[2], labels[3]], count.min(4));
                    assert_eq!(among_4(four, count, label), first.filter(|&at| at < count));
                }
            }
        }
    }
}
