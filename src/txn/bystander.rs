//! The reads that go past the protocol.
//!
//! A read-only snapshot transaction is a *bystander*. It needs only the store's versions, so the
//! protocol never hears of its reads, and it neither aborts nor delays anyone. All other reads are
//! handed to the [`Protocol`] hook of the same name.

use super::{Cx, Protocol, Rec, Step};
use crate::api::{Filter, Isolation};
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;

impl<P: Protocol> Cx<'_, P> {
    /// The transaction's snapshot, if it is a bystander.
    pub(super) fn bystander(&mut self) -> Option<Timestamp> {
        let handle = &self.txn.handle;
        let is_bystander = handle.read_only && handle.isolation == Isolation::Snapshot
            || self.txn.only_reads && self.txn.finds_log_stopped;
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
