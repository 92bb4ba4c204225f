//! What the sessions did and saw.

use std::io::{self, Write};

use sennitdb_client::Isolation;
use serde_json::{Value, json};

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

pub(super) enum Op {
    /// `by_scan` says that a scan passed over the key, so that an empty list is a predicate read.
    Read { key: Key, list: List, by_scan: bool },
    /// `list` is the whole value written, and ends in the new number.
    Append { key: Key, list: List },
}

impl History {
    pub(super) fn committed(&self) -> impl Iterator<Item = (usize, &Txn)> {
        self.txns.iter().enumerate().filter(|(_, txn)| txn.committed)
    }

    /// Writes one JSON array with an invocation and a completion for each transaction. A scan
    /// becomes a read of each key that it passed over.
    pub(super) fn write_elle(&self, mut out: impl Write) -> io::Result<()> {
        let mut events: Vec<_> =
            self.txns.iter().flat_map(|txn| [(txn.began, txn), (txn.ended, txn)]).collect();
        events.sort_by_key(|(position, _)| *position);
        for (index, (position, txn)) in events.into_iter().enumerate() {
            let kind = match txn.committed {
                _ if position == txn.began => "invoke",
                true => "ok",
                false => "fail",
            };
            let micro_op = |op: &Op| match op {
                Op::Read { key, list, .. } => {
                    json!(["r", key, Some(list).filter(|_| kind == "ok")])
                }
                Op::Append { key, list } => json!(["append", key, list.last()]),
            };
            let value: Vec<Value> = txn.ops.iter().map(micro_op).collect();
            let event = json!({ "index": index, "type": kind, "f": "txn", "process": txn.session, "value": value });
            writeln!(out, "{}{event}", if index == 0 { '[' } else { ',' })?;
        }
        writeln!(out, "]")?;
        out.flush()
    }
}
