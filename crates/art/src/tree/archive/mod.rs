//! What checkpoints leave on disk: how the last one is found, and how the next is committed.
//!
//! A commit syncs the packs, then the catalog, and then renames a new marker into place. Only after that is anything
//! deleted. So the marker always leads to an edition that is whole.

mod catalog;
mod contents;
mod edition;
pub mod marker;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytekeel_io::{Access, BLOCK_BYTES, Error, Folder, Result};

use self::catalog::Catalog;
pub use self::catalog::Reading;
use self::contents::amendment;
pub use self::contents::{Contents, ListedRun, ListedShard, ListedValue};
pub use self::edition::{Edition, PackUse, SavedShard, Usage};
use self::marker::Marker;
use super::legacy;
use super::packs::{self, Packs};

/// A catalog is written anew once it is this many times as long as it need be.
const MAX_CATALOG_GROWTH: u64 = 4;
/// For a short file, and its entry in a folder.
const NEW_FILE_BYTES: u64 = 2 * BLOCK_BYTES as u64;

/// Tells one commit from another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stamp {
    Format1(legacy::Head),
    Marked(Marker),
}

/// A commit, read but with its packs not yet open.
pub struct Found {
    pub contents: Contents,
    /// `None` for format 1.
    marker: Option<Marker>,
    /// Whether one copy of its catalog is damaged.
    pub is_worn: bool,
}

/// A writer's last commit.
pub struct Archive {
    home: Arc<dyn Folder>,
    /// `None` if the next commit must start a new catalog.
    catalog: Option<Catalog>,
    pub edition: Edition,
    pub usage: Usage,
}

impl Stamp {
    pub fn newest(home: &dyn Folder) -> Result<Self> {
        if let Some(marker) = Marker::read(home)? {
            return Ok(Self::Marked(marker));
        }
        let head = legacy::open_store(home).and_then(|store| legacy::Head::read(&store));
        // A writer may have converted the tree meanwhile.
        head.map(Self::Format1).or_else(|error| Marker::read(home)?.map(Self::Marked).ok_or(error))
    }

    pub fn read(self, home: &dyn Folder) -> Result<Found> {
        match self {
            Self::Format1(head) => Ok(Found {
                contents: head.contents(&legacy::open_store(home)?)?,
                marker: None,
                is_worn: false,
            }),
            Self::Marked(marker) => {
                let Reading { contents, fault, wear, .. } = catalog::read(home, marker)?;
                fault.map_or(Ok(Found { contents, marker: Some(marker), is_worn: wear.is_some() }), Err)
            }
        }
    }
}

/// Reads as much of the catalog as is intact. Without a marker, it takes the newest catalog that has an amendment, and
/// all of that. An amendment is written after its packs are synced, so it is usable even if it was never committed.
pub fn read_leniently(home: &dyn Folder, marker: Option<Marker>) -> Result<Option<Reading>> {
    if let Some(marker) = marker {
        return catalog::read(home, marker).map(Some);
    }
    let files = match home.subfolder(packs::FOLDER_NAME, false) {
        Err(Error::NotFound { .. }) => return Ok(None),
        folder => folder?.files()?,
    };
    let mut found: Vec<_> =
        files.iter().filter_map(|(name, len)| Some((catalog::number_in(name)?, *len))).collect();
    found.sort_unstable();
    for (number, catalog_bytes) in found.into_iter().rev() {
        let reading = catalog::read(home, Marker { format: 3, catalog: number, catalog_bytes })?;
        if reading.bytes > 0 {
            return Ok(Some(reading));
        }
    }
    Ok(None)
}

impl Archive {
    /// For a tree that has had no commit.
    pub fn empty(home: Arc<dyn Folder>) -> Self {
        Self { home, catalog: None, edition: Edition::empty(), usage: Usage::new() }
    }

    pub fn open(
        home: Arc<dyn Folder>,
        Found { contents, marker, is_worn }: Found,
        packs: &Packs,
    ) -> Result<Self> {
        let (named, folder): (BTreeSet<_>, _) = (contents.packs().collect(), packs.folder()?);
        let strays = strays_in(&*folder, &named, marker)?;
        let has_parcels = named.first().is_some_and(|&first| first < contents.first_pack);
        if has_parcels {
            // The conversion needs their room, and will use their names again.
            strays.iter().try_for_each(|name| folder.remove(name))?;
        }
        let edition = legacy::open_edition(contents, &*home, packs)?;
        let usage = edition.usage();
        usage.values().try_for_each(|used| used.pack.check_present())?;
        let catalog =
            marker.filter(|_| !is_worn && !has_parcels).map(|marker| Catalog::open(&*folder, marker));
        let archive = Self { home, catalog: catalog.transpose()?, edition, usage };
        strays.iter().filter(|_| !has_parcels).try_for_each(|name| folder.remove(name))?;
        packs.fit_to(archive.named_bytes());
        Ok(archive)
    }

    /// For a process of a shared tree, as its turn for checkpoints begins. The stamp must be the newest.
    pub fn resume(home: Arc<dyn Folder>, (stamp, is_worn): (Stamp, bool), edition: Edition) -> Result<Self> {
        let catalog = match stamp {
            Stamp::Marked(marker) if !is_worn => {
                Some(Catalog::open(&*home.subfolder(packs::FOLDER_NAME, false)?, marker)?)
            }
            _ => None,
        };
        Ok(Self { home, catalog, usage: edition.usage(), edition })
    }

