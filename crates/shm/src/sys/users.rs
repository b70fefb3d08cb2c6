//! Who owns an object.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;
use std::{fs, ptr};

/// The object's owner, if that is not this process's user.
pub fn other_owner(object: &str) -> Option<u32> {
    fs::symlink_metadata(super::anchor_path(object)).ok().map(|it| it.uid()).filter(|&owner| owner != user())
}

/// False for another user's object, since the folder is sticky.
pub fn may_unlink(object: &str) -> bool {
    user() == 0 || other_owner(object).is_none()
}

/// For a message. In a container, the owner of a shared file may have no name.
pub fn name_of_user(id: u32) -> String {
    let (mut entry, mut strings, mut found) = (MaybeUninit::uninit(), [0; 4096], ptr::null_mut());
    // SAFETY: all the pointers outlive the call. If it sets `found`, that points to `entry`, whose name is a
    // string within `strings`.
    let name = unsafe {
        libc::getpwuid_r(id, entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &raw mut found);
        found.as_ref().map(|entry| CStr::from_ptr(entry.pw_name).to_string_lossy())
    };
    name.map_or(format!("uid {id}"), |name| format!("{name} (uid {id})"))
}

fn user() -> u32 {
    // SAFETY: geteuid takes no pointer.
    unsafe { libc::geteuid() }
}
