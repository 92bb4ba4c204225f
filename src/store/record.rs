//! A key, its versions and its latch.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

use triomphe::ThinArc;

use super::versions::Versions;
use crate::log::Lsn;
use crate::sync::{Acquire, AtomicBool, AtomicU64, Mutex, Release, SeqCst};

/// A counted reference to the record of one key. The key's bytes follow the header in the same
/// allocation, so finding a record and comparing its key is one cache miss.
pub(crate) struct Record<M>(ThinArc<Header<M>, u8>);

struct Header<M> {
    versions: Versions,
    /// The log record of the newest version.
    lsn: AtomicU64,
    /// A commit is about to add a version.
    staged: AtomicBool,
    /// The record is in the ordered index.
    listed: AtomicBool,
    /// The record is in some collector's queue.
    watched: AtomicBool,
    latch: Mutex<M>,
}

impl<M: Default> Record<M> {
    pub(super) fn new(key: &[u8]) -> Self {
        let header = Header {
            versions: Versions::default(),
            lsn: AtomicU64::new(0),
            staged: AtomicBool::new(false),
            listed: AtomicBool::new(false),
            watched: AtomicBool::new(false),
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
        Lsn(self.header().lsn.load(Acquire))
    }

    /// Must be called before the version logged at `lsn` is pushed.
    pub(crate) fn set_lsn(&self, lsn: Lsn) {
        self.header().lsn.store(lsn.0, Release);
    }

    /// Whether a commit that may already have its timestamp has yet to add its version.
    pub(crate) fn is_staged(&self) -> bool {
        self.header().staged.load(SeqCst)
    }

    pub(crate) fn set_staged(&self, staged: bool) {
        self.header().staged.store(staged, SeqCst);
    }

    pub(super) fn listed(&self) -> &AtomicBool {
        &self.header().listed
    }

    pub(super) fn watched(&self) -> &AtomicBool {
        &self.header().watched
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
