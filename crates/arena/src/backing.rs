//! Where an arena's memory comes from: named shared objects, or the heap.

use std::fs::File;
use std::io::{self, ErrorKind};

use crate::error::{Error, Result};
use crate::membership::Membership;
use crate::name::Part;
use crate::sys::{self, Mapping};

pub(crate) enum Store {
    Heap,
    Shared(Membership),
}

/// The open object of a chunk or channel.
pub(crate) struct Object {
    file: File,
    name: String,
}

impl Store {
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Heap => None,
            Self::Shared(membership) => Some(membership.name().as_str()),
        }
    }

    /// The most that all objects together could ever take.
    pub fn total_bytes(&self) -> u64 {
        match self {
            Self::Heap => u64::MAX,
            Self::Shared(_) => sys::shared_memory_bytes().map_or(u64::MAX, |(total, _)| total),
        }
    }

    /// The number by which seats know this opener.
    pub fn member(&self) -> u64 {
        match self {
            Self::Heap => 1,
            Self::Shared(membership) => membership.member(),
        }
    }

    pub fn is_alive(&self, member: u64) -> bool {
        match self {
            Self::Heap => true,
            Self::Shared(membership) => membership.is_alive(member),
        }
    }

    /// Creates a part's empty object, where `bytes` are free. False where its name is taken.
    pub fn create(&self, part: Part, bytes: usize, mode: u32) -> Result<bool> {
        self.object_name(part)?.map_or(Ok(true), |object| create_object(&object, bytes, mode))
    }

    /// Maps a chunk, giving it its memory first if it is `forming`. `None` where the object is gone or short.
    pub fn map_chunk(&self, id: u32, bytes: usize, forming: bool) -> Result<Option<Mapping>> {
        if matches!(self, Self::Heap) {
            return forming.then(|| private(bytes)).transpose();
        }
        let Some(object) = self.open(Part::Chunk(id))? else { return Ok(None) };
        if forming {
            object.grow_to(bytes, bytes)?;
        }
        (object.len()? >= bytes).then(|| object.map(bytes)).transpose()
    }

    /// `None` where the object is gone, and on the heap.
    pub fn open(&self, part: Part) -> Result<Option<Object>> {
        self.object_name(part)?.map_or(Ok(None), Object::open)
    }

    pub fn may_unlink(&self, part: Part) -> bool {
        self.object_name(part).ok().flatten().is_none_or(|object| sys::may_unlink(&object))
    }

    /// False where the object is still there, as another user's is.
    pub fn unlink(&self, part: Part) -> bool {
        let Ok(Some(object)) = self.object_name(part) else { return true };
        sys::unlink_object(&object).err().is_none_or(|error| error.kind() == ErrorKind::NotFound)
    }

    pub fn corrupt(&self, fault: &'static str) -> Error {
        let path = match self {
            Self::Heap => "the heap".into(),
            Self::Shared(membership) => sys::anchor_path(&membership.name().control()),
        };
        Error::Corrupt { path, fault }
    }

    /// `None` on the heap.
    fn object_name(&self, part: Part) -> Result<Option<String>> {
        match self {
            Self::Heap => Ok(None),
            Self::Shared(membership) if membership.is_linked() => Ok(Some(membership.name().part(part))),
            Self::Shared(_) => Err(Error::Deleted),
        }
    }
}

impl Object {
    /// `None` where it is gone.
    pub fn open(name: String) -> Result<Option<Self>> {
        match sys::open_object(&name) {
            Ok(file) => Ok(Some(Self { file, name })),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Error::system("open", &name, error)),
        }
    }

    /// An object grows only by allocation, so it has the memory for its whole length.
    pub fn len(&self) -> Result<usize> {
        let metadata = self.file.metadata().map_err(|error| Error::system("read", &self.name, error))?;
        Ok(metadata.len() as usize)
    }

    pub fn read_start(&self, most: usize) -> Result<Vec<u8>> {
        sys::read_start(&self.file, most).map_err(|error| Error::system("read", &self.name, error))
    }

    /// `most_bytes` is the largest that it will ever be.
    pub fn grow_to(&self, bytes: usize, most_bytes: usize) -> Result<()> {
        let length = self.len()?;
        if length >= bytes {
            return Ok(());
        }
        check_free(bytes - length)
            .and_then(|()| sys::allocate(&self.file, length..bytes, most_bytes))
            .map_err(|error| Error::memory(&self.name, bytes, error))
    }

    pub fn map(&self, bytes: usize) -> Result<Mapping> {
        Mapping::shared(&self.file, 0..bytes).map_err(|error| Error::memory(&self.name, bytes, error))
    }

    pub fn corrupt(&self, fault: &'static str) -> Error {
        Error::Corrupt { path: sys::anchor_path(&self.name), fault }
    }
}

/// Creates an empty object, where `bytes` are free. False where its name is taken.
pub(crate) fn create_object(object: &str, bytes: usize, mode: u32) -> Result<bool> {
    let created = check_free(bytes)
        .and_then(|()| sys::create_anchor(object, mode))
        .and_then(|anchor| sys::create_behind(&anchor, object, mode));
    match created {
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
        Err(error) if error.kind() == ErrorKind::StorageFull => Err(Error::memory(object, bytes, error)),
        Err(error) => Err(Error::system("create", object, error)),
    }
}

/// An allocation that is bound to fail would first fill the file system for everybody else.
fn check_free(bytes: usize) -> io::Result<()> {
    let (_, free_bytes) = sys::shared_memory_bytes()?;
    if free_bytes < bytes as u64 { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
}

pub(crate) fn private(bytes: usize) -> Result<Mapping> {
    Mapping::private(bytes).map_err(|_| Error::NoMapping { wanted_bytes: bytes })
}
