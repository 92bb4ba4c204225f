//! The log as a replica's workers and watches see it. It takes records only while the node leads.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;

use super::journal::Journal;
use super::queue::Queue;
use super::stored::{Members, Position};
use super::writer::Write;
use crate::api::{Error, Status};
use crate::base::sync::Arc;
use crate::base::{Lsn, Timings};
use crate::log::{Archive, BACKLOG_BYTES, Batch, Duty, Failure, Log, too_late};
use crate::shard::Epoch;
use crate::store::Timestamp;

/// An entry takes no further record once it is this large.
const ENTRY_BYTES: usize = if cfg!(test) { 128 } else { 1 << 20 };
/// A watch reads about this much from the journal at a time.
const BATCH_BYTES: usize = if cfg!(test) { 256 } else { 256 << 10 };
const DUTIES: [Duty; 3] = [Duty::Leading, Duty::Following, Duty::Changing];

pub(crate) struct ReplicaLog {
    journal: Arc<Journal>,
    pub(super) writes: Queue<Write>,
    pending: Mutex<Pending>,
    /// An index into [`DUTIES`]. It becomes or stops being `Leading` only with `pending` locked.
    duty: AtomicU8,
    applied: Mutex<Applied>,
    /// The number of the last commit in `applied`.
    settled: AtomicU64,
    /// That of the last one which Raft has committed, though it may be provisional.
    durable: AtomicU64,
    /// Of the records that are appended and not settled.
    unsettled_bytes: AtomicUsize,
    /// How often the store has been rolled back or replaced.
    upheavals: AtomicU64,
    pub(super) flush_latency: Timings,
    failure: Mutex<Option<Error>>,
}

#[derive(Default)]
struct Pending {
    groups: Vec<Group<Vec<u8>>>,
    /// No later commit than this has touched the store.
    appended: Lsn,
    is_requested: bool,
}

/// The records that are to be one entry.
#[derive(Default)]
pub(super) struct Group<B = Bytes> {
    pub records: B,
    pub last: Lsn,
    /// One for each record. It counts only if the commit has added versions.
    pub timestamps: Vec<Timestamp>,
    /// As in an [`Entry`](super::stored::Entry).
    pub epochs: Vec<Epoch>,
}

/// The last settled entry that the store holds, and the members as of then.
#[derive(Clone, Default)]
pub(crate) struct Applied {
    pub position: Position,
    pub members: Arc<Members>,
}

pub(super) fn not_leading() -> Error {
    Error::unavailable("this node does not lead the cluster any more")
}

impl ReplicaLog {
    pub(super) fn new(journal: Arc<Journal>, applied: Applied) -> Self {
        let last = applied.position.lsn;
        Self {
            journal,
            writes: Queue::new(),
            pending: Mutex::new(Pending { appended: Lsn(last), ..Pending::default() }),
            duty: AtomicU8::new(Duty::Changing as u8),
            applied: Mutex::new(applied),
            settled: AtomicU64::new(last),
            durable: AtomicU64::new(last),
            unsettled_bytes: AtomicUsize::new(0),
            upheavals: AtomicU64::new(0),
            flush_latency: Timings::default(),
            failure: Mutex::default(),
        }
    }

    pub(super) fn current_duty(&self) -> Duty {
        DUTIES[usize::from(self.duty.load(SeqCst))]
    }

    pub(super) fn set_duty(&self, duty: Duty) {
        let _no_append = self.pending.lock();
        self.duty.store(duty as u8, SeqCst);
    }

    /// Stops all use of the store, and voids any checkpoint that is being taken.
    pub(super) fn begin_upheaval(&self) {
        self.set_duty(Duty::Changing);
        self.upheavals.fetch_add(1, SeqCst);
        self.unsettled_bytes.store(0, Relaxed);
    }

    pub(super) fn upheavals(&self) -> u64 {
        self.upheavals.load(SeqCst)
    }

    /// Whether a worker has asked for a flush since the last call.
    pub(super) fn take_request(&self) -> bool {
        std::mem::take(&mut self.pending.lock().is_requested)
    }

    pub(super) fn take_groups(&self) -> Vec<Group> {
        let groups = std::mem::take(&mut self.pending.lock().groups).into_iter();
        let freeze = |Group { records, last, timestamps, epochs }: Group<Vec<u8>>| Group {
            records: records.into(),
            last,
            timestamps,
            epochs,
        };
        groups.map(freeze).collect()
    }

