//! Keeping the store in step with the log while the node does not lead.

use std::time::Duration;

use parking_lot::Mutex;

use super::folder::{CheckpointReader, Part};
use super::log::{Applied, Group};
use super::node::Node;
use super::parts::{Barrier, Guard, Parts};
use super::stored::{Entry, Members};
use crate::api::Error;
use crate::base::sync::Arc;
use crate::base::{KeyRange, Lsn};
use crate::log::Log;
use crate::txn::{Mirror, StoredReceipts};

/// How often it looks at garbage that is still in use, when it has nothing else to do.
const COLLECTION_PAUSE: Duration = Duration::from_millis(100);
/// Nobody waits for a follower's store, so entries may gather for this long.
const GATHERING: Duration = Duration::from_millis(2);

pub(super) enum Job {
    /// A committed entry, and the members after it.
    Apply(Entry, Arc<Members>),
    /// Takes back the records that were not settled when the node stopped leading.
    RollBack(Barrier, Vec<Group>),
    /// Puts the leader's checkpoint in place of all that the store has.
    Replace(Barrier, Box<Replacing>),
}

pub(super) struct Replacing {
    pub reader: CheckpointReader,
    /// What is left to delete.
    pub stale: Option<KeyRange>,
    pub receipts: StoredReceipts,
}

pub(crate) struct Applier {
    parts: Arc<Parts>,
    node: Arc<Mutex<Node>>,
    mirror: Box<dyn Mirror>,
    /// It has taken more than one step, or is waiting for its barrier.
    current: Option<Job>,
    has_garbage: bool,
    has_failed: bool,
}

impl Applier {
    pub(super) fn new(parts: Arc<Parts>, node: Arc<Mutex<Node>>, mirror: Box<dyn Mirror>) -> Self {
        Self { parts, node, mirror, current: None, has_garbage: false, has_failed: false }
    }

    /// Steps until the queue is closed.
    pub(super) fn run(mut self) {
        while self.parts.jobs.wait(self.has_garbage.then_some(COLLECTION_PAUSE)) {
            while self.step() && !self.parts.jobs.is_closed() {}
            std::thread::sleep(GATHERING);
        }
    }

    /// Does a bounded amount of work. Returns false if it has to wait, and then tells the node, which
    /// may be waiting for the store.
    pub(crate) fn step(&mut self) -> bool {
        let job =
            self.current.take().or_else(|| self.parts.jobs.pop()).filter(|_| !self.has_failed);
        let outcome = match job {
            None => Ok(false),
            Some(Job::RollBack(ref barrier, _) | Job::Replace(ref barrier, _))
                if !barrier.is_passed() =>
            {
                self.current = job;
                Ok(false)
            }
            Some(job) => self.work_on(job).map(|()| true),
        };
        self.has_garbage = self.mirror.collect();
        match outcome {
            Ok(true) => return true,
            Ok(false) => self.node.lock().advance(),
            Err(cause) => {
                self.has_failed = true;
                self.parts.log.begin_upheaval();
                self.node.lock().break_down(&cause);
            }
        }
        false
    }

    fn work_on(&mut self, job: Job) -> Result<(), Error> {
        let log = &*self.parts.log;
        match job {
            Job::Apply(entry, members) => {
                log.set_appended(Lsn(entry.lsn));
                if !self.mirror.apply(&entry.records) {
                    return Err(Error::unavailable(format!("entry {} is malformed", entry.index)));
                }
                log.set_applied(Applied { position: entry.position(), members });
            }
            Job::RollBack(_, groups) => {
                for group in groups.iter().filter(|_| self.parts.has(Guard::RollBack)) {
                    self.mirror.undo(&group.records, &group.timestamps, log);
                }
                log.set_appended(log.settled());
                self.node.lock().end_upheaval();
            }
            Job::Replace(barrier, replacing) => {
                self.current = self.replace(replacing)?.map(|rest| Job::Replace(barrier, rest));
            }
        }
        Ok(())
    }

    /// Returns what is left to do.
    fn replace(&mut self, mut job: Box<Replacing>) -> Result<Option<Box<Replacing>>, Error> {
        if let Some(range) = &job.stale {
            job.stale = self.mirror.clear(range);
            return Ok(Some(job));
        }
        let summary = match job.reader.next()? {
            Part::Records(records) if self.mirror.load(records, &mut job.receipts) => {
                return Ok(Some(job));
            }
            Part::Records(_) => return Err(job.reader.0.malformed()),
            Part::Summary(summary) => summary,
        };
        self.mirror.replace_receipts(job.receipts);
        let (log, position) = (&self.parts.log, summary.position);
        log.set_appended(Lsn(position.lsn));
        log.set_applied(Applied { position, members: summary.members.into() });
        tracing::info!(commit = position.lsn, "loaded the leader's checkpoint");
        self.node.lock().end_upheaval();
        Ok(None)
    }
}
