//! The wait across processes that macOS has from 14.4 on. It is looked up by name, so that the addon loads without it.

use std::ffi::{c_int, c_void};
use std::io;
use std::mem::transmute;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// `OS_SYNC_WAIT_ON_ADDRESS_SHARED`, and the same for waking.
const SHARED: u32 = 1;
/// `OS_CLOCK_MACH_ABSOLUTE_TIME`, the only clock that it takes.
const CLOCK: u32 = 32;

type Wait = unsafe extern "C" fn(*mut u32, u64, usize, u32, u32, u64) -> c_int;
type Wake = unsafe extern "C" fn(*mut u32, usize, u32) -> c_int;

pub static ADDRESS_WAITS: LazyLock<Option<AddressWaits>> = LazyLock::new(|| {
    // SAFETY: the names end in NUL, and the types are those of <os/os_sync_wait_on_address.h>.
    unsafe {
        let wait = libc::dlsym(libc::RTLD_DEFAULT, c"os_sync_wait_on_address_with_timeout".as_ptr());
        let wake = libc::dlsym(libc::RTLD_DEFAULT, c"os_sync_wake_by_address_all".as_ptr());
        let wait = transmute::<*mut c_void, Option<Wait>>(wait)?;
        Some(AddressWaits { wait, wake: transmute::<*mut c_void, Option<Wake>>(wake)? })
    }
});

#[derive(Clone, Copy)]
pub struct AddressWaits {
    wait: Wait,
    wake: Wake,
}

impl AddressWaits {
    /// Returns false if the system has refused, so that the caller must poll or it would spin.
    pub fn sleep_on(self, word: &AtomicU32, expected: u32, timeout: Duration) -> bool {
        // A timeout of 0 is refused.
        let timeout_ns = timeout.as_nanos().clamp(1, i64::MAX as u128) as u64;
        // SAFETY: the word is aligned, and outlives the call.
        let outcome = unsafe { (self.wait)(word.as_ptr(), expected.into(), 4, SHARED, CLOCK, timeout_ns) };
        outcome >= 0
            || matches!(io::Error::last_os_error().raw_os_error(), Some(libc::ETIMEDOUT | libc::EINTR))
    }

    /// It fails with ENOENT if nobody sleeps there.
    pub fn wake_all(self, word: &AtomicU32) -> bool {
        // SAFETY: as above.
        unsafe { (self.wake)(word.as_ptr(), 4, SHARED) == 0 }
    }
}
