//! What a checkpoint saves besides the shards. The *catalog* lists the shards, and the *head* names the catalog.

use bytekeel_io::{Result, try_zeros};

use super::record::MAX_VALUE_BYTES;
use super::storage::{FIRST_PRIVATE_SERIAL, Parcel, Storage};
use crate::radix::{MAX_KEY_BYTES, Summary};
use crate::store::{BlobId, BlobStore, MAX_BLOB_BYTES};

/// The head's blob. It is the only blob of a tree that is ever replaced.
pub const HEAD_ID: BlobId = BlobId([0; 16]);

/// The last byte is the version.
const MAGIC: [u8; 8] = *b"BKEELCP\x01";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Head {
    /// The checkpoint holds every record before this log address, and none after.
    pub address: u64,
    /// Parcels with this serial or a higher one are not part of the checkpoint.
    pub next_serial: u64,
    /// Empty for a tree that has had no checkpoint.
    pub catalog: Parcel,
}

/// One shard. It holds the keys from its `low` up to the next shard's `low`.
#[derive(Clone, Default)]
pub struct CatalogEntry {
    pub low: Box<[u8]>,
    /// `None` if the shard has no keys.
    pub parcel: Option<Parcel>,
    pub summary: Summary,
}

impl Head {
    pub const FIRST: Self = Self { address: 0, next_serial: 1, catalog: Parcel { serial: 0, len: 0 } };

    pub fn read(store: &BlobStore) -> Result<Self> {
        Self::found_in(store, store.read_with(HEAD_ID, Self::decode)?)
    }

    /// Takes the outcome of reading the head's blob with `decode`. A missing or malformed head is damage.
    pub fn found_in(store: &BlobStore, decoded: Option<Option<Self>>) -> Result<Self> {
        decoded.flatten().ok_or_else(|| store.damage(HEAD_ID, "the tree's head is missing, or malformed"))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let fields: [[u8; 8]; 4] = bytes.strip_prefix(&MAGIC)?.as_chunks().0.try_into().ok()?;
        let [address, next_serial, serial, len] = fields.map(u64::from_le_bytes);
        let is_sound = serial < next_serial && next_serial < FIRST_PRIVATE_SERIAL / 2;
        is_sound.then_some(Self { address, next_serial, catalog: Parcel { serial, len } })
    }

    pub fn write(self, store: &BlobStore) -> Result<()> {
        let fields = [self.address, self.next_serial, self.catalog.serial, self.catalog.len];
        store.write(HEAD_ID, &[&MAGIC, fields.map(u64::to_le_bytes).as_flattened()].concat())
    }

    /// Reads the catalog. Its entries are in key order, and the first starts at the empty key.
    pub fn entries(self, storage: &Storage) -> Result<Vec<CatalogEntry>> {
        if self.catalog.len == 0 {
            return Ok(vec![CatalogEntry::default()]);
        }
        let malformed = || storage.damage(self.catalog, "the tree's catalog is missing, or malformed");
        // A damaged head can claim any length. Check that the catalog's last blob exists before allocating.
        if !storage.store.contains(self.catalog.id((self.catalog.len as usize - 1) / MAX_BLOB_BYTES)) {
            return Err(malformed());
        }
        let mut bytes = try_zeros(self.catalog.len as usize)?;
        storage.read(self.catalog, &mut bytes)?;
        let mut rest = &bytes[..];
        let entries: Vec<CatalogEntry> = std::iter::from_fn(|| self.take_entry(&mut rest)).collect();
        let is_ordered = entries.is_sorted_by(|left, right| left.low < right.low);
        let is_sound =
            rest.is_empty() && is_ordered && entries.first().is_some_and(|first| first.low.is_empty());
        if is_sound { Ok(entries) } else { Err(malformed()) }
    }

    fn take_entry(self, bytes: &mut &[u8]) -> Option<CatalogEntry> {
        let (serial, rest) = bytes.split_first_chunk()?;
        let (fields, rest) = rest.split_first_chunk::<20>()?;
        let fields: [[u8; 4]; 5] = fields.as_chunks().0.try_into().ok()?;
        let [len, keys, links, live_bytes, low_len] = fields.map(u32::from_le_bytes);
        let (low, rest) = rest.split_at_checked(low_len as usize)?;
        let parcel = (keys > 0).then_some(Parcel { serial: u64::from_le_bytes(*serial), len: len.into() });
        let is_sound = parcel.is_none_or(|parcel| (1..self.next_serial).contains(&parcel.serial))
            && links <= keys
            && keys <= live_bytes
            && live_bytes <= len
            && (keys == 0) == (len == 0)
            && len as usize <= MAX_BLOB_BYTES
            && low.len() <= MAX_KEY_BYTES;
        is_sound.then(|| {
            *bytes = rest;
            CatalogEntry { low: low.into(), parcel, summary: Summary { keys, links, live_bytes } }
        })
    }
}

pub fn append_entry(catalog: &mut Vec<u8>, low: &[u8], parcel: Option<Parcel>, summary: Summary) {
    let Parcel { serial, len } = parcel.unwrap_or(Parcel { serial: 0, len: 0 });
    let fields = [len as u32, summary.keys, summary.links, summary.live_bytes, low.len() as u32];
    catalog.extend_from_slice(&serial.to_le_bytes());
    catalog.extend_from_slice(fields.map(u32::to_le_bytes).as_flattened());
    catalog.extend_from_slice(low);
}

/// Whether a link read from disk has a serial and a length that a value could have.
pub fn is_value(parcel: Parcel) -> bool {
    parcel.serial > 0 && parcel.len <= MAX_VALUE_BYTES as u64
}
