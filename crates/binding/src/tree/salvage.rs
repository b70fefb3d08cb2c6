//! Opening a damaged tree, which only the command line does.

use std::path::Path;

use bytekeel_art::{KeyRange, Loss, Lost, Tree};
use napi::Env;
use napi::bindgen_prelude::Buffer;
use napi_derive::napi;

use super::{OpenTree, Trees};
use crate::files::{self, Share, subject_of};
use crate::runtime::Realm;

#[napi(object, object_from_js = false)]
pub struct DamagedTree {
    pub id: i64,
    pub losses: Vec<TreeLoss>,
}

/// A loss of 'keys' or an 'operation' has `start`, and perhaps `end` and `keys`. A loss of 'writes' has `addresses`.
#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct TreeLoss {
    #[napi(ts_type = "'keys' | 'writes' | 'operation' | 'catalog' | 'head' | 'marker'")]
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
            Lost::Head => plain("head"),
            Lost::Marker => plain("marker"),
        }
    }
}
