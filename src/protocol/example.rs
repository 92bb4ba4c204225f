//! Plain optimistic control (Kung and Robinson, 1981): the protocol that
//! `docs/adding-a-protocol.md` builds. Only the tests can choose it.
//!
//! A transaction reads from a snapshot, and commits only if nothing that it read has changed.

use super::common::validation::{Predicate, Reads};
use crate::api::{Error, Filter, Isolation, Settings};
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Rec, Step};

pub(super) struct Example;

impl Protocol for Example {
    const NAME: &'static str = "example";
    const SUMMARY: &'static str = "plain optimistic concurrency control";
    const ABORT_RULES: &'static [&'static str] = &["stale-read"];

    type State = Reads<Self>;
    type Shared = ();
    type Stamps = ();
    type Marks = ();

    fn new(_: &Settings) -> Result<Self, Error> {
        Ok(Self)
    }

    fn tracked_keys(reads: &Reads<Self>) -> usize {
        reads.len()
    }

    fn grant(&self, _: Isolation) -> Isolation {
        Isolation::Serializable
    }

    fn read(
        &self,
        cx: &mut Cx<Self>,
        reads: &mut Reads<Self>,
        key: &[u8],
    ) -> Step<Option<Blob>, Self> {
        let (snapshot, record) = (cx.snapshot(), cx.record(key));
        reads.keys.read(cx, record, snapshot)
    }

    fn open_range(&self, cx: &mut Cx<Self>, _: &mut Reads<Self>, _: &KeyRange, _: bool) {
        cx.snapshot();
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        _: &mut Reads<Self>,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        let snapshot = cx.snapshot();
        cx.value(record, snapshot)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        reads: &mut Reads<Self>,
        observed: &KeyRange,
        filter: Option<&Filter>,
    ) {
        reads.predicates.add(Predicate::new(observed.clone(), filter, cx.snapshot()));
    }

    fn validate(
        &self,
        cx: &mut Cx<Self>,
        reads: &mut Reads<Self>,
        timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        reads.keys.validate(cx, timestamp)?;
        reads.predicates.validate(cx, timestamp)?;
        Ok(Timestamp::MAX)
    }

    fn is_clean(&self) -> bool {
        true
    }
}
