//! Calls on many keys. JavaScript packs their arguments into one array, since to read each from here would cost more
//! than its lookup.

use std::cell::Cell;
use std::mem::MaybeUninit;

use bytekeel_cache::Entry;

use super::Scope;
use super::errors::explain;
use super::hot_calls::lifetime_of;
use crate::runtime::hot::{Call, wrong};
use crate::runtime::shared_words::{ABSENT_SIZE, MAX_BATCHED_VALUE_SIZE, MAX_SIZES};
use crate::runtime::{Failure, Outcome};

/// Takes the keys' sizes, and passes back the values' in their place. Returns how many it has read.
pub fn get_many(scope: &mut Scope, call: &mut Call<4>) -> Outcome<i64> {
    let (id, count, mut unused) = (call.number(0)?, call.number(2)? as usize, MaybeUninit::uninit());
    let (mut packed, target) = call.input_and_target((1, &mut unused), (3, 0))?;
    let open = scope.state.0.get_mut(&id).ok_or_else(|| Failure::closed("cache"))?;
    let sizes = Cell::from_mut(scope.words.sizes(count)).as_slice_of_cells();
    let keys = sizes.iter().map_while(|size| packed.split_off(..size.get() as usize));
    let mut done = 0;
    let report = |len: Option<usize>| {
        sizes[done].set(len.map_or(ABSENT_SIZE, |len| len as u32));
        done += 1;
    };
    let outcome = open.cache.get_many(keys, (target, MAX_BATCHED_VALUE_SIZE as usize), report);
    outcome.map_err(|error| explain(&open.name, error))?;
    if done > 0 { Ok(done as i64) } else { Err(wrong()) }
}

/// Takes two sizes for each entry, of its key and its value. `lifetimes` has a float for each.
pub fn set_many(scope: &mut Scope, call: &Call<4>) -> Outcome<i64> {
    let (mut packed, count, lifetimes) = (call.bytes(1)?, call.number(2)? as usize, call.bytes(3)?);
    let mut sizes = [0; MAX_SIZES as usize];
    let sizes = sizes.get_mut(..count.saturating_mul(2)).ok_or_else(wrong)?;
    sizes.copy_from_slice(scope.words.sizes(sizes.len()));
    let entries =
        sizes.as_chunks().0.iter().zip(lifetimes.as_chunks().0).map_while(|(&[key, value], &ttl)| {
            let ttl_ms = lifetime_of(f64::from_le_bytes(ttl) as i64);
            Some(Entry {
                key: packed.split_off(..key as usize)?,
                value: packed.split_off(..value as usize)?,
                ttl_ms,
            })
        });
    scope.write(call.number(0)?, |cache| cache.put_many(entries)).map(|()| 0)
}
