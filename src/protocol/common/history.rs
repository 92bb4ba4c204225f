//! Access histories: who has read and written each key, for protocols that hand out uncommitted
//! values (Waudby, sections 3.4.2 and 4.2.2).
//!
//! An access takes effect at once and reports the earlier accesses that it conflicts with: its
//! *predecessors*. A read returns the latest write, committed or not.
//!
//! ```text
//! x:  read 1 ─ write 2 ─ read 3 ─ write 4
//!     2 follows 1;  3 reads 2's value and follows 2;  4 follows all three
//! ```
//!
//! The uncommitted values live here and never in the store, so neither the log nor a checkpoint
//! can see them. When one is withdrawn, by an abort or a second write, its readers abort.
//!
//! The thesis has no scans. Here a scan is a read of a range: it follows the writers of the rows
//! that it passes, and each later write into the range follows it, be the key old or new.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use super::lock::Lock;
use super::ranges::{RangeSet, RangeTable};
use crate::api::Error;
use crate::base::Blob;
use crate::store::Timestamp;
use crate::txn::{self, Cx, Phase, Protocol, Rec, Step, Stop, TxnId, TxnRef};

const CASCADE: &str = "cascade";

/// The way in which a predecessor conflicts with a later access.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Conflict {
    /// It wrote the value that is read.
    WriteRead,
    /// It wrote the key that is written.
    WriteWrite,
    /// It read the key that is written.
    ReadWrite,
    /// It scanned a range that is written into.
    Predicate,
}

/// What a read leaves in the history.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trace {
    /// Later writers of the key follow it, and it aborts if the value is withdrawn.
    Key,
    /// Like `Key`, for a row that has a value. Otherwise like `Value`.
    Row,
    /// It aborts if the value is withdrawn.
    Value,
    Nothing,
}

/// A protocol built on this module.
pub(crate) trait Historian: Protocol<Marks = History<<Self as Protocol>::Shared>> {
    /// How a transaction remembers a predecessor.
    type Name: Send;

    fn name(txn: &TxnRef<Self::Shared>) -> Self::Name;

    /// `None` for a transaction that ended so long ago that it is forgotten.
    fn look_up(&self, name: &Self::Name) -> Option<TxnRef<Self::Shared>>;
}

pub(crate) struct History<S> {
    lock: Lock<S>,
    readers: SmallVec<[TxnRef<S>; 1]>,
    /// The latest write of each writer, oldest first.
    writes: Vec<Write<S>>,
}

struct Write<S> {
    txn: TxnRef<S>,
    value: Option<Blob>,
    dependents: Dependents<S>,
}

/// The open transactions that read a value before it was committed.
type Dependents<S> = BTreeMap<TxnId, TxnRef<S>>;

impl<S> Default for History<S> {
    fn default() -> Self {
        Self { lock: Lock::default(), readers: SmallVec::new(), writes: Vec::new() }
    }
}

impl<S: Send + Sync> txn::Marks for History<S> {
    fn is_empty(&self) -> bool {
        self.lock.is_empty() && self.readers.is_empty() && self.writes.is_empty()
    }
}

impl<S> AsMut<Lock<S>> for History<S> {
    fn as_mut(&mut self) -> &mut Lock<S> {
        &mut self.lock
    }
}

impl<S> History<S> {
    fn has(&self, txn: &TxnRef<S>) -> bool {
        self.readers.iter().any(|r| r.is(txn)) || self.writes.iter().any(|w| w.txn.is(txn))
    }

    /// Of the committed writers, only the last needs to stay: it follows the others.
    fn drop_superseded(&mut self) {
        let is_committed = |write: &Write<S>| write.txn.phase() == Phase::Committed;
        let last = self.writes.iter().rposition(is_committed).unwrap_or(0);
        self.writes.extract_if(..last, |write| is_committed(write)).for_each(drop);
    }

    /// Removes every access of `txn`, and returns the dependents of its write.
    fn remove(&mut self, txn: &TxnRef<S>) -> Dependents<S> {
        self.readers.retain(|reader| !reader.is(txn));
        self.withdraw(txn)
    }

