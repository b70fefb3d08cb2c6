//! The codes and messages of a log's own errors.

use bytekeel_ring::Error;

use crate::files::{Explain, unshared};
use crate::runtime::Failure;

impl Explain for Error {
    #[cold]
    fn explain(self, subject: &str) -> Box<Failure> {
        let code = match self {
            Self::Storage(bytekeel_io::Error::Locked { path }) => return unshared(subject, path),
            Self::Storage(error) => return error.explain(subject),
            // The log's own flusher drops a buffer only if it panics.
            Self::Abandoned => return Failure::of_bug(&format!("{subject}: {self}")),
            Self::Exhausted | Self::Backlogged => "ERR_RING_EXHAUSTED",
            Self::Trimmed { .. } => "ERR_NOT_FOUND",
        };
        Failure::new(code, format!("{subject}: {self}"))
    }
}
