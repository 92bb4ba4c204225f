//! Local validation for optimistic protocols: at its commit, a transaction looks again at what it
//! read and aborts if any of it has changed. Those that pass are serial in timestamp order.
//!
//! The transaction must hold a snapshot from before its first read, which keeps the versions that
//! are compared, deletes included. Validation yields like a scan does, and resumes where it was.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::ops::ControlFlow;

use crate::api::{Error, Filter};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange};
use crate::store::{LeafVersion, Timestamp, Version};
use crate::txn::{Cx, Protocol, Rec, Step};

/// A transaction with more predicates than this has them merged into one.
const MOST_PREDICATES: usize = if cfg!(test) { 3 } else { 4096 };

/// The error for a read that the commit of another transaction has overtaken.
pub(crate) fn stale(key: &[u8], other_label: Option<Arc<str>>) -> Error {
    let why = "the other transaction wrote it after this one had read it, or a range around it";
    Error::aborted("stale-read", key, other_label, why)
}

/// [`stale`] for the commit at that time.
pub(crate) fn overtaken<P: Protocol>(cx: &Cx<P>, record: &Rec<P>, committed: Timestamp) -> Error {
    stale(record.key(), cx.core.common.labels.of(committed))
}

/// All that a transaction has read.
pub(crate) struct Reads<P: Protocol> {
    pub keys: ReadSet<P>,
    pub predicates: Predicates<P>,
}

impl<P: Protocol> Default for Reads<P> {
    fn default() -> Self {
        Self {
            keys: ReadSet { seen: BTreeMap::new(), unvalidated: Some(Blob::default()) },
            predicates: Predicates(Vec::new()),
        }
    }
}

impl<P: Protocol> Reads<P> {
    pub(crate) fn len(&self) -> usize {
        self.keys.len() + self.predicates.0.len()
    }
}

/// The single keys that a transaction has read.
pub(crate) struct ReadSet<P: Protocol> {
    /// Each with the commit time of its version.
    seen: BTreeMap<Rec<P>, Timestamp>,
    /// The key at which validation goes on, or `None` once all have passed.
    unvalidated: Option<Blob>,
}

impl<P: Protocol> ReadSet<P> {
    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.seen.contains_key(key)
    }

    pub(crate) fn len(&self) -> usize {
        self.seen.len()
    }

    /// Reads the record as of `time`. A second read that sees another version has already lost.
    pub(crate) fn read(
        &mut self,
        cx: &mut Cx<P>,
        record: Rec<P>,
        time: Timestamp,
    ) -> Step<Option<Blob>, P> {
        record.settle()?;
        let version = cx.version(&record, time);
        match self.seen.insert(record.clone(), version.committed) {
            Some(earlier) if earlier != version.committed => {
                Err(overtaken(cx, &record, version.committed).into())
            }
            _ => Ok(version.value),
        }
    }

    /// Versions are compared, not values, so a key that was deleted and created again has changed.
    pub(crate) fn validate(&mut self, cx: &mut Cx<P>, timestamp: Timestamp) -> Step<(), P> {
        let Some(from) = self.unvalidated.take() else { return Ok(()) };
        let mut check = |record: &Rec<P>, seen| {
            cx.spend()?;
            record.settle_before(&cx.txn.handle, timestamp)?;
            let current = record.versions().at(timestamp).committed;
            if current == seen { Ok(()) } else { Err(overtaken(cx, record, current).into()) }
        };
        self.seen.range::<[u8], _>((Included(&*from), Unbounded)).try_for_each(|(record, seen)| {
            check(record, *seen).inspect_err(|_| self.unvalidated = Some(record.key().into()))
        })
    }
}

/// What a scan asked: the rows of a range that pass a filter, as of a time.
pub(crate) struct Predicate<P: Protocol> {
    pub range: KeyRange,
    pub filter: Option<Filter>,
    pub as_of: Timestamp,
    /// The records that it passed, which is what running it again costs.
    pub examined: usize,
    /// What it read, if that was kept.
    pub rows: Option<Rows<P>>,
}

/// The read set of a scan. The version read of each record is the one as of the scan's time.
pub(crate) struct Rows<P: Protocol> {
    /// All that it read, even those without a value and those that the filter refused.
    records: Vec<Rec<P>>,
    /// From before they were listed.
    listed: LeafVersion,
    /// Whether a leaf is newer than that. Validation looks once, however often it yields.
    has_grown: Option<bool>,
}

