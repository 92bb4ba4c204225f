//! The receipts in memory: by key to find them, and by age to expire them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Digest, Receipt};
use crate::api::Owner;
use crate::base::Lsn;
use crate::store::Timestamp;

/// So few needless entries are not worth a pass over all of them.
const SPARE_ENTRIES: usize = if cfg!(test) { 2 } else { 256 };

/// A receipt, with the log record of its commit.
#[derive(Clone, Copy)]
pub(crate) struct Kept {
    pub(super) issued_ms: u64,
    pub wrote: bool,
    pub lsn: Lsn,
    /// The commit's timestamp. One that wrote nothing has none of its own, so it has the number of
    /// receipts issued up to it instead.
    pub(super) position: u64,
}

impl Kept {
    pub(super) fn receipt(&self, digest: Digest) -> Receipt {
        Receipt { issued_ms: self.issued_ms, digest, wrote: self.wrote, is_spent: false }
    }

    /// Whether the commit is in a snapshot that was taken after `issued` receipts.
    pub(super) fn is_in(&self, snapshot: Timestamp, issued: u64) -> bool {
        self.position <= if self.wrote { snapshot.0 } else { issued }
    }
}

#[derive(Default)]
pub(super) struct Book {
    pub by_digest: BTreeMap<Digest, Kept>,
    /// Oldest first. It may also have earlier receipts for a key that was used again.
    pub by_age: VecDeque<Aging>,
    /// How many entries of `by_age` each owner has.
    pub by_owner: BTreeMap<Owner, usize>,
    /// The keys of commits that have voted, and wait for the other shards.
    pub reserved: BTreeSet<Digest>,
    /// The receipts issued in this run.
    pub issued: u64,
    /// The date of the last receipt or tick that was logged.
    pub logged_ms: u64,
}

pub(super) struct Aging {
    issued_ms: u64,
    digest: Digest,
    owner: Option<Owner>,
}

impl Book {
    pub(super) fn add(&mut self, digest: Digest, kept: Kept, owner: Option<Owner>) {
        self.by_digest.insert(digest, kept);
        self.by_age.push_back(Aging { issued_ms: kept.issued_ms, digest, owner });
        if let Some(owner) = owner {
            *self.by_owner.entry(owner).or_default() += 1;
        }
    }

    /// Removes the oldest receipt if `agree` says so of its date.
    pub(super) fn remove_oldest(&mut self, agree: impl FnOnce(u64) -> bool) -> bool {
        let Some(old) = self.by_age.pop_front_if(|old| agree(old.issued_ms)) else { return false };
        if self.by_digest.get(&old.digest).is_some_and(|kept| kept.issued_ms == old.issued_ms) {
            self.by_digest.remove(&old.digest);
        }
        self.discharge(old.owner);
        true
    }

    pub(super) fn add_settled(&mut self, Receipt { issued_ms, digest, wrote, .. }: Receipt) {
        self.add(digest, Kept { issued_ms, wrote, lsn: Lsn::default(), position: 0 }, None);
    }

    /// Its entry in `by_age` stays until half of those are needless.
    pub(super) fn remove(&mut self, digest: Digest) {
        self.by_digest.remove(&digest);
        if self.by_age.len() > 2 * self.by_digest.len() + SPARE_ENTRIES {
            let mut seen = BTreeSet::new();
            for old in std::mem::take(&mut self.by_age) {
                let kept = self.by_digest.get(&old.digest);
                if kept.is_some_and(|it| it.issued_ms == old.issued_ms) && seen.insert(old.digest) {
                    self.by_age.push_back(old);
                } else {
                    self.discharge(old.owner);
                }
            }
        }
    }

    fn discharge(&mut self, owner: Option<Owner>) {
        if let Some(owner) = owner
            && let Some(held) = self.by_owner.get_mut(&owner)
        {
            *held -= 1;
            if *held == 0 {
                self.by_owner.remove(&owner);
            }
        }
    }
}
