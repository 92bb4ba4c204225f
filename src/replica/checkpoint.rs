//! A replica's checkpoint, which is also what a laggard is sent.
//!
//! It begins as a fuzzy copy, like a single server's, and on a leader that may hold commits which
//! are not settled. So it waits until they are, and then appends the entries that came meanwhile:
//!
//! ```text
//! log    ───────┬───── x=2, y=2 ─────┬───────▶
//!             base                  end
//! file          x=1 ··········· y=2   x=2, y=2   summary: end
//! ```
//!
//! Read from front to back, the file is exactly the state after the entry `end`. If the store is
//! rolled back before then, the copy may hold what never happened, and is thrown away.

use parking_lot::Mutex;
use prost::Message;

use super::folder::{self, SUMMARY};
use super::log::Applied;
use super::node::Node;
use super::parts::Parts;
use super::stored::{Position, State, Summary};
use super::writer::Writer;
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;
use crate::log::{
    Archive, Copier, Duty, Identity, checkpoint, encode_handover, end_record, most_file_bytes,
};
use crate::shard::Handover;

const READ_BYTES: usize = if cfg!(test) { 256 } else { 1 << 20 };

/// Dropping it before it is complete removes its file.
pub(crate) struct Checkpoint {
    parts: Arc<Parts>,
    upheavals: u64,
    copier: Copier,
    /// The last entry that the file is known to hold.
    held: Position,
    phase: Phase,
}

enum Phase {
    Copying,
    /// For this commit to be settled.
    Waiting(Lsn),
    CatchingUp(Applied),
    Complete,
}

fn interrupted() -> Error {
    Error::aborted_without_key(crate::api::LEADER_CHANGED, "the node's role is changing")
}

impl Checkpoint {
    /// Whether the files call for one. `is_quiet` says that commits have paused.
    pub(crate) fn is_due(parts: &Parts, is_quiet: bool) -> bool {
        let (status, usual) = (parts.engine.status(), parts.config.checkpoint_log_bytes);
        let data_bytes = status.data_bytes + 128 * status.idempotency_keys;
        let applied = parts.log.applied().position;
        let index = parts.journal.index.lock();
        let (log_bytes, checkpoint_bytes) = (index.log_bytes(), index.checkpoint_bytes());
        index.is_checkpoint_damaged
            || applied.lsn > index.checkpointed().lsn
                && (log_bytes >= usual.max(checkpoint_bytes)
                    || log_bytes + checkpoint_bytes > most_file_bytes(data_bytes, usual, is_quiet))
    }

    pub(crate) fn begin(parts: &Arc<Parts>) -> Result<Self, Error> {
        // In this order: an upheaval changes the duty before the count.
        let upheavals = parts.log.upheavals();
        parts.log.breakdown().map_or(Ok(()), Err)?;
        if parts.log.current_duty() == Duty::Changing {
            return Err(interrupted());
        }
        let held = parts.log.applied().position;
        let mut copier = Copier::begin(&parts.journal.disk, checkpoint::REPLICATED, Lsn(held.lsn))?;
        let map = parts.sharding().placement.own();
        if map.version() > 0 {
            let mut record = Vec::new();
            encode_handover(&mut record, &Handover::of_nothing(map));
            end_record(&mut record);
            copier.add(&record)?;
        }
        Ok(Self { parts: parts.clone(), upheavals, copier, held, phase: Phase::Copying })
    }

    pub(crate) fn is_complete(&self) -> bool {
        matches!(self.phase, Phase::Complete)
    }

    /// Does a bounded amount of work. Returns false if it has to wait.
    pub(crate) fn step(&mut self) -> Result<bool, Error> {
        let Parts { log, journal, engine, .. } = &*self.parts;
        // Read first, so that it is known to come from before any upheaval.
        let applied = log.applied();
        if log.upheavals() != self.upheavals {
            return Err(interrupted());
        }
        match &self.phase {
            Phase::Copying => {
                let has_moved = self.copier.step(&*engine.core)?;
                if self.copier.has_copied() {
                    self.phase = Phase::Waiting(log.appended());
                }
                return Ok(has_moved);
            }
            Phase::Waiting(end) if applied.position.lsn >= end.0 => {
                self.phase = Phase::CatchingUp(applied);
            }
            Phase::CatchingUp(end) if self.held.index < end.position.index => {
                let entries = journal
                    .read_settled(self.held.index + 1..end.position.index + 1, READ_BYTES)?;
                self.held = entries.last().ok_or_else(interrupted)?.position();
                entries.iter().try_for_each(|entry| self.copier.add(&entry.records))?;
            }
            Phase::CatchingUp(end) => {
                let _files = journal.files.lock();
                // There is nothing to do if the last one is as new, as the leader's may be.
                let outdated = {
                    let index = journal.index.lock();
                    let least =
                        index.checkpointed().index + u64::from(!index.is_checkpoint_damaged);
                    index.checkpoint.clone().filter(|_| self.held.index >= least)
                };
                if let Some((last, _)) = outdated {
                    let (position, members) = (end.position, (*end.members).clone());
                    let facts = Some(journal.facts.lock().clone()).filter(|it| !it.is_empty());
                    let summary = Summary { position, members, facts, ..Summary::clone(&last) };
                    let bytes = self.copier.put_in_place(SUMMARY, &summary.encode_to_vec())?;
                    let mut index = journal.index.lock();
                    index.checkpoint = Some((summary.into(), bytes));
                    (index.checkpoints, index.is_checkpoint_damaged) =
                        (index.checkpoints + 1, false);
                }
                self.phase = Phase::Complete;
            }
            Phase::Waiting(_) | Phase::Complete => return Ok(false),
        }
        Ok(true)
    }
}

/// Makes the node the first member of a new cluster, with the data that it has.
///
/// The rename of the checkpoint decides. Until then, the folder is still a single server's.
pub(crate) fn found(parts: &Arc<Parts>, node: &Mutex<Node>) -> Result<(), Error> {
    let _only_one = parts.checkpointing.lock();
    let (state, mut summary) = node.lock().begin_founding()?;
    let disk = &parts.journal.disk;
    let last = Lsn(summary.position.lsn);
    summary.identity =
        Identity::clone(&parts.engine.common.feed.identity()).with_new_run(last).encode();
    let copy = || {
        let mut copier = Copier::begin(disk, checkpoint::REPLICATED, last)?;
        while !copier.has_copied() {
            copier.step(&*parts.engine.core)?;
        }
        Ok(copier)
    };
    let mut copier = copy().inspect_err(|_: &Error| node.lock().give_up_founding())?;
    let placed = Writer::found(parts, State { commit: 0, ..state }, summary.position)
        .and_then(|()| copier.put_in_place(SUMMARY, &summary.encode_to_vec()));
    // Which kind of folder it is now, only a restart can tell.
    let bytes = placed.inspect_err(|cause| node.lock().break_down(cause))?;
    folder::remove_single_log(&**disk);
    node.lock().end_founding(state, summary, bytes);
    Ok(())
}