    /// Removes the write of `txn`, and returns its dependents.
    fn withdraw(&mut self, txn: &TxnRef<S>) -> Dependents<S> {
        let position = self.writes.iter().position(|write| write.txn.is(txn));
        position.map(|position| self.writes.remove(position).dependents).unwrap_or_default()
    }
}

pub(crate) type Predecessors<S> = SmallVec<[(TxnRef<S>, Conflict); 2]>;

/// The result of a read.
pub(crate) struct Seen<S> {
    pub value: Option<Blob>,
    /// Who wrote it, if that transaction is still in the history.
    pub writer: Option<TxnRef<S>>,
    pub is_committed: bool,
}

/// The writer of an uncommitted value that was read, and its key.
type Source<P> = (TxnRef<<P as Protocol>::Shared>, Rec<P>);

/// One transaction's entries in the histories.
pub(crate) struct Accesses<P: Historian> {
    keys: Vec<Rec<P>>,
    pub ranges: RangeSet,
    sources: Vec<(P::Name, Rec<P>)>,
}

impl<P: Historian> Default for Accesses<P> {
    fn default() -> Self {
        Self { keys: Vec::new(), ranges: RangeSet::default(), sources: Vec::new() }
    }
}

impl<P: Historian> Accesses<P> {
    pub(crate) fn len(&self) -> usize {
        self.keys.len() + self.ranges.len() + self.sources.len()
    }

    pub(crate) fn read(
        &mut self,
        cx: &mut Cx<P>,
        record: &Rec<P>,
        trace: Trace,
    ) -> Step<Seen<P::Shared>, P> {
        record.with(|key| {
            if let Some(committer) = key.committer {
                return Err(Stop::wait_for_commit(committer, record.key()));
            }
            let (history, me) = (key.marks, cx.txn.handle.clone());
            let latest =
                history.writes.iter_mut().rfind(|write| write.txn.phase() != Phase::Aborted);
            let writer = latest.as_ref().map(|write| write.txn.clone());
            let uncommitted = latest.filter(|write| write.txn.phase() != Phase::Committed);
            let is_committed = uncommitted.is_none();
            let value = match uncommitted {
                None => cx.version(record, Timestamp::MAX).value,
                Some(write) => {
                    cx.saw_uncommitted(record.key(), &write.txn);
                    if trace != Trace::Nothing
                        && write.dependents.insert(me.id, me.clone()).is_none()
                    {
                        self.sources.push((P::name(&write.txn), record.clone()));
                    }
                    write.value.clone()
                }
            };
            if (trace == Trace::Key || trace == Trace::Row && value.is_some()) && !history.has(&me)
            {
                history.readers.push(me);
                self.keys.push(record.clone());
            }
            Ok(Seen { value, writer, is_committed })
        })
    }

    /// The writers of the uncommitted values that it has read.
    pub(crate) fn sources(&self) -> impl Iterator<Item = &P::Name> {
        self.sources.iter().map(|(name, _)| name)
    }

    /// The accesses that a write of the key would follow.
    fn predecessors(
        history: &History<P::Shared>,
        scans: &RangeTable<P::Shared>,
        me: &TxnRef<P::Shared>,
        key: &[u8],
    ) -> Step<Predecessors<P::Shared>, P> {
        let readers = history.readers.iter().map(|txn| (txn.clone(), Conflict::ReadWrite));
        let writers = history.writes.iter().map(|write| (write.txn.clone(), Conflict::WriteWrite));
        let mut found: Predecessors<_> =
            readers.chain(writers).filter(|(txn, _)| !txn.is(me)).collect();
        let decided =
            scans.others_covering(me, key, |txn| found.push((txn.clone(), Conflict::Predicate)));
        if decided { Ok(found) } else { Err(Stop::Yield) }
    }

    /// The accesses that a write of the key would follow, without making one.
    pub(crate) fn probe(
        cx: &Cx<P>,
        scans: &RangeTable<P::Shared>,
        record: &Rec<P>,
    ) -> Step<Predecessors<P::Shared>, P> {
        record.with(|key| Self::predecessors(key.marks, scans, &cx.txn.handle, record.key()))
    }

