//! `tree.meta`: it marks a folder as a tree, gives the format, and says how much of which catalog is committed.

use bytekeel_io::{Access, CHECKSUM_BYTES, Error, Folder, Result, end_with_checksum, ends_with_checksum};

use crate::tree::fields::Fields;

pub const NAME: &str = "tree.meta";
/// A new marker is written under this name, and then renamed.
pub const NEXT_NAME: &str = "tree.meta.next";

const MAGIC: [u8; 8] = *b"BKEELART";
const BYTES: usize = MAGIC.len() + size_of::<u32>() + 2 * size_of::<u64>() + CHECKSUM_BYTES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Marker {
    /// 3 if the catalog lists a shard that needs a recount, and otherwise 2.
    pub format: u32,
    pub catalog: u64,
    pub catalog_bytes: u64,
}

impl Marker {
    /// Returns `None` for format 1, whose marker is only the magic number and the version.
    pub fn read(folder: &dyn Folder) -> Result<Option<Self>> {
        let (file, mut bytes) = (folder.open(NAME, Access::Read)?, [0; BYTES + 1]);
        let len = file.read_at(0, &mut bytes)?;
        let mut fields = Fields(&bytes[..len]);
        let Some((MAGIC, version)) = fields.array().zip(fields.array().map(u32::from_le_bytes)) else {
            return Err(Error::Foreign { path: file.path().into() });
        };
        let mut number = || fields.array().map(u64::from_le_bytes);
        match (version, number(), number()) {
            (1, None, _) => Ok(None),
            (2 | 3, Some(catalog), Some(catalog_bytes))
                if len == BYTES && ends_with_checksum(&bytes[..len]) =>
            {
                Ok(Some(Self { format: version, catalog, catalog_bytes }))
            }
            (1..=3, ..) => Err(file.damage(0, "its checksum is wrong")),
            _ => Err(Error::Version { path: file.path().into(), version }),
        }
    }

    /// Writes the marker under a temporary name, and syncs it. A failed sync stops the tree.
    pub fn prepare(self, folder: &dyn Folder, name: &str) -> Result<()> {
        let numbers = [self.catalog, self.catalog_bytes].map(u64::to_le_bytes);
        let mut bytes =
            [&MAGIC[..], &self.format.to_le_bytes(), numbers.as_flattened(), &[0; CHECKSUM_BYTES]].concat();
        end_with_checksum(&mut bytes);
        let file = folder.open(name, Access::Create)?;
        file.write_at(0, &bytes)?;
        file.sync().map_err(Error::into_stop)
    }
}
