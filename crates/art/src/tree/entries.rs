//! Entries as owned values, for callers that bring no buffer of their own.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use bytekeel_io::Result;

use super::{Direction, KeyRange, View};

const BATCH_BYTES: usize = 32 << 10;

/// The keys and values of a range, read a few at a time. It ends after an error.
pub struct Entries<'a> {
    view: &'a View,
    unread: KeyRange,
    direction: Direction,
    ready: VecDeque<Result<(Vec<u8>, Vec<u8>)>>,
}

impl View {
    /// Like [`View::scan`], but returns an iterator. The iterator holds no latch between its steps.
    pub fn entries(&self, range: KeyRange, direction: Direction) -> Entries<'_> {
        Entries { view: self, unread: range, direction, ready: VecDeque::new() }
    }
}

impl Iterator for Entries<'_> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ready.is_empty() && !self.unread.is_empty() {
            let mut bytes = 0;
            let outcome = self.view.scan(&mut self.unread, self.direction, |key, value| {
                self.ready.push_back(Ok((key.into(), value.to_vec()?)));
                bytes += key.len() + value.len();
                Ok(if bytes < BATCH_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            });
            if let Err(error) = outcome {
                self.ready.push_back(Err(error));
                self.unread.clear();
            }
        }
        self.ready.pop_front()
    }
}
