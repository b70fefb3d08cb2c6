//! Transactions. Each has a number of its own, which `get`, `has` and `scan` take in place of its tree's.

use std::sync::{Arc, Once};

use bytekeel_art::{Result, Transaction};
use napi::Env;
use napi_derive::napi;

use super::{Scope, Trees};
use crate::files::{Explain, closed};
use crate::runtime::exit::{Step, at_exit};
use crate::runtime::{Id, Outcome, each_state, enter};

pub struct OpenTransaction {
    transaction: Transaction,
    subject: Arc<str>,
}

impl OpenTransaction {
    #[inline]
    pub fn read<T>(&self, read: impl FnOnce(&Transaction) -> Result<T>) -> Outcome<T> {
        read(&self.transaction).map_err(|error| error.explain(&self.subject))
    }
}

/// Returns the transaction's number.
pub fn begin(scope: &mut Scope, tree: Id) -> Outcome<Id> {
    static ENDS_AT_EXIT: Once = Once::new();
    ENDS_AT_EXIT
        .call_once(|| at_exit(Step::Abandon, || each_state(|it: &mut Trees| it.transactions.clear())));
    let (id, share) = (scope.new_id(), &scope.tree(tree)?.share);
    let open = OpenTransaction {
        transaction: share.call(|tree| tree.begin())?,
        subject: Arc::clone(&share.subject),
    };
    scope.state.transactions.insert(id, open);
    Ok(id)
}

/// Puts the key, or deletes it if there is no value. Returns 0 if there was no key to delete.
#[inline]
pub fn change(scope: &mut Scope, id: Id, key: &[u8], value: Option<&[u8]>) -> Outcome<i64> {
    let OpenTransaction { transaction, subject } =
        scope.state.transactions.get_mut(&id).ok_or_else(closed)?;
    let outcome = match value {
        Some(value) => transaction.put(key, value).map(|()| true),
        None => transaction.delete(key),
    };
    outcome.map(i64::from).map_err(|error| error.explain(subject))
}

/// In place of `end`.
#[napi]
pub fn commit_as_deletion(env: Env, id: i64) -> napi::Result<()> {
    enter(env, |scope: &mut Scope| {
        let OpenTransaction { transaction, subject } =
            scope.state.transactions.remove(&id).ok_or_else(closed)?;
        transaction.commit_as_deletion().map_err(|error| error.explain(&subject))
    })
}

pub fn end(scope: &mut Scope, id: Id, is_wanted: bool) -> Outcome<i64> {
    let OpenTransaction { transaction, subject } = scope.state.transactions.remove(&id).ok_or_else(closed)?;
    is_wanted.then(|| transaction.commit()).transpose().map(|_| 0).map_err(|error| error.explain(&subject))
}
