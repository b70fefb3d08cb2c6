//! Opening and closing caches, and the calls on a whole one. The TypeScript layer has checked the options' types.

use bytekeel_cache::{self as cache, Cache, Change, FOREVER};
use napi::Env;
use napi::bindgen_prelude::Uint8ArraySlice;
use napi_derive::napi;

use super::errors::explain;
use super::{OpenCache, enter, leave_at_exit};

/// A batch of keys ends with the group in which it reaches this many. It, or a step of clearing, has at most so many groups.
const KEYS_PER_BATCH: usize = 256;
const GROUPS_PER_BATCH: usize = 32;

/// The longest key of a cache.
#[napi]
pub const MAX_CACHE_KEY_SIZE: u32 = cache::MAX_KEY_BYTES as u32;

#[napi(object, object_to_js = false)]
pub struct CacheOptions {
    pub max_bytes: Option<i64>,
    pub ttl_ms: Option<f64>,
    pub evict: Option<bool>,
    pub persist: Option<bool>,
    pub mode: Option<f64>,
    pub prefers_no_eviction: Option<bool>,
}

#[napi(object, object_from_js = false)]
pub struct CacheSettings {
    pub max_bytes: f64,
    pub ttl_ms: f64,
    pub evict: bool,
    pub persist: bool,
    pub mode: u32,
}

#[napi(object, object_from_js = false)]
pub struct OpenedCache {
    pub id: i64,
    pub settings: CacheSettings,
    /// Why the options did not take effect, though nobody else had the cache open.
    pub refusal: Option<String>,
    /// The entries that may not be evicted, and did not fit the new options.
    pub dropped: f64,
}

#[napi(object, object_from_js = false)]
pub struct CacheStats {
    pub entries: f64,
    pub bytes: f64,
    pub hits: f64,
    pub misses: f64,
    pub evictions: f64,
    pub expirations: f64,
}

#[napi(object, object_from_js = false)]
pub struct CacheKeys {
    pub keys: Vec<String>,
    /// The group to go on from, unless this batch is the last.
    pub next: Option<u32>,
}

#[napi]
pub fn open_cache(env: Env, name: String, options: CacheOptions) -> napi::Result<OpenedCache> {
    enter(env, |scope| {
        let cache = Cache::open(&name, &options.into()).map_err(|error| explain(&name, error))?;
        let (id, settings) = (scope.new_id(), cache.settings().into());
        let (refusal, dropped) = match cache.change() {
            Some(Change::Refused(error)) => (Some(error.to_string()), 0.0),
            Some(&Change::Made { dropped }) => (None, dropped as f64),
            None => (None, 0.0),
        };
        scope.state.0.insert(id, OpenCache { cache, name });
        leave_at_exit();
        Ok(OpenedCache { id, settings, refusal, dropped })
    })
}

/// For a further opener in this thread. Gives nothing if the cache's file has been deleted.
#[napi]
pub fn reopen_cache(env: Env, cache: i64, options: CacheOptions) -> napi::Result<Option<CacheSettings>> {
    let options: cache::Options = options.into();
    let reopen = |cache: &mut Cache| {
        options.check()?;
        Ok(cache.is_linked().then(|| {
            (options.persist == Some(true)).then(|| cache.persist());
            cache.settings().into()
        }))
    };
    enter(env, |scope| scope.call(cache, reopen))
}

#[napi]
pub fn close_cache(env: Env, cache: i64) -> napi::Result<()> {
    enter(env, |scope| {
        scope.state.0.remove(&cache);
        Ok(())
    })
}

#[napi]
pub fn remove_cache(env: Env, name: String) -> napi::Result<bool> {
    enter(env, |_| Cache::remove(&name).map_err(|error| explain(&name, error)))
}

#[napi]
pub fn is_cache_replaced(env: Env, cache: i64) -> napi::Result<bool> {
    enter(env, |scope| scope.call(cache, |cache| Ok(cache.is_replaced())))
}

#[napi]
pub fn cache_size(env: Env, cache: i64) -> napi::Result<f64> {
    enter(env, |scope| scope.call(cache, |cache| Ok(cache.size() as f64)))
}

#[napi]
pub fn cache_stats(env: Env, cache: i64) -> napi::Result<CacheStats> {
    enter(env, |scope| scope.call(cache, |cache| Ok(cache.stats().into())))
}

#[napi]
pub fn cache_keys(env: Env, cache: i64, prefix: Uint8ArraySlice<'_>, from: u32) -> napi::Result<CacheKeys> {
    let gather = |cache: &mut Cache| {
        let (mut keys, mut group) = (Vec::new(), from as usize);
        while group < cache.groups().min(from as usize + GROUPS_PER_BATCH) && keys.len() < KEYS_PER_BATCH {
            keys.extend(
                cache.keys_in(group, &prefix)?.iter().map(|key| String::from_utf8_lossy(key).into_owned()),
            );
            group += 1;
        }
        Ok(CacheKeys { keys, next: (group < cache.groups()).then_some(group as u32) })
    };
    enter(env, |scope| scope.call(cache, gather))
}

/// Clears some groups, and returns the one to go on from, unless those were the last.
#[napi]
pub fn clear_cache(
    env: Env,
    cache: i64,
    prefix: Uint8ArraySlice<'_>,
    from: u32,
) -> napi::Result<Option<u32>> {
    let clear = |cache: &mut Cache| {
        let end = cache.groups().min(from as usize + GROUPS_PER_BATCH);
        (from as usize..end).try_for_each(|group| cache.clear_group(group, &prefix))?;
        Ok((end < cache.groups()).then_some(end as u32))
    };
    enter(env, |scope| scope.call(cache, clear))
}

impl From<CacheOptions> for cache::Options {
    fn from(options: CacheOptions) -> Self {
        Self {
            max_bytes: options.max_bytes.map(|bytes| bytes as u64),
            // A cast from a float saturates, which makes Infinity `FOREVER`.
            ttl_ms: options.ttl_ms.map(|ms| ms as u64),
            evict: options.evict,
            persist: options.persist,
            mode: options.mode.map(|mode| mode as u32),
            prefers_no_eviction: options.prefers_no_eviction.unwrap_or(false),
        }
    }
}

impl From<cache::Settings> for CacheSettings {
    fn from(cache::Settings { max_bytes, ttl_ms, evict, persist, mode }: cache::Settings) -> Self {
        let ttl_ms = if ttl_ms == FOREVER { f64::INFINITY } else { ttl_ms as f64 };
        Self { max_bytes: max_bytes as f64, ttl_ms, evict, persist, mode }
    }
}

impl From<cache::Stats> for CacheStats {
    fn from(stats: cache::Stats) -> Self {
        let [entries, bytes, hits, misses, evictions, expirations] =
            [stats.entries, stats.bytes, stats.hits, stats.misses, stats.evictions, stats.expirations]
                .map(|it| it as f64);
        Self { entries, bytes, hits, misses, evictions, expirations }
    }
}
