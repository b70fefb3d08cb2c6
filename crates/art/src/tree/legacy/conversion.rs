//! Turns the parcels that some contents name into runs and large values, before anything reads them.

use std::sync::Arc;

use bytekeel_io::{Error, Folder, Result};

use super::{Parcel, adopt, open_store};
use crate::tree::archive::{Contents, Edition, ListedRun, SavedShard};
use crate::tree::packs::{Packs, Stream};
use crate::tree::runs::{Indexes, Place, Run, RunWriter, Sizes};
use crate::tree::shards::entries_of;
use crate::tree::summary::Summary;
use crate::tree::values::LargeValue;

/// Like `Edition::open`, but first copies the parcels into new packs. A damaged parcel becomes a lost pack.
pub fn open_edition(mut contents: Contents, home: &dyn Folder, packs: &Packs) -> Result<Edition> {
    let first_pack = contents.first_pack;
    // A shard's image is always its oldest run.
    let take_image = |runs: &mut Vec<ListedRun>| (runs.first()?.pack < first_pack).then(|| runs.remove(0));
    let images: Vec<_> = contents.shards.values_mut().map(|shard| take_image(&mut shard.runs)).collect();
    let values;
    (values, contents.values) = contents.values.into_iter().partition(|(_, value)| value.pack < first_pack);
    let mut edition = Edition::open(contents, packs)?;
    if values.is_empty() && images.iter().all(Option::is_none) {
        return Ok(edition);
    }

    let (store, indexes) = (open_store(home), Indexes::new(0, usize::MAX));
    let store = || store.as_ref().map_err(Error::clone);
    let lost = |parcel: Parcel, error| match error {
        Error::Corrupt { .. } => Ok(packs.lost(parcel.serial, error)),
        error => Err(error),
    };
    let image_bytes = images.iter().flatten().map(|run| run.sizes.raw);
    packs.fit_to(image_bytes.chain(values.values().map(|value| value.len)).fold(0, u64::saturating_add));
    let mut writer = RunWriter::new(packs, &indexes, Stream::Old);
    for (shard, listed) in edition.shards.iter_mut().zip(images) {
        let Some(ListedRun { serial, pack, sizes, .. }) = listed else { continue };
        let (parcel, mut summary) = (Parcel { serial: pack, len: sizes.blocks.into() }, shard.summary);
        let read =
            |store| adopt(parcel.read(store)?).ok_or_else(|| parcel.damage(store, "its nodes are malformed"));
        let run = match store().and_then(read) {
            Ok(image) => {
                // Format 1 did not record the sizes, so the summary has only an estimate of them.
                let entries = entries_of(&image)?;
                let Summary { bytes, linked_bytes, .. } = entries.all().effect();
                summary += Summary { bytes: bytes - sizes.raw as i64, linked_bytes, ..Summary::default() };
                writer.write(entries.all(), false)?
            }
            Err(error) => {
                let place = Place { pack: lost(parcel, error)?, blocks_at: 0, index_at: 0 };
                Some(Run::at(serial, Sizes { index: 1, ..sizes }, place))
            }
        };
        let runs = run.into_iter().chain(shard.runs.iter().cloned()).collect();
        *shard = Arc::new(SavedShard { low: Arc::clone(&shard.low), runs, summary });
    }
    writer.flush()?;
    for (serial, value) in values {
        let parcel = Parcel { serial: value.pack, len: value.len };
        let value = match store().and_then(|store| parcel.read(store)) {
            Ok(bytes) => LargeValue::write(packs, Stream::Old, serial, &bytes)?,
            Err(error) => LargeValue { pack: lost(parcel, error)?, offset: 0, len: value.len, checksum: 0 },
        };
        edition.values.insert_cow(serial, value);
    }
    Ok(edition)
}
