//! What a watch asks for, and what it is told.

use super::{Error, PageCharge};
use crate::base::Blob;

/// A request for the changes to the keys in `[start, end)`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Watch {
    /// The first key of the range.
    pub start: Blob,
    /// The first key after the range; empty for no bound.
    pub end: Blob,
    /// Resumes after the [`Changes`] that had this cursor. Without one, the watch starts now.
    pub cursor: Option<Blob>,
    /// Sends the contents of the range first. It cannot be combined with a cursor.
    pub initial: bool,
    /// Sends an empty value in place of each new one.
    pub keys_only: bool,
}

impl Watch {
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.initial && self.cursor.is_some() {
            return Err(Error::invalid("a watch takes either a cursor or initial, not both"));
        }
        Ok(())
    }
}

/// The next changes of a watch. Without [`Watch::initial`], the first has only a cursor.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes {
    /// In commit order. There may be none, if only the cursor has moved.
    pub changes: Vec<Change>,
    /// Set if these end a whole transaction or the initial contents. A copy that has applied every
    /// change so far is then a state that the store has had.
    pub cursor: Option<Blob>,
    pub(crate) charge: PageCharge,
}

/// What a commit has done to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: Blob,
    /// Its new value; `None` if it was deleted.
    pub value: Option<Blob>,
    /// The engine deleted it because its time was up.
    pub expired: bool,
}
