//! Where an arena's memory comes from: named shared objects, or the heap.

use bytekeel_shm::{self as shm, Mapping, Object};

use crate::error::{Error, Result};
use crate::format::{Membership, Part};

pub(crate) enum Backing {
    Heap,
    Shared(Membership),
}

impl Backing {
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
            Self::Shared(_) => shm::total_bytes().unwrap_or(u64::MAX),
        }
    }

    pub fn free_bytes(&self) -> u64 {
        match self {
            Self::Heap => u64::MAX,
            Self::Shared(_) => shm::free_bytes().unwrap_or(u64::MAX),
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

    /// Creates a part's empty object, provided that `bytes` are free. Returns false if its name is taken.
    pub fn create(&self, part: Part, bytes: usize, mode: u32) -> Result<bool> {
        Ok(self.object_name(part)?.map_or(Ok(true), |name| Object::create(&name, bytes, mode))?)
    }

    /// Maps a chunk, giving it its memory first if it is `forming`. `None` where the object is gone or short.
    pub fn map_chunk(&self, id: u32, bytes: usize, forming: bool) -> Result<Option<Mapping>> {
        if matches!(self, Self::Heap) {
            return Ok(forming.then(|| shm::private_memory(bytes)).transpose()?);
        }
        let Some(object) = self.open(Part::Chunk(id))? else { return Ok(None) };
        if forming {
            object.grow_to(bytes, bytes)?;
        }
        Ok((object.size()? >= bytes).then(|| object.map(0..bytes)).transpose()?)
    }

    /// `None` where the object is gone, and on the heap.
    pub fn open(&self, part: Part) -> Result<Option<Object>> {
        Ok(self.object_name(part)?.map_or(Ok(None), |name| Object::open(&name))?)
    }

    pub fn may_unlink(&self, part: Part) -> bool {
        self.object_name(part).ok().flatten().is_none_or(|name| Object::may_unlink(&name))
    }

    /// Unlinks a part's object. Returns false if the object is still there, as when another user owns it.
    pub fn unlink(&self, part: Part) -> bool {
        self.object_name(part).ok().flatten().is_none_or(|name| Object::unlink(&name))
    }

    pub fn corrupt(&self, fault: &'static str) -> Error {
        let path = match self {
            Self::Heap => "the heap".into(),
            Self::Shared(membership) => membership.path(),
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
