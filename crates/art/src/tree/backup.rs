//! Backups: a snapshot, written to a new folder while writes go on. The copy has no garbage, and an empty log.

use std::sync::Arc;

use bytekeel_io::{Folder, Result, try_zeros};

use super::archive::Edition;
use super::dividing::Division;
use super::journal::Journal;
use super::packs::{Packs, Stream};
use super::runs::{Indexes, RunWriter};
use super::shards::Lens;
use super::values::{LargeValue, Link, ValueTable};
use super::view::View;
use super::{Tree, TreeOptions, opening};
use crate::radix::Payload;

/// A backup reads each shard once, so a larger cache would not help it.
const READER_CACHE_BYTES: u64 = 32 << 20;

impl View {
    pub(super) fn back_up(&self, folder: &Arc<dyn Folder>) -> Result<()> {
        self.engine.check()?;
        opening::check_vacant(&**folder)?;
        folder.lock()?;
        let options = TreeOptions { read_only: false, shared: false, ..self.engine.options };
        let outcome = opening::create_backup(folder, &options, |packs| match self.engine.options.read_only {
            true => self.copy_as_reader(packs),
            false => self.snapshot()?.copy_to(packs),
        });
        folder.unlock();
        outcome
    }

    /// The copy must have all that the writer has confirmed, and this opener must stay where it is. So another opener
    /// does the reading.
    fn copy_as_reader(&self, packs: &Packs) -> Result<Edition> {
        let options = self.engine.options;
        let options = TreeOptions { cache_bytes: options.cache_bytes.min(READER_CACHE_BYTES), ..options };
        Tree::open_in(Arc::clone(&self.engine.folder), options)?.snapshot()?.copy_to(packs)
    }

    /// For a snapshot.
    fn copy_to(&self, packs: &Packs) -> Result<Edition> {
        let (snapshot, shard_bytes) =
            (self.as_snapshot().expect("a snapshot"), self.engine.options.shard_bytes);
        let indexes = Indexes::new(0, shard_bytes);
        let (mut writer, mut shards) = (RunWriter::new(packs, &indexes, Stream::Old), Vec::new());
        packs.fit_to(self.engine.checkpoints.stored_bytes());
        let mut values = ValueTable::new();
        for latch in snapshot.latches() {
            let low = Arc::clone(latch.read().low());
            let entries =
                self.read(|lens| with_values_copied(lens.gather(&low)?, lens, packs, &mut values))?;
            if entries.len() > 0 || shards.is_empty() {
                shards.extend(writer.write_shards(Division::plain(shard_bytes), low, &entries, false)?);
            }
        }
        writer.flush().map(|()| Edition { shards, values, ..Edition::empty() })
    }
}

/// Copies the entries' large values into `packs`. Returns the entries with links to the copies.
fn with_values_copied(
    entries: Journal,
    lens: Lens<'_>,
    packs: &Packs,
    values: &mut ValueTable,
) -> Result<Journal> {
    let mut relinked = Journal::default();
    for mut entry in entries.all().iter() {
        if let Some(link) = entry.payload.and_then(Payload::link).map(Link::from_bytes) {
            let (mut bytes, serial) = (try_zeros(link.len as usize)?, packs.take_serial());
            lens.read_linked(link, &mut bytes)?;
            values.insert_cow(serial, LargeValue::write(packs, Stream::Incoming, serial, &bytes)?);
            entry.payload = Some(Payload::Link(Link { serial, ..link }.to_bytes()));
        }
        relinked.try_push(entry)?;
    }
    Ok(relinked)
}
