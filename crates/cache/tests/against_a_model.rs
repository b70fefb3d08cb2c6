//! Random calls on one opener, held against a map.

use std::collections::BTreeMap;

use bytekeel_cache::{Cache, Condition, Error, Options, Result};
use fastrand::Rng;

fn run(seed: u64, evict: bool) -> Result<()> {
    let options = Options { max_bytes: Some(1 << 20), evict: Some(evict), ..Options::default() };
    let mut cache = Cache::open(&format!("model{}.{evict}", std::process::id()), &options)?;
    let (mut map, mut rng, mut refusals) = (BTreeMap::<Vec<u8>, Vec<u8>>::new(), Rng::with_seed(seed), 0);
    for step in 0..6000u32 {
        let key = format!("{:1$}", rng.u32(..600), [0, 0, 9, 4096][rng.usize(..31) / 10]).into_bytes();
        let len = [rng.usize(..50), rng.usize(..600), rng.usize(..5000), rng.usize(..=128 << 10)]
            [rng.usize(..61) / 20];
        let (value, held) = (step.to_le_bytes().repeat(len / 4), cache.get(&key)?);
        if held.is_none() && evict {
            map.remove(&key);
        }
        assert!(held.as_ref() == map.get(&key), "seed {seed}, step {step}");
        let condition =
            [Condition::Always, Condition::Absent, Condition::Equal(held.as_deref().unwrap_or(b""))]
                [rng.usize(..3)];
        match rng.u8(..10) {
            0 => assert_eq!(cache.delete(&key)?, map.remove(&key).is_some()),
            1 => match cache.touch(&key, 1 << 30) {
                Err(Error::Full) if !evict => {}
                outcome => assert!(outcome? == held.is_some() || evict),
            },
            _ => match cache.put(&key, &value, None, condition) {
                Err(Error::Full) if !evict => refusals += 1,
                Ok(true) => {
                    assert!(condition != Condition::Absent || held.is_none());
                    map.insert(key, value);
                }
                outcome => {
                    assert!(!outcome? && (evict || (condition == Condition::Absent) == held.is_some()))
                }
            },
        }
    }
    assert!(if evict {
        cache.stats().evictions > 300
    } else {
        refusals > 30 && cache.size() == map.len() as u64
    });
    let keys: usize = (0..cache.groups()).map(|group| cache.keys_in(group, b"").expect("keys").len()).sum();
    assert_eq!(keys as u64, cache.size());
    (0..cache.groups()).try_for_each(|group| cache.clear_group(group, b""))?;
    assert_eq!((cache.size(), cache.stats().bytes), (0, 0));
    (0..5u8).try_for_each(|key| cache.put(&[key], &[key; 128 << 10], None, Condition::Always).map(drop))?;
    assert_eq!(cache.size(), 5);
    Ok(())
}

#[test]
fn without_eviction_it_is_a_map_that_may_refuse_a_write() -> Result<()> {
    (0..2).try_for_each(|seed| run(seed, false))
}

#[test]
fn with_eviction_it_is_a_map_that_may_forget() -> Result<()> {
    (0..2).try_for_each(|seed| run(seed, true))
}

#[test]
fn new_options_keep_the_entries() -> Result<()> {
    let name = format!("new{}", std::process::id());
    let value_of = |key: u8| vec![key; 40 * usize::from(key)];
    let mut cache =
        Cache::open(&name, &Options { max_bytes: Some(4 << 20), persist: Some(true), ..Options::default() })?;
    (0..=255).try_for_each(|key| cache.put(&[key], &value_of(key), None, Condition::Always).map(drop))?;
    drop(cache);
    let options =
        Options { max_bytes: Some(2 << 20), evict: Some(false), persist: Some(false), ..Options::default() };
    let mut cache = Cache::open(&name, &options)?;
    let settings = cache.settings();
    assert_eq!((settings.max_bytes, settings.evict, settings.persist), (2 << 20, false, false));
    (0..=255).try_for_each(|key| cache.get(&[key]).map(|value| assert_eq!(value, Some(value_of(key)))))
}

#[test]
fn members_are_bounded_and_one_that_leaves_makes_room() -> Result<()> {
    let options = Options { max_bytes: Some(1 << 20), ..Options::default() };
    let open = || Cache::open(&format!("seats{}", std::process::id()), &options);
    let mut members = (0..128).map(|_| open()).collect::<Result<Vec<_>>>()?;
    assert!(matches!(open(), Err(Error::TooManyOpeners { most: 128 })));
    members.swap_remove(77);
    open().map(drop)
}
