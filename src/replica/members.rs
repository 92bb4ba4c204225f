//! Who belongs to the cluster. It changes by one member at a time, through the log.

use raft::eraftpb::{ConfChange, ConfChangeType, ConfState};

use super::stored::{Change, Member, Members};

const MOST_DEPARTED: usize = 256;

impl Members {
    pub(crate) fn find(&self, id: u64) -> Option<&Member> {
        self.present.iter().find(|member| member.id == id)
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Member> {
        self.present.iter().find(|member| member.name == name)
    }

    pub(crate) fn voters(&self) -> impl Iterator<Item = &Member> + Clone {
        self.present.iter().filter(|member| member.is_voter)
    }

    pub(super) fn apply(&mut self, change: &Change) {
        match change {
            Change::Put(member) => {
                self.present.retain(|other| other.id != member.id);
                self.present.push(member.clone());
                self.present.sort_by(|a, b| a.name.cmp(&b.name));
            }
            Change::Remove(id) => {
                self.present.retain(|other| other.id != *id);
                self.departed.push(*id);
                self.departed.drain(..self.departed.len().saturating_sub(MOST_DEPARTED));
            }
        }
    }

    pub(super) fn to_raft(&self) -> ConfState {
        let ids = |is_voter| {
            self.present.iter().filter(move |it| it.is_voter == is_voter).map(|it| it.id)
        };
        ConfState::from((ids(true), ids(false)))
    }
}

impl Change {
    pub(super) fn to_raft(&self) -> ConfChange {
        let (change_type, node_id) = match self {
            Self::Put(member) if member.is_voter => (ConfChangeType::AddNode, member.id),
            Self::Put(member) => (ConfChangeType::AddLearnerNode, member.id),
            Self::Remove(id) => (ConfChangeType::RemoveNode, *id),
        };
        ConfChange { change_type, node_id, ..ConfChange::default() }
    }
}

/// The size of a majority of so many voters.
pub(super) fn majority(voters: usize) -> usize {
    voters / 2 + 1
}