    /// Publishes an uncommitted value, and returns the accesses that it follows.
    pub(crate) fn write(
        &mut self,
        cx: &mut Cx<P>,
        scans: &RangeTable<P::Shared>,
        record: &Rec<P>,
        value: Option<&Blob>,
    ) -> Step<Predecessors<P::Shared>, P> {
        let me = &cx.txn.handle;
        let (predecessors, misled) = record.with(|key| -> Step<_, P> {
            key.marks.drop_superseded();
            let predecessors = Self::predecessors(key.marks, scans, me, record.key())?;
            if !key.marks.has(me) {
                self.keys.push(record.clone());
            }
            let misled = key.marks.withdraw(me);
            key.marks.writes.push(Write {
                txn: me.clone(),
                value: value.cloned(),
                dependents: Dependents::new(),
            });
            Ok((predecessors, misled))
        })?;
        for reader in misled.into_values() {
            let why = "this transaction read an uncommitted value that the other then replaced";
            cx.doom(&reader, "intermediate-read", record.key(), why);
        }
        Ok(predecessors)
    }

    /// The writers that this transaction has read from and that have not committed yet, each with
    /// a key. Fails if one of them has aborted.
    pub(crate) fn unconfirmed(&mut self, cx: &mut Cx<P>) -> Result<Vec<Source<P>>, Error> {
        let (mut open, mut cascade) = (Vec::new(), None);
        self.sources.retain(|(name, record)| {
            match cx.core.protocol.look_up(name).map(|writer| (writer.phase(), writer)) {
                // Had a forgotten writer aborted, it would have doomed this transaction.
                None | Some((Phase::Committed, _)) => {
                    cx.rest_on(record);
                    return false;
                }
                Some((Phase::Aborted, writer)) => {
                    cascade =
                        Some(Error::aborted(CASCADE, record.key(), writer.label.clone(), CASCADED));
                }
                Some((_, writer)) => open.push((writer, record.clone())),
            }
            true
        });
        cascade.map_or(Ok(open), Err)
    }

    /// Takes back this transaction's values and aborts their readers, which `counter` counts.
    pub(crate) fn withdraw(&self, cx: &mut Cx<P>, counter: usize) {
        for record in &self.keys {
            let misled = record.with(|key| key.marks.withdraw(&cx.txn.handle));
            Self::cascade(cx, record, misled, counter);
        }
    }

    fn cascade(cx: &mut Cx<P>, record: &Rec<P>, misled: Dependents<P::Shared>, counter: usize) {
        for reader in misled.into_values() {
            let is_aborted = cx.doom(&reader, CASCADE, record.key(), CASCADED);
            cx.count(counter, is_aborted.into());
        }
    }

    /// Takes a transaction that is ending out of every history. If it has aborted, so do the
    /// readers of its values, which `counter` counts.
    pub(crate) fn finish(
        &mut self,
        cx: &mut Cx<P>,
        scans: &RangeTable<P::Shared>,
        counter: usize,
    ) -> Step<(), P> {
        while let Some(record) = self.keys.pop() {
            let dependents = record.with(|key| key.marks.remove(&cx.txn.handle));
            if !dependents.is_empty() && cx.txn.handle.phase() == Phase::Aborted {
                Self::cascade(cx, &record, dependents, counter);
            }
            cx.spend_little()?;
        }
        while let Some((_, record)) = self.sources.pop() {
            let me = cx.txn.handle.id;
            record.with(|key| {
                key.marks.writes.iter_mut().for_each(|w| drop(w.dependents.remove(&me)))
            });
            cx.spend_little()?;
        }
        scans.release(&mut self.ranges);
        Ok(())
    }

    /// Takes a transaction that has committed earlier out of every history.
    pub(crate) fn erase(mut self, me: &TxnRef<P::Shared>, scans: &RangeTable<P::Shared>) {
        self.keys.iter().for_each(|record| drop(record.with(|key| key.marks.remove(me))));
        scans.release(&mut self.ranges);
    }
}

const CASCADED: &str =
    "this transaction read an uncommitted value of the other, which then aborted";