    pub(super) fn has_groups(&self) -> bool {
        !self.pending.lock().groups.is_empty()
    }

    pub(super) fn note_settled(&self, group: &Group) {
        self.unsettled_bytes.fetch_sub(group.records.len(), Relaxed);
    }

    /// For the applier, before it takes the store as far as this commit.
    pub(super) fn set_appended(&self, last: Lsn) {
        self.pending.lock().appended = last;
    }

    pub(crate) fn applied(&self) -> Applied {
        self.applied.lock().clone()
    }

    pub(super) fn set_applied(&self, applied: Applied) {
        self.settled.store(applied.position.lsn, SeqCst);
        *self.applied.lock() = applied;
    }

    pub(super) fn set_durable(&self, last: Lsn) {
        self.durable.store(last.0, SeqCst);
    }

    /// What has taken this node out of the cluster, if anything has.
    pub(crate) fn breakdown(&self) -> Option<Error> {
        self.failure.lock().clone()
    }

    pub(super) fn set_breakdown(&self, failure: Error) {
        *self.failure.lock() = Some(failure);
    }
}

impl Log for ReplicaLog {
    fn append(&self, record: &[u8], committed: Option<Timestamp>) -> Result<Lsn, Error> {
        self.append_in(record, committed, 0)
    }

    fn append_in(
        &self,
        record: &[u8],
        committed: Option<Timestamp>,
        epoch: Epoch,
    ) -> Result<Lsn, Error> {
        let mut pending = self.pending.lock();
        if self.current_duty() != Duty::Leading {
            return Err(Error::leader_changed());
        }
        let Pending { groups, appended, .. } = &mut *pending;
        appended.0 += 1;
        let mut group = groups.pop_if(|it| it.records.len() < ENTRY_BYTES).unwrap_or_default();
        group.records.extend_from_slice(record);
        if epoch > 0 || !group.epochs.is_empty() {
            group.epochs.resize(group.timestamps.len(), 0);
            group.epochs.push(epoch);
        }
        group.timestamps.push(committed.unwrap_or_default());
        group.last = *appended;
        groups.push(group);
        self.unsettled_bytes.fetch_add(record.len(), Relaxed);
        Ok(*appended)
    }

    fn settled(&self) -> Lsn {
        Lsn(self.settled.load(SeqCst))
    }

    fn durable_up_to(&self) -> Lsn {
        Lsn(self.durable.load(SeqCst))
    }

    /// A replica rolls back what it cannot settle, so readers have nothing to leave out.
    fn failure(&self) -> Option<&Failure> {
        None
    }

    fn request_flush(&self) {
        self.pending.lock().is_requested = true;
        self.writes.ring();
    }

    fn is_backlogged(&self) -> bool {
        self.unsettled_bytes.load(Relaxed) > BACKLOG_BYTES
    }

    fn report(&self, status: &mut Status) {
        status.failure = self.breakdown().map(|failure| failure.to_string());
        status.log_queued_bytes = self.unsettled_bytes.load(Relaxed) as u64;
        self.flush_latency.add_to(&mut status.flush_latency);
        status.log_flushes = status.flush_latency.count;
        let index = self.journal.index.lock();
        (status.log_bytes, status.checkpoints) = (index.log_bytes(), index.checkpoints);
    }

    fn duty(&self) -> Option<Duty> {
        Some(self.current_duty())
    }
}

impl Archive for ReplicaLog {
    fn appended(&self) -> Lsn {
        self.pending.lock().appended
    }

    fn keeps(&self, after: Lsn) -> bool {
        self.journal.index.lock().start.lsn <= after.0
    }

    fn check(&self) -> Result<(), Error> {
        (self.current_duty() == Duty::Leading).then_some(()).ok_or_else(not_leading)
    }

    fn read(&self, after: Lsn) -> Result<Batch, Error> {
        let before = self.journal.index.lock().last_up_to(after).ok_or_else(too_late)?;
        let wanted = before.index + 1..self.applied().position.index + 1;
        let entries = self.journal.read_settled(wanted, BATCH_BYTES)?;
        let last = entries.last().ok_or_else(too_late)?.lsn;
        let records = Vec::from_iter(entries.iter().map(|entry| &entry.records[..])).concat();
        Ok(Batch::new(Lsn(before.lsn), Lsn(last), records))
    }
}
