//! The names that an object has on macOS. Its file system takes two names for one if they differ only in case or in
//! Unicode form, and `shm_open` takes 31 bytes at most.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use siphasher::sip128::SipHasher13;

/// 31 bytes, less the leading slash.
const MAX_SHM_NAME: usize = 30;

/// Besides all that is not ASCII.
const ESCAPED: &AsciiSet = &{
    let (mut set, mut letter) = (CONTROLS.add(b'%'), b'A');
    while letter <= b'Z' {
        (set, letter) = (set.add(letter), letter + 1);
    }
    set
};

/// The name of the object's anchor file. It is up to three times as long.
pub fn anchor_name(object: &str) -> Cow<'_, str> {
    utf8_percent_encode(object, ESCAPED).into()
}

pub fn object_of_anchor(anchor: String) -> String {
    percent_decode_str(&anchor).decode_utf8().map(Cow::into_owned).unwrap_or(anchor)
}

/// A long name is hashed. A hash has no underscore, so it equals no short name.
pub fn shm_name(object: &str) -> String {
    if object.len() <= MAX_SHM_NAME {
        return format!("/{object}");
    }
    format!("/{:030x}", SipHasher13::new().hash(object.as_bytes()).as_u128() >> 8)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn names_stay_apart_where_case_and_unicode_form_are_ignored_and_all_fit() {
        let long = "\u{c9}".repeat(32);
        let names = ["jobs", "Jobs", "JOBS", "%4Aobs", "%4aobs", "\u{e9}", "e\u{301}", "\u{c9}", &long];
        let objects = names
            .map(|name| ["_ctrl", "_data_4294967294", "_data_4294967295"].map(|end| [name, end].concat()));
        let (mut anchors, mut shm_names) = (HashSet::new(), HashSet::new());
        for object in objects.as_flattened() {
            let (anchor, shm) = (anchor_name(object), shm_name(object));
            assert!(anchor.is_ascii() && anchor.len() <= 255 && shm.len() <= 31, "{object}");
            assert!(anchors.insert(anchor.to_lowercase()) && shm_names.insert(shm), "{object}");
            assert_eq!(&object_of_anchor(anchor.into_owned()), object);
        }
    }

    #[test]
    fn every_release_gives_an_object_the_same_names() {
        assert_eq!((&*anchor_name("jobs_ctrl"), &*shm_name("Jobs_ctrl")), ("jobs_ctrl", "/Jobs_ctrl"));
        assert_eq!(shm_name(&"x".repeat(31)), "/784c3228dfd0cf666c3d21151ba5cc");
    }
}
