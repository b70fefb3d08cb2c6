//! The codes and messages of the errors that any store in files may have.

use std::path::PathBuf;

use bytekeel_io::Error;

use crate::runtime::{Details, Failure};

/// An error of a store in files.
pub trait Explain {
    /// `subject` is the store that failed, such as `log "/var/journal"`.
    fn explain(self, subject: &str) -> Box<Failure>;
}

impl Explain for Error {
    #[cold]
    fn explain(self, subject: &str) -> Box<Failure> {
        Failure::detailed(format!("{subject}: {self}"), details_of(self))
    }
}

/// `Locked`, for a store that could be shared.
#[cold]
pub fn unshared(subject: &str, path: PathBuf) -> Box<Failure> {
    let advice = "close it there, open it read-only, or give shared: true in all processes, on a release that has that option";
    Failure::detailed(
        format!("{subject}: another process is writing to it; {advice}"),
        details_of(Error::Locked { path }),
    )
}

fn details_of(error: Error) -> Details {
    match error {
        Error::NotFound { path } => ("ERR_NOT_FOUND", Some(libc::ENOENT), Some(path)),
        Error::Exists { .. } => ("ERR_EXISTS", None, None),
        Error::Locked { path } => ("ERR_LOCKED", None, Some(path)),
        Error::Reentered => ("ERR_LOCKED", None, None),
        Error::ReadOnly => ("ERR_READ_ONLY", None, None),
        Error::Outrun | Error::WouldWait | Error::Timeout { .. } => ("ERR_TIMEOUT", None, None),
        Error::Closed => ("ERR_CLOSED", None, None),
        Error::Foreign { path } | Error::Version { path, .. } => ("ERR_UNSUPPORTED_FORMAT", None, Some(path)),
        Error::Corrupt { path, .. } => ("ERR_CORRUPT", None, Some(path)),
        Error::OutOfRange { .. } | Error::OutOfBounds { .. } => ("ERR_OUT_OF_RANGE", None, None),
        Error::OutOfMemory { .. } | Error::Busy { .. } => ("ERR_OUT_OF_MEMORY", None, None),
        Error::TooLarge { .. } => ("ERR_DATA_TOO_LARGE", None, None),
        Error::Stopped(cause) => details_of((*cause).clone()),
        Error::Io { path, source, .. } => ("ERR_IO", source.raw_os_error(), Some(path)),
    }
}
