//! Where a take puts its messages.

use crate::handle::Handle;
use crate::view::View;

/// Each copy starts at a multiple of this, so that any typed array can be laid over it.
const ALIGNMENT: usize = 8;

/// It must be empty when it is given to [`super::Channel::take`].
pub enum Sink<'a> {
    /// Copies of as many messages as fit.
    Copies(Inbox<'a>),
    /// One message's handle. The caller has a whole TTL to acknowledge it.
    Handle(Option<Handle>),
    /// One message in place. Its bytes stay while the view does, unless it is held and then given back.
    View(Option<View>),
}

/// Room for copies of messages, which are laid end to end.
pub struct Inbox<'a> {
    bytes: &'a mut [u8],
    sizes: &'a mut [u32],
    largest: usize,
    count: usize,
    used: usize,
    last_tag: u64,
}

impl Sink<'_> {
    /// The messages that it has, and their bytes.
    #[inline]
    pub fn totals(&self) -> (usize, u64) {
        match self {
            Self::Copies(inbox) => {
                (inbox.count, inbox.sizes[..inbox.count].iter().map(|&size| u64::from(size)).sum())
            }
            Self::Handle(Some(handle)) => (1, handle.size.into()),
            Self::View(Some(view)) => (1, view.size() as u64),
            _ => (0, 0),
        }
    }

    #[inline]
    pub(super) fn has_copies(&self) -> bool {
        matches!(self, Self::Copies(inbox) if inbox.count > 0)
    }

    #[inline]
    pub(super) fn wants_more(&self) -> bool {
        matches!(self, Self::Copies(inbox) if inbox.room() > 0)
    }

    #[inline]
    pub(super) fn fits(&self, handle: &Handle) -> bool {
        !matches!(self, Self::Copies(inbox) if inbox.fitting([*handle].into_iter()).next().is_none())
    }
}

impl<'a> Inbox<'a> {
    /// It takes a message for each of `sizes` at most. One over `largest` is left in the queue, even where it would fit.
    #[inline]
    pub fn new(bytes: &'a mut [u8], sizes: &'a mut [u32], largest: usize) -> Self {
        Self { bytes, sizes, largest, count: 0, used: 0, last_tag: 0 }
    }

    /// For a reply, its kind and its request's number.
    #[inline]
    pub fn last_tag(&self) -> u32 {
        self.last_tag as u32
    }

    /// Forgets all its messages.
    pub(super) fn clear(&mut self) {
        (self.count, self.used) = (0, 0);
    }

    /// How many more messages it may take.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.sizes.len() - self.count
    }

    /// The first of these, for as long as they fit.
    #[inline]
    pub(super) fn fitting<I: Iterator<Item = Handle>>(
        &self,
        handles: I,
    ) -> impl Iterator<Item = Handle> + use<I> {
        let (mut used, most, largest) = (self.used, self.bytes.len(), self.largest);
        handles.take(self.room()).take_while(move |handle| {
            let end = used + handle.size as usize;
            used = end.next_multiple_of(ALIGNMENT);
            handle.size as usize <= largest && end <= most
        })
    }

    /// Adds a message that fits, if `read` returns true.
    #[inline]
    pub(super) fn push(&mut self, handle: &Handle, read: impl FnOnce(&mut [u8]) -> bool) -> bool {
        let end = self.used + handle.size as usize;
        let is_read = read(&mut self.bytes[self.used..end]);
        if is_read {
            (self.sizes[self.count], self.last_tag) = (handle.size, handle.timestamp);
            (self.count, self.used) = (self.count + 1, end.next_multiple_of(ALIGNMENT));
        }
        is_read
    }
}
