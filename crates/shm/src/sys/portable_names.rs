//! The names that an object has on macOS. Its file system takes two names for one if they differ only in case or in
//! Unicode form, and `shm_open` takes 31 bytes at most.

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

/// What the names of a region's objects start with. It is up to three times as long as the region's name.
pub fn stem_of(name: &str, has_object: impl Fn(&str) -> bool) -> String {
    let escaped = escape(name);
    // A region that was made while names had 14 bytes at most has its name as its stem.
    if escaped != name && name_of_stem(name) == name && has_object(name) { name.to_owned() } else { escaped }
}

pub fn name_of_stem(stem: &str) -> String {
    let name = percent_decode_str(stem).decode_utf8_lossy();
    if escape(&name) == stem { name.into_owned() } else { stem.to_owned() }
}

fn escape(name: &str) -> String {
    utf8_percent_encode(name, ESCAPED).to_string()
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
        let (mut anchors, mut shm_names) = (HashSet::new(), HashSet::new());
        for name in names {
            let stem = stem_of(name, |stem| stem == "%4Aobs");
            assert_eq!(name_of_stem(&stem), name);
            for object in ["_ctrl", "_data_4294967294", "_data_4294967295"].map(|end| [&stem, end].concat()) {
                let shm = shm_name(&object);
                assert!(object.is_ascii() && object.len() <= 255 && shm.len() <= 31, "{object}");
                assert!(anchors.insert(object.to_lowercase()) && shm_names.insert(shm), "{object}");
            }
        }
    }

    #[test]
    fn every_release_gives_an_object_the_same_names() {
        for name in ["Jobs", "a%b", "\u{e9}"] {
            assert_eq!([stem_of(name, |stem| stem == name), name_of_stem(name)], [name; 2]);
        }
        assert_eq!(["jobs", "Jobs"].map(|name| stem_of(name, |_| false)), ["jobs", "%4Aobs"]);
        assert_eq!(shm_name("Jobs_ctrl"), "/Jobs_ctrl");
        assert_eq!(shm_name(&"x".repeat(31)), "/784c3228dfd0cf666c3d21151ba5cc");
    }
}
