//! The journal as the `raft` crate reads it. It answers from memory, and leaves the disk to the
//! courier.

use std::cell::RefCell;
use std::collections::BTreeSet;

use raft::eraftpb::{self, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};

use super::courier::Errand;
use super::parts::Parts;
use super::stored::Entry;
use crate::base::sync::Arc;

pub(super) struct Storage {
    parts: Arc<Parts>,
    initial: RaftState,
    /// The indexes from which the courier has been asked to read.
    pub asked: RefCell<BTreeSet<u64>>,
    /// What it has read, for the length of one call into Raft.
    pub fetched: Vec<Entry>,
}

impl Storage {
    pub(super) fn new(parts: Arc<Parts>, initial: RaftState) -> Self {
        Self { parts, initial, asked: RefCell::default(), fetched: Vec::new() }
    }
}

impl raft::Storage for Storage {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(self.initial.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        context: GetEntriesContext,
    ) -> raft::Result<Vec<eraftpb::Entry>> {
        if self.fetched.first().is_some_and(|first| first.index == low) {
            let wanted = self.fetched.iter().take_while(|entry| entry.index < high);
            return Ok(wanted.map(Entry::to_raft).collect());
        }
        let index = self.parts.journal.index.lock();
        if low <= index.start.index {
            return Err(StorageError::Compacted.into());
        }
        if index.cached(low).is_none() {
            assert!(context.can_async(), "entries are cached until they are applied");
            if self.asked.borrow_mut().insert(low) {
                self.parts.errands.push(Errand::Fetch(low..high, context), 0);
            }
            return Err(StorageError::LogTemporarilyUnavailable.into());
        }
        let (mut room, mut entries) = (max_size.into().unwrap_or(u64::MAX), Vec::new());
        for entry in (low..high).map_while(|number| index.cached(number)) {
            entries.push(entry.to_raft());
            room = room.saturating_sub(entry.weight() as u64);
            if room == 0 {
                break;
            }
        }
        Ok(entries)
    }

    fn term(&self, number: u64) -> raft::Result<u64> {
        let index = self.parts.journal.index.lock();
        match index.position(number) {
            Some(position) => Ok(position.term),
            None if number < index.start.index => Err(StorageError::Compacted.into()),
            None => Err(StorageError::Unavailable.into()),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.parts.journal.index.lock().start.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.parts.journal.index.lock().last().index)
    }

    /// It only names the checkpoint. The node sends the file before it lets the message go.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let position = self.parts.journal.index.lock().checkpointed();
        let mut snapshot = Snapshot::default();
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (position.index, position.term);
        Ok(snapshot)
    }
}
