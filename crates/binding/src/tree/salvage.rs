//! Opening a damaged tree, repairing one, and destroying one.

use std::path::Path;

use bytekeel_art::{Error, KeyRange, Loss, Lost, Tree};
use napi::Env;
use napi::bindgen_prelude::Buffer;
use napi_derive::napi;

use super::{OpenTree, Trees, enter, leveldb_refusal};
use crate::files::{self, Explain, Share, subject_of};
use crate::runtime::jobs::{Yield, giving};
use crate::runtime::{Failure, Id, Realm};

#[napi(object, object_from_js = false)]
pub struct DamagedTree {
    pub id: i64,
    pub losses: Vec<TreeLoss>,
}

/// A loss of 'keys' or an 'operation' has `start`, and perhaps `end` and `keys`. A loss of 'writes' has `addresses`.
#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct TreeLoss {
    #[napi(ts_type = "'keys' | 'writes' | 'operation' | 'catalog' | 'copy' | 'head' | 'marker'")]
    pub lost: &'static str,
    pub fault: String,
    pub start: Option<Buffer>,
    pub end: Option<Buffer>,
    pub keys: Option<u32>,
    pub addresses: Option<Vec<i64>>,
}

#[napi]
pub fn open_damaged_tree(env: Env, path: String) -> napi::Result<DamagedTree> {
    Realm::enter(env, |realm| {
        let mut losses = Vec::new();
        let tree = Tree::open_damaged(Path::new(&path)).map(|(tree, found)| {
            losses.extend(found.into_iter().map(TreeLoss::from));
            tree
        });
        let share = Share::alone(subject_of("tree", &path), tree)?;
        Ok(DamagedTree { id: files::add::<Trees>(realm, OpenTree::new(share)), losses })
    })
}

/// Returns a job that gives the number of losses that may have cost data.
#[napi]
pub fn repair_tree(env: Env, path: String) -> napi::Result<i64> {
    start(env, path, |path| {
        let losses = Tree::repair(path)?;
        let costly = losses.iter().filter(|loss| !matches!(loss.lost, Lost::Copy | Lost::Marker));
        Ok(Yield::Numbers(vec![costly.count() as i64]))
    })
}

#[napi]
pub fn destroy_tree(env: Env, path: String) -> napi::Result<i64> {
    start(env, path, |path| Tree::destroy(path).map(|()| Yield::Nothing))
}

fn start(env: Env, path: String, work: fn(&Path) -> bytekeel_art::Result<Yield>) -> napi::Result<Id> {
    let lane = path.clone();
    let work = move || match leveldb_refusal(&path) {
        Some(refusal) => Err(refusal),
        None => work(Path::new(&path)).map_err(|error| match (error, subject_of("tree", &path)) {
            (Error::Locked { path }, subject) => {
                let message =
                    format!("{subject}: it is open for writing, here or in another process; close it first");
                Failure::detailed(message, ("ERR_LOCKED", None, Some(path)))
            }
            (error, subject) => error.explain(&subject),
        }),
    };
    enter(env, |scope| Ok(scope.start_job(lane, move || giving(work()))))
}

impl From<Loss> for TreeLoss {
    fn from(Loss { lost, fault }: Loss) -> Self {
        let plain = |lost| Self { lost, fault, ..Self::default() };
        let within = |range: KeyRange, loss| Self {
            start: Some(range.start.into()),
            end: range.end.map(Buffer::from),
            ..loss
        };
        match lost {
            Lost::Keys(range, keys) => Self { keys, ..within(range, plain("keys")) },
            Lost::Operation(range) => within(range, plain("operation")),
            Lost::Writes(range) => {
                Self { addresses: Some(vec![range.start as i64, range.end as i64]), ..plain("writes") }
            }
            Lost::Catalog => plain("catalog"),
            Lost::Copy => plain("copy"),
            Lost::Head => plain("head"),
            Lost::Marker => plain("marker"),
        }
    }
}
