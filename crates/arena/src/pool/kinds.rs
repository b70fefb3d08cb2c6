//! Topics and reply queues are channels whose names start with a slash, which no program can choose. So they are
//! created, found, maintained and removed like any other, and a release that knows neither does them no harm.

const TOPIC_MARK: &str = "/";
const REPLIES_MARK: &str = "//";
/// A reply queue's hash starts with these bits, so that a sweep finds them all without opening every channel.
const REPLIES_HASH: u32 = 0x2F2F_0000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Channel,
    Topic,
    Replies { caller: u64 },
}

impl Kind {
    pub fn of(name: &str) -> Self {
        match name.strip_prefix(REPLIES_MARK) {
            Some(caller) => Self::Replies { caller: caller.parse::<u64>().unwrap_or(0) % (1 << 62) },
            None if name.starts_with(TOPIC_MARK) => Self::Topic,
            None => Self::Channel,
        }
    }

    /// The name under which it is stored.
    pub fn mark(self, name: &str) -> String {
        match self {
            Self::Channel => name.to_owned(),
            Self::Topic => format!("{TOPIC_MARK}{name}"),
            Self::Replies { caller } => format!("{REPLIES_MARK}{caller}"),
        }
    }
}

pub(crate) fn unmarked(name: &str) -> &str {
    name.strip_prefix(TOPIC_MARK).unwrap_or(name)
}

/// FNV-1a. It is part of the format, so it cannot be the standard library's.
pub(crate) fn name_hash(name: &[u8]) -> u32 {
    let hash =
        name.iter().fold(0x811C_9DC5, |hash: u32, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    if name.starts_with(REPLIES_MARK.as_bytes()) { REPLIES_HASH | hash >> 16 } else { hash }
}

pub(super) fn may_be_of_replies(hash: u32) -> bool {
    hash >> 16 == REPLIES_HASH >> 16
}
