//! The codes and messages of a cache's errors.

use bytekeel_cache::{Cache, Error};
use bytekeel_shm::Error as MemoryError;

use crate::runtime::{Details, Failure};

#[cold]
pub fn explain(name: &str, error: Error) -> Box<Failure> {
    // The name is shortened, since a refused one can be of any length.
    let mut message = format!("cache {:?}: {error}", name.chars().take(255).collect::<String>());
    let code = match error {
        Error::Memory(error) => {
            message.push_str(&remedy_for(&error));
            return Failure::detailed(message, details_of(error));
        }
        Error::OutOfRange { .. } => "ERR_OUT_OF_RANGE",
        Error::TooLarge { .. } => "ERR_DATA_TOO_LARGE",
        Error::Full | Error::IndexFull | Error::TooManyOpeners { .. } | Error::OutOfMemory { .. } => {
            "ERR_OUT_OF_MEMORY"
        }
        Error::NotCounter => "ERR_ENCODING",
        Error::Corrupt(_) => "ERR_CORRUPT",
    };
    Failure::new(code, message)
}

fn details_of(error: MemoryError) -> Details {
    match error {
        MemoryError::InvalidName(_) => ("ERR_INVALID_ARG_VALUE", None, None),
        MemoryError::NotFound | MemoryError::Deleted => ("ERR_NOT_FOUND", None, None),
        MemoryError::Exists => ("ERR_EXISTS", None, None),
        MemoryError::InUse => ("ERR_LOCKED", None, None),
        MemoryError::Stalled => ("ERR_TIMEOUT", None, None),
        MemoryError::NoSpace { .. } => ("ERR_OUT_OF_MEMORY", Some(libc::ENOSPC), None),
        MemoryError::NoMapping { .. } => ("ERR_OUT_OF_MEMORY", None, None),
        MemoryError::Corrupt { path, .. } => ("ERR_CORRUPT", None, Some(path)),
        MemoryError::Foreign { path }
        | MemoryError::Version { path, .. }
        | MemoryError::EarlierRelease { path } => ("ERR_UNSUPPORTED_FORMAT", None, Some(path)),
        MemoryError::NoSharedMemory { path } => ("ERR_IO", Some(libc::ENOENT), Some(path)),
        MemoryError::Io { path, source, .. } => ("ERR_IO", source.raw_os_error(), Some(path)),
    }
}

fn remedy_for(error: &MemoryError) -> String {
    match error {
        MemoryError::NoSpace { .. } => {
            let lists = [Cache::list_abandoned().ok(), bytekeel_arena::Arena::list_abandoned().ok()];
            let abandoned: Vec<String> = lists
                .into_iter()
                .flatten()
                .flatten()
                .take(5)
                .map(|it| format!("{:?} ({} bytes)", it.name, it.bytes))
                .collect();
            let leftovers =
                format!(". Nobody has {} open; 'bytekeel gc' removes such leftovers", abandoned.join(", "));
            let remedy = "; lower maxBytes, or enlarge it (in Docker, with --shm-size)";
            format!("{remedy}{}", if abandoned.is_empty() { "" } else { &leftovers })
        }
        MemoryError::Stalled => ", or while changing its options; resume or end that process".into(),
        MemoryError::InUse => "; close it in every process first".into(),
        MemoryError::Corrupt { .. } => "; remove it with SharedCache.remove".into(),
        MemoryError::Foreign { .. } => "; choose another name".into(),
        MemoryError::Version { .. } => "; upgrade bytekeel".into(),
        MemoryError::NoSharedMemory { .. } => "; mount a tmpfs there".into(),
        _ => String::new(),
    }
}
