//! A key, its versions and its latch.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use super::block::{Block, Guarded};
use super::versions::{Link, Version, Versions};
use crate::base::sync::{Acquire, Relaxed, SeqCst};
use crate::base::{Lsn, prefetch};

/// A counted reference to the record of one key. The key and its newest version are in the same
/// allocation, so once a record is found, reading it takes no further cache miss.
///
/// The block's word has the log position of the newest version, above the flags.
pub(crate) struct Record<M>(Block<M, Version, Link>);

#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// A commit is about to add a version.
    Staged = 1,
    /// The record is in the ordered index.
    Listed = 2,
    /// The record is in some collector's queue.
    Watched = 4,
    /// The newest version was logged as provisional.
    Provisional = 8,
}

const FLAG_BITS: u32 = 4;
const USUAL_KEY_BYTES: usize = 16;

impl<M: Default> Record<M> {
    pub(super) fn new(key: &[u8]) -> Self {
        Self(Block::new(key))
    }
}

impl<M> Record<M> {
    /// What it takes beside its key.
    #[cfg(all(test, not(feature = "race-tests")))]
    pub(crate) const HEADER_BYTES: usize = Block::<M, Version, Link>::KEY_OFFSET;

    pub(crate) fn key(&self) -> &[u8] {
        self.0.key()
    }

    pub(crate) fn versions(&self) -> Versions<'_> {
        Versions::new(self.0.newest(), self.0.link())
    }

    /// Guards `M`. It is held for a few instructions at a time and never across a wait.
    pub(crate) fn latch(&self) -> Guarded<'_, M> {
        self.0.state()
    }

    /// Brings it into the processor's cache, up to the start of its key.
    pub(super) fn warm(&self) {
        prefetch(self.key().as_ptr().wrapping_add(USUAL_KEY_BYTES));
        std::hint::black_box((self.0.word().load(Relaxed), self.key().len()));
    }

    /// A log position at or after every version read from this record so far.
    pub(crate) fn lsn(&self) -> Lsn {
        Lsn(self.0.word().load(Acquire) >> FLAG_BITS)
    }

    /// That position, and whether the record there was provisional.
    pub(crate) fn logged(&self) -> (Lsn, bool) {
        let word = self.0.word().load(Acquire);
        (Lsn(word >> FLAG_BITS), word & Flag::Provisional as u64 != 0)
    }

    /// For the transaction that has staged the key, before it pushes the version logged at `lsn`.
    pub(crate) fn set_lsn(&self, lsn: Lsn, is_provisional: bool) {
        let bits = |(lsn, flag): (Lsn, bool)| {
            lsn.0 << FLAG_BITS | if flag { Flag::Provisional as u64 } else { 0 }
        };
        let change = bits((lsn, is_provisional)).wrapping_sub(bits(self.logged()));
        self.0.word().fetch_add(change, SeqCst);
    }

    /// Whether a commit that may already have its timestamp has yet to add its version.
    pub(crate) fn is_staged(&self) -> bool {
        self.has(Flag::Staged)
    }

    pub(crate) fn set_staged(&self, staged: bool) {
        self.set(Flag::Staged, staged);
    }

    pub(super) fn has(&self, flag: Flag) -> bool {
        self.0.word().load(SeqCst) & flag as u64 != 0
    }

    /// Returns whether the flag was set.
    pub(super) fn set(&self, flag: Flag, value: bool) -> bool {
        let (word, flag) = (self.0.word(), flag as u64);
        let before =
            if value { word.fetch_or(flag, SeqCst) } else { word.fetch_and(!flag, SeqCst) };
        before & flag != 0
    }

    /// The number of references to this record, the indexes' included. Whatever was done through
    /// a reference that is gone is visible afterwards.
    pub(super) fn holders(&self) -> usize {
        self.0.holders()
    }
}

impl<M> Clone for Record<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M> Borrow<[u8]> for Record<M> {
    fn borrow(&self) -> &[u8] {
        self.key()
    }
}

impl<M> Hash for Record<M> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl<M> PartialEq for Record<M> {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl<M> Eq for Record<M> {}

impl<M> PartialOrd for Record<M> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl<M> Ord for Record<M> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.key().cmp(other.key())
    }
}
