//! What can go wrong with a cache, in words that name the cause and the way out.

/// The result of an operation on a cache.
pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation on a cache failed. The key that it was for keeps its value.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Error {
    #[error(transparent)]
    Memory(#[from] bytekeel_shm::Error),
    #[error("{what} must be {range}")]
    OutOfRange { what: &'static str, range: &'static str },
    #[error("the {what} has {size} bytes; the limit is {most}")]
    TooLarge { what: &'static str, size: usize, most: usize },
    #[error("it is full of entries that it may not evict; delete some, give them a ttlMs, or raise maxBytes")]
    Full,
    #[error(
        "its index is full, since it holds about one entry for each 160 bytes of maxBytes; delete some entries, give \
         them a ttlMs, or raise maxBytes"
    )]
    IndexFull,
    #[error("it has {most} open instances, which is the limit for its size; close some, or raise maxBytes")]
    TooManyOpeners { most: usize },
    #[error("the key holds something other than a whole number; set it to one, or delete it")]
    NotCounter,
    #[error("the process cannot allocate {bytes} more bytes")]
    OutOfMemory { bytes: usize },
    #[error("it is damaged: {0}; close it everywhere, and remove it")]
    Corrupt(&'static str),
}
