//! The catalog's files. Nothing else says where the runs lie, so there are two copies.
//!
//! A catalog is a list of amendments. Each is stored as its length (u64), its bytes and their checksum, and starts at a
//! fresh block. The first lists everything.

use std::sync::Arc;

use bytekeel_io::{Access, BLOCK_BYTES, Error, File, Folder, Result, try_zeros};

use super::contents::Contents;
use super::marker::Marker;
use crate::tree::fields::{CHECKSUM_BYTES, Fields, Salt};
use crate::tree::packs::{FOLDER_NAME, Packs};

const SUFFIXES: [&str; 2] = [".catalog", ".copy"];

/// A writer's catalog. Its files are open only while they are written, to save descriptors.
pub struct Catalog {
    pub marker: Marker,
}

/// As much of a catalog as could be read.
pub struct Reading {
    pub contents: Contents,
    /// The length of the amendments that were applied.
    pub bytes: u64,
    /// Why it ended before the wanted length.
    pub fault: Option<Error>,
    /// Damage to one copy, which the other made up for.
    pub wear: Option<Error>,
}

pub fn names_of(number: u64) -> [String; 2] {
    SUFFIXES.map(|suffix| format!("{number:016x}{suffix}"))
}

pub fn number_in(name: &str) -> Option<u64> {
    u64::from_str_radix(SUFFIXES.iter().find_map(|suffix| name.strip_suffix(suffix))?, 16).ok()
}

pub fn read(home: &dyn Folder, Marker { catalog, catalog_bytes, .. }: Marker) -> Result<Reading> {
    let names = names_of(catalog);
    let copies = [load(home, &names[0], catalog_bytes)?, load(home, &names[1], catalog_bytes)?];
    let damage = |copy: usize, offset, fault| {
        let fault = if copies[copy].is_some() { fault } else { "it is missing" };
        Error::Corrupt { path: home.path().join(FOLDER_NAME).join(&names[copy]), offset, fault }
    };
    let mut reading = Reading { contents: Contents::default(), bytes: 0, fault: None, wear: None };
    while reading.fault.is_none() && (reading.bytes < catalog_bytes || reading.bytes == 0) {
        let offset = reading.bytes;
        let found = copies.each_ref().map(|copy| amendment_at(copy.as_deref()?, catalog, offset));
        let damaged =
            found.iter().position(Option::is_none).map(|copy| damage(copy, offset, "its checksum is wrong"));
        let Some(amendment) = found[0].or(found[1]) else {
            reading.fault = damaged;
            break;
        };
        reading
            .contents
            .amend(amendment)
            .ok_or_else(|| damage(found[0].is_none().into(), offset, "it is malformed"))?;
        reading.wear = reading.wear.or(damaged);
        reading.bytes += stored_bytes(amendment);
    }
    Ok(reading)
}

pub fn stored_bytes(amendment: &[u8]) -> u64 {
    (size_of::<u64>() + amendment.len() + CHECKSUM_BYTES).next_multiple_of(BLOCK_BYTES) as u64
}

impl Catalog {
    /// Its names are not durable until the folder is synced.
    pub fn create(folder: &dyn Folder, number: u64, format: u32) -> Result<Self> {
        let catalog = Self { marker: Marker { format, catalog: number, catalog_bytes: 0 } };
        catalog.files(folder, Access::Create).map(|_| catalog)
    }

    /// Cuts off what a checkpoint wrote without committing.
    pub fn open(folder: &dyn Folder, marker: Marker) -> Result<Self> {
        let catalog = Self { marker };
        for file in catalog.files(folder, Access::Write)? {
            if file.size()? > marker.catalog_bytes {
                file.set_len(marker.catalog_bytes)?;
            }
        }
        Ok(catalog)
    }

    /// Writes an amendment after the committed ones, and syncs it. Returns the marker that would commit it. A failed
    /// sync stops the tree.
    pub fn append(&self, amendment: &[u8], packs: &Packs) -> Result<Marker> {
        let (Marker { catalog, catalog_bytes, .. }, len) = (self.marker, stored_bytes(amendment));
        let mut bytes = [&(amendment.len() as u64).to_le_bytes(), amendment].concat();
        Salt::of(catalog, catalog_bytes).append_checksum(&mut bytes, size_of::<u64>());
        bytes.resize(len as usize, 0);
        let files = self.files(&*packs.folder()?, Access::Write)?;
        files
            .iter()
            .try_for_each(|file| packs.reserve().draw(len, || file.write_at(catalog_bytes, &bytes)))?;
        files.iter().try_for_each(|file| file.sync()).map_err(Error::into_stop)?;
        Ok(Marker { catalog_bytes: catalog_bytes + len, ..self.marker })
    }

    fn files(&self, folder: &dyn Folder, access: Access) -> Result<[Arc<dyn File>; 2]> {
        let [first, second] = names_of(self.marker.catalog).map(|name| folder.open(&name, access));
        Ok([first?, second?])
    }
}

/// A failure only leaves space taken until the next opening.
pub fn delete(folder: &dyn Folder, number: u64) {
    names_of(number).iter().for_each(|name| drop(folder.remove(name)));
}

/// Returns `None` if the file is missing.
fn load(home: &dyn Folder, name: &str, most_bytes: u64) -> Result<Option<Vec<u8>>> {
    let file = match home.subfolder(FOLDER_NAME, false).and_then(|folder| folder.open(name, Access::Read)) {
        Err(Error::NotFound { .. }) => return Ok(None),
        file => file?,
    };
    let mut bytes = try_zeros(file.size()?.min(most_bytes) as usize)?;
    let len = file.read_leniently_at(0, &mut bytes)?;
    bytes.truncate(len);
    Ok(Some(bytes))
}

fn amendment_at(copy: &[u8], catalog: u64, offset: u64) -> Option<&[u8]> {
    let mut fields = Fields(copy.get(offset as usize..)?);
    let len = usize::try_from(u64::from_le_bytes(fields.array()?)).ok()?;
    Salt::of(catalog, offset).strip_checksum(fields.bytes(len.checked_add(CHECKSUM_BYTES)?)?)
}
