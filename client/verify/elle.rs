//! A history in the JSON form of Elle's list-append workload, which has no scans and no deletes.
//!
//! A scan becomes a read of each key that it passed over. A life of a key that ends in a delete
//! becomes a key of its own, to which the delete is the last append. A read of an absent key then
//! also reads each such life, as empty or as whole, if its position is known.

use std::collections::HashMap;
use std::io::{self, Write};

use serde_json::{Value, json};

use super::history::{History, Key, Op};
use super::lives::{Lives, Position};

/// Added to the name of a life, this gives a number that no key has.
const FIRST_ENDED_LIFE: u64 = 1_000_000_000;

/// Writes one JSON array with an invocation and a completion for each transaction.
pub(super) fn write(history: &History, mut out: impl Write) -> io::Result<()> {
    let lives = Lives::new(history);
    let txns = history.txns.iter().enumerate();
    let mut events: Vec<_> =
        txns.flat_map(|(number, txn)| [(txn.began, number), (txn.ended, number)]).collect();
    events.sort_unstable();
    for (index, (position, number)) in events.into_iter().enumerate() {
        let txn = &history.txns[number];
        let kind = match txn.committed {
            _ if position == txn.began => "invoke",
            true => "ok",
            false => "fail",
        };
        let value = micro_ops(history, &lives, number, kind == "ok");
        let event = json!({ "index": index, "type": kind, "f": "txn", "process": txn.session, "value": value });
        writeln!(out, "{}{event}", if index == 0 { '[' } else { ',' })?;
    }
    writeln!(out, "]")?;
    out.flush()
}

fn micro_ops(history: &History, lives: &Lives, number: usize, shows_reads: bool) -> Vec<Value> {
    let txn = &history.txns[number];
    let elle_key = |key: Key, list: &[u64]| {
        // A life that the others cannot see may begin and end within this transaction.
        let is_ended = |name: &&u64| match lives.of(key).iter().find(|life| life.name == **name) {
            Some(life) => !life.ends.is_empty(),
            None => txn.deletes(key),
        };
        list.first().filter(is_ended).map_or(key.into(), |name| FIRST_ENDED_LIFE + name)
    };
    let read = |key: u64, list: &[u64]| json!(["r", key, shows_reads.then_some(list)]);
    let mut micro_ops = Vec::new();
    let mut deleted = HashMap::new();
    for op in &txn.ops {
        match op {
            Op::Append { key, list } | Op::Delete { key, list } => {
                deleted.insert(key, matches!(op, Op::Delete { .. }).then_some(list));
                micro_ops.push(json!(["append", elle_key(*key, list), list.last()]));
            }
            Op::Read { key, list, .. } if list.is_empty() => {
                if let Some(Some(own)) = deleted.get(key) {
                    micro_ops.push(read(elle_key(*key, own), own));
                    continue;
                }
                micro_ops.push(read((*key).into(), list));
                for life in lives.of(*key).iter().filter(|life| !life.ends.is_empty()) {
                    let seen = match lives.position(number, life) {
                        Position::Before => &[],
                        Position::After { list, .. } => list,
                        Position::Unknown => continue,
                    };
                    micro_ops.push(read(FIRST_ENDED_LIFE + life.name, seen));
                }
            }
            Op::Read { key, list, .. } => micro_ops.push(read(elle_key(*key, list), list)),
        }
    }
    micro_ops
}