impl<P: Protocol> Rows<P> {
    pub(crate) fn new(records: Vec<Rec<P>>, listed: LeafVersion) -> Self {
        Self { records, listed, has_grown: None }
    }
}

impl<P: Protocol> Predicate<P> {
    pub(crate) fn new(range: KeyRange, filter: Option<&Filter>, as_of: Timestamp) -> Self {
        Self { range, filter: filter.cloned(), as_of, examined: 0, rows: None }
    }

    pub(crate) fn matches(&self, value: Option<&Blob>) -> bool {
        value.is_some_and(|value| self.filter.as_ref().is_none_or(|filter| filter.matches(value)))
    }

    /// Checks the rows that were kept, which is enough if no leaf of the range has had an insert
    /// since: a key is listed before it is written. Returns false if the scan must be checked otherwise.
    pub(crate) fn validate_by_leaves(
        &mut self,
        cx: &mut Cx<P>,
        timestamp: Timestamp,
    ) -> Step<bool, P> {
        let Some(rows) = &mut self.rows else { return Ok(false) };
        let index = &cx.core.store.ordered;
        if *rows.has_grown.get_or_insert_with(|| index.may_have_grown(&self.range, rows.listed)) {
            return Ok(false);
        }
        while let Some(record) = self.rows.as_ref().and_then(|rows| rows.records.last()) {
            cx.spend_little()?;
            self.validate_row(cx, record, timestamp)?;
            self.rows.as_mut().and_then(|rows| rows.records.pop());
        }
        Ok(true)
    }

    /// Runs the scan again. What has been checked is cut off the range.
    pub(crate) fn validate(&mut self, cx: &mut Cx<P>, timestamp: Timestamp) -> Step<(), P> {
        let mut rest = Some(self.range.clone()).filter(|range| !range.is_empty());
        let checked = cx.each_record(&mut rest, |cx, record| {
            self.validate_row(cx, record, timestamp).map(ControlFlow::Continue)
        });
        rest.into_iter().for_each(|rest| self.range = rest);
        checked
    }

    fn validate_row(&self, cx: &Cx<P>, record: &Rec<P>, timestamp: Timestamp) -> Step<(), P> {
        record.settle_before(&cx.txn.handle, timestamp)?;
        let versions = record.versions();
        if versions.newest_time() <= self.as_of {
            return Ok(());
        }
        let current = versions.at(timestamp);
        let matches = |version: &Version| self.matches(version.value.as_ref());
        let mut any_matched = false;
        let seen = versions.as_of(self.as_of, |newer, _| any_matched |= matches(newer));
        // One without rows may stand for several scans, of which some read a version in between.
        let is_in_result = if self.rows.is_some() { matches(&current) } else { any_matched };
        let has_changed = current.committed > self.as_of && (is_in_result || matches(&seen));
        if has_changed { Err(overtaken(cx, record, current.committed).into()) } else { Ok(()) }
    }
}

/// The predicates of one transaction.
pub(crate) struct Predicates<P: Protocol>(pub Vec<Predicate<P>>);

impl<P: Protocol> Predicates<P> {
    /// Runs every scan again.
    pub(crate) fn validate(&mut self, cx: &mut Cx<P>, timestamp: Timestamp) -> Step<(), P> {
        while let Some(predicate) = self.0.last_mut() {
            predicate.validate(cx, timestamp)?;
            self.0.pop();
        }
        Ok(())
    }

    /// Adds a predicate, as a part of the last one if it continues that. Returns the result.
    pub(crate) fn add(&mut self, mut new: Predicate<P>) -> &mut Predicate<P> {
        let continues = |last: &mut Predicate<P>| {
            last.range.adjoins(&new.range) && (&last.filter, last.as_of) == (&new.filter, new.as_of)
        };
        if let Some(last) = self.0.pop_if(continues) {
            new.range = new.range.hull(&last.range);
            new.examined += last.examined;
            new.rows = last.rows.zip(new.rows).map(|(mut rows, more)| {
                rows.records.extend(more.records);
                rows
            });
        }
        if self.0.len() >= MOST_PREDICATES {
            for old in self.0.drain(..) {
                (new.range, new.as_of) = (new.range.hull(&old.range), new.as_of.min(old.as_of));
            }
            (new.filter, new.rows) = (None, None);
        }
        self.0.push_mut(new)
    }
}
