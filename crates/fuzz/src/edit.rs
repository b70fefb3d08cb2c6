//! An input as a list of edits, and the judging of what comes of them.

use bytekeel_io::{Access, Error, Folder, Result};

const MAX_EDITS: usize = 16;

/// Twelve bytes of input.
#[derive(Clone, Copy)]
pub struct Edit {
    /// What is edited, as each target counts.
    pub part: usize,
    /// The bytes of `value` that are written: 1 to 8.
    pub width: usize,
    pub offset: usize,
    pub value: u64,
}

pub fn edits_in(input: &[u8]) -> impl Iterator<Item = Edit> {
    input.as_chunks::<12>().0.iter().take(MAX_EDITS).map(|&[part, width, low, high, value @ ..]| Edit {
        part: part.into(),
        width: usize::from(width % 8) + 1,
        offset: u16::from_le_bytes([low, high]).into(),
        value: u64::from_le_bytes(value),
    })
}

impl Edit {
    pub fn bytes(self) -> Vec<u8> {
        self.value.to_le_bytes()[..self.width].into()
    }

    /// The offset wraps around.
    pub fn overwrite(self, target: &mut [u8]) {
        let start = self.offset % target.len().max(1);
        target[start..].iter_mut().zip(self.bytes()).for_each(|(old, new)| *old = new);
    }

    /// One part in sixteen changes the length instead.
    pub fn apply(self, target: &mut Vec<u8>) {
        if self.part >> 4 == 0xF {
            target.resize(self.offset % (target.len() + 64), 0)
        } else {
            self.overwrite(target)
        }
    }
}

pub fn read_file(folder: &dyn Folder, name: &str) -> Result<Vec<u8>> {
    let file = folder.open(name, Access::Read)?;
    let mut bytes = vec![0; file.size()? as usize];
    file.read_exact_at(0, &mut bytes).map(|()| bytes)
}

pub fn write_file(folder: &dyn Folder, name: &str, bytes: &[u8]) -> Result<()> {
    let file = folder.open(name, Access::Create)?;
    file.write_at(0, bytes).and_then(|()| file.sync())
}

/// `None` for the errors that bad bytes may cause. Any other is a fault.
pub fn unless_refused<T>(outcome: Result<T>) -> Option<T> {
    fn is_refusal(error: &Error) -> bool {
        match error {
            Error::Stopped(cause) => is_refusal(cause),
            other => matches!(other, Error::Corrupt { .. } | Error::Foreign { .. } | Error::Version { .. }),
        }
    }
    outcome.inspect_err(|error| assert!(is_refusal(error), "{error}")).ok()
}
