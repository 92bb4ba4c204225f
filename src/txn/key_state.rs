//! What is kept about a key under its record's latch.

use super::{Protocol, Step, Stop, TxnRef};
use crate::store::{Record, Timestamp};

/// The record of a key under protocol `P`.
pub(crate) type Rec<P> = Record<KeyState<P>>;

/// What open transactions have left on a key. It takes no memory while there is nothing.
pub(crate) trait Marks: Default + Send {
    fn is_empty(&self) -> bool;
}

impl Marks for () {
    fn is_empty(&self) -> bool {
        true
    }
}

pub(crate) struct KeyState<P: Protocol> {
    stamps: P::Stamps,
    busy: Option<Box<Busy<P>>>,
}

struct Busy<P: Protocol> {
    committer: Option<TxnRef<P::Shared>>,
    marks: P::Marks,
}

impl<P: Protocol> Default for KeyState<P> {
    fn default() -> Self {
        Self { stamps: P::Stamps::default(), busy: None }
    }
}

/// A latched key.
pub(crate) struct Key<'a, P: Protocol> {
    pub stamps: &'a mut P::Stamps,
    pub marks: &'a mut P::Marks,
    /// The transaction that has staged the key. While there is none, the versions cannot change.
    pub committer: &'a mut Option<TxnRef<P::Shared>>,
}

impl<P: Protocol> Rec<P> {
    /// Runs `visit` under the latch.
    pub(crate) fn with<T>(&self, visit: impl FnOnce(Key<P>) -> T) -> T {
        self.latch().with(|KeyState { stamps, busy }| {
            let mut blank = None;
            let Busy { committer, marks } = match busy {
                Some(busy) => &mut **busy,
                None => blank.insert(Busy { committer: None, marks: P::Marks::default() }),
            };
            let result = visit(Key { stamps, marks, committer });
            if committer.is_none() && marks.is_empty() {
                *busy = None;
            } else if let Some(filled) = blank {
                *busy = Some(Box::new(filled));
            }
            result
        })
    }

    /// The transaction that is about to add a version, if there is one.
    fn committer(&self) -> Option<TxnRef<P::Shared>> {
        self.is_staged().then(|| self.with(|key| key.committer.clone())).flatten()
    }

    /// For a transaction that is committing at `timestamp`: waits out an earlier commit only.
    pub(crate) fn settle_before(
        &self,
        me: &TxnRef<P::Shared>,
        timestamp: Timestamp,
    ) -> Step<(), P> {
        match self.committer() {
            Some(other) if !other.is(me) && other.is_committing_by(timestamp) => {
                Err(Stop::wait_for(&other, self.key()))
            }
            _ => Ok(()),
        }
    }

    /// Waits out a commit that is under way. Afterwards the record has the version of every commit
    /// that had its timestamp before the call.
    pub(crate) fn settle(&self) -> Step<(), P> {
        if !self.is_staged() {
            return Ok(());
        }
        self.with(|key| match key.committer {
            Some(committer) => Err(Stop::wait_for_commit(committer, self.key())),
            None => Ok(()),
        })
    }
}
