//! What the sessions did and saw.

use sennitdb_client::Isolation;

/// The number of a list.
pub(super) type Key = u32;
/// An empty list is an absent key.
pub(super) type List = Vec<u64>;

pub(super) struct History {
    /// The last one reads every list after all others have ended.
    pub txns: Vec<Txn>,
}

pub(super) struct Txn {
    pub session: u32,
    pub level: Isolation,
    pub ops: Vec<Op>,
    pub committed: bool,
    /// Positions in the order of all starts and ends.
    pub began: u64,
    pub ended: u64,
}

#[derive(PartialEq, Eq)]
pub(super) enum Op {
    /// `by_scan` says that a scan passed over the key, so that an empty list is a predicate read.
    Read { key: Key, list: List, by_scan: bool },
    /// `list` is the whole value written, and ends in the new number.
    Append { key: Key, list: List },
    /// `list` is what the key held, and then a number for the delete. If the same transaction
    /// creates the key again it carries on from that list, since nobody else should see the gap.
    Delete { key: Key, list: List },
}

impl History {
    pub(super) fn committed(&self) -> impl Iterator<Item = (usize, &Txn)> {
        self.txns.iter().enumerate().filter(|(_, txn)| txn.committed)
    }
}

impl Txn {
    pub(super) fn last_write(&self, key: Key) -> Option<&Op> {
        last_write(&self.ops, key)
    }

    /// Whether the last thing that it does to the key is to delete it.
    pub(super) fn deletes(&self, key: Key) -> bool {
        matches!(self.last_write(key), Some(Op::Delete { .. }))
    }
}

impl Op {
    pub(super) fn key(&self) -> Key {
        let (Self::Read { key, .. } | Self::Append { key, .. } | Self::Delete { key, .. }) = self;
        *key
    }

    /// The key and the list, if it is an append or a delete.
    pub(super) fn written(&self) -> Option<(Key, &List)> {
        match self {
            Self::Read { .. } => None,
            Self::Append { key, list } | Self::Delete { key, list } => Some((*key, list)),
        }
    }
}

pub(super) fn last_write(ops: &[Op], key: Key) -> Option<&Op> {
    ops.iter().rfind(|op| op.written().is_some_and(|(written, _)| written == key))
}
