//! The codes and messages of an arena's errors.

use bytekeel_arena::Error;

use crate::runtime::Failure;

/// `subject` is the object that failed, such as `arena "frames"`.
#[cold]
pub fn explain(subject: &str, error: Error) -> Box<Failure> {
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
    Failure::detailed(message, (code, errno, path))
}

pub fn explain_for_arena(name: Option<&str>, error: Error) -> Box<Failure> {
    explain(&arena_subject(name), error)
}

/// How an error message names an arena. The name is shortened, since a refused one can be of any length.
pub fn arena_subject(name: Option<&str>) -> String {
    name.map_or("heap arena".into(), |name| format!("arena {:?}", name.chars().take(255).collect::<String>()))
}

fn camel_case(snake: &str) -> String {
    let mut words = snake.split('_');
    let first = words.next().unwrap_or_default().to_owned();
    words.fold(first, |name, word| name + &word[..1].to_uppercase() + &word[1..])
}
