//! The right to load a key. It is an entry in that key's buckets, which each write or delete of the key removes. It
//! counts for nothing once its holder is dead.

use super::entry::{Draft, Kind, Space};
use super::index::Sought;
use super::reading::Found;
use super::writing::Cause;
use super::{Host, NEVER, Opener};
use crate::error::Result;

/// Who has the right to load a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    /// The caller has taken it, for its load of this number.
    Begun(u64),
    /// Another load has it, perhaps of this opener. The next to have it will have another number here.
    UnderWay(u64),
}

impl<H: Host> Opener<H> {
    pub fn begin_load(&mut self, key: &[u8]) -> Result<Load> {
        let (sought, mut is_heard) = (self.sought(Space::Loads, key), false);
        loop {
            let old = self.find_load(&sought)?;
            match old.filter(|&(_, [holder, _])| self.host.is_alive(holder)) {
                None => {
                    self.loads += 1;
                    let value = [self.member, self.loads].map(u64::to_le_bytes);
                    let draft = &Draft::new(Kind::Load, value.as_flattened(), NEVER);
                    if self.try_put(&sought, old.map(|it| it.0).as_ref(), draft)? {
                        return Ok(Load::Begun(self.loads));
                    }
                }
                Some((_, [holder, number])) if is_heard || holder == self.member => {
                    return Ok(Load::UnderWay(holder << 32 ^ number));
                }
                Some(_) => {
                    self.listen(&sought);
                    is_heard = true;
                }
            }
        }
    }

    pub fn end_load(&self, key: &[u8], number: u64) -> Result<()> {
        let sought = self.sought(Space::Loads, key);
        while let Some((found, load)) = self.find_load(&sought)?
            && load == [self.member, number]
            && !self.try_remove(&found, Cause::Deleted)
        {}
        self.ring_listeners(&sought);
        Ok(())
    }

    /// False once the key has been written or deleted: what is being loaded is older than that.
    pub(super) fn holds_load(&self, key: &Sought<'_>) -> Result<bool> {
        let right = self.find_load(&Sought { space: Space::Loads, ..*key })?;
        Ok(right.is_some_and(|(_, load)| load == [self.member, key.load]))
    }

    /// Takes the right to load a key away from whoever has it.
    #[inline]
    pub(super) fn revoke_load(&self, key: &Sought<'_>) -> Result<()> {
        let sought = Sought { space: Space::Loads, ..*key };
        // Each write comes here, and hardly any finds a load.
        if self.home_matches(key.hash, sought.tag()).next().is_none() && !self.has_overflowed(key.hash) {
            return Ok(());
        }
        while self.find(&sought)?.is_some_and(|found| !self.try_remove(&found, Cause::Deleted)) {}
        Ok(())
    }

    /// After this, a load that was under way has stored its value already, or never will.
    #[inline]
    pub(super) fn stop_loader(&self, key: &Sought<'_>) -> Result<()> {
        self.revoke_load(key)?;
        self.empty_tentative(key);
        Ok(())
    }

    /// With its holder, and the load's number. That is 0 if the entry has none.
    fn find_load(&self, sought: &Sought<'_>) -> Result<Option<(Found, [u64; 2])>> {
        while let Some(found) = self.find(sought)? {
            let (offset, header) = (found.slot.offset(), found.header);
            let ([holder], [_, number]) =
                (self.value_words(offset, header), self.value_words(offset, header));
            if self.is_unchanged(&found) {
                return Ok(Some((found, [holder, number])));
            }
        }
        Ok(None)
    }
}