    /// `None` if the next commit must start a new catalog.
    pub fn stamp(&self) -> Option<Stamp> {
        self.catalog.as_ref().map(|catalog| Stamp::Marked(catalog.marker))
    }

    /// For a shared tree: deletes the files that the last commit does not name, whoever has made them. A failure only
    /// leaves space taken until the next checkpoint.
    pub fn sweep(&self, packs: &Packs) {
        packs.close_if(|pack| !pack.is_private && !self.usage.contains_key(&pack.number));
        let (Ok(folder), Ok(marker)) = (packs.folder(), Marker::read(&*self.home)) else { return };
        for name in strays_in(&*folder, &self.usage.keys().copied().collect(), marker).unwrap_or_default() {
            let _ = folder.open(&name, Access::Write).map(|file| packs::delete(&*folder, &name, &*file));
        }
    }

    /// Ends the opening. It commits the edition again if it has been converted, or one copy of its catalog is damaged.
    /// That comes before any new write, so that an earlier release never meets a log that it cannot read.
    pub fn settle(&mut self, packs: &Packs) -> Result<()> {
        if self.catalog.is_none() {
            self.commit(self.edition.clone(), packs, marker::NEXT_NAME)?;
        }
        legacy::remove_store(&*self.home);
        Ok(())
    }

    pub fn named_bytes(&self) -> u64 {
        self.usage.values().map(|used| used.named_bytes).sum()
    }

    /// The new marker is first written as `marker_name`. After an error that is not `Stopped`, the last commit still
    /// stands, and this can be tried again.
    pub fn commit(&mut self, edition: Edition, packs: &Packs, marker_name: &str) -> Result<()> {
        let folder = &*packs.folder()?;
        let usage = edition.usage();
        if usage.values().any(|used| used.pack.is_private) {
            return Err(packs.damage("a temporary file of this process is damaged"));
        }
        usage.values().try_for_each(|used| used.pack.sync()).map_err(Error::into_stop)?;
        packs.check_named(usage.values().map(|used| &used.pack)).map_err(Error::into_stop)?;
        let changes = amendment(Some(&self.edition), &edition, packs.next_serial());
        let most_bytes = MAX_CATALOG_GROWTH * (edition.listed_bytes() + 2 * BLOCK_BYTES as u64);
        let may_append = |Catalog { marker }: &&Catalog| {
            marker.format == edition.format()
                && marker.catalog_bytes + catalog::stored_bytes(&changes) <= most_bytes
        };
        let has_new_packs = usage.keys().any(|number| !self.usage.contains_key(number));
        if has_new_packs {
            folder.sync().map_err(Error::into_stop)?;
        }
        let (fresh, marker) = match self.catalog.as_ref().filter(may_append) {
            Some(catalog) => (None, catalog.append(&changes, packs)?),
            None => start_catalog(&edition, packs).map(|(catalog, marker)| (Some(catalog), marker))?,
        };
        let give_up = |_: &Error| fresh.iter().for_each(|it| catalog::delete(folder, it.marker.catalog));
        packs
            .reserve()
            .draw(NEW_FILE_BYTES, || marker.prepare(&*self.home, marker_name))
            .inspect_err(give_up)?;

        usage.values().for_each(|used| used.pack.is_named.store(true, Relaxed));
        self.home
            .rename(marker_name, marker::NAME)
            .and_then(|()| self.home.sync())
            .map_err(Error::into_stop)?;

        let is_fresh = fresh.is_some();
        self.catalog = fresh.or(self.catalog.take());
        self.catalog.iter_mut().for_each(|catalog| catalog.marker = marker);
        let unnamed = self.usage.values().filter(|used| !usage.contains_key(&used.pack.number));
        unnamed.for_each(|used| used.pack.is_named.store(false, Relaxed));
        (self.edition, self.usage) = (edition, usage);
        if is_fresh {
            let numbers =
                folder.files().into_iter().flatten().filter_map(|(name, _)| catalog::number_in(&name));
            numbers.filter(|&old| old < marker.catalog).for_each(|old| catalog::delete(folder, old));
        }
        packs.fit_to(self.named_bytes());
        Ok(())
    }
}

/// The files that a checkpoint made and did not commit, or committed and did not get to delete.
fn strays_in(folder: &dyn Folder, named: &BTreeSet<u64>, marker: Option<Marker>) -> Result<Vec<String>> {
    let is_stray = |name: &String| match catalog::number_in(name) {
        Some(number) => marker.is_none_or(|marker| marker.catalog != number),
        None => packs::number_in(name).is_some_and(|number| !named.contains(&number)),
    };
    Ok(folder.files()?.into_iter().map(|(name, _)| name).filter(is_stray).collect())
}

fn start_catalog(edition: &Edition, packs: &Packs) -> Result<(Catalog, Marker)> {
    let folder = &*packs.folder()?;
    let number = packs.take_serial();
    let start = || {
        let catalog =
            packs.reserve().draw(NEW_FILE_BYTES, || Catalog::create(folder, number, edition.format()))?;
        let marker = catalog.append(&amendment(None, edition, packs.next_serial()), packs)?;
        folder.sync().map_err(Error::into_stop).map(|()| (catalog, marker))
    };
    start().inspect_err(|_| catalog::delete(folder, number))
}
