//! What only the command line needs: looking at arenas from outside, collecting them, and reading past damage.

use std::path::Path;

use bytekeel_arena::{Arena, Survey};
use bytekeel_art::{KeyRange, Loss, Lost, Tree};
use napi::Env;
use napi::bindgen_prelude::Buffer;
use napi_derive::napi;

use crate::arena::{self, list_with};
use crate::engines::{Share, subject_of};
use crate::realm;
use crate::reports::{ArenaSettings, ChannelStats, ChunkInfo, Listing};
use crate::tree::OpenTree;

#[napi(object, object_from_js = false)]
pub struct ArenaSurvey {
    pub settings: ArenaSettings,
    pub expired: f64,
    pub chunks: Vec<ChunkInfo>,
    pub channels: Vec<SurveyedChannel>,
}

#[napi(object, object_from_js = false)]
pub struct SurveyedChannel {
    pub name: String,
    pub stats: ChannelStats,
}

#[napi(object, object_from_js = false)]
pub struct DamagedTree {
    pub id: i64,
    pub losses: Vec<TreeLoss>,
}

/// Keys and operations have `start`, and perhaps `end` and `keys`. Writes have `addresses`.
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
pub fn survey_arena(env: Env, name: String) -> napi::Result<ArenaSurvey> {
    realm::enter(env, |_| {
        let Survey { settings, expired, chunks, channels } =
            Arena::survey(&name).map_err(|error| arena::explain(Some(&name), error))?;
        let chunks = chunks.into_iter().map(ChunkInfo::from).collect();
        let channels =
            channels.into_iter().map(|(name, stats)| SurveyedChannel { name, stats: stats.into() }).collect();
        Ok(ArenaSurvey { settings: (&settings).into(), expired: expired as f64, chunks, channels })
    })
}

#[napi]
pub fn abandoned_arenas(env: Env) -> napi::Result<Vec<Listing>> {
    list_with(env, Arena::list_abandoned)
}

#[napi]
pub fn remove_abandoned_arena(env: Env, name: String) -> napi::Result<bool> {
    realm::enter(env, |_| Arena::remove_abandoned(&name).map_err(|error| arena::explain(Some(&name), error)))
}

/// Its start and its end, or nothing.
#[napi]
pub fn next_log_damage(env: Env, log: i64, from: i64) -> napi::Result<Vec<i64>> {
    realm::enter(env, |realm| {
        let damage = realm.log(log)?.call(|log| log.next_damage(from as u64))?;
        Ok(damage.map_or(Vec::new(), |damage| vec![damage.start as i64, damage.end as i64]))
    })
}

#[napi]
pub fn open_damaged_tree(env: Env, path: String) -> napi::Result<DamagedTree> {
    realm::enter(env, |realm| {
        let mut losses = Vec::new();
        let tree = Tree::open_damaged(Path::new(&path)).map(|(tree, found)| {
            losses.extend(found.into_iter().map(TreeLoss::from));
            tree
        });
        let (id, share) = (realm.new_id(), Share::alone(subject_of("tree", &path), tree)?);
        realm.trees.insert(id, OpenTree::new(share));
        Ok(DamagedTree { id, losses })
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
