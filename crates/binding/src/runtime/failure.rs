//! Turns failures into the codes and messages that JavaScript sees.

use std::any::Any;
use std::path::PathBuf;

use bytekeel_arena::Error;
use bytekeel_io::Error as FileError;
use bytekeel_ring::Error as LogError;
use napi_derive::napi;

pub type Outcome<T> = Result<T, Box<Failure>>;

/// The code, the operating system's number, and the file.
type Details = (&'static str, Option<i32>, Option<PathBuf>);

#[napi(object)]
pub struct Failure {
    pub code: String,
    pub message: String,
    /// The operating system's number for it.
    pub errno: Option<i32>,
    pub path: Option<String>,
}

impl Failure {
    pub fn new(code: &str, message: impl Into<String>) -> Box<Self> {
        Box::new(Self { code: code.into(), message: message.into(), errno: None, path: None })
    }

    pub fn followed_by(mut self: Box<Self>, sentences: &str) -> Box<Self> {
        self.message.push_str(sentences);
        self
    }

    pub fn closed(what: &str) -> Box<Self> {
        Self::new("ERR_CLOSED", format!("the {what} is closed"))
    }

    pub fn of_panic(payload: &(dyn Any + Send)) -> Box<Self> {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
        Self::new("ERR_IO", format!("internal error in bytekeel: {}", text.unwrap_or("no message")))
    }

    /// `subject` is the object that failed, such as `arena "frames"`.
    #[cold]
    pub fn of_arena(subject: &str, error: Error) -> Box<Self> {
        let message = match &error {
            Error::OutOfRange { what, range } => format!("{subject}: {} must be {range}", camel_case(what)),
            error => format!("{subject}: {error}"),
        };
        let (code, errno, path) = match error {
            Error::InvalidName(_) => ("ERR_INVALID_ARG_VALUE", None, None),
            Error::OutOfRange { .. } => ("ERR_OUT_OF_RANGE", None, None),
            Error::NotFound | Error::Deleted => ("ERR_NOT_FOUND", None, None),
            Error::Exists => ("ERR_EXISTS", None, None),
            Error::InUse => ("ERR_LOCKED", None, None),
            Error::Stalled => ("ERR_TIMEOUT", None, None),
            Error::Ended => ("ERR_CLOSED", None, None),
            Error::InvalidHandle => ("ERR_INVALID_HANDLE", None, None),
            Error::Expired => ("ERR_HANDLE_EXPIRED", None, None),
            Error::Full { .. }
            | Error::QueueFull
            | Error::TooManyChannels { .. }
            | Error::TooManySeats { .. }
            | Error::NoMapping { .. } => ("ERR_OUT_OF_MEMORY", None, None),
            Error::NoSpace { .. } | Error::ChunkTooLarge { .. } => {
                ("ERR_OUT_OF_MEMORY", Some(libc::ENOSPC), None)
            }
            Error::TooLarge { .. } => ("ERR_DATA_TOO_LARGE", None, None),
            Error::Corrupt { path, .. } => ("ERR_CORRUPT", None, Some(path)),
            Error::Foreign { path } | Error::Version { path, .. } | Error::EarlierRelease { path } => {
                ("ERR_UNSUPPORTED_FORMAT", None, Some(path))
            }
            Error::NoSharedMemory { path } => ("ERR_IO", Some(libc::ENOENT), Some(path)),
            Error::Io { path, source, .. } => ("ERR_IO", source.raw_os_error(), Some(path)),
        };
        Self::detailed(message, (code, errno, path))
    }

    fn detailed(message: String, (code, errno, path): Details) -> Box<Self> {
        Box::new(Self {
            code: code.into(),
            message,
            errno,
            path: path.map(|path| path.display().to_string()),
        })
    }
}

/// An error of a store in files.
pub trait Explain {
    /// `subject` is the store that failed, such as `log "/var/journal"`.
    fn explain(self, subject: &str) -> Box<Failure>;
}

impl Explain for FileError {
    #[cold]
    fn explain(self, subject: &str) -> Box<Failure> {
        Failure::detailed(format!("{subject}: {self}"), details_of(self))
    }
}

impl Explain for LogError {
    #[cold]
    fn explain(self, subject: &str) -> Box<Failure> {
        let code = match self {
            Self::Storage(error) => return error.explain(subject),
            Self::Abandoned => "ERR_IO",
            Self::Exhausted | Self::Backlogged => "ERR_RING_EXHAUSTED",
            Self::Trimmed { .. } => "ERR_NOT_FOUND",
        };
        Failure::new(code, format!("{subject}: {self}"))
    }
}

fn details_of(error: FileError) -> Details {
    match error {
        FileError::NotFound { path } => ("ERR_NOT_FOUND", Some(libc::ENOENT), Some(path)),
        FileError::Exists { .. } => ("ERR_EXISTS", None, None),
        FileError::Locked { path } => ("ERR_LOCKED", None, Some(path)),
        FileError::ReadOnly => ("ERR_READ_ONLY", None, None),
        FileError::Outrun => ("ERR_TIMEOUT", None, None),
        FileError::Closed => ("ERR_CLOSED", None, None),
        FileError::Foreign { path } | FileError::Version { path, .. } => {
            ("ERR_UNSUPPORTED_FORMAT", None, Some(path))
        }
        FileError::Corrupt { path, .. } => ("ERR_CORRUPT", None, Some(path)),
        FileError::OutOfRange { .. } | FileError::OutOfBounds { .. } => ("ERR_OUT_OF_RANGE", None, None),
        FileError::OutOfMemory { .. } | FileError::Busy { .. } => ("ERR_OUT_OF_MEMORY", None, None),
        FileError::TooLarge { .. } => ("ERR_DATA_TOO_LARGE", None, None),
        FileError::Stopped(cause) => details_of((*cause).clone()),
        FileError::Io { path, source, .. } => ("ERR_IO", source.raw_os_error(), Some(path)),
    }
}

impl From<napi::Error> for Box<Failure> {
    fn from(error: napi::Error) -> Self {
        Failure::new("ERR_IO", format!("a Node-API call failed: {}", error.reason))
    }
}

/// How a message names an arena. A refused name can be of any length.
pub fn arena_subject(name: Option<&str>) -> String {
    name.map_or("heap arena".into(), |name| format!("arena {:?}", name.chars().take(255).collect::<String>()))
}

fn camel_case(snake: &str) -> String {
    let mut words = snake.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..])
}
