//! A cache's object, which is a file on Linux alone.

use std::fs;
use std::os::unix::fs::FileExt;

use bytekeel_cache::{Cache, Condition, Options, Turn};

use crate::edit::edits_in;

/// Where the head, the seats, the generations, the descriptors, the index and the segments of a 1 MiB cache start, and
/// how much of each is worth editing. With overflow, its words follow the descriptors, and the segments start 8 KiB later.
const PARTS: [(u64, u64); 6] =
    [(0, 256), (256, 256), (16_640, 256), (16_896, 2304), (20_480, 65_536), (86_016, 65_536)];

/// Whoever opens it gets errors at worst. The entries have no checksum, so any bytes may be read.
pub fn cache(input: &[u8]) {
    let name = format!("fuzz{}", std::process::id());
    let (path, evict) =
        (format!("/dev/shm/{name}_cache"), Some(input.last().is_some_and(|byte| byte % 2 == 0)));
    let options = Options { max_bytes: Some(1 << 20), persist: Some(true), evict, ..Options::default() };
    work(&mut Cache::open(&name, &options).expect("a cache to spoil"), 0);
    let file = fs::File::options().read(true).write(true).open(&path).expect("its file");
    for edit in edits_in(input) {
        let (start, len) = PARTS[edit.part % PARTS.len()];
        let mut at = start + edit.offset as u64 % len;
        // The index is mostly empty, so go on to a slot that is not.

        while start == PARTS[4].0 && at + 8 < start + len && word_at(&file, at) == 0 {
            at += 8;
        }
        file.write_all_at(&edit.bytes(), at).expect("an edit");
    }
    let _ = Cache::survey(&name);
    if let Ok(mut cache) = Cache::open(&name, &options) {
        work(&mut cache, 12);
        let _ = (
            cache.stats(),
            cache.keys_in(0, b""),
            (0..cache.groups()).try_for_each(|group| cache.clear_group(group, b"")),
        );
    }
    // Other options have all the entries copied.
    drop(Cache::open(&name, &Options { ttl_ms: Some(60_000), ..options }));
    fs::remove_file(path).expect("a removal");
}

fn word_at(file: &fs::File, at: u64) -> u64 {
    let mut word = [0; 8];
    file.read_exact_at(&mut word, at & !7).map_or(0, |()| u64::from_le_bytes(word))
}

/// With enough large values, it goes round all the memory.
fn work(cache: &mut Cache, large_values: u8) {
    for key in 0..40 {
        let _ = (cache.get(&[key]), cache.ttl_ms(&[key]), cache.touch(&[key], 60_000));
        let _ = cache.put(&[key], &vec![key; [10, 300, 5000][usize::from(key % 3)]], None, Condition::Absent);
        let _ = cache.increment(&[key, 0], 1, Some(1 + u64::from(key)));
    }
    let turn = Turn { offer_ms: Some(1), may_overtake: false };
    let _ = (cache.try_lock(b"lock", turn), cache.unlock(b"other"), cache.begin_load(b"load"));
    (0..large_values).for_each(|key| drop(cache.put(&[key], &vec![key; 100_000], None, Condition::Always)));
}
