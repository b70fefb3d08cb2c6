//! What only the command line needs: looking at caches from outside, and removing abandoned ones.

use bytekeel_cache::{Cache, Listing, Result, Survey};
use napi::Env;
use napi::bindgen_prelude::Buffer;
use napi_derive::napi;

use super::enter;
use super::errors::explain;
use super::openers::{CacheSettings, CacheStats};

#[napi(object, object_from_js = false)]
pub struct CacheListing {
    pub name: String,
    pub bytes: f64,
    pub in_use: bool,
}

#[napi(object, object_from_js = false)]
pub struct CacheSurvey {
    pub settings: CacheSettings,
    pub stats: CacheStats,
}

#[napi]
pub fn list_caches(env: Env) -> napi::Result<Vec<CacheListing>> {
    list_with(env, Cache::list)
}

#[napi]
pub fn abandoned_caches(env: Env) -> napi::Result<Vec<CacheListing>> {
    list_with(env, Cache::list_abandoned)
}

#[napi]
pub fn survey_cache(env: Env, name: String) -> napi::Result<CacheSurvey> {
    let Survey { settings, stats } =
        enter(env, |_| Cache::survey(&name).map_err(|error| explain(&name, error)))?;
    Ok(CacheSurvey { settings: settings.into(), stats: stats.into() })
}

#[napi]
pub fn remove_abandoned_cache(env: Env, name: String) -> napi::Result<bool> {
    enter(env, |_| Cache::remove_abandoned(&name).map_err(|error| explain(&name, error)))
}

/// Each character stands for one byte, since a million Buffers are slow to make.
#[napi]
pub fn visit_cache_keys(env: Env, name: String, prefix: String) -> napi::Result<Vec<String>> {
    visit(env, &name, |cache| {
        let mut keys = Vec::new();
        for group in 0..cache.groups() {
            let found = cache.keys_in(group, prefix.as_bytes())?;
            keys.extend(found.iter().map(|key| key.iter().copied().map(char::from).collect::<String>()));
        }
        Ok(keys)
    })
}

#[napi]
pub fn visit_cache_get(env: Env, name: String, key: String) -> napi::Result<Option<Buffer>> {
    Ok(visit(env, &name, |cache| cache.get(key.as_bytes()))?.map(Buffer::from))
}

#[napi]
pub fn visit_cache_delete(env: Env, name: String, key: String) -> napi::Result<bool> {
    visit(env, &name, |cache| cache.delete(key.as_bytes()))
}

fn visit<T>(env: Env, name: &str, work: impl FnOnce(&mut Cache) -> Result<T>) -> napi::Result<T> {
    enter(env, |_| Cache::visit(name).and_then(|mut it| work(&mut it)).map_err(|error| explain(name, error)))
}

fn list_with(env: Env, list: fn() -> Result<Vec<Listing>>) -> napi::Result<Vec<CacheListing>> {
    let caches = enter(env, |_| list().map_err(|error| explain("*", error)))?;
    Ok(caches
        .into_iter()
        .map(|it| CacheListing { name: it.name, bytes: it.bytes as f64, in_use: it.in_use })
        .collect())
}
