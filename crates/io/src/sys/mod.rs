//! All that differs between Linux and macOS. The feature `portable` takes the macOS paths on Linux.

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod linux;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod uring;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
pub use {
    linux::*,
    uring::{check_uring, serve_by_uring},
};

pub mod byte_locks;

#[cfg(any(not(target_os = "linux"), feature = "portable"))]
mod portable;
#[cfg(any(not(target_os = "linux"), feature = "portable"))]
pub use portable::*;

/// Where a range of a sparse file cannot be reserved, writing to it takes its room. Nobody else may be writing there.
pub fn fill_holes(file: &std::fs::File, offset: u64, len: u64) -> bool {
    use std::os::unix::fs::FileExt;
    let mut block = [0; crate::BLOCK_BYTES];
    (offset..offset + len)
        .step_by(block.len())
        .all(|at| file.read_exact_at(&mut block, at).and_then(|()| file.write_all_at(&block, at)).is_ok())
}

#[cfg(not(target_vendor = "apple"))]
pub fn claim(file: &std::fs::File, offset: u64, len: u64) -> rustix::io::Result<()> {
    rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), offset, len)
}
