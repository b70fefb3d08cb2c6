//! A log's options, as JavaScript gives them. The TypeScript layer has checked their types and ranges.

use std::time::Duration;

use bytekeel_ring::{self as ring, Dispatch, Log};
use napi_derive::napi;

use crate::files::{Differences, backend_named, timeout_of};

#[napi(object, object_to_js = false)]
pub struct LogOptions {
    pub read_only: Option<bool>,
    pub io: Option<String>,
    pub direct: Option<bool>,
    pub buffers: Option<u32>,
    pub auto_flush: Option<bool>,
    pub flush_interval_ms: Option<f64>,
    pub dispatch: Option<String>,
    pub segment_size: Option<i64>,
    pub retain_bytes: Option<f64>,
    pub retain_ms: Option<f64>,
    pub shared: Option<bool>,
    pub busy_timeout_ms: Option<f64>,
    /// For the command line, which reports deleted segments as damage.
    pub keeps_start: Option<bool>,
}

impl LogOptions {
    pub fn settle(&self) -> ring::LogOptions {
        self.over(ring::LogOptions { skips_deleted: true, ..Default::default() })
    }

    pub fn differences(&self, log: &Log) -> Differences<11> {
        let running = log.options().copied().unwrap_or_default();
        let running = ring::LogOptions { backend: Some(log.stats().backend), ..running };
        let wanted = self.over(running);
        [
            ("io", wanted.backend != running.backend && !running.shared),
            ("shared", wanted.shared != running.shared),
            ("busyTimeoutMs", wanted.busy_timeout != running.busy_timeout),
            ("direct", wanted.direct != running.direct),
            ("buffers", wanted.buffers != running.buffers),
            ("autoFlush", wanted.auto_flush != running.auto_flush),
            ("flushIntervalMs", wanted.flush_interval != running.flush_interval),
            ("dispatch", wanted.dispatch != running.dispatch),
            ("segmentSize", wanted.segment_size != running.segment_size),
            ("retainBytes", wanted.retain_bytes != running.retain_bytes),
            ("retainMs", wanted.retain_for != running.retain_for),
        ]
    }

    fn over(&self, base: ring::LogOptions) -> ring::LogOptions {
        ring::LogOptions {
            backend: backend_named(self.io.as_deref()).or(base.backend),
            direct: self.direct.unwrap_or(base.direct),
            buffers: self.buffers.map_or(base.buffers, |count| count as usize),
            auto_flush: self.auto_flush.unwrap_or(base.auto_flush),
            flush_interval: self
                .flush_interval_ms
                .map_or(base.flush_interval, |ms| Duration::try_from_secs_f64(ms / 1e3).ok()),
            dispatch: match self.dispatch.as_deref() {
                Some("serial") => Dispatch::Serial,
                Some(_) => Dispatch::Parallel,
                None => base.dispatch,
            },
            segment_size: self.segment_size.map_or(base.segment_size, |bytes| bytes as u64),
            retain_bytes: (self.retain_bytes)
                .map_or(base.retain_bytes, |bytes| bytes.is_finite().then_some(bytes as u64)),
            retain_for: self
                .retain_ms
                .map_or(base.retain_for, |ms| Duration::try_from_secs_f64(ms / 1e3).ok()),
            shared: self.shared.unwrap_or(base.shared),
            busy_timeout: self.busy_timeout_ms.map_or(base.busy_timeout, timeout_of),
            ..base
        }
    }
}
