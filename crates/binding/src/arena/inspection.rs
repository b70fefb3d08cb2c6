//! What only the command line needs: looking at arenas from outside, and removing abandoned ones.

use bytekeel_arena::{Arena, Channel, Hold, Result, Survey};
use napi::Env;
use napi::bindgen_prelude::Buffer;
use napi_derive::napi;

use super::enter;
use super::errors::explain_for_arena;
use super::openers::list_with;
use super::reports::{ArenaSettings, ChannelStats, ChunkInfo, Listing};
use super::topics::TopicStats;

#[napi(object, object_from_js = false)]
pub struct ArenaSurvey {
    pub settings: ArenaSettings,
    pub expired: f64,
    pub chunks: Vec<ChunkInfo>,
    pub channels: Vec<SurveyedChannel>,
    pub topics: Vec<SurveyedTopic>,
}

#[napi(object, object_from_js = false)]
pub struct SurveyedTopic {
    pub name: String,
    pub stats: TopicStats,
}

#[napi(object, object_from_js = false)]
pub struct SurveyedChannel {
    pub name: String,
    pub stats: ChannelStats,
    pub held: Vec<HeldMessage>,
}

#[napi(object, object_from_js = false)]
pub struct HeldMessage {
    pub bytes: u32,
    pub attempt: u32,
    pub pid: Option<u32>,
    pub held_ms: Option<f64>,
}

impl From<Hold> for HeldMessage {
    fn from(Hold { size, attempt, holder }: Hold) -> Self {
        Self { bytes: size, attempt, pid: holder.map(|it| it.0), held_ms: holder.map(|it| it.1 as f64) }
    }
}

#[napi]
pub fn survey_arena(env: Env, name: String) -> napi::Result<ArenaSurvey> {
    enter(env, |_| {
        let Survey { settings, expired, chunks, channels, topics } =
            Arena::survey(&name).map_err(|error| explain_for_arena(Some(&name), error))?;
        let chunks = chunks.into_iter().map(ChunkInfo::from).collect();
        let channels = channels
            .into_iter()
            .map(|(name, stats, holds)| SurveyedChannel {
                name,
                stats: stats.into(),
                held: holds.into_iter().map(HeldMessage::from).collect(),
            })
            .collect();
        let topics =
            topics.into_iter().map(|(name, stats)| SurveyedTopic { name, stats: stats.into() }).collect();
        Ok(ArenaSurvey { settings: (&settings).into(), expired: expired as f64, chunks, channels, topics })
    })
}

/// Null if the arena has no such channel.
#[napi]
pub fn peek_channel(env: Env, arena: String, name: String, most: u32) -> napi::Result<Option<Vec<Buffer>>> {
    let copies = visit(env, &arena, &name, |channel| channel.peek(most as usize))?;
    Ok(copies.map(|copies| copies.into_iter().map(Buffer::from).collect()))
}

/// Null if the arena has no such channel.
#[napi]
pub fn purge_channel(env: Env, arena: String, name: String) -> napi::Result<Option<u32>> {
    visit(env, &arena, &name, |channel| Ok(channel.purge() as u32))
}

fn visit<T>(
    env: Env,
    arena: &str,
    name: &str,
    work: impl Fn(Channel) -> Result<T>,
) -> napi::Result<Option<T>> {
    let visit = || Arena::visit(arena)?.existing_channel(name)?.map(work).transpose();
    enter(env, |_| visit().map_err(|error| explain_for_arena(Some(arena), error)))
}

#[napi]
pub fn abandoned_arenas(env: Env) -> napi::Result<Vec<Listing>> {
    list_with(env, Arena::list_abandoned)
}

#[napi]
pub fn remove_abandoned_arena(env: Env, name: String) -> napi::Result<bool> {
    enter(env, |_| Arena::remove_abandoned(&name).map_err(|error| explain_for_arena(Some(&name), error)))
}
