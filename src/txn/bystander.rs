//! The reads that go past the protocol.
//!
//! A *bystander* needs only the store's versions, so the protocol never hears of its reads, and it
//! neither aborts nor waits for an open transaction. All other reads are handed to the
//! [`Protocol`] hook of the same name.
//!
//! A read-only snapshot transaction is a bystander. So is a one-call read, which must be
//! serializable, whenever its snapshot is sure to be a state of the serial order:
//!
//! - under a protocol that commits in serial order;
//! - if it reads one key, since the versions of a key are always in serial order;
//! - on its second attempt, if the protocol makes its snapshot safe. That can abort writers of
//!   other keys, which is why the first attempt is tracked instead.

use super::{Cx, Protocol, Rec, Step};
use crate::api::{Error, Filter, Mutation, Request};
use crate::base::{Blob, KeyRange};
use crate::log::Duty;
use crate::store::Timestamp;

impl<P: Protocol> Cx<'_, P> {
    /// Decides how an autocommit call runs if it only reads.
    pub(crate) fn note_one_call_read(&mut self, request: &Request) {
        let is_one_key = match request {
            Request::Read(read) if !read.for_update => read.keys.len() == 1,
            Request::Scan(_) => false,
            Request::Write(checks)
                if !checks.is_empty() && checks.iter().all(Mutation::is_check) =>
            {
                checks.len() == 1
            }
            _ => return,
        };
        let protocol = &self.core.protocol;
        self.txn.only_reads = true;
        self.txn.is_bystander = is_one_key
            || protocol.is_commit_ordered()
            || self.txn.is_retry && protocol.take_safe_snapshot(self);
    }

    /// Lets a read-only snapshot transaction begin on a follower.
    pub(crate) fn begin_stale(&mut self) -> Result<(), Error> {
        // Before, the store may have been changing. After, the node may lead, and have unsettled commits.
        // It cannot have come full circle in between, since that takes a step of this worker.
        let follows = |cx: &Self| cx.core.common.duty() == Some(Duty::Following);
        let followed = follows(self);
        self.snapshot();
        self.txn.is_stale = true;
        let is_following = followed && follows(self);
        let why = "this node has no snapshot to read: it is in no cluster yet, or is catching up or \
                   changing its role";
        is_following.then_some(()).ok_or_else(|| Error::unavailable(why))
    }

    /// The transaction's snapshot, if it is a bystander.
    pub(super) fn bystander(&mut self) -> Option<Timestamp> {
        let is_bystander =
            self.txn.is_bystander || self.txn.only_reads && self.txn.finds_log_stopped;
        is_bystander.then(|| self.snapshot())
    }

    pub(super) fn read_key(&mut self, state: &mut P::State, key: &[u8]) -> Step<Option<Blob>, P> {
        match self.bystander() {
            Some(snapshot) => self.value_of(key, snapshot),
            None => self.core.protocol.read(self, state, key),
        }
    }

    pub(super) fn open_range(&mut self, state: &mut P::State, window: &KeyRange, continues: bool) {
        if self.bystander().is_none() {
            self.core.protocol.open_range(self, state, window, continues);
        }
    }

    pub(super) fn read_row(
        &mut self,
        state: &mut P::State,
        record: &Rec<P>,
    ) -> Step<Option<Blob>, P> {
        match self.bystander() {
            Some(snapshot) => self.value(record, snapshot),
            None => self.core.protocol.read_row(self, state, record),
        }
    }

    pub(super) fn close_range(
        &mut self,
        state: &mut P::State,
        observed: &KeyRange,
        filter: Option<&Filter>,
    ) {
        if self.bystander().is_none() {
            self.core.protocol.close_range(self, state, observed, filter);
        }
    }
}
