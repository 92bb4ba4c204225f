//! From a history to its graph of dependencies, and the anomalies that show without a cycle.

use std::collections::HashMap;

use sennitdb_client::Isolation;

use super::anomaly::{Anomaly, Kind};
use super::history::{History, Key, List, Op};

/// Why one transaction must come before another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dependency {
    /// The second appended to what the first wrote.
    WriteWrite,
    /// The second read what the first wrote.
    WriteRead,
    /// The first read a list that the second then appended to.
    ReadWrite,
    /// The first scanned a range in which the second then created a key.
    Predicate,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub dependency: Dependency,
    pub key: Key,
}

impl Edge {
    pub(super) fn is_anti(&self) -> bool {
        matches!(self.dependency, Dependency::ReadWrite | Dependency::Predicate)
    }

    pub(super) fn describe(&self) -> String {
        let Self { from, to, key, .. } = self;
        let why = match self.dependency {
            Dependency::WriteWrite => format!("T{to} appended to key {key} after it"),
            Dependency::WriteRead => format!("T{to} read its append to key {key}"),
            Dependency::ReadWrite => format!("it read key {key} without T{to}'s append"),
            Dependency::Predicate => {
                format!("its scan did not find key {key}, which T{to} created")
            }
        };
        format!("T{from} comes before T{to}: {why}")
    }
}

/// The edges out of each transaction.
pub(super) type Graph = Vec<Vec<Edge>>;

/// A state of a list, named by its key and its last element.
type Version = (Key, Option<u64>);

struct Written<'h> {
    txn: usize,
    list: &'h List,
    /// The transaction did not append to the key again.
    is_final: bool,
}

struct Builder<'h> {
    history: &'h History,
    /// Keep only the edges that the levels of their transactions make obligatory (Adya, 3.3).
    mixed: bool,
    written: HashMap<Version, Written<'h>>,
    /// The committed transactions that appended to each version. There should be at most one.
    extenders: HashMap<Version, Vec<usize>>,
    graph: Graph,
    anomalies: Vec<Anomaly>,
}

pub(super) fn build(history: &History, mixed: bool) -> (Graph, Vec<Anomaly>) {
    let graph = vec![Vec::new(); history.txns.len()];
    let (written, extenders, anomalies) = Default::default();
    let mut builder = Builder { history, mixed, written, extenders, graph, anomalies };
    builder.index_appends();
    for (reader, txn) in history.committed() {
        let mut own = HashMap::new();
        for op in &txn.ops {
            match op {
                Op::Append { key, list } if own.insert(key, list).is_none() => {
                    builder.append(reader, *key, list)
                }
                Op::Append { .. } => {}
                Op::Read { key, list, by_scan } => match own.get(key) {
                    None => builder.read(reader, *key, list, *by_scan),
                    Some(written) if *written == list => {}
                    Some(written) => {
                        builder.report(
                            Kind::Internal,
                            format!("T{reader} wrote {written:?} to key {key} and read {list:?}"),
                        );
                    }
                },
            }
        }
    }
    (builder.graph, builder.anomalies)
}

fn before_last(key: Key, list: &List) -> Version {
    (key, list.iter().rev().nth(1).copied())
}

impl Builder<'_> {
    fn index_appends(&mut self) {
        for (number, txn) in self.history.txns.iter().enumerate() {
            for op in &txn.ops {
                let Op::Append { key, list } = op else { continue };
                self.written.insert(
                    (*key, list.last().copied()),
                    Written { txn: number, list, is_final: true },
                );
                let extended = before_last(*key, list);
                match self.written.get_mut(&extended).filter(|written| written.txn == number) {
                    Some(own) => own.is_final = false,
                    None if txn.committed => {
                        self.extenders.entry(extended).or_default().push(number)
                    }
                    None => {}
                }
            }
        }
    }

    fn report(&mut self, kind: Kind, evidence: String) {
        self.anomalies.push(Anomaly { kind, evidence: vec![evidence] });
    }

    fn link(&mut self, from: usize, to: usize, dependency: Dependency, key: Key) {
        let level = |txn: usize| self.history.txns[txn].level;
        let is_obligatory = match dependency {
            Dependency::WriteWrite => true,
            Dependency::WriteRead => level(to) != Isolation::ReadUncommitted,
            Dependency::ReadWrite => {
                matches!(level(from), Isolation::Serializable | Isolation::RepeatableRead)
            }
            Dependency::Predicate => level(from) == Isolation::Serializable,
        };
        if from != to && self.history.txns[from].committed && (is_obligatory || !self.mixed) {
            self.graph[from].push(Edge { from, to, dependency, key });
        }
    }

    /// The transaction's first append to the key.
    fn append(&mut self, txn: usize, key: Key, list: &List) {
        let extended = before_last(key, list);
        if let Some(previous) = self.written.get(&extended).map(|written| written.txn) {
            self.link(previous, txn, Dependency::WriteWrite, key);
        }
        // Whichever of the two wrote second overwrote the other: a cycle of one rw and one ww edge.
        if let Some(rival) =
            self.extenders.get(&extended).and_then(|all| all.iter().find(|other| **other != txn))
        {
            self.report(
                Kind::GSingle,
                format!("T{txn} and T{rival} both appended to the same state of key {key}"),
            );
        }
    }

    /// A read of something that the transaction did not write.
    fn read(&mut self, reader: usize, key: Key, list: &List, by_scan: bool) {
        let (txns, version) = (&self.history.txns, (key, list.last().copied()));
        let may_be_dirty = self.mixed && txns[reader].level == Isolation::ReadUncommitted;
        match self.written.get(&version).filter(|written| written.list == list) {
            None if list.is_empty() => {}
            None => self.report(Kind::Garbage, format!("T{reader} read {list:?} from key {key}")),
            Some(_) if may_be_dirty => {}
            Some(&Written { txn, .. }) if !txns[txn].committed => {
                self.report(
                    Kind::G1a,
                    format!("T{reader} read T{txn}'s append to key {key}, and T{txn} aborted"),
                );
            }
            Some(&Written { txn, is_final: false, .. }) => {
                self.report(
                    Kind::G1b,
                    format!("T{reader} read key {key} between two appends of T{txn}"),
                );
            }
            Some(&Written { txn, .. }) => self.link(txn, reader, Dependency::WriteRead, key),
        }
        for writer in self.extenders.get(&version).cloned().unwrap_or_default() {
            if txns[writer].ended < txns[reader].began {
                let kind = if reader + 1 == txns.len() { Kind::LostWrite } else { Kind::Stale };
                self.report(kind, format!("T{reader} began after T{writer} had committed, and missed its append to key {key}"));
            }
            let dependency = if by_scan && list.is_empty() {
                Dependency::Predicate
            } else {
                Dependency::ReadWrite
            };
            self.link(reader, writer, dependency, key);
        }
    }
}
