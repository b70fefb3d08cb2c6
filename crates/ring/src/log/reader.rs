//! A read-only opener: how far it may read, and where it finds the bytes that no segment has yet.

use bytekeel_io::{Access, Folder};

use super::frame::BLOCK;
use super::meta::{Mark, Meta};
use super::patch::{Patch, Source};
use super::segments::Segments;
use super::survey::{self, Survey};
use super::{ring_file, sides};
use crate::error::Result;

/// A reader tries again only if the writer has committed since the attempt before.
const MAX_ATTEMPTS: usize = 20;

pub struct Reader {
    meta: Meta,
    durable: u64,
    /// The opening of the last writer that was found gone. Its remains need no second look.
    surveyed: Option<u64>,
    /// Whether a recovery has dropped records that this reader took for durable.
    is_overruled: bool,
}

impl Reader {
    pub fn open(segments: &Segments) -> Result<Self> {
        let mut reader = Self {
            meta: Meta::open(&*segments.folder, Access::Read)?,
            durable: 0,
            surveyed: None,
            is_overruled: false,
        };
        reader.follow_mark(segments)?;
        reader.look_past_mark(segments).map(|()| reader)
    }

    /// The writer's mark, with the durable address as this reader has found it.
    pub fn mark(&self) -> Mark {
        Mark { durable: self.durable, ..self.meta.mark() }
    }

    pub fn refresh(&mut self, segments: &Segments) -> Result<Mark> {
        self.meta.file().check_named()?;
        let (before, mark) = (self.meta.mark(), self.meta.reload()?);
        self.is_overruled |=
            mark.opening > before.opening && !mark.is_of_format_1() && mark.durable < self.durable;
        if self.is_overruled {
            let fault = "records that this reader had seen were lost on a full disk; open it again";
            return Err(self.meta.file().damage(0, fault).into());
        }
        self.follow_mark(segments)?;
        if self.surveyed != Some(self.meta.mark().opening) && self.meta.is_deserted() {
            self.look_past_mark(segments)?;
        }
        Ok(self.mark())
    }

    fn follow_mark(&mut self, segments: &Segments) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let mark = self.meta.mark();
            if mark.boundary >= self.durable {
                self.advance(segments, mark.boundary, Vec::new());
            }
            if mark.durable <= self.durable {
                break;
            }
            let overhang = sides::longest_at(mark.boundary, self.meta.overhangs()?);
            if let Some(whole) = overhang.as_ref().filter(|it| it.range.end >= mark.durable) {
                self.advance(segments, mark.durable, vec![whole.clone()]);
                break;
            }
            // A side is overwritten only after a later mark has been written. So with the same mark, it is damaged.
            if self.meta.reload()? == mark {
                let source = Source::Lost(self.meta.loss_of_overhang());
                let lost = Patch { range: mark.boundary..mark.durable, source };
                self.advance(segments, mark.durable, [lost].into_iter().chain(overhang).collect());
                break;
            }
        }
        Ok(())
    }

    /// The mark lags after a power cut, and a dead writer may have left records that it never committed. A reader takes
    /// these only once it has made them durable itself, so that the next writer finds the same.
    fn look_past_mark(&mut self, segments: &Segments) -> Result<()> {
        let folder: &dyn Folder = &*segments.folder;
        let opening = self.meta.mark().opening;
        // In this order: a writer is present before it makes its ring file, so this one's writer is gone.
        let (ring, is_deserted) = (ring_file::open(folder, Access::Read)?, self.meta.is_deserted());
        let ring = ring.filter(|_| is_deserted);
        let (mark, lens) = (self.meta.reload()?, segments.list()?);
        self.follow_mark(segments)?;
        let is_in_sides = self.meta.overhangs()?.iter().flatten().any(|it| it.range.end > self.durable);
        let is_settled = is_synced(survey::settle(segments, &lens, mark))
            && (!is_in_sides || is_synced(self.meta.settle()));
        let found = Survey::take(segments, &lens, &self.meta, ring.as_ref())?;
        // Recovery rewrites the block in which the run ends. That is safe only if a patch has a copy of it.
        let is_safe =
            found.end.is_multiple_of(BLOCK) || found.patches.iter().any(|it| it.range.end == found.end);
        let is_kept = is_safe && found.has_ring;
        let end = if is_kept { found.end } else { found.committed().min(found.end) };
        // A live writer may have written its last commit since it was settled, and not synced it yet.
        let is_durable = || {
            is_settled
                && is_synced(segments.each_file(mark.boundary..end, |file, _| file.sync()))
                && ring.iter().all(|ring| is_synced(ring.sync()))
                && (found.overhang.is_none() || is_synced(self.meta.sync()))
                && is_synced(folder.sync())
        };
        let mends_overhang =
            end == self.durable && segments.patches().iter().any(|it| matches!(it.source, Source::Lost(_)));
        if (end > self.durable || mends_overhang) && is_durable() {
            self.advance(segments, end, found.patches);
        }
        if found.attested > self.durable {
            self.advance(segments, found.attested, Vec::new());
        }
        self.surveyed = is_deserted.then_some(opening);
        // Keep no file open: the next writer may replace the tail's segments with others of the same names.
        segments.close_files();
        Ok(())
    }

    fn advance(&mut self, segments: &Segments, durable: u64, patches: Vec<Patch>) {
        segments.set_patches(patches);
        self.durable = durable;
    }
}

/// Whether a sync counts as done. A read-only file system may refuse to sync, but it has no writes to lose.
fn is_synced(outcome: bytekeel_io::Result<()>) -> bool {
    use std::io::ErrorKind::{InvalidInput, ReadOnlyFilesystem};
    match outcome {
        Err(bytekeel_io::Error::Io { source, .. }) => {
            matches!(source.kind(), InvalidInput | ReadOnlyFilesystem)
        }
        outcome => outcome.is_ok(),
    }
}
