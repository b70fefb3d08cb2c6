//! Reads or writes one blob's slot. Only the blocks that the blob takes are transferred.

use std::sync::Arc;

use bytekeel_io::{Bytes, Request, Result, Transfer};

use super::buffers::{BlobBuffer, BlobBytes};
use super::manifest::checksum_of;
use super::slots::{SLOT_BYTES, SlotHold};
use super::{Blob, BlobEngine};

pub struct Write<F> {
    engine: Arc<BlobEngine>,
    blob: Arc<Blob>,
    /// Set when the transfer starts. A small blob gets an aligned buffer only then, so the queue's depth limits how
    /// many such buffers are in use.
    source: Option<(Arc<BlobBytes>, Option<BlobBuffer>)>,
    on_end: F,
}

impl<F> Write<F> {
    pub fn new(engine: &Arc<BlobEngine>, blob: Arc<Blob>, on_end: F) -> Box<Self> {
        Box::new(Self { engine: Arc::clone(engine), blob, source: None, on_end })
    }
}

impl<F: FnOnce(Result<()>) + Send> Request for Write<F> {
    fn next_transfer(&mut self) -> Result<Option<Transfer<'_>>> {
        let (None, Some(staged)) = (&self.source, self.blob.staged()) else { return Ok(None) };
        self.blob.hold.as_ref().map_or(Ok(()), SlotHold::prepare)?;
        let copy = staged.buffer().is_none().then(|| self.engine.buffers.filled(&staged)).transpose()?;
        let (staged, copy) = self.source.insert((staged, copy));
        let buffer = staged.buffer().or(copy.as_ref());
        Ok(buffer.and_then(|buffer| self.engine.transfer(&self.blob, Bytes::From(buffer.blocks()))))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { engine, blob, source, on_end } = *self;
        drop(source);
        on_end(engine.end_write(blob, outcome));
    }
}

/// A read in flight. It holds its blob, so this opener does not reuse the slot meanwhile.
pub struct Read<F> {
    engine: Arc<BlobEngine>,
    blob: Arc<Blob>,
    buffer: Option<BlobBuffer>,
    on_end: F,
}

impl<F> Read<F> {
    pub fn new(engine: &Arc<BlobEngine>, blob: Arc<Blob>, on_end: F) -> Box<Self> {
        Box::new(Self { engine: Arc::clone(engine), blob, buffer: None, on_end })
    }
}

impl<F: FnOnce(Result<BlobBytes>) + Send> Request for Read<F> {
    fn next_transfer(&mut self) -> Result<Option<Transfer<'_>>> {
        if self.buffer.is_some() {
            return Ok(None);
        }
        let buffer = self.buffer.insert(self.engine.buffers.take(self.blob.location.len)?);
        Ok(self.engine.transfer(&self.blob, Bytes::Into(buffer.blocks_mut())))
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { engine, blob, buffer, on_end } = *self;
        let verified =
            outcome.and_then(|()| engine.verify(&blob, buffer.expect("the buffer of its transfer")));
        on_end(verified.map(BlobBuffer::into_bytes));
    }
}

impl BlobEngine {
    /// Does the work of a `Read` on this thread, blocking.
    pub(super) fn read_slot(&self, blob: &Blob) -> Result<BlobBuffer> {
        let mut buffer = self.buffers.take(blob.location.len)?;
        self.data.read_exact_at(blob.location.slot * SLOT_BYTES, buffer.blocks_mut())?;
        self.verify(blob, buffer)
    }

    /// `None` for an empty blob.
    fn transfer<'a>(&self, blob: &Blob, bytes: Bytes<'a>) -> Option<Transfer<'a>> {
        let (file, offset) = (Arc::clone(&self.data), blob.location.slot * SLOT_BYTES);
        (blob.location.len > 0).then_some(Transfer { file, offset, bytes })
    }

    fn verify(&self, blob: &Blob, buffer: BlobBuffer) -> Result<BlobBuffer> {
        let is_sound = match blob.location.checksum {
            Some(checksum) => checksum == checksum_of(buffer.bytes()),
            None => self.is_still_named(blob)?,
        };
        let offset = blob.location.slot * SLOT_BYTES;
        if is_sound { Ok(buffer) } else { Err(self.data.damage(offset, "the blob there fails its checksum")) }
    }
}
