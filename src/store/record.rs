//! A key, its versions and its latch.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use triomphe::ThinArc;

use super::versions::Versions;
use crate::base::Lsn;
use crate::base::sync::{Acquire, AtomicU64, Mutex, SeqCst};

/// A counted reference to the record of one key. The key's bytes follow the header in the same
/// allocation, so finding a record and comparing its key is one cache miss.
pub(crate) struct Record<M>(ThinArc<Header<M>, u8>);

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

struct Header<M> {
    versions: Versions,
    /// The log record of the newest version, above the flags. Apart they would take a word more.
    word: AtomicU64,
    latch: Mutex<M>,
}

impl<M: Default> Record<M> {
    pub(super) fn new(key: &[u8]) -> Self {
        let header = Header {
            versions: Versions::default(),
            word: AtomicU64::new(0),
            latch: Mutex::default(),
        };
        Self(ThinArc::from_header_and_slice(header, key))
    }
}

impl<M> Record<M> {
    fn header(&self) -> &Header<M> {
        &self.0.header.header
    }

    pub(crate) fn key(&self) -> &[u8] {
        &self.0.slice
    }

    pub(crate) fn versions(&self) -> &Versions {
        &self.header().versions
    }

    /// Guards `M`. It is held for a few instructions at a time and never across a wait.
    pub(crate) fn latch(&self) -> &Mutex<M> {
        &self.header().latch
    }

    /// A log position at or after every version read from this record so far.
    pub(crate) fn lsn(&self) -> Lsn {
        Lsn(self.header().word.load(Acquire) >> FLAG_BITS)
    }

    /// That position, and whether the record there was provisional.
    pub(crate) fn logged(&self) -> (Lsn, bool) {
        let word = self.header().word.load(Acquire);
        (Lsn(word >> FLAG_BITS), word & Flag::Provisional as u64 != 0)
    }

    /// For the transaction that has staged the key, before it pushes the version logged at `lsn`.
    pub(crate) fn set_lsn(&self, lsn: Lsn, is_provisional: bool) {
        let bits = |(lsn, flag): (Lsn, bool)| {
            lsn.0 << FLAG_BITS | if flag { Flag::Provisional as u64 } else { 0 }
        };
        let change = bits((lsn, is_provisional)).wrapping_sub(bits(self.logged()));
        self.header().word.fetch_add(change, SeqCst);
    }

    /// Whether a commit that may already have its timestamp has yet to add its version.
    pub(crate) fn is_staged(&self) -> bool {
        self.has(Flag::Staged)
    }

    pub(crate) fn set_staged(&self, staged: bool) {
        self.set(Flag::Staged, staged);
    }

    pub(super) fn has(&self, flag: Flag) -> bool {
        self.header().word.load(SeqCst) & flag as u64 != 0
    }

    /// Returns whether the flag was set.
    pub(super) fn set(&self, flag: Flag, value: bool) -> bool {
        let (word, flag) = (&self.header().word, flag as u64);
        let before =
            if value { word.fetch_or(flag, SeqCst) } else { word.fetch_and(!flag, SeqCst) };
        before & flag != 0
    }

    /// The number of references to this record, the indexes' included. Whatever was done through
    /// a reference that is gone is visible afterwards.
    pub(super) fn holders(&self) -> usize {
        let holders = ThinArc::strong_count(&self.0);
        std::sync::atomic::fence(Acquire);
        holders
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
